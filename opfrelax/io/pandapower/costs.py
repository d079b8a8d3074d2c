"""`poly_cost` and `pwl_cost`, as costs of the kW and kvar that an element injects."""

import math
from typing import Any

from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row
from opfrelax.network.costs import Cost, PiecewiseCost, PolynomialCost

# What a table's powers are multiplied by to give injections.
SIGNS = {"ext_grid": 1.0, "gen": 1.0, "sgen": 1.0, "load": -1.0, "storage": -1.0}
_COEFFICIENTS = {
    "cost": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "kvar_cost": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


def read_costs(grid: NetGrid) -> dict[str, dict[str, Cost]]:
    """By element name, its `cost` and `kvar_cost`."""
    costs: dict[str, dict[str, Cost]] = {}
    for table, read in (("poly_cost", _polynomials), ("pwl_cost", _piecewise)):
        for row in grid.net.rows(table):
            kind = row.choice("et", (*SIGNS, "dcline"))
            end = ".from" * (kind == "dcline")  # its cost is on what it draws there
            own = costs.setdefault(f"{kind}{row.reference('element')}{end}", {})
            for field, cost in read(grid, row, SIGNS.get(kind, -1.0)).items():
                if field in own:
                    row.refuse("element", f"{kind} {row.reference('element')} has a cost already")
                own[field] = cost
    return costs


def _polynomials(grid: NetGrid, row: Row, sign: float) -> dict[str, Cost]:
    found: dict[str, Cost] = {}
    for field, columns in _COEFFICIENTS.items():
        constant, linear, quadratic = (row.number(column, 0) for column in columns)
        if constant or linear or quadratic:
            found[field] = PolynomialCost((constant, sign * linear / 1e3, quadratic / 1e6))
        if sign < 0 and (constant or quadratic):
            grid.remark(row, "taken as written; runopp negates its constant and quadratic terms")
    return found


def _piecewise(grid: NetGrid, row: Row, sign: float) -> dict[str, Cost]:
    segments = row.cells.get("points")
    if not (isinstance(segments, list | tuple) and segments and all(map(_is_segment, segments))):
        row.refuse("points", "must be a list of [from MW, to MW, cost per MW]")
    points = [(segments[0][0], segments[0][0] * segments[0][2])]
    for low, high, slope in segments:
        if low != points[-1][0] or high <= low:
            row.refuse("points", "each segment must rise from where the one before it ends")
        points.append((high, points[-1][1] + (high - low) * slope))
    if sign < 0 and len(segments) > 1:
        grid.remark(row, "taken as a function of the power drawn; runopp mirrors its segments")
    field = "cost" if row.choice("power_type", ("p", "q"), "p") == "p" else "kvar_cost"
    return {field: PiecewiseCost(sorted((1e3 * sign * mw, cost) for mw, cost in points))}


def _is_segment(segment: Any) -> bool:
    try:
        return (
            len(segment) == 3 and all(map(math.isfinite, segment)) and not hasattr(segment, "keys")
        )
    except (TypeError, OverflowError):
        return False
