"""Tables of the limits that bind, that are broken, or that conflict."""

from typing import Any

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.result import empty_table
from opfrelax.search.incumbent import FEASIBILITY_TOL

COLUMNS = ["limit", "name", "where", "side", "bound", "value", "violation", "multiplier"]


def limit_table(opf: Opf, flow: Flow, multipliers: Array | None, beyond: float) -> pd.DataFrame:
    """The limits that the flow is more than `beyond` outside of, worst first."""
    y, parts = opf.layout.at(flow), []
    for k, family in enumerate(opf.limits):
        value = family.measure(flow, y)
        excess, upper = family.excess(value), value - family.high > family.low - value
        if not len(listed := np.flatnonzero(excess > beyond)):
            continue
        rate = np.full(len(value), np.nan)
        if multipliers is not None:
            rate = opf.formulated.sensitivities[k](multipliers, y)
            upper = np.where(family.low == family.high, rate > 0, upper)
        if beyond < 0 and family.kind in ("current_amps", "power_kva"):
            listed, rate = _one_end(family, listed, excess, abs(rate))
        violation = np.where(excess > FEASIBILITY_TOL, excess * family.size, 0)
        parts.append(
            _rows(family, listed, upper, value, violation, abs(rate)).assign(order=excess[listed])
        )
    return _joined(parts)


def _one_end(family: Any, listed: Array, excess: Array, rate: Array) -> tuple[Array, Array]:
    """A rating holds at both ends of a branch. The tighter end is kept, with the worth of both."""
    ends = pd.DataFrame({"name": family.name, "to": [w.startswith("to") for w in family.where]})
    pair = ends.groupby(["name", ends.groupby(["name", "to"]).cumcount()]).ngroup().to_numpy()
    listed = listed[np.argsort(-excess[listed], kind="stable")]
    kept = listed[np.unique(pair[listed], return_index=True)[1]]
    # The two ends of a transformer have different limits in A, which are eased in proportion.
    return kept, np.bincount(pair, rate * family.high)[pair] / family.high


def broken_limits(opf: Opf, flow: Flow) -> pd.DataFrame:
    """The devices' ranges and the network's limits that a flow does not keep."""
    tables = [_outside_ranges(opf, flow), limit_table(opf, flow, None, FEASIBILITY_TOL)]
    found = [table for table in tables if len(table)]
    return pd.concat(found, ignore_index=True) if found else empty_table(COLUMNS)


def _outside_ranges(opf: Opf, flow: Flow) -> pd.DataFrame:
    """A row for each set-point that its device cannot take, with the nearest that it can."""
    ports, circuit, given = opf.ports, opf.circuit, flow.setpoints
    nearest, rows = opf.clipped(given), []
    gain = circuit.kva * np.where(ports.ranges.susceptance, abs(flow.across[ports.devices]) ** 2, 1)
    names = [circuit.net.devices[k].name for k in ports.owner[ports.devices]]
    phases = circuit.nodes.number[ports.plus[ports.devices]].astype(str)
    for kind, part in (("device_kw", np.real), ("device_kvar", np.imag)):
        value, bound = part(given.device), part(nearest.device)
        for k in np.flatnonzero(
            abs(value - bound) > FEASIBILITY_TOL * ports.size[ports.devices]
        ).tolist():
            rows.append((kind, names[k], phases[k], bound[k] * gain[k], value[k] * gain[k]))
    for k in np.flatnonzero(abs(given.source - nearest.source) > FEASIBILITY_TOL).tolist():
        rows.append(
            ("source_pu", circuit.net.sources[k].name, "", nearest.source[k], given.source[k])
        )
    full = [(*row, "max" if v > b else "min", b, v, abs(v - b), np.nan) for *row, b, v in rows]
    return pd.DataFrame(full, columns=COLUMNS) if full else empty_table(COLUMNS)


def conflict_table(opf: Opf, multipliers: Array) -> pd.DataFrame:
    """The limits that a certificate of infeasibility leans on."""
    c, parts = opf.circuit, []
    unloaded = np.concatenate([c.open_circuit, np.ones(c.size + opf.ports.count - c.nodes.count)])
    y = opf.layout.from_state @ unloaded
    largest = abs(multipliers[: len(opf.program.low)] * opf.program.scale).max()
    for family, sensitivity in zip(opf.limits, opf.formulated.sensitivities, strict=True):
        rate, unknown = sensitivity(multipliers, y), np.full(len(family.low), np.nan)
        weight = abs(rate) * family.size / max(largest, 1e-300)
        listed = np.flatnonzero(weight > 1e-3)
        parts.append(
            _rows(family, listed, rate > 0, unknown, unknown, unknown).assign(order=weight[listed])
        )
    return _joined(parts)


def _rows(family: Any, listed: Array, upper: Array, *numbers: Array) -> pd.DataFrame:
    kind, side = np.full(len(upper), family.kind), np.where(upper, "max", "min")
    columns = [kind, family.name, family.where, side, np.where(upper, family.high, family.low)]
    return pd.DataFrame(dict(zip(COLUMNS, (c[listed] for c in (*columns, *numbers)), strict=True)))


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    if not (parts := [part for part in parts if len(part)]):
        return empty_table(COLUMNS)
    table = pd.concat(parts).sort_values("order", ascending=False, kind="stable")
    return table.drop(columns="order").reset_index(drop=True)
