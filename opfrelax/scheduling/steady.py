"""Fewer changes of rate, for the same total load in each slot.

Algorithm 1 and an interior-point solver have every request follow each ripple of the base load. At
a vertex of the linear program of least change in all, a few do, and the rest hold their rates.
"""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, sparse, vstack, widen
from opfrelax.scheduling.site import SitePlan

_MOST_ACROSS_SLOTS = 5000  # rates; with more, only slots that are cut are made steadier
_MOST_RATES = 30_000
_SAME = 1e-7  # of a request's highest rate


def steadied(plan: SitePlan) -> SitePlan:
    site, charging = plan.problem, plan.problem.charging
    if charging.entries_on(grid := charging.grid) > _MOST_RATES:
        return plan
    if charging.on is None and charging.least_kw.any():  # the rates keep those by chance so far
        charging = replace(charging, on=(plan.energy > 0) | (charging.least_kw == 0))
    low, room, _ = charging.freedom
    moves = room > 0
    if site.instant:  # the rate of a stay that covers an interval in part is in its true peak
        moves &= charging.presence == grid.length[:, None]
    if not (across := moves.sum() <= _MOST_ACROSS_SLOTS):
        moves &= (grid.length < 1)[:, None]
    load, interval = np.nonzero(moves.T)
    group = np.unique(
        load if across else load * grid.slots + grid.slot[interval], return_inverse=True
    )[1]
    pairs = np.flatnonzero((np.diff(group) == 0) & (np.diff(interval) == 1))
    at, kw = (interval, load), charging.fleet.max_kw[load]
    full = charging.presence[at] * kw
    share, change = plan.energy[at] / full, select(pairs + 1, len(kw)) - select(pairs, len(kw))
    if not (changes := (abs(change @ share) > _SAME).sum()):
        return plan

    def summed(by: Array, weights: Array, count: int) -> Sparse:
        return sparse(weights, by, np.arange(len(kw)), (count, len(kw)))

    size, spare = kw.max(), np.full(len(grid), kw.sum())
    np.minimum.at(spare, grid.holding(site.checks.edges[:-1]), np.maximum(-plan.excess, 0))
    kept = [
        summed(group, full / kw, group.max() + 1),
        summed(grid.slot[interval], full / size, grid.slots),
    ]
    drawn = summed(interval, full / grid.length[interval] / size, len(grid))
    ends = low[at] / full, (low + room)[at] / full
    steady = _least_change(change, share, ends, vstack(kept), drawn, spare / size)
    if (abs(change @ steady) > _SAME).sum() >= changes:
        return plan
    energy = plan.energy.copy()
    energy[at] = steady * full
    return plan if (found := replace(plan, energy=energy)).over.any() else found


def _least_change(
    change: Sparse, now: Array, ends: tuple[Array, Array], kept: Sparse, drawn: Sparse, spare: Array
) -> Array:
    """Minimise Σ|change·x|, with kept·x as it is `now`, and drawn·x higher by `spare` at most."""
    from scipy.optimize import linprog  # slow to load

    steps, one = change.shape[0], diagonal(np.ones(change.shape[0]))
    width = len(now) + 2 * steps
    answer = linprog(
        np.append(0 * now, np.ones(2 * steps)),
        widen(drawn, width),
        drawn @ now + spare,
        vstack([hstack([change, -one, one]), widen(kept, width)]),
        np.append(np.zeros(steps), kept @ now),
        [*zip(*ends, strict=True), *[(0, None)] * (2 * steps)],
        method="highs-ipm",
        options={"primal_feasibility_tolerance": 1e-9},
    )
    return np.clip(answer.x[: len(now)], *ends) if answer.success else now
