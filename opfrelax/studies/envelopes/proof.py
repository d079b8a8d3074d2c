"""Proves that every combination of exports, each from zero to its limit, keeps every limit.

A box of exports is done with once the mean value theorem puts a limit's whole range inside it. If
not, an export whose derivative has one sign is fixed at its worse end, for that limit's worst point
lies there. That leaves a smaller box, with tighter discs. If no sign is known, the box is split.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.solving.search import STRICT_TOL
from opfrelax.studies.envelopes.slopes import LimitSlopes, Slopes, is_magnitude

MOST_PORTS = 1000  # the matrices are dense
_MOST_BOXES = 150
_FEW = 6  # exports: with more, halving a box that is too wide for any discs would never end
_SHARED = 0.7  # of the exports that one limit fixes: limits that agree on so much share a box


class Box(NamedTuple):
    """`sides` are the limits still in doubt: k for the upper side of row k, and ~k the lower."""

    low: Array
    high: Array
    sides: Array


class Verdict(NamedTuple):
    proved: bool
    breaking_kw: Array | None = None  # exports at which a power flow breaks a limit


class Prover:
    def __init__(self, slopes: LimitSlopes) -> None:
        self.slopes, families = slopes, slopes.families
        self.low = np.concatenate([f.low - STRICT_TOL * f.size for f in families])
        self.high = np.concatenate([f.high + STRICT_TOL * f.size for f in families])
        self.size = np.concatenate([family.size for family in families])
        self.magnitude = np.concatenate([np.full(len(f.low), is_magnitude(f)) for f in families])

    def prove(self, limits_kw: Array) -> Verdict:
        has_floor = self.low > np.where(self.magnitude, 0, -np.inf)
        sides = np.append(np.flatnonzero(self.high < np.inf), ~np.flatnonzero(has_floor))
        boxes, exports = [Box(0 * limits_kw, limits_kw, sides)], self.slopes.exports
        for _ in range(_MOST_BOXES):
            box = boxes.pop()
            centre, free = (box.low + box.high) / 2, np.flatnonzero(box.low < box.high)
            if (flow := exports.flow(centre)) is None or exports.excess(flow) > 0:
                return Verdict(False, centre)
            if len(free) and (slopes := self.slopes.over(flow, free, (box.high - centre)[free])):
                boxes += self._narrowed(box, free, slopes)
            elif len(free) > _FEW:
                return Verdict(False)
            elif len(free):
                boxes += _halves(box, int(np.argmax(box.high - box.low)))
            if not boxes:
                return Verdict(True)
        return Verdict(False)

    def _narrowed(self, box: Box, free: Array, slopes: Slopes) -> Iterator[Box]:
        half = (box.high - box.low)[free] / 2
        excess, worse = self._judged(box.sides, slopes, half)
        doubtful = np.flatnonzero(excess > 0)
        doubtful = doubtful[np.argsort(-excess[doubtful], kind="stable")]
        while len(doubtful):
            if not worse[doubtful[0]].any():
                unsigned = ~worse[doubtful].any(axis=1)
                row = max(side := int(box.sides[doubtful[0]]), ~side)
                widest = np.argmax((abs(slopes.centre[row]) + slopes.radius[row]) * half)
                yield from _halves(box._replace(sides=box.sides[doubtful[unsigned]]), free[widest])
                doubtful = doubtful[~unsigned]
                continue
            members, fixed = _agreeing(worse[doubtful], half)
            low, high = box.low.copy(), box.high.copy()
            low[free[fixed > 0]] = high[free[fixed > 0]]
            high[free[fixed < 0]] = low[free[fixed < 0]]
            yield Box(low, high, box.sides[doubtful[members]])
            doubtful = np.delete(doubtful, members)

    def _judged(self, sides: Array, slopes: Slopes, half: Array) -> tuple[Array, Array]:
        """How far each side may be broken; and, by export, +1 or -1 if that end is the worse."""
        upper, row = sides >= 0, np.maximum(sides, ~sides)
        value, centre, radius = (part[row] for part in slopes)
        magnitude, low, high = self.magnitude[row], self.low[row], self.high[row]
        turn = np.where(magnitude, np.exp(-1j * np.angle(value)), 1)
        level, centre, slack = (value * turn).real, centre * turn[:, None], radius @ half
        along, across = abs(centre.real) @ half, magnitude * (abs(centre.imag) @ half)
        least = level - along - slack
        most = np.where(magnitude, np.hypot(level + along, across), level + along) + slack
        # Where a magnitude breaks its limit, its phasor is within an angle θ of the centre's.
        shortest = np.where(upper, np.maximum(high, least), least)
        sin = magnitude * np.minimum((across + slack) / shortest.clip(1e-30), 1)
        cos = np.where(
            magnitude & (least <= -shortest * np.sqrt(1 - sin**2)), 0, np.sqrt(1 - sin**2)
        )
        known = abs(centre.real) * cos[:, None] > abs(centre.imag) * sin[:, None] + radius
        worse = known * np.sign(centre.real) * np.where(upper, 1, -1)[:, None]
        return np.where(upper, most - high, low - least) / self.size[row], worse


def _agreeing(worse: Array, half: Array) -> tuple[Array, Array]:
    """The rows that fix much the same exports as the first, and the ends that they all fix."""
    agrees = (worse == worse[0]) & (worse[0] != 0)
    order = np.argsort(-(agrees @ half), kind="stable")
    common = np.logical_and.accumulate(agrees[order])
    count = np.count_nonzero(common @ half >= _SHARED * (agrees[0] @ half))
    return order[:count], worse[0] * common[count - 1]


def _halves(box: Box, export: int) -> Iterator[Box]:
    own, middle = np.arange(len(box.low)) == export, (box.low + box.high) / 2
    yield box._replace(high=np.where(own, middle, box.high))
    yield box._replace(low=np.where(own, middle, box.low))
