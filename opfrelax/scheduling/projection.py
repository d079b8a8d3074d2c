"""What one load can do on its own, for many loads at once. Arrays are slots × loads.

A load's feasible set is {x: 0 ≤ x ≤ room, Σx = need}, with 0 ≤ need ≤ Σroom.
"""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.scheduling.fleet import Freedom

_NEWTON_STEPS = 6
_FEW = 600  # entries, below which sorting is quicker than another Newton step
_ROUNDING = 16 * np.finfo(float).eps


def project(
    point: Array, room: Array, need: Array, guess: Array | float = 0.0
) -> tuple[Array, Array]:
    """The nearest feasible x, which is clip(point + level, 0, room), and each load's level.

    The sum is piecewise linear in the level, so Newton's method from a good `guess` lands on it
    exactly in a step or two. The loads where it does not are settled by sorting.
    """
    level = np.zeros(len(need)) + guess
    return _settle(point + level, room, need, level, _NEWTON_STEPS), level


def _settle(point: Array, room: Array, need: Array, level: Array, steps: int) -> Array:
    """Moves `point` and `level` in place."""
    if steps == 0 or point.size <= _FEW:
        shift = _level_by_sorting(point, room, need)
        point += shift
        level += shift
        steps = 0
    x: Array = np.minimum(np.maximum(point, 0), room)
    miss = need - x.sum(axis=0)
    wrong = np.flatnonzero(abs(miss) > _ROUNDING * need)
    if not len(wrong):
        return x
    if few := 2 * len(wrong) < len(need):
        point, room = point.take(wrong, axis=1), room.take(wrong, axis=1)
    own = wrong if few else slice(None)
    shift = miss[own] / np.maximum(((point > 0) & (point < room)).sum(axis=0, dtype=np.int32), 1)
    point += shift
    moved = level[own] + shift
    if steps:
        settled = _settle(point, room, need[own], moved, steps - 1)
    else:  # this step only took out the rounding of the sort's long sums
        settled = np.minimum(np.maximum(point, 0), room)
    level[own] = moved
    if not few:
        return settled
    x[:, wrong] = settled
    return x


def _level_by_sorting(point: Array, room: Array, need: Array) -> Array:
    """Walk up the corners of the sum, where a slot starts to fill or becomes full."""
    corners, loads = np.concatenate([-point, room - point]).T, np.arange(len(need))
    order = np.argsort(corners, axis=1)
    corners = corners[loads[:, None], order]
    slope = np.cumsum(np.where(order < len(point), 1, -1), axis=1)
    total = np.zeros(corners.shape)
    np.cumsum(slope[:, :-1] * (corners[:, 1:] - corners[:, :-1]), axis=1, out=total[:, 1:])
    at = loads, np.maximum((total < need[:, None]).sum(axis=1) - 1, 0)
    level: Array = corners[at] + (need - total[at]) / np.maximum(slope[at], 1)
    return level


def cheapest(price: Array, room: Array, need: Array) -> Array:
    """The feasible x that costs least: each load fills the slots in order of price."""
    order = np.argsort(price, kind="stable")
    ranked = room[order]
    before = np.zeros(room.shape)
    np.cumsum(ranked[:-1], axis=0, out=before[1:])
    x = np.empty(room.shape)
    x[order] = np.minimum(np.maximum(need - before, 0), ranked)
    return x


def at_least_cost(price: Array, freedom: Freedom) -> Freedom:
    """What is left to choose at least cost: how each load spreads over its dearest price."""
    low, room, need = freedom
    x = cheapest(price, room, need)
    dearest = np.where(x > 0, price[:, None], -np.inf).max(axis=0, initial=-np.inf)
    tied = price[:, None] == dearest
    return Freedom.of(low + x * ~tied, room * tied, low.sum(axis=0) + need)
