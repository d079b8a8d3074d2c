"""Newton's method on the power mismatch, for meshes, held voltages and heavy loads."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, diagonal, sparse_lu
from opfrelax.circuit.circuit import Circuit
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.jacobian import Jacobian

TOLERANCE = 1e-10  # on the last step; convergence is quadratic, so the error is far smaller
_MOST_STEPS = 30
_NEAR = 1e-3  # past this, currents from voltage differences would only lose digits
_LONGEST_STEP = 0.4  # relative change in a voltage's magnitude
_NEAR_ZERO = 0.05  # per unit: a voltage without an angle to speak of
_MODEST = 0.5  # the longest first step of a cautious run, in per unit or radians
_CONTRACTION = 0.7  # of each later one; even at the nose, steps shrink by half


class Root(NamedTuple):
    """A solution, and the Jacobian there."""

    flow: Flow
    jacobian: Jacobian


def newton(
    guess: Flow, held: HeldBuses | None, cautious: bool = False, tolerance: float = TOLERANCE
) -> Root | None:
    """Solve from `guess`. A `cautious` run must contract, so it cannot leap to a far solution."""
    ports, circuit, setpoints = guess.ports, guess.circuit, guess.setpoints
    state = guess.state.astype(complex)
    state[circuit.nodes.internal] = setpoints.source
    # An ungrounded phase can be anywhere, even at zero, so it is left in rectangular form.
    grounded = circuit.nodes.phase & ~circuit.nodes.floating
    polar = np.flatnonzero(grounded & (abs(state[: len(grounded)]) > _NEAR_ZERO))
    longest = _MODEST if cautious else np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if (found := _step(Flow(ports, setpoints, state), polar, held)) is None:
                return None
            step, extra, jacobian = found
            relative = step[polar] / state[polar]
            size = abs(np.append(relative, ports.across @ step)).max(initial=0)
            if not size < longest:
                return None
            longest = max(_CONTRACTION * size, _NEAR) if cautious else np.inf
            length = min(1.0, _LONGEST_STEP / max(abs(relative.real).max(initial=0), 1e-300))
            turned = (
                state[polar] * (1 + length * relative.real) * np.exp(1j * length * relative.imag)
            )
            state = state + length * step
            state[polar] = turned
            setpoints = replace(setpoints, device=setpoints.device + length * extra)
            if size < tolerance and abs(extra).max(initial=0) < 1e3 * tolerance:
                return Root(Flow(ports, setpoints, state), jacobian)
            if size > _NEAR:
                state = with_series_currents(circuit, state)
    return None


def with_series_currents(circuit: Circuit, state: Array) -> Array:
    """The state with currents by Ohm's law, which makes a step that of the classical method."""
    (voltage, current), ideal = np.split(state, [circuit.nodes.count]), circuit.ideal
    drop = np.where(ideal, current, circuit.n @ voltage[circuit.conductor_node])
    return np.append(voltage, sparse_lu(circuit.z + diagonal(1.0 * ideal)).solve(drop))


def _step(at: Flow, polar: Array, held: HeldBuses | None) -> tuple[Array, Array, Jacobian] | None:
    """The change in the state, and in the set-points of the generators that hold a voltage."""
    ports, circuit, state = at.ports, at.circuit, at.state
    residual = circuit.matrix @ state - circuit.excitation(at.setpoints.source)
    residual += ports.drawn_from @ ports.current(at.across, at.setpoints)
    # This term turns the current mismatch into the power mismatch, which is closer to linear.
    weight = np.zeros(len(state), dtype=complex)
    weight[polar] = residual[polar] / state[polar].conj()
    if (jacobian := Jacobian.at(at, held, weight)) is None:
        return None
    if held is None:
        return jacobian.solve(-residual, np.zeros(0))[0], 0 * at.setpoints.device, jacobian
    step, power = jacobian.solve(-residual, held.magnitude - abs(state[held.node]))
    return step, held.control(ports) * (held.share @ power), jacobian
