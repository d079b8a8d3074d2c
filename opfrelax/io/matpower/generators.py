"""Turns gen rows into sources, generators and flexible loads, in the roles that runpf gives."""

import math
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower.case import Case
from opfrelax.io.matpower.columns import BUS_TYPES
from opfrelax.io.matpower.costs import is_free, of_power_drawn, read_costs
from opfrelax.io.matpower.table import Table, bus_names, note_on, optional
from opfrelax.network.components import Source
from opfrelax.network.devices import Device, FlexibleLoad, Generator

_LIMITS = {"kw_min": "PMIN", "kw_max": "PMAX", "kvar_min": "QMIN", "kvar_max": "QMAX"}
_POWER_FACTOR_TOLERANCE_PU = 1e-6


def sources_and_devices(case: Case) -> tuple[list[Source], list[Device]]:
    gen = case.gen
    at = case.bus_places(gen["GEN_BUS"])
    is_reference, is_pv = _bus_roles(case, at)
    is_load = _leave_voltage_holders(case, at, is_reference | is_pv, _dispatchable_loads(case))
    slack = _slack_rows(case, at, is_reference, is_load)
    vg = _set_voltages(case, at, is_reference | is_pv).tolist()

    kw, kvar = (1e3 * gen["PG"]).tolist(), (1e3 * gen["QG"]).tolist()
    va, vmin, vmax = case.bus["VA"], case.bus.limit("VMIN"), case.bus.limit("VMAX")
    sources: list[Source] = []
    devices: list[Device] = []
    for k, (bus, fields) in enumerate(zip(at.tolist(), _common_fields(case), strict=True)):
        if k in slack:
            fixed = vmin[bus] == vmax[bus] == vg[bus]
            sources.append(Source(**fields, vm_pu=vg[bus], va_deg=va[bus], adjustable=not fixed))
        elif is_load[k]:
            devices.append(_flexible_load(fields, kw[k]))
        else:
            vm_pu = vg[bus] if is_pv[bus] else None
            devices.append(Generator(**fields, kw=kw[k], kvar=kvar[k], vm_pu=vm_pu))
    return sources, devices


def _bus_roles(case: Case, at: Array) -> tuple[Array, Array]:
    """Reference and PV buses. Either needs a generator; failing one, a PV bus is the reference."""
    kind, numbers = case.bus["BUS_TYPE"], case.bus["BUS_I"]
    generates = np.isin(np.arange(len(case.bus)), at)
    marked = kind == BUS_TYPES["REF"]
    is_reference, is_pv = marked & generates, (kind == BUS_TYPES["PV"]) & generates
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


def _set_voltages(case: Case, at: Array, is_held: Array) -> Array:
    """The voltage that each bus is held at: in runpf, its last generator's."""
    gen, places = case.gen.where(is_held[at]), at[is_held[at]]
    last = len(places) - 1 - np.unique(places[::-1], return_index=True)[1]
    voltage = np.zeros(len(case.bus))
    voltage[places[last]] = gen["VG"][last]
    overruled = gen.rows[gen["VG"] != voltage[places]]
    note_on(case.notes, "gen row", overruled, "VG gives way to that of the bus's last generator")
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
        **{field: _power_limit(gen, column) for field, column in _LIMITS.items()},
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _power_limit(gen: Table, column: str) -> list[float | None]:
    mw = gen.limit(column)
    return optional(1e3 * mw, mw == (np.inf if column.endswith("MAX") else -np.inf))


def _flexible_load(fields: dict[str, Any], kw_given: float) -> FlexibleLoad:
    if not is_free(fields["kvar_cost"]):
        raise InputError(f"{fields['name']}: a dispatchable load's reactive cost is not modelled")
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
