"""Builds a single-phase network in physical units from a case's per-unit tables."""

from contextlib import suppress

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower.case import Case
from opfrelax.io.matpower.generators import sources_and_devices
from opfrelax.io.matpower.table import CaseTable, bus_names, note_on, optional
from opfrelax.network.components import Bus, Line, Shunt, Switch
from opfrelax.network.devices import Load
from opfrelax.network.model import Network
from opfrelax.network.ties import as_tie

_UNLIMITED_MVA = 1e10  # MATPOWER drops a flow limit from here up


def to_network(case: Case, name: str) -> Network:
    kv = _base_voltages(case)
    buses = _buses(case, kv)
    sources, devices = sources_and_devices(case)
    return Network(
        name=name,
        kind="single-phase",
        base_mva=case.base_mva,
        buses=buses,
        sources=sources,
        branches=[*_lines(case, case.branch, kv), *_ties(case, kv)],
        shunts=[
            Shunt(f"shunt{bus}", bus, siemens)
            for bus, siemens in _nonzero(case.bus, (case.bus["GS"] + 1j * case.bus["BS"]) / kv**2)
        ],
        loads=[
            Load(f"load{bus}", bus, 1e3 * mva.real, 1e3 * mva.imag)
            for bus, mva in _nonzero(case.bus, case.bus["PD"] + 1j * case.bus["QD"])
        ],
        devices=devices,
        notes=case.notes,
    )


def _nonzero(bus: CaseTable, values: Array) -> list[tuple[str, complex]]:
    return list(
        zip(bus_names(bus["BUS_I"][values != 0]), values[values != 0].tolist(), strict=True)
    )


def _base_voltages(case: Case) -> Array:
    kv = case.bus["BASE_KV"]
    case.bus.require(kv >= 0, "BASE_KV", "must not be negative")
    unset = bus_names(case.bus["BUS_I"][kv == 0])
    note_on(case.notes, "bus", unset, "baseKV is 0, taken as 1 kV; per-unit results are unaffected")
    return np.where(kv == 0, 1.0, kv)


def _buses(case: Case, kv: Array) -> list[Bus]:
    numbers, vmin, vmax = case.bus["BUS_I"], case.bus.limit("VMIN"), case.bus.limit("VMAX")
    blank = (vmin == 0) & (vmax == 0)
    note_on(
        case.notes, "bus", bus_names(numbers[blank]), "VMIN and VMAX of 0 are taken as not given"
    )
    note_on(
        case.notes, "bus", bus_names(numbers[vmax == np.inf]), "VMAX of Inf is taken as not given"
    )
    lows, highs = optional(np.maximum(vmin, 0), blank), optional(vmax, blank | (vmax == np.inf))
    vm, va = case.bus["VM"], case.bus["VA"].tolist()
    rows = zip(bus_names(numbers), kv.tolist(), lows, highs, optional(vm, vm <= 0), va, strict=True)
    return [
        Bus(name, base, vmin=low, vmax=high, start_vm_pu=magnitude, start_va_deg=angle)
        for name, base, low, high, magnitude, angle in rows
    ]


def _ties(case: Case, kv: Array) -> list[Switch]:
    """MATPOWER never reads these rows, so one that makes no sense is left out and is no fault."""
    ties: dict[int, Switch | None] = dict.fromkeys(case.tie.rows.tolist())
    for k, row in enumerate(ties):
        with suppress(InputError):
            ties[row] = as_tie(*_lines(case, case.tie.where(np.array([k])), kv))
    kept = {row: tie for row, tie in ties.items() if tie}
    note_on(case.notes, "branch row", [*kept], "out of service, kept as open switches")
    note_on(case.notes, "branch row", sorted(ties.keys() - kept), "out of service, left out")
    return list(kept.values())


def _lines(case: Case, branch: CaseTable, kv: Array) -> list[Line]:
    kv_from, kv_to = (kv[case.bus_places(branch[end])] for end in ("F_BUS", "T_BUS"))
    z_base = kv_to**2 / case.base_mva  # the tap is at the from end, so the π section is not
    tap, rating = branch["TAP"], branch.limit("RATE_A")
    branch.require(tap >= 0, "TAP", "must not be negative")
    branch.require(rating >= 0, "RATE_A", "must not be negative")
    rows = zip(
        branch.rows.tolist(),
        bus_names(branch["F_BUS"]),
        bus_names(branch["T_BUS"]),
        ((branch["BR_R"] + 1j * branch["BR_X"]) * z_base).tolist(),
        (0.0 + 1j * branch["BR_B"] / z_base).tolist(),
        (np.where(tap == 0, 1.0, tap) * (kv_from / kv_to)).tolist(),
        branch["SHIFT"].tolist(),
        optional(1e3 * rating, (rating == 0) | (rating >= _UNLIMITED_MVA)),
        *_angle_limits(branch),
        strict=True,
    )
    return [
        Line(
            f"branch{row}",
            start,
            end,
            z,
            y_siemens=y,
            ratio=ratio,
            shift_deg=shift,
            max_kva=kva,
            angle_min_deg=low,
            angle_max_deg=high,
        )
        for row, start, end, z, y, ratio, shift, kva, low, high in rows
    ]


def _angle_limits(branch: CaseTable) -> tuple[list[float | None], list[float | None]]:
    """A lone 0 is a limit; a pair of them is none."""
    low, high = branch.limit("ANGMIN"), branch.limit("ANGMAX")
    blank = (low == 0) & (high == 0)
    return optional(low, blank | (low <= -360)), optional(high, blank | (high >= 360))
