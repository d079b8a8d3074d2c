"""Turns gen rows into sources, generators and flexible loads, in the roles that runpf gives."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower.capability import pq_limits
from opfrelax.io.matpower.case import Case
from opfrelax.io.matpower.columns import BUS_TYPES
from opfrelax.io.matpower.costs import is_free, of_power_drawn, read_costs
from opfrelax.io.matpower.dc_lines import terminals
from opfrelax.io.matpower.table import CaseTable, bus_names, by_row, note_on, optional
from opfrelax.network.components import Source
from opfrelax.network.devices import Device, FlexibleLoad, Generator

_LIMITS = {"kw_min": "PMIN", "kw_max": "PMAX", "kvar_min": "QMIN", "kvar_max": "QMAX"}
_POWER_FACTOR_TOLERANCE_PU = 1e-6


def sources_and_devices(case: Case) -> tuple[list[Source], list[Device]]:
    gen, dc_ends = case.gen, terminals(case)
    at = case.bus_places(gen["GEN_BUS"])
    dc_at = case.bus_places(np.array([int(end.bus) for end in dc_ends]))
    is_reference, is_pv = _bus_roles(case, at, dc_at)
    is_held = is_reference | is_pv
    held_by_gen = is_held & ~np.isin(np.arange(len(case.bus)), dc_at)
    is_load = _leave_voltage_holders(case, at, held_by_gen, _dispatchable_loads(case))
    slack = _slack_rows(case, at, is_reference, is_load)
    vg = _set_voltages(case, at, is_held, dc_at, dc_ends).tolist()
    va, vmin, vmax = case.bus["VA"], case.bus.limit("VMIN"), case.bus.limit("VMAX")

    def source(bus: int, /, **fields: Any) -> Source:
        fixed = vmin[bus] == vmax[bus] == vg[bus]
        return Source(**fields, vm_pu=vg[bus], va_deg=va[bus], adjustable=not fixed)

    kw, kvar = (1e3 * gen["PG"]).tolist(), (1e3 * gen["QG"]).tolist()
    held = optional(np.array(vg), ~is_pv)
    sources: list[Source] = []
    devices: list[Device] = []
    for k, (bus, fields) in enumerate(zip(at.tolist(), _common_fields(case), strict=True)):
        if k in slack:
            sources.append(source(bus, **fields))
        elif is_load[k]:
            devices.append(_flexible_load(fields, kw[k]))
        else:
            solar = bool(case.is_solar[k])
            devices.append(
                Generator(**fields, kw=kw[k], kvar=kvar[k], vm_pu=held[bus], solar=solar)
            )
    devices += [replace(end, vm_pu=held[bus]) for end, bus in zip(dc_ends, dc_at, strict=True)]
    # Where a DC line alone feeds a reference bus, a source that may give nothing holds the angle.
    for bus in np.setdiff1d(dc_at[is_reference[dc_at]], at).tolist():
        (name,) = bus_names(case.bus["BUS_I"][[bus]])
        sources.append(
            source(bus, name=f"reference{name}", bus=name, **dict.fromkeys(_LIMITS, 0.0))
        )
    lit = gen.rows[[k for k in sorted(slack) if case.is_solar[k]]]
    note_on(case.notes, "gen row", lit, "solar, but as the reference it does not follow the sun")
    return sources, devices


def _bus_roles(case: Case, at: Array, dc_at: Array) -> tuple[Array, Array]:
    """Reference and PV buses. Either needs a generator; failing one, a PV bus is the reference."""
    kind, numbers = case.bus["BUS_TYPE"], case.bus["BUS_I"]
    converts = np.isin(np.arange(len(case.bus)), dc_at)
    generates = np.isin(np.arange(len(case.bus)), at) | converts
    marked = kind == BUS_TYPES["REF"]
    is_reference = marked & generates
    is_pv = ((kind == BUS_TYPES["PV"]) & generates) | (converts & ~marked)
    idle = bus_names(numbers[marked & ~generates])
    note_on(case.notes, "bus", idle, "a reference bus with no generator in service, taken as PQ")
    if not is_reference.any():
        if not is_pv.any():
            raise InputError("no reference or PV bus has a generator in service")
        first = np.flatnonzero(is_pv)[:1]
        is_reference[first], is_pv[first] = True, False
        note_on(
            case.notes, "bus", bus_names(numbers[first]), "the first PV bus, taken as reference"
        )
    return is_reference, is_pv


def _slack_rows(case: Case, at: Array, is_reference: Array, is_load: Array) -> set[int]:
    candidates = np.flatnonzero(is_reference[at] & ~is_load)
    served = ~is_reference[at] | np.isin(at, at[candidates])
    case.gen.require(served, "GEN_BUS", "a dispatchable load cannot supply a reference bus")
    return set(candidates[np.unique(at[candidates], return_index=True)[1]].tolist())


def _set_voltages(
    case: Case, at: Array, is_held: Array, dc_at: Array, dc_ends: list[Generator]
) -> Array:
    """The voltage that each bus is held at: in runpf, its last generator's. DC lines come last."""
    gen, places = case.gen.where(is_held[at]), at[is_held[at]]
    last = len(places) - 1 - np.unique(places[::-1], return_index=True)[1]
    voltage = np.zeros(len(case.bus))
    voltage[places[last]] = gen["VG"][last]
    for bus, end in zip(dc_at, dc_ends, strict=True):
        voltage[bus] = end.vm_pu
    overruled = gen.rows[gen["VG"] != voltage[places]]
    remark = "VG gives way to that of the bus's last generator" + " or DC line" * bool(dc_ends)
    note_on(case.notes, "gen row", overruled, remark)
    return voltage


