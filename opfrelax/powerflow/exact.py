"""The nonlinear power flow. Of its many solutions, the *operable* one is what a simulator reaches
from the file's voltages or from no load.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.continuation import Ramp
from opfrelax.powerflow.fixed_point import TOLERANCE, fixed_point
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses, set_voltages
from opfrelax.powerflow.jacobian import orientation
from opfrelax.powerflow.newton import newton, with_series_currents
from opfrelax.powerflow.starts import file_start, flat_start
from opfrelax.powerflow.steps import CaughtAtStep, Steps

_STRAINED = 0.7  # of the no-load voltage: a solution below this has to be reached by continuation
_COLLAPSED = 0.5  # and one below this is believed on no other ground
_WIDE_DROP = 1.0  # pu across one impedance, which is 60° between two healthy voltages
_NEAR_NOSE = 0.5  # change from no load over the voltage itself; at the nose it is one or more
_COMMON_MODE = 1e-8  # how well the common voltage of an ungrounded system can be known
_NO_SOLUTION = "the power flow found no solution: the load may be more than the network can carry"


def solve_flow(
    ports: Ports,
    setpoints: Setpoints,
    start: Array | None = None,
    held: HeldBuses | None = None,
    tolerance: float = TOLERANCE,
) -> Flow:
    """The operable solution at `setpoints`; or, given a state to `start` from, one near that."""
    if start is None:
        flow = _cached_from_cold(Ramp(ports, setpoints, held), tolerance)
        # A simulator does not leave a generator with `vm_pu` at a fixed kvar.
        free = ~np.isin(ports.plus[ports.devices], held.node if held else [])
        if flow and np.isnan(set_voltages(ports)[free]).all():
            flow = replace(flow, operable=True)
    else:
        guess = Flow(ports, setpoints, start)
        flow = _near(guess, held, tolerance) or _across_steps(guess, held, tolerance)
    if flow is None:
        raise ConvergenceError(_NO_SOLUTION)
    return flow


def step_notes(ports: Ports) -> list[str]:
    """Says so if a step in a load's law is why the network, as found, has no power flow."""
    try:
        if len(Steps.of(ports)):
            solve_flow(ports, ports.as_found, held=HeldBuses.of(ports))
    except ConvergenceError as error:
        return [f"As found, {error}."] * isinstance(error, CaughtAtStep)
    return []


def solve_flows(
    ports: Ports,
    setpoints: Setpoints,
    start: Array | None = None,
    tolerance: Array | float = TOLERANCE,
) -> Flow:
    """`solve_flow` for a batch. A scenario that has no solution gets a state of NaN.

    All are swept together, and any that this does not settle goes on alone.
    """
    circuit, count = ports.circuit, len(setpoints.device)
    state = np.full((count, circuit.size), np.nan, dtype=complex)
    if can_sweep(ports, None) and start is not None:
        state = _swept(Flow(ports, setpoints, start), tolerance)
    elif can_sweep(ports, None) and circuit.stored_state is None:
        unloaded = circuit.factors.solve(circuit.excitation(setpoints.source))
        state = _swept(Flow(ports, setpoints, np.tile(unloaded, (count, 1))), tolerance)
        state[~_far_from_nose(Flow(ports, setpoints, state), unloaded)] = np.nan
    for k in np.flatnonzero(np.isnan(state[:, 0])).tolist():
        own = ports.pick(k), setpoints.pick(k)
        with suppress(ConvergenceError):
            state[k] = solve_flow(*own, None if start is None else start[k]).state
    operable = start is None and bool(np.isnan(set_voltages(ports)).all())
    return Flow(ports, setpoints, state, operable=operable)


def _near(guess: Flow, held: HeldBuses | None, tolerance: float) -> Flow | None:
    if can_sweep(guess.ports, held) and (flow := _sweep(guess, tolerance)):
        return flow
    root = newton(guess, held)
    return root.flow if root else None


def _across_steps(guess: Flow, held: HeldBuses | None, tolerance: float) -> Flow | None:
    steps = Steps.of(guess.ports)
    return steps.settle(guess, lambda near: _near(near, held, tolerance)) if len(steps) else None


def _cached_from_cold(ramp: Ramp, tolerance: float) -> Flow | None:
    """Solve from cold. The state as found is kept, since many ask for it."""
    ports, setpoints = ramp.ports, ramp.setpoints
    as_found = ramp.held is None and (
        np.array_equal(setpoints.device, ports.as_found.device)
        and np.array_equal(setpoints.source, ports.as_found.source)
    )
    if as_found and ports.found_state and tolerance == TOLERANCE:
        return Flow(ports, setpoints, ports.found_state[0].copy())
    flow = _from_cold(ramp, tolerance)
    if flow and as_found and tolerance == TOLERANCE:
        ports.found_state.append(flow.state.copy())
    return flow


