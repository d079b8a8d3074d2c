"""The regions that may still hold a point within the cut-off, the one of least bound first.

A region is contracted for as long as that pays, and only then halved. Every feasible point is in
an open region, or above a cut-off that was used, so the least of those values is a lower bound.
"""

import heapq
import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np

from opfrelax.ranges.contraction import contracted, propagated
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.from_vertex import contracted_from
from opfrelax.ranges.region import Region
from opfrelax.ranges.tree_program import TreeProgram
from opfrelax.ranges.vertex import Vertex

_STALLED = 0.82  # a round that leaves more of the remainder than this has stalled
_STALLED_ON_A_CUT = 0.97  # a cut is dear, so it gets a second round
_RELAXED = 0.88  # and so has a relaxation that leaves more of the gap than this
_MOST_PROPAGATIONS = 8
_WORTH_ASSUMING = 0.8  # of the remainder: what the assumptions must leave at most
_NEAR = 1e-3  # per unit: the ranges of points that beat the best one may just miss it
_SINGULAR = np.linalg.LinAlgError, RuntimeError


class Frontier:
    """`relaxed` may raise a stalled region's bound, and add cuts to it.

    Regions near `vertex`, which the caller sets to that of the best point, also contract from it.

    Raises `ValueError` if the limits leave some flow without a range.
    """

    def __init__(
        self,
        program: TreeProgram,
        enclosure: Enclosure,
        relaxed: Callable[[Region], Region] = lambda region: region,
    ) -> None:
        self.program, self._enclosure, self._relaxed = program, enclosure, relaxed
        self.vertex: Vertex | None = None
        self.assumes_angles = False  # whether the bound rests on the assumptions of `FlowRanges`
        self._floor, self._root_floor, self._order = math.inf, math.inf, count()
        with np.errstate(all="ignore"):
            ranges = FlowRanges.widest(program.equations, enclosure)
        if not np.isfinite([ranges.low, ranges.high]).all():
            raise ValueError("a flow has no range")
        box = program.box(ranges.high[2, program.equations.port_entry], enclosure.max_current)
        self.root = Region(ranges, box)  # as it was before it was halved
        if ranges.turns_freely(program.equations):
            self.root = self._assuming(self.root)
        self.root = self._propagated(self.root)
        self._open: list[tuple[float, int, Region]] = []
        self._push(self.root)

    def __len__(self) -> int:
        return len(self._open)

    @property
    def bound(self) -> float:
        return min([self._floor, *(bound for bound, _, _ in self._open[:1])])

    @property
    def has_split(self) -> bool:
        return any(region.depth for _, _, region in self._open)

    def from_root(self) -> "Frontier":
        """Another search, which starts where this one was before any region was halved."""
        other = copy(self)
        other._open, other._floor = [], self._root_floor
        other._push(self.root)
        return other

    def advance(self, cutoff: float, in_time: Callable[[], bool] = lambda: True) -> Region:
        """A round on the region of least bound, which is returned."""
        self._floor = min(self._floor, cutoff)
        region = heapq.heappop(self._open)[2]
        stalled = _STALLED_ON_A_CUT if region.has_new_cut else _STALLED
        region = replace(region, has_new_cut=False)
        try:
            with np.errstate(all="ignore"):
                if region.bound < cutoff:
                    region = contracted(self.program, region, cutoff, in_time)
        except _SINGULAR:
            region = replace(region, shrink=1.0, blame=None)
        region = self._from_vertex(region, cutoff, in_time)
        parts = [region]
        if region.bound < cutoff and region.shrink > stalled:
            parts = self._after_stall(region, cutoff) if in_time() else parts
        if not region.depth:
            self.root, self._root_floor = parts[0] if len(parts) == 1 else region, self._floor
        for part in parts:
            if part.bound < cutoff:
                self._push(part)
        return region

    def _from_vertex(self, region: Region, cutoff: float, in_time: Callable[[], bool]) -> Region:
        vertex = self.vertex
        if not (vertex and region.bound < cutoff < math.inf and in_time()):
            return region
        if not region.ranges.holds(vertex.anchor, _NEAR):
            return region
        with np.errstate(all="ignore"):
            return contracted_from(vertex, region, cutoff, in_time)

    def _push(self, region: Region) -> None:
        heapq.heappush(self._open, (region.bound, next(self._order), region))

    def _after_stall(self, region: Region, cutoff: float) -> list[Region]:
        if not region.depth and not self.assumes_angles:
            half = region.ranges.half.ravel()
            left = self._assumed(region).half.ravel() / half.clip(1e-300)
            blame = half if region.blame is None else region.blame
            if left @ blame < _WORTH_ASSUMING * blame.sum():
                return [self._propagated(self._assuming(region))]
        if region.blame is None:
            self._floor = min(self._floor, region.bound)
            return []
        relaxed = self._relaxed(region)
        if cutoff - relaxed.bound < _RELAXED * (cutoff - region.bound):
            return [relaxed]
        return relaxed.halves()

    def _assumed(self, region: Region) -> FlowRanges:
        with np.errstate(all="ignore"):
            assumed = FlowRanges.widest(self.program.equations, self._enclosure, assuming=True)
        return assumed.within(region.ranges.low, region.ranges.high)

    def _assuming(self, region: Region) -> Region:
        self.assumes_angles = True
        return replace(region, ranges=self._assumed(region))

    def _propagated(self, region: Region) -> Region:
        for _ in range(0 if region.ranges.empty else _MOST_PROPAGATIONS):
            before = region.ranges.half.sum()
            try:
                with np.errstate(all="ignore"):
                    region = propagated(self.program, region)
            except _SINGULAR:
                break
            if region.ranges.empty or region.ranges.half.sum() > 0.8 * before:
                break
        return replace(region, bound=math.inf) if region.ranges.empty else region
