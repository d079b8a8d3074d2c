"""A part of a search over a tree's flows, and what is known of it."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.ranges.flow_ranges import FlowRanges


@dataclass(frozen=True)
class Cut:
    """The objective is at least `constant` + slope·(the scalars) + Σ multipliers·(rows' slack)."""

    constant: float
    slope: Array
    multipliers: Array


class Slab(NamedTuple):
    """low ≤ slope·x ≤ high."""

    slope: Array
    low: float
    high: float


@dataclass(frozen=True)
class Region:
    """No feasible point in it has an objective below `bound`.

    `ranges` hold at each of its feasible points that is within the cut-off. If there is none,
    `bound` is the cut-off.
    """

    ranges: FlowRanges
    box: Array  # [least, most] × x
    bound: float = -math.inf
    slabs: tuple[Slab, ...] = ()  # the halves of the set-points that were taken to make it
    splits: tuple[int, ...] = ()  # and the quantities whose own ranges were halved
    cuts: tuple[Cut, ...] = ()
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # those that bind
    # What the last round found:
    minorants: tuple[tuple[Array, float], ...] = ()  # the objective is at least slope·x + least
    x: Array | None = None  # the optimum of its linear program
    linear_bound: float = -math.inf  # that program's bound
    error: float = math.inf  # what the linear model's remainder took from that
    blame: Array | None = None  # each quantity's share in the remainder
    shrink: float = 0.0  # the share of the remainder that is left
    across: Slab | None = None  # the set-points' part in the range of the most blamed quantity

    @property
    def depth(self) -> int:
        return len(self.slabs) + len(self.splits)

    def halves(self) -> list[Self]:
        """Halving the set-points narrows a flow all along its trunk, so that comes first."""
        assert self.blame is not None
        if (slab := self.across) is not None:
            middle = (slab.low + slab.high) / 2
            sides = Slab(slab.slope, -math.inf, middle), Slab(slab.slope, middle, math.inf)
            return [replace(self, slabs=(*self.slabs, side)) for side in sides]
        worst = int(self.blame.argmax())
        halves = self.ranges.halves(*divmod(worst, len(self.ranges.largest)))
        return [replace(self, ranges=half, splits=(*self.splits, worst)) for half in halves]
