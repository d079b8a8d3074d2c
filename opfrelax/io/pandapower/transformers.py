"""Two- and three-winding transformers, with their taps and ratings."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from opfrelax.io.pandapower.branches import Section, rated_amps, rating
from opfrelax.io.pandapower.changers import TapChanger, movable_changer, table_row, tap_factor
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row
from opfrelax.network.components import Branch, Bus, Regulator

_SIDES = ("hv", "mv", "lv")
_UNRATED = 2.0  # a star point has no rating; at twice its winding's, it is never the first to bind


@dataclass(frozen=True)
class _Unit:
    """A two-winding transformer. A tap is a complex factor on its winding's voltage."""

    mva: float
    kv_hv: float
    kv_lv: float
    z_pu: complex
    core_mva: complex
    shift_deg: float
    tap_hv: complex = 1
    tap_lv: complex = 1
    hv_shares: tuple[float, float] = (0.5, 0.5)  # of the resistance and of the reactance
    parallel: float = 1

    def tapped(self, side: str, factor: complex) -> "_Unit":
        if side == "hv":
            return replace(self, tap_hv=self.tap_hv * factor)
        return replace(self, tap_lv=self.tap_lv * factor)


def transformers(grid: NetGrid) -> Iterator[Branch]:
    for table, build in (("trafo", _two_windings), ("trafo3w", _three_windings)):
        for row in grid.net.in_service(table):
            if row.flag("tap_dependent_impedance"):
                row.refuse(
                    "tap_dependent_impedance",
                    "spline characteristics are not modelled; use tap_dependency_table",
                )
            yield from row.built(partial(build, grid))


def _two_windings(grid: NetGrid, row: Row) -> list[Branch]:
    mva, at_tap = row.positive("sn_mva"), table_row(grid, row)
    unit = _Unit(
        mva,
        row.positive("vn_hv_kv"),
        row.positive("vn_lv_kv"),
        _short_circuit(at_tap or row, "vk_percent", "vkr_percent"),
        _core(row, mva),
        row.number("shift_degree", 0),
        hv_shares=(
            row.number("leakage_resistance_ratio_hv", 0.5),
            row.number("leakage_reactance_ratio_hv", 0.5),
        ),
        parallel=row.positive("parallel", 1),
    )
    for tap, entry in (("tap", at_tap), ("tap2", None)):
        if side := row.choice(f"{tap}_side", ("hv", "lv"), ""):
            unit = unit.tapped(side, tap_factor(row, tap, entry))
    ends = grid.end(row, "hv"), grid.end(row, "lv")
    tap_fields = _tap_fields(movable_changer(grid, row), row.choice("tap_side", ("hv", "lv"), ""))
    return [_branch(grid, row.name, unit, *ends, _rating(grid, row, unit) | tap_fields)]