def _from_cold(ramp: Ramp, tolerance: float) -> Flow | None:
    """Solve by the quickest way whose answer is plainly on no load's branch."""
    saved = ramp.ports.circuit.stored_state  # a file's own solution, which may be one of several
    if saved is not None and (
        flow := _near_saved_state(Flow(ramp.ports, ramp.setpoints, saved), tolerance)
    ):
        return flow
    if can_sweep(ramp.ports, ramp.held) and (flow := _cold_sweep(ramp, tolerance)):
        return flow
    if flow := _cold_across_steps(ramp, tolerance):
        return flow
    doubtful = []
    for flow in _from_starts(ramp):
        if _lowest(flow) >= _STRAINED and _widest_drop(flow) <= _WIDE_DROP:
            return flow
        doubtful.append(flow)
    return ramp.follow() or next((f for f in doubtful if _lowest(f) >= _COLLAPSED), None)


def _cold_across_steps(ramp: Ramp, tolerance: float) -> Flow | None:
    """Solve from the flow in which each load keeps to no load's side of its steps."""
    if not len(steps := Steps.of(ramp.ports)):
        return None
    unloaded = steps.held(steps.shares(Flow(ramp.ports, ramp.setpoints, ramp.unloaded)))
    smooth = _from_cold(replace(ramp, ports=unloaded), tolerance)
    return smooth and _across_steps(replace(smooth, ports=ramp.ports), ramp.held, tolerance)


def _near_saved_state(guess: Flow, tolerance: float) -> Flow | None:
    """Solve near `guess`: by Newton first where only ports hold a node, as a sweep can drift."""
    if not guess.ports.loosely_held.any() and (flow := _sweep(guess, tolerance)):
        return flow
    guess = replace(guess, state=with_series_currents(guess.circuit, guess.state))
    root = newton(guess, None, cautious=True, tolerance=_COMMON_MODE)
    return root.flow if root else _sweep(guess, tolerance)


def _from_starts(ramp: Ramp) -> Iterator[Flow]:
    """Newton's solutions from a simulator's starts. With no bus held, the ramp begins flat."""
    for start in (file_start, flat_start) if ramp.held else (file_start,):
        guess = start(ramp.ports, ramp.setpoints, ramp.held)
        root = newton(guess, ramp.held) if guess else None
        if root and ramp.on_near_side(root.jacobian.sign):
            yield root.flow


def _lowest(flow: Flow) -> float:
    nodes = flow.circuit.nodes
    own = nodes.phase & ~nodes.floating
    return float(abs(flow.voltage[own] / flow.circuit.open_circuit[own]).min(initial=1))


def _widest_drop(flow: Flow) -> float:
    return float(abs(flow.circuit.z @ flow.state[flow.circuit.nodes.count :]).max(initial=0))


def can_sweep(ports: Ports, held: HeldBuses | None) -> bool:
    """Whether the sweep applies. On a transmission mesh it can go to another solution."""
    circuit, nodes = ports.circuit, ports.circuit.nodes
    meshed = len(circuit.series_element) > nodes.count - len(nodes.internal)
    return held is None and not (meshed and circuit.net.kind == "single-phase")


def _cold_sweep(ramp: Ramp, tolerance: float) -> Flow | None:
    """Sweep from no load, and check the side of the nose, which acceleration can overshoot."""
    circuit = ramp.ports.circuit
    unloaded = circuit.factors.solve(circuit.excitation(ramp.setpoints.source))
    flow = _sweep(Flow(ramp.ports, ramp.setpoints, unloaded), tolerance)
    if flow is None:
        return None
    plain = _far_from_nose(flow, unloaded)
    return flow if plain or ramp.on_near_side(orientation(flow, None)) else None


def _far_from_nose(flow: Flow, unloaded: Array) -> Array:
    voltage, nodes = flow.voltage, flow.circuit.nodes
    far = abs(voltage - unloaded[: nodes.count]) <= _NEAR_NOSE * abs(voltage)
    return np.asarray(far[..., nodes.phase].all(axis=-1))


def _sweep(guess: Flow, tolerance: float) -> Flow | None:
    state = _swept(guess, tolerance)
    return None if np.isnan(state[0]) else Flow(guess.ports, guess.setpoints, state)


def _swept(guess: Flow, tolerance: Array | float) -> Array:
    ports, setpoints = guess.ports, guess.setpoints
    rhs = guess.circuit.excitation(setpoints.source)
    return fixed_point(ports, rhs, lambda u: ports.current(u, setpoints), guess.across, tolerance)
