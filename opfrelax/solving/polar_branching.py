"""`tighten=True`: branch and bound on a mesh's ranges of voltage magnitudes and angles.

A region is narrowed for as long as that pays, and then split in two. Every point that beats the
cut-off lies in some open region, so the least of their bounds and the cut-off bounds the OPF.
"""

import heapq
import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import TooLarge
from opfrelax.lifting.bus_injection import BusInjection, lift_voltages
from opfrelax.lifting.cover import by_cliques, by_links
from opfrelax.ranges.polar import NARROWEST, PolarRanges
from opfrelax.relaxations.settings import Settings
from opfrelax.solving import local_search, methods
from opfrelax.solving.polar_narrowing import Edge, PolarRelaxation
from opfrelax.solving.search import Search

_BATCH = 8  # ranges narrowed before the envelopes are drawn again
_PAYS = 0.15  # of a region's gap: what a round of narrowing must close to earn another
_NOT_FOR = "tighten is for single-phase AC meshes, so it does nothing on this network."


@dataclass(order=True)
class _Region:
    bound: float
    ranges: PolarRanges = field(compare=False)
    rank_ratios: Array = field(compare=False)  # the worst at each range
    worth_narrowing: bool = field(default=True, compare=False)


def tighten(search: Search, settings: Settings) -> None:
    """Spend what is left of the budget, or less if the gap closes."""
    if search.radial or search.opf.circuit.net.kind != "single-phase":
        search.notes.append(_NOT_FOR)
        return
    search.clock.patient = False  # without a point this could go on for ever
    if search.goes_on:
        _Branching(search, settings).run()
        local_search.add_prices(search)


def _lift(search: Search) -> tuple[str, BusInjection]:
    """Cliques where they are affordable: narrowing alone does not close a cycle well."""
    if methods.relaxation_for(search.opf.ports) == "bim-sdp":
        with suppress(TooLarge):
            return "bim-sdp", lift_voltages(search.enclosure, by_cliques)
    return "qc", lift_voltages(search.enclosure, by_links)


class _Branching:
    def __init__(self, search: Search, settings: Settings) -> None:
        search.method, lifting = _lift(search)
        self.search, self.relaxation = search, PolarRelaxation(search, lifting, settings)
        self.open: list[_Region] = []
        self.solve_seconds = 0.0
        self._least_cutoff = math.inf

    @property
    def cutoff(self) -> float:
        """A point must beat the best by half of the gap asked for.

        It never rises, since what lies above an earlier one is gone. The best point's objective
        can, where one that is strictly within the limits replaces one that is a hair outside.
        """
        if best := self.search.best:
            cutoff = best.value - self.search.tolerance * abs(best.value) / 2
            self._least_cutoff = min(self._least_cutoff, cutoff)
        return self._least_cutoff

    @property
    def goes_on(self) -> bool:
        return self.search.goes_on and self.search.clock.left > self.solve_seconds

    def run(self) -> None:
        search, ranges = self.search, PolarRanges.of(self.search.opf, from_ratings=True)
        regions = [self._bounded(_Region(search.bound, ranges, np.zeros(len(ranges.low))), ranges)]
        while True:
            for region in regions:
                if region.bound < self.cutoff:
                    heapq.heappush(self.open, region)
            self._announce()
            if not self.open or self.open[0].bound >= self.cutoff or not self.goes_on:
                break
            region = heapq.heappop(self.open)
            regions = [self._narrowed(region)] if region.worth_narrowing else self._split(region)
            if not regions:  # its ranges are as narrow as they can be
                return
        search.infeasible |= not self.open and search.best is None

    def _announce(self, *at_work: _Region) -> None:
        least = min([self.cutoff, *(region.bound for region in (*self.open[:1], *at_work))])
        if math.isfinite(least):
            self.search.raise_bound(least)

    def _bounded(self, parent: _Region, ranges: PolarRanges, polish: bool = False) -> _Region:
        if (ranges.low > ranges.high).any():
            return replace(parent, bound=math.inf)
        search, started = self.search, perf_counter()
        search.notes += [note for note in ranges.notes() if note not in search.notes]
        solution = self.relaxation.solve(ranges)
        with search.clock.stage("verify"):
            bound = math.inf if solution.proves_infeasible() else solution.bound()
        self.solve_seconds = perf_counter() - started
        region = replace(parent, bound=max(parent.bound, bound), ranges=ranges)
        if solution.x is None or region.bound >= self.cutoff:
            return region
        if polish:
            local_search.polish(search, solution.recovered)
        on_links = solution.element_ratios[search.opf.circuit.conductor_element[ranges.ends[0]]]
        on_nodes = np.zeros(ranges.node_count)
        np.maximum.at(on_nodes, ranges.nodes.ravel(), np.tile(on_links, 2))
        return replace(region, rank_ratios=np.append(on_nodes, on_links))

    def _narrowed(self, region: _Region) -> _Region:
        """One round over the ranges, the loosest first."""
        before, order = region.bound, np.argsort(-region.rank_ratios, kind="stable")
        places = order[_widths(region.ranges)[order] > 0].tolist()
        for start in range(0, len(places), _BATCH):
            if region.bound >= self.cutoff or not self.goes_on:
                break
            edges = [
                Edge(place, side)
                for place in places[start : start + _BATCH]
                for side in ((1, -1) if np.isfinite(region.ranges.low[place]) else (0,))
            ]
            reserve = 3 * self.solve_seconds
            ranges = self.relaxation.narrowed(region.ranges, edges, self.cutoff, reserve)
            region = self._bounded(region, ranges)
            self._announce(region)
        return replace(
            region, worth_narrowing=region.bound - before > _PAYS * (self.cutoff - before)
        )

    def _split(self, region: _Region) -> list[_Region]:
        """Halve the widest range. The halves' relaxed points are new starts for a local solve."""
        ranges, widths = region.ranges, _widths(region.ranges)
        widths[np.isinf(widths)] = 0
        if not widths.any():
            return []
        place = int(widths.argmax())
        middle = (ranges.low[place] + ranges.high[place]) / 2
        halves = ranges.within(place, -math.inf, middle), ranges.within(place, middle, math.inf)
        fresh = replace(region, worth_narrowing=True)
        return [self._bounded(fresh, half, polish=True) for half in halves]


def _widths(ranges: PolarRanges) -> Array:
    """Zero for a range that is narrow already, or that no link uses."""
    widths: Array = ranges.high - ranges.low
    widths[np.setdiff1d(np.arange(ranges.node_count), ranges.nodes)] = 0
    widths[widths <= 2 * NARROWEST] = 0
    return widths
