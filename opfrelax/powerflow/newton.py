"""Newton's method on the power mismatch, for meshes, held voltages and heavy loads."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opfrelax._arrays import Array, Sparse, diagonal, real_form, select
from opfrelax.errors import ConvergenceError
from opfrelax.network.circuit import Circuit
from opfrelax.network.ports import Ports, Setpoints
from opfrelax.powerflow.flow import Flow

_MOST_STEPS = 30
_TOLERANCE = 1e-10  # on the last step; convergence is quadratic, so the error is far smaller
_NEAR = 1e-3  # past this, currents from voltage differences would only lose digits
_LONGEST_STEP = 0.4  # relative change in a voltage's magnitude


@dataclass(frozen=True)
class HeldBuses:
    """PV buses. `share` (device ports × buses) splits each one's extra reactive power."""

    node: Array
    magnitude: Array
    share: Sparse

    @classmethod
    def of(cls, ports: Ports) -> Self | None:
        devices = ports.circuit.net.devices
        wanted = [getattr(devices[k], "vm_pu", None) for k in ports.owner[ports.devices]]
        holds = np.array([value is not None for value in wanted], dtype=bool)
        if not holds.any():
            return None
        node, bus = np.unique(ports.plus[ports.devices][holds], return_inverse=True)
        magnitude = np.empty(len(node))
        magnitude[bus] = [value for value in wanted if value is not None]
        column = np.full(len(holds), -1)
        column[holds] = bus
        return cls(node, magnitude, select(column, len(node)) @ diagonal(1 / np.bincount(bus)))

    def control(self, ports: Ports) -> complex:
        """The kind of power that holds a voltage: reactive, or real in a DC network."""
        return 1.0 if ports.circuit.net.kind == "dc" else 1j


def port_derivatives(ports: Ports, across: Array, setpoints: Setpoints) -> tuple[Array, Array]:
    """a and b such that a change dU changes the ports' currents by a·dU + b·conj(dU)."""
    v = abs(across) ** 2
    power, slope = ports.power(v, setpoints), ports.power(v, setpoints, derivative=1)
    return slope.conj(), np.conj((slope * v - power) / across**2)


def newton(ports: Ports, setpoints: Setpoints, start: Array | None, held: HeldBuses | None) -> Flow:
    circuit = ports.circuit
    state = _flat_start(ports, setpoints, held) if start is None else start.astype(complex)
    state[circuit.nodes.internal] = setpoints.source
    # An ungrounded phase can be anywhere, even at zero, so it is left in rectangular form.
    polar, count = (
        np.flatnonzero(circuit.nodes.phase & ~circuit.nodes.floating),
        circuit.nodes.count,
    )
    size = np.inf if start is None and held else 0.0
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if size > _NEAR:
                state[count:] = _series_currents(circuit, state)
            try:
                step, extra = _step(ports, setpoints, state, polar, held)
            except RuntimeError:  # a singular Jacobian
                break
            relative = step[polar] / state[polar]
            size = abs(np.append(relative, ports.across @ step)).max(initial=0)
            if not np.isfinite(size):
                break
            length = min(1.0, _LONGEST_STEP / max(abs(relative.real).max(initial=0), 1e-300))
            turned = (
                state[polar] * (1 + length * relative.real) * np.exp(1j * length * relative.imag)
            )
            state = state + length * step
            state[polar] = turned
            setpoints = replace(setpoints, device=setpoints.device + length * extra)
            if size < _TOLERANCE and abs(extra).max(initial=0) < 1e3 * _TOLERANCE:
                return Flow(ports, setpoints, state)
    raise ConvergenceError(
        "the power flow found no solution: the load may be more than the network can carry"
    )


def _series_currents(circuit: Circuit, state: Array) -> Array:
    """By Ohm's law where there is impedance, which makes a step that of the classical method."""
    voltage, current = np.split(state, [circuit.nodes.count])
    ideal = abs(circuit.z).sum(axis=1) == 0
    drop = np.where(ideal, current, circuit.n @ voltage[circuit.conductor_node])
    return splu(sp.csc_array(circuit.z + diagonal(1.0 * ideal))).solve(drop)  # type: ignore[no-any-return]


def _flat_start(ports: Ports, setpoints: Setpoints, held: HeldBuses | None) -> Array:
    circuit = ports.circuit
    state = np.zeros(circuit.size, dtype=complex)
    voltage = circuit.open_circuit.copy()
    if held is not None:
        voltage /= np.where(circuit.nodes.phase, abs(voltage), 1)
        # On a large grid flat angles are too far off, so take those of a DC power flow.
        across = ports.across[:, : len(voltage)] @ voltage
        power = ports.power(abs(across) ** 2, setpoints).real
        surplus = min(power.sum(), 0)  # generation scheduled to cover losses, which this lacks
        power -= surplus * np.maximum(power, 0) / max(np.maximum(power, 0).sum(), 1e-300)
        change = circuit.series_factors.solve(-(ports.drawn_from @ (power / across.conj())))
        voltage *= np.exp(1j * (change[: len(voltage)] * voltage.conj()).imag)
        state[len(voltage) :] = change[len(voltage) :]
        voltage[held.node] *= held.magnitude
    state[: len(voltage)] = voltage
    return state


def _step(
    ports: Ports, setpoints: Setpoints, state: Array, polar: Array, held: HeldBuses | None
) -> tuple[Array, Array]:
    """The change in the state, and in the set-points of the generators that hold a voltage."""
    circuit, size = ports.circuit, len(state)
    across = ports.across @ state
    residual = circuit.matrix @ state - circuit.excitation(setpoints.source)
    residual += ports.drawn_from @ ports.current(across, setpoints)
    a, b = port_derivatives(ports, across, setpoints)
    # This term turns the current mismatch into the power mismatch, which is closer to linear.
    weight = np.zeros(size, dtype=complex)
    weight[polar] = residual[polar] / state[polar].conj()
    jacobian = real_form(
        circuit.matrix + ports.drawn_from @ diagonal(a) @ ports.across,
        ports.drawn_from @ diagonal(b) @ ports.across + diagonal(weight),
    )
    rhs = -np.concatenate([residual.real, residual.imag])
    if held is not None:
        unit, voltage = held.control(ports), state[held.node]
        current = diagonal(-np.conj(unit / across[ports.devices])) @ held.share
        columns = ports.drawn_from[:, ports.devices] @ current
        rows = diagonal(voltage / abs(voltage)) @ select(held.node, size)
        jacobian = sp.block_array(
            [
                [jacobian, sp.vstack([columns.real, columns.imag])],
                [sp.hstack([rows.real, rows.imag]), None],
            ]
        )
        rhs = np.concatenate([rhs, held.magnitude - abs(voltage)])
    step = splu(sp.csc_array(jacobian)).solve(rhs)
    extra = (
        np.zeros(len(setpoints.device)) if held is None else unit * (held.share @ step[2 * size :])
    )
    return step[:size] + 1j * step[size : 2 * size], extra