def _dispatchable_loads(case: Case) -> Array:
    gen = case.gen
    pmin, qmin, qmax = gen.limit("PMIN"), gen.limit("QMIN"), gen.limit("QMAX")
    draws = (pmin < 0) & (gen.limit("PMAX") == 0)
    is_load: Array = draws & ((qmin == 0) | (qmax == 0))
    remark = "draws power, but two Q limits define no power factor, so it stays a generator"
    note_on(case.notes, "gen row", gen.rows[draws & ~is_load], remark)
    loads = gen.where(is_load)
    implied = loads["PG"] * (loads["QMIN"] + loads["QMAX"]) / loads["PMIN"]
    off = abs(loads["QG"] - implied) > _POWER_FACTOR_TOLERANCE_PU * case.base_mva
    note_on(case.notes, "gen row", loads.rows[off], "QG gives way to the load's power factor")
    return is_load


def _leave_voltage_holders(case: Case, at: Array, is_held: Array, is_load: Array) -> Array:
    """runpf lets a load hold a voltage. One with no reactive power is exactly a generator."""
    gen = case.gen
    alone = is_load & is_held[at] & ~np.isin(at, at[~is_load])
    holds = alone & (gen.limit("QMIN") == 0) & (gen.limit("QMAX") == 0)
    unheld = gen.rows[alone & ~np.isin(at, at[holds])]
    note_on(case.notes, "gen row", unheld, "unlike in runpf, this load holds no bus voltage")
    return np.where(holds, False, is_load)


def _common_fields(case: Case) -> list[dict[str, Any]]:
    gen = case.gen
    columns: dict[str, list[Any]] = {
        "name": [f"gen{row}" for row in gen.rows.tolist()],
        "bus": bus_names(gen["GEN_BUS"]),
        "cost": read_costs(case.real_cost, len(gen), case.notes),
        "kvar_cost": read_costs(case.reactive_cost, len(gen), case.notes),
        "pq_limits": pq_limits(gen, case.notes),
        **{field: _power_limit(gen, column) for field, column in _LIMITS.items()},
    }
    return by_row(columns)


def _power_limit(gen: CaseTable, column: str) -> list[float | None]:
    mw = gen.limit(column)
    return optional(1e3 * mw, mw == (np.inf if column.endswith("MAX") else -np.inf))


def _flexible_load(fields: dict[str, Any], kw_given: float) -> FlexibleLoad:
    if not is_free(fields["kvar_cost"]):
        raise InputError(f"{fields['name']}: a dispatchable load's reactive cost is not modelled")
    if fields["pq_limits"]:
        raise InputError(
            f"{fields['name']}: a dispatchable load's capability curve is not modelled"
        )
    most_kw, kvar_at_most = -fields["kw_min"], 0.0 - fields["kvar_min"] - fields["kvar_max"]
    return FlexibleLoad(
        fields["name"],
        fields["bus"],
        0.0,
        most_kw,
        power_factor=math.copysign(most_kw / math.hypot(most_kw, kvar_at_most), kvar_at_most),
        kw=0.0 - kw_given,
        cost=of_power_drawn(fields["cost"]),
    )