def _three_windings(grid: NetGrid, row: Row) -> list[Branch]:
    """Three two-winding transformers that meet at a star point, on the high side's base."""
    at_tap = table_row(grid, row)
    mva = [row.positive(f"sn_{side}_mva") for side in _SIDES]
    # The cells for hv, mv and lv hold the pairs hv-mv, mv-lv and lv-hv, on the lesser rating.
    pairs = [
        _short_circuit(at_tap or row, f"vk_{side}_percent", f"vkr_{side}_percent")
        / min(mva[k], mva[(k + 1) % 3])
        for k, side in enumerate(_SIDES)
    ]
    default_side = grid.net.options.choice("trafo3w_losses", _SIDES, "hv")
    loss_side = row.choice("loss_side", _SIDES, default_side)
    star = grid.add_bus(f"{row.name}.star", grid.bus(row, "hv_bus"))
    legs = []
    for k, side in enumerate(_SIDES):
        unit = _Unit(
            mva[k],
            row.positive("vn_hv_kv"),
            row.positive(f"vn_{side}_kv"),
            (pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2 * mva[k],
            _core(row, mva[k]) if side == loss_side else 0j,
            row.number(f"shift_{side}_degree", 0) if k else 0.0,
        )
        legs += _leg(grid, row, unit, side, star)
    return legs


def _leg(grid: NetGrid, row: Row, unit: _Unit, side: str, star: Bus) -> list[Branch]:
    """One winding's transformer; and its tap changer, if that can move at the star point."""
    outer, inner = ("hv", "lv") if side == "hv" else ("lv", "hv")
    fields = _rating(grid, row, unit, unrated=inner)
    parts: list[Branch] = []
    if row.choice("tap_side", _SIDES, "") == side:
        at_tap, changer = table_row(grid, row), movable_changer(grid, row)
        factor = tap_factor(row, "tap", at_tap)
        if not row.flag("tap_at_star_point"):
            unit, fields = unit.tapped(outer, factor), fields | _tap_fields(changer, outer)
        elif changer:  # it divides the winding's voltage, and only its inverse has equal steps
            name = f"{row.name}.tap"
            parts = [Regulator(name, star.name, name, changer.tap, tap_range=changer.tap_range)]
            star = grid.add_bus(name, star)
        elif at_tap is None and "tap_step_degree" not in row.cells and factor != 1:
            grid.remark(
                row, "as in pandapower, a tap at the star point needs a tap_step_degree to act"
            )
        else:
            unit = unit.tapped(inner, 1 / factor)
    start, end = (grid.end(row, side), star) if side == "hv" else (star, grid.end(row, side))
    return [*parts, _branch(grid, f"{row.name}.{side}", unit, start, end, fields)]


def _tap_fields(changer: TapChanger | None, side: str) -> dict[str, Any]:
    return vars(changer) | {"tap_side": "from" if side == "hv" else "to"} if changer else {}


def _rating(grid: NetGrid, row: Row, unit: _Unit, unrated: str = "") -> dict[str, Any]:
    """Each end has the rated current of its own winding, wherever the tap stands."""
    if grid.net.options.choice("trafo_loading", ("current", "power"), "current") == "power":
        return rating(grid, row, "kva", 1e3 * unit.mva)
    hv, lv = (
        rated_amps(unit.mva, kv) * (_UNRATED if side == unrated else 1)
        for side, kv in (("hv", unit.kv_hv), ("lv", unit.kv_lv))
    )
    return rating(grid, row, "amps", lv) | {"from_amps_ratio": hv / lv}


def _branch(
    grid: NetGrid, name: str, unit: _Unit, start: Bus, end: Bus, fields: dict[str, Any]
) -> Branch:
    options, kv_lv = grid.net.options, unit.kv_lv * abs(unit.tap_lv)
    z = unit.z_pu * kv_lv**2 / unit.mva / unit.parallel
    y = unit.core_mva / kv_lv**2 * unit.parallel
    y_from = y_to = y / 2
    if y and z and options.choice("trafo_model", ("t", "pi"), "t") == "t":
        z_hv = complex(z.real * unit.hv_shares[0], z.imag * unit.hv_shares[1])
        z_lv = z - z_hv
        z += z_hv * z_lv * y
        y_from, y_to = z_lv * y / z, z_hv * y / z
    shift = math.degrees(cmath.phase(unit.tap_hv / unit.tap_lv))
    shift += unit.shift_deg if uses_angles(grid) else 0.0
    section = Section(z, y_from, y_to, unit.kv_hv * abs(unit.tap_hv) / kv_lv, shift)
    return section.branch(name, start, end, **fields)


def uses_angles(grid: NetGrid) -> bool:
    return grid.net.options.cells.get("calculate_voltage_angles") is not False


def _short_circuit(row: Row, total: str, real: str) -> complex:
    z, r = row.number(total) / 100, row.number(real) / 100
    if abs(r) > abs(z):
        row.refuse(real, f"is larger than {total}")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _core(row: Row, mva: float) -> complex:
    """The magnetising admittance, as MVA at rated voltage."""
    iron, total = row.number("pfe_kw", 0) / 1e3, row.number("i0_percent", 0) / 100 * mva
    return complex(iron, -math.sqrt(max(total**2 - iron**2, 0)))
