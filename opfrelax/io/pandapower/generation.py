"""External grids, generators, and whatever else an OPF may move."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from opfrelax.io.pandapower.capability import curve_limits
from opfrelax.io.pandapower.costs import SIGNS, read_costs
from opfrelax.io.pandapower.dc_lines import terminal_rows
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row
from opfrelax.io.pandapower.transformers import uses_angles
from opfrelax.network.components import Source
from opfrelax.network.devices import Generator

_SOLAR = re.compile(r"PV|(?i:(?<![a-z])pv|solar|(?:ph|f)oto[- ]?volt)")
_CONNECTIONS = ("", "wye", "delta", "nan", "None")  # what `type` holds if it names no technology


def power(row: Row) -> complex:
    """kVA in the sign of the element's own table."""
    if row.table.startswith("asymmetric"):
        mva = sum(complex(row.number(f"p_{k}_mw", 0), row.number(f"q_{k}_mvar", 0)) for k in "abc")
    else:
        mva = complex(row.number("p_mw"), row.number("q_mvar", 0))
    return 1e3 * mva * row.number("scaling", 1)


def is_controllable(row: Row) -> bool:
    return row.flag("controllable", row.table == "gen")


def generation(grid: NetGrid) -> Iterator[Source | Generator]:
    costs: dict[str, dict[str, Any]] = read_costs(grid)
    yield from _voltage_holders(grid, costs)
    for table in ("sgen", "asymmetric_sgen", "storage", "load"):
        for row in grid.connected(table):
            kva = power(row) * SIGNS.get(table, 1.0)
            kw, kvar, bus = 0.0 + kva.real, 0.0 + kva.imag, grid.bus(row).name
            solar = _is_solar(grid, row)
            if is_controllable(row) and table in SIGNS:
                fields = _limits(grid, row) | costs.get(row.name, {}) | _store(row)
                yield Generator(row.name, bus, kw=kw, kvar=kvar, solar=solar, **fields)
                continue
            if costs.get(row.name):
                grid.remark(row, "not controllable, so its cost is left out")
            if table != "load":
                fields = {"kw_min": kw, "kw_max": kw, "kvar_min": kvar, "kvar_max": kvar}
                yield Generator(row.name, bus, kw=kw, kvar=kvar, solar=solar, **fields)


def _store(row: Row) -> dict[str, Any]:
    """What a schedule needs to know of a storage unit. pandapower's have no losses."""
    if row.table != "storage" or (kwh := row.limit("max_e_mwh", 1e3)) is None or kwh < 0:
        return {}
    stored = row.limit("soc_percent", kwh / 100)
    least = row.limit("min_e_mwh", 1e3) or 0.0
    return {"kwh": kwh, "stored_kwh": stored and max(stored, 0.0), "min_kwh": max(least, 0.0)}


def _is_solar(grid: NetGrid, row: Row) -> bool:
    """By its type, or by its profile as in SimBench; failing a type, by an sgen's name."""
    if not row.table.endswith("gen"):
        return False
    kind, profile, name = (str(row.cells.get(key, "")) for key in ("type", "profile", "name"))
    if _SOLAR.search(kind) or _SOLAR.search(profile):
        return True
    named = row.table != "gen" and kind in _CONNECTIONS and bool(_SOLAR.search(name))
    if named:
        grid.remark(row, "taken to be solar, by its name")
    return named


def _voltage_holders(grid: NetGrid, costs: dict[str, Any]) -> Iterator[Source | Generator]:
    """Of those on buses that switches make one, the first holds the voltage; a slack if any."""
    rows = [*grid.connected("ext_grid"), *grid.connected("gen"), *terminal_rows(grid)]
    holders: dict[Any, Row] = {}
    for row in sorted(rows, key=lambda row: not _is_slack(row)):
        bus, vm_pu = grid.bus(row).name, row.positive("vm_pu")
        holder = holders.setdefault(grid.joined[bus], row)
        if not math.isclose(holder.number("vm_pu"), vm_pu, rel_tol=1e-5):
            row.refuse("vm_pu", f"differs from that of {holder}, on the same bus")
        _limit_voltage(grid, row)
        fields = _limits(grid, row) | costs.get(row.name, {})
        if row is holder and _is_slack(row):
            va_deg = row.number("va_degree", 0) if uses_angles(grid) else 0.0
            adjustable = is_controllable(row)
            yield Source(row.name, bus, vm_pu=vm_pu, va_deg=va_deg, adjustable=adjustable, **fields)
            continue
        kw = 0.0 if row.table == "ext_grid" else 0.0 + power(row).real
        if _is_slack(row):
            grid.remark(row, "a second slack on one bus, taken as a generator")
        elif not is_controllable(row):
            fields |= {"kw_min": kw, "kw_max": kw}
        holds = not _is_slack(holder) and grid.bus(holder).name == bus
        solar = _is_solar(grid, row)
        yield Generator(row.name, bus, kw=kw, vm_pu=vm_pu if holds else None, solar=solar, **fields)


def _is_slack(row: Row) -> bool:
    return row.table == "ext_grid" or row.flag("slack")


def _limit_voltage(grid: NetGrid, row: Row) -> None:
    """A generator narrows its bus's limits: to its set-point, if it is not controllable."""
    bus = grid.buses[grid.bus(row).name]
    if row.table != "gen":
        return
    if is_controllable(row):
        lows, highs = (bus.vmin, row.limit("min_vm_pu")), (bus.vmax, row.limit("max_vm_pu"))
        vmin = max((v for v in lows if v is not None), default=None)
        vmax = min((v for v in highs if v is not None), default=None)
    else:
        vmin = vmax = row.number("vm_pu")
    grid.buses[bus.name] = replace(bus, vmin=vmin, vmax=vmax)


def _limits(grid: NetGrid, row: Row) -> dict[str, Any]:
    sign, limits = SIGNS.get(row.table, 1.0), {}
    for unit, column in (("kw", "p_mw"), ("kvar", "q_mvar")):
        ends = [row.limit(f"{end}_{column}", 1e3 * sign) for end in ("min", "max")]
        limits[f"{unit}_min"], limits[f"{unit}_max"] = ends[:: int(sign)]
    has_curve = row.flag("reactive_capability_curve")
    if has_curve and "id_q_capability_characteristic" not in row.cells:
        # Adding an element makes pandapower cast this column's empty cells to True.
        grid.remark(row, "reactive_capability_curve is set, but names no curve, so none is used")
    elif has_curve:
        if not (is_controllable(row) or _is_slack(row)):
            limits["kw_min"] = limits["kw_max"] = power(row).real
        return curve_limits(grid, row, limits["kw_min"], limits["kw_max"])
    if None in limits.values() and is_controllable(row) and not _is_slack(row):
        grid.remark(row, "controllable, and unlimited where a power limit is not given")
    return limits
