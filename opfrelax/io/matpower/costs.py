"""Turns gencost rows, which are in MW, into costs of kW."""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower.columns import COST, COST_MODELS
from opfrelax.io.matpower.table import CaseTable, note_on
from opfrelax.network.costs import Cost, PiecewiseCost, PolynomialCost

# Both are shares of a curve's largest cost.
_PRINT_ROUNDING = 1e-4
_FLOAT_ROUNDING = 1e-12


def read_costs(table: CaseTable | None, count: int, notes: list[str]) -> list[Cost | None]:
    if table is None:
        return [None] * count
    costs: list[Cost | None] = []
    straightened = []
    for row, piecewise, data in zip(table.rows, *_parameters(table), strict=True):
        if not piecewise:
            costs.append(_polynomial(data))
            continue
        points, moved = _without_collinear(_points(f"{table.name} row {row}", data))
        costs.append(PiecewiseCost([(1e3 * mw, cost) for mw, cost in points.tolist()]))
        straightened += [row] if moved else []
    note_on(notes, f"{table.name} row", straightened, "points in line up to rounding were left out")
    return costs


def of_power_drawn(cost: Cost | None) -> Cost | None:
    """The same cost as a function of −P."""
    if isinstance(cost, PiecewiseCost):
        return PiecewiseCost([(0.0 - kw, value) for kw, value in reversed(cost.points)])
    if isinstance(cost, PolynomialCost):
        return PolynomialCost([0.0 - c if k % 2 else c for k, c in enumerate(cost.coefficients)])
    return None


def is_free(cost: Cost | None) -> bool:
    if isinstance(cost, PiecewiseCost):
        return not any(value for _, value in cost.points)
    return cost is None or not any(cost.coefficients)


def _parameters(table: CaseTable) -> tuple[Array, list[Array]]:
    """Which rows are piecewise linear, and the numbers that each row's NCOST takes in."""
    model, ncost, data = table["MODEL"], table["NCOST"], table.cells[:, COST["COST"] - 1 :]
    table.require(np.isin(model, (1, 2)), "MODEL", "must be 1 (piecewise) or 2 (polynomial)")
    table.require((ncost >= 0) & (ncost % 1 == 0), "NCOST", "must be a whole number")
    piecewise = model == COST_MODELS["PW_LINEAR"]
    widths = ncost * np.where(piecewise, 2, 1)
    table.require(widths <= data.shape[1], "NCOST", f"only {data.shape[1]} columns follow")
    unused = np.arange(data.shape[1]) >= widths[:, None]
    table.require(np.all(np.isfinite(data) | unused, axis=1), "NCOST", "a cost is not finite")
    return piecewise, [row[: int(width)] for row, width in zip(data, widths, strict=True)]


def _polynomial(descending: Array) -> PolynomialCost:
    per_mw = np.trim_zeros(descending, "f")[::-1]
    return PolynomialCost((per_mw / 1e3 ** np.arange(len(per_mw))).tolist() or [0.0])


def _points(row: str, data: Array) -> Array:
    points = data.reshape(-1, 2)
    points = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)]  # drop exact repeats
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError(f"{row}: needs two or more points whose powers rise")
    return points


def _without_collinear(points: Array) -> tuple[Array, bool]:
    """The lower convex hull, if only rounding parts it from the curve; and whether any does."""
    scale = abs(points[:, 1]).max()
    corners: list[Array] = []
    for point in points:
        while len(corners) > 1 and _sag(*corners[-2:], point) <= _FLOAT_ROUNDING * scale:
            corners.pop()
        corners.append(point)
    hull = np.array(corners)
    bulge = abs(points[:, 1] - np.interp(points[:, 0], hull[:, 0], hull[:, 1])).max()
    if not bulge <= _PRINT_ROUNDING * scale:
        return points, False  # truly not convex: a power flow can still use the network
    return hull, bool(bulge > _FLOAT_ROUNDING * scale)


def _sag(*points: Array) -> float:
    """How far the middle one of three points lies below the line through the others."""
    (x0, y0), (x1, y1), (x2, y2) = points
    return float(y0 + (y2 - y0) * (x1 - x0) / (x2 - x0) - y1)
