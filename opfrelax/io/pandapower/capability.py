"""Reactive capability curves, which take the place of `min_q_mvar` and `max_q_mvar`."""

from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row

_MOST_POINTS = 50
_ROUNDING = 1e-9  # kvar per kW


def curve_limits(
    grid: NetGrid, row: Row, kw_min: float | None, kw_max: float | None
) -> dict[str, Any]:
    """A generator's limits under its curve. As in pandapower, it is flat beyond its ends."""
    kw, *kvar = _points(grid, row)
    if kw_min is None or kw_max is None:
        grid.remark(row, "where a real power limit is not given, its capability curve's end is one")
    low = min(kw[0], np.inf if kw_max is None else kw_max) if kw_min is None else kw_min
    high = max(kw[-1], low) if kw_max is None else kw_max
    corners = np.unique(np.clip([low, *kw, high], low, high))
    least, most = (np.interp(corners, kw, side) for side in kvar)
    upper, lower = _edges(corners, most, 1.0), _edges(corners, least, -1.0)
    if upper is None or lower is None:
        grid.remark(
            row,
            "the capability curve is not convex; as in runopp, its limits at the present p_mw "
            "stand for it, so a set-point at another power may lie outside it",
        )
        least, most = (np.interp([1e3 * row.number("p_mw")], kw, side) for side in kvar)
        upper = lower = []
    box = {"kw_min": low, "kw_max": high, "kvar_min": least.min(), "kvar_max": most.max()}
    return {field: float(value) for field, value in box.items()} | {"pq_limits": upper + lower}


def _points(grid: NetGrid, row: Row) -> Array:
    """Three rows: kW, which rises, and the least and the most kvar."""
    curve = row.reference("id_q_capability_characteristic")
    points = sorted(
        [1e3 * point.number(column) for column in ("p_mw", "q_min_mvar", "q_max_mvar")]
        for point in grid.net.rows("q_capability_curve_table")
        if point.reference("id_q_capability_curve") == curve
    )
    if not 0 < len(points) <= _MOST_POINTS:
        row.refuse(
            "id_q_capability_characteristic",
            f"q_capability_curve_table must have 1 to {_MOST_POINTS} points for curve {curve}",
        )
    return np.array(points).T


def _edges(kw: Array, kvar: Array, outward: float) -> list[tuple[float, float, float]] | None:
    """The sloping edges of one side as rows of `pq_limits`; None unless it bulges outward."""
    slope = np.diff(kvar) / np.diff(kw)
    if (outward * np.diff(slope) > _ROUNDING).any():
        return None
    rows = np.array([-slope, np.ones_like(slope), kvar[:-1] - slope * kw[:-1]])
    rows *= outward / np.hypot(slope, 1)
    return [(a, b, c) for a, b, c in rows[:, slope != 0].T.tolist()]
