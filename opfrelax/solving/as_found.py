"""The network before any change, and what a result changes."""

from contextlib import suppress
from typing import Any

import numpy as np

from opfrelax.errors import ConvergenceError
from opfrelax.powerflow import tables
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.problem.opf import Opf
from opfrelax.result import AsFound, empty_table
from opfrelax.solving.limit_tables import COLUMNS, broken_limits

_UNMOVED = 1e-5  # of a port's size, or of 1 pu: what a solver's tolerance may leave


def as_found_fields(opf: Opf) -> tuple[dict[str, Any], Flow]:
    """Return a result's fields on the network as it was given, and its flow or set-points."""
    ports, flow = opf.ports, None
    with suppress(ConvergenceError):
        flow = solve_flow(ports, ports.as_found, held=HeldBuses.of(ports))
    found, broken = AsFound(), empty_table(COLUMNS)
    if flow is not None:
        broken = broken_limits(opf, flow)
        objective = None if opf.terms else opf.value(flow)
        found = AsFound(objective=objective, **tables.totals(flow), feasible=broken.empty)
    before = flow or Flow(ports, ports.as_found, np.zeros(opf.circuit.size))
    return {"as_found": found, "broken_as_found": broken}, before


def changes(before: Flow, after: Flow) -> list[tuple[Any, ...]]:
    old, rows = _settings(before), []
    for key, (value, size) in _settings(after).items():
        if abs(value - (was := old.get(key, (0.0,))[0])) > _UNMOVED * size:
            rows.append((*key[:3], was, value))
    return rows


def _settings(flow: Flow) -> dict[tuple[str, str, str, int], tuple[float, float]]:
    """By name, phase, quantity and return node: each set-point, and the size to judge it by."""
    ports, circuit, settings = flow.ports, flow.circuit, {}
    number = np.append(circuit.nodes.number, 0)
    columns = (ports.owner, number[ports.plus], number[ports.minus], ports.size * circuit.kva)
    for owner, phase, back, kva, setpoint, nameplate in zip(
        *(column[ports.devices].tolist() for column in columns),
        flow.setpoints.device.tolist(),
        ports.ranges.nameplate.tolist(),
        strict=True,
    ):
        name, power = circuit.net.devices[owner].name, setpoint * circuit.kva
        if nameplate:
            settings[name, str(phase), "setting", back] = setpoint.imag / nameplate, 1.0
        else:
            settings[name, str(phase), "kw", back] = power.real, kva
            settings[name, str(phase), "kvar", back] = power.imag, kva
    for source, vm_pu in zip(circuit.net.sources, flow.setpoints.source.tolist(), strict=True):
        settings[source.name, "", "vm_pu", 0] = vm_pu, 1.0
    return settings
