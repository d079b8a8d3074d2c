"""An operating point as tables in physical units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import counted
from opfrelax.circuit.ports import Ports
from opfrelax.network.components import Transformer
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.loading import Ratings, end_power

COLUMNS = {
    "buses": "bus phase vm_pu va_deg",
    "branches": "branch from_bus to_bus kw_from kvar_from kw_to kvar_to loss_kw amps loading",
    "devices": "device type bus phase kw kvar setting",
    "sources": "source bus kw kvar vm_pu",
}


def tables(flow: Flow | None) -> dict[str, pd.DataFrame]:
    """The four tables, which are empty without a flow."""
    if flow is None:
        return {name: pd.DataFrame(columns=columns.split()) for name, columns in COLUMNS.items()}
    made: list[Sequence[object]]
    made = [bus_columns(flow), _branches(flow), _devices(flow), _sources(flow)]
    return {
        name: pd.DataFrame(dict(zip(columns.split(), values, strict=True)))
        for (name, columns), values in zip(COLUMNS.items(), made, strict=True)
    }


def totals(flow: Flow) -> dict[str, float]:
    circuit = flow.circuit
    magnitude = abs(flow.voltage[circuit.nodes.phase])
    return {
        "loss_kw": float(flow.element_loss[: circuit.branch_count].sum() * circuit.kva),
        "source_kw": float(-end_power(flow, 1)[circuit.first_source :].real.sum()),
        "vmin_pu": float(magnitude.min()),
        "vmax_pu": float(magnitude.max()),
    }


def notes(ports: Ports) -> list[str]:
    """Notes on the network as it was compiled. They hold at every operating point."""
    nodes = ports.circuit.nodes
    declared = sum(len(bus.phases) for bus in nodes.net.buses)
    found = ports.notes()
    if dead := declared - int(nodes.phase.sum()):
        subject = counted(dead, "dead node has", "dead nodes have")
        found.append(f"{subject} no limits and no part in the voltage range.")
    if floating := len(np.unique(nodes.bus[nodes.floating & nodes.phase])):
        subject, its = counted(floating, "bus is", "buses are"), "its" if floating == 1 else "their"
        found.append(
            f"{subject} ungrounded or on a high-leg delta: {its} voltages are shown to ground, "
            f"but {its} limits apply line to line."
        )
    return found


def bus_columns(flow: Flow) -> list[Array]:
    nodes = flow.circuit.nodes
    real = nodes.number > 0
    voltage = flow.voltage[real]
    return [nodes.bus_name[real], nodes.number[real], abs(voltage), np.angle(voltage, deg=True)]


def _branches(flow: Flow) -> list[object]:
    c = flow.circuit
    parts = [c.elements[k] for k in range(c.branch_count)]
    start, end = (end_power(flow, k)[: len(parts)] for k in (0, 1))
    amps = np.zeros(len(c.elements))
    is_transformer = np.array([isinstance(part, Transformer) for part in c.elements])
    shown = ~is_transformer[c.conductor_element] | (c.conductor_end == 0)
    current = abs(flow.conductor_current) * c.conductor_amps
    np.maximum.at(amps, c.conductor_element[shown], current[shown])
    amps, loading = amps[: len(parts)], np.fmax(*Ratings(c).shares(flow))
    names = ([getattr(part, field) for part in parts] for field in ("name", "from_bus", "to_bus"))
    loss = flow.element_loss[: len(parts)] * c.kva
    return [*names, start.real, start.imag, end.real, end.imag, loss, amps, loading]


def _devices(flow: Flow) -> list[object]:
    ports, circuit = flow.ports, flow.circuit
    parts = [circuit.net.devices[k] for k in ports.owner[ports.devices]]
    kinds = np.array([type(part).__name__ for part in parts], dtype=object)
    power = 0.0 - flow.port_power[ports.devices] * circuit.kva
    rated = ports.ranges.nameplate > 0
    setting = np.full(len(parts), np.nan)
    setting[rated] = flow.setpoints.device.imag[rated] / ports.ranges.nameplate[rated]
    phase = circuit.nodes.number[ports.plus[ports.devices]]
    names, buses = [part.name for part in parts], [part.bus for part in parts]
    return [names, kinds, buses, phase, power.real, power.imag, setting]


def _sources(flow: Flow) -> list[object]:
    sources = flow.circuit.net.sources
    power = 0.0 - end_power(flow, 1)[flow.circuit.first_source :]
    names, buses = [s.name for s in sources], [s.bus for s in sources]
    return [names, buses, power.real, power.imag, flow.setpoints.source]
