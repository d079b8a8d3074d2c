"""Where a simulator starts Newton's method: at the file's voltages, or flat."""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.newton import with_series_currents


def file_start(ports: Ports, setpoints: Setpoints, held: HeldBuses | None) -> Flow | None:
    """A start at the file's voltages. None if it has none, or the same angle everywhere."""
    circuit, nodes = ports.circuit, ports.circuit.nodes
    if circuit.net.kind != "single-phase":
        return None
    pairs = [(b.start_vm_pu, b.start_va_deg) for b in circuit.net.buses]
    given = np.array([[v[0] if isinstance(v, tuple) else v for v in p] for p in pairs], dtype=float)
    node = np.flatnonzero(nodes.phase)
    magnitude, angle = given[nodes.bus[node]].T
    known = magnitude > 0
    if len(np.unique(angle[known])) < 2:
        return None
    state = _unloaded(ports)
    state[node[known]] = (magnitude * np.exp(1j * np.radians(angle)))[known]
    return _holding(ports, setpoints, state, held)


def flat_start(ports: Ports, setpoints: Setpoints, held: HeldBuses | None) -> Flow:
    """A flat start, with the angles of a DC power flow: on a large grid flat ones are too far."""
    circuit, state = ports.circuit, _unloaded(ports)
    if held is None:
        return Flow(ports, setpoints, state)
    voltage, current = np.split(state, [circuit.nodes.count])
    voltage /= np.where(circuit.nodes.phase, abs(voltage), 1)
    flat = Flow(ports, setpoints, state)
    power = flat.port_power.real.copy()
    shunts = circuit.incidence.T @ (
        (circuit.y - circuit.unloaded_y).real @ voltage[circuit.conductor_node]
    )
    # Generation is scheduled to cover the losses, which a DC power flow lacks.
    surplus = min(power.sum() + (voltage.conj() @ shunts).real, 0)
    power -= surplus * np.maximum(power, 0) / max(np.maximum(power, 0).sum(), 1e-300)
    drawn = ports.drawn_from @ (power / np.where(power == 0, 1, flat.across.conj()))
    drawn[: len(voltage)] += shunts
    change = circuit.series_factors.solve(-drawn * circuit.free)
    voltage *= np.exp(1j * (change[: len(voltage)] * voltage.conj()).imag)
    current[:] = change[len(voltage) :]
    return _holding(ports, setpoints, state, held)


def _unloaded(ports: Ports) -> Array:
    state = np.zeros(ports.circuit.size, dtype=complex)
    state[: ports.circuit.nodes.count] = ports.circuit.open_circuit
    return state


def _holding(ports: Ports, setpoints: Setpoints, state: Array, held: HeldBuses | None) -> Flow:
    state[ports.circuit.nodes.internal] = setpoints.source
    if held is not None:
        state[held.node] *= held.magnitude / abs(state[held.node])
    return Flow(ports, setpoints, with_series_currents(ports.circuit, state))
