"""Condition C1 of Theorem 6.2, its margin (§6.5.3), and the five conditions of Theorem 6.8."""

import math
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.exactness.grid import RootedFeeder

Pair: TypeAlias = tuple[int, int]  # lines s and t, with s upstream of t or t itself
_MARGIN_TOLERANCE = 1e-10  # relative
_SAME_RATIO = 1e-12  # relative: what rounding leaves between lines of one conductor


def first_failure(feeder: RootedFeeder, factor: float = 1.0) -> Pair | None:
    """The deepest pair whose A_s ⋯ A_{t-1} u_t is not positive; None if C1 holds.

    C1 has up to n²/2 inequalities. But the vectors that reach a line span a cone in the plane,
    and A is linear, so only the cone's two edges need to go on toward the source: O(n) in all.
    """
    r, x = feeder.z.real, feeder.z.imag
    if (unfit := np.flatnonzero((r <= 0) | (x <= 0) | (feeder.v_low <= 0))).size:
        return int(unfit[-1]), int(unfit[-1])
    p, q = (2 * feeder.reverse_flow(factor) / feeder.v_low).tolist()
    parent, rs, xs = feeder.parent.tolist(), r.tolist(), x.tolist()
    # The edges that arrive at each line, as (slope, t) for the vector (1, slope). -1 is spare.
    flattest, steepest = [(math.inf, -1)] * (len(rs) + 1), [(0.0, -1)] * (len(rs) + 1)
    for s in reversed(range(len(rs))):
        low = high = (xs[s] / rs[s], s)
        if flattest[s][1] >= 0:
            for slope, t in (flattest[s], steepest[s]):
                lost = p[s] + q[s] * slope
                real, reactive = 1 - rs[s] * lost, slope - xs[s] * lost
                if real <= 0 or reactive <= 0:
                    return s, t
                edge = (reactive / real, t)
                low, high = (edge if edge < low else low), (edge if edge > high else high)
        above = parent[s]
        if low < flattest[above]:
            flattest[above] = low
        if high > steepest[above]:
            steepest[above] = high
    return None


def margin(feeder: RootedFeeder) -> tuple[float, Pair | None]:
    """η* of Definition 6.2, and the pair that fails just beyond it.

    C1 only gets harder as η grows (Proposition 6.3), so bisection finds it.
    """
    if pair := first_failure(feeder, 0.0):
        return 0.0, pair
    growing = (feeder.scaled > 0) & feeder.inner
    if not growing.any():
        return math.inf, None
    if np.isinf(feeder.scaled[growing]).any():
        return 0.0, first_failure(feeder)
    # Once 2r·P̂ or 2x·Q̂ passes the voltage, a line's A turns every positive vector.
    enough = feeder.v_low / np.array([feeder.z.real, feeder.z.imag]) - feeder.fixed
    low, high = 0.0, float((enough[growing] / feeder.scaled[growing]).min())
    pair = first_failure(feeder, high)
    while high - low > _MARGIN_TOLERANCE * high:
        middle = (low + high) / 2
        if found := first_failure(feeder, middle):
            high, pair = middle, found
        else:
            low = middle
    return low, pair


def sufficient_conditions(feeder: RootedFeeder) -> tuple[int, ...]:
    """Which of Theorem 6.8's conditions 1 to 5 hold. Each implies C1."""
    r, x, inner = feeder.z.real, feeder.z.imag, feeder.inner
    p, q = feeder.reverse_flow()[:, inner]
    if first_failure(feeder, 0.0) or not np.isfinite([p, q]).all():
        return ()
    ratio, fed = r / x, feeder.parent >= 0
    change = ratio[fed] / ratio[feeder.parent[fed]] - 1  # going away from the source
    headroom = (feeder.v_low[inner] - 2 * r[inner] * p - 2 * x[inner] * q > 0).all()
    holds = (
        not p.any() and not q.any(),
        headroom and (abs(ratio / ratio[:1] - 1) <= _SAME_RATIO).all(),
        headroom and not p.any() and (change >= -_SAME_RATIO).all(),
        headroom and not q.any() and (change <= _SAME_RATIO).all(),
        _small_reverse_flows(feeder),
    )
    return tuple(number for number, met in enumerate(holds, 1) if met)


def _small_reverse_flows(feeder: RootedFeeder) -> bool:
    """Condition 5: a 2×2 matrix of products and sums along the path above each line."""
    flow: Array = np.where(feeder.inner, feeder.reverse_flow(), 0)
    columns = feeder.parent, feeder.z.real, feeder.z.imag, *(2 * flow / feeder.v_low)
    path = {-1: (1.0, 0.0, 0.0, 1.0)}
    for line, (above, r, x, p, q) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
        a, b, c, d = path[above]
        if a * r - b * x <= 0 or d * x - c * r <= 0:
            return False
        path[line] = a * (1 - r * p), b + r * q, c + x * p, d * (1 - x * q)
    return True
