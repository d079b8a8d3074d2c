"""Branch and bound on the devices' ranges.

Every feasible point lies in some box, so the least of the boxes' bounds is a bound on the OPF. Only
a box that is proved infeasible is left out of that.

It serves two ends. A smaller box gives narrower voltage ranges, so the envelopes of delta and
voltage-dependent loads close in on their curves. And a box can pin a switched device to a step.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from opfrelax.bounds.dual import unbounded_scalars
from opfrelax.circuit.ports import Setpoints
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import tighten
from opfrelax.solving import local_search
from opfrelax.solving.boxes import Box, Switched
from opfrelax.solving.clock import log
from opfrelax.solving.search import Search

MOST_BOXES, SECONDS = 60, 30.0
MOST_SWITCHED_BOXES, SWITCHED_SECONDS = 300, 120.0
_PATIENCE = 10  # boxes, in which a gap must fall by a tenth unless switched devices are at stake


@dataclass(order=True)
class _Node:
    bound: float
    box: Box = field(compare=False)
    enclosure: Enclosure = field(compare=False)
    start: Setpoints = field(compare=False)


@dataclass
class _Tree:
    search: Search
    solve: Callable[[Search], object]
    open: list[_Node]
    closed_bound: float = math.inf  # the least bound on what has been closed or cut away
    tried: set[bytes] = field(default_factory=set)

    @property
    def bound(self) -> float:
        return min([self.closed_bound, *(node.bound for node in self.open[:1])])

    def explore(self, node: _Node) -> None:
        if node.box.empty or (inner := self.solved(node, node.box)).infeasible:
            return
        search, box = self.search, node.box
        start = inner.best.flow.setpoints if inner.best else node.start
        node = _Node(max(node.bound, inner.bound), box, inner.enclosure, start)
        if not box.steps_fixed:
            self._try_rounding(node)
        gap = search.gap_of(search.best.value, node.bound) if search.best else None
        children = (
            [] if gap is not None and gap <= search.tolerance else self._children(node, inner)
        )
        if not children:
            self.closed_bound = min(self.closed_bound, node.bound)
        for child in children:
            heapq.heappush(self.open, replace(node, box=child))

    def solved(self, node: _Node, box: Box) -> Search:
        outer = self.search
        opf = replace(outer.opf, ports=replace(box.ports, ranges=box.ranges, as_found=node.start))
        inner = Search(opf, outer.tolerance, outer.method, outer.clock, outer.user_terms)
        inner.radial, inner.tree_lifting = outer.radial, outer.tree_lifting
        with outer.clock.stage("build"):
            inner.enclosure = node.enclosure.for_opf(opf)
            inner.enclosure = tighten(inner.enclosure) if outer.tree_lifting else inner.enclosure
        inner.infeasible = inner.enclosure.empty
        if not inner.infeasible:
            self.solve(inner)
        outer.keep_inoperable(inner.inoperable if box.steps_fixed else None)
        if inner.best and box.steps_fixed:
            outer.keep(inner.best)
        elif inner.least_violating and box.steps_fixed:
            known = [flow for flow in (outer.least_violating, inner.least_violating) if flow]
            outer.least_violating = min(known, key=outer.opf.with_soft_limits().value)
        inner.infeasible &= inner.best is None
        return inner

    def _try_rounding(self, node: _Node) -> None:
        rounded = node.box.at(node.box.level_of(node.start.device))
        if (key := rounded.levels.tobytes()) not in self.tried:
            self.tried.add(key)
            self.solved(node, rounded)

    def _children(self, node: _Node, inner: Search) -> list[Box]:
        box, best = node.box, self.search.best
        if not box.steps_fixed:
            return box.split_levels(box.level_of(node.start.device))
        if not (before := box.voltage_effect(node.enclosure).sum()):
            return []
        if best and inner.last_sweep and not unbounded_scalars(inner.opf.program).any():
            prices, bound = inner.last_sweep
            box = box.tightened_by_reduced_costs(prices, node.enclosure, max(best.value - bound, 0))
            self.closed_bound = min(self.closed_bound, best.value)  # nothing cut off is below that
        shrunk = box.voltage_effect(node.enclosure).sum() < 0.8 * before
        return [box] if shrunk else box.halves(node.enclosure)


def branch(
    search: Search,
    switched: Sequence[Switched] = (),
    solve: Callable[[Search], object] = local_search.gradient,
    seconds: float | None = None,
    first: Box | None = None,
) -> None:
    """Raise the bound and improve the point. With `switched` devices, only their steps count."""
    ports, started = search.opf.ports, perf_counter()
    start = search.best.flow.setpoints if search.best else ports.as_found
    root = _Node(search.bound, Box.whole(ports, switched), search.enclosure, start)
    tree, gaps = _Tree(search, solve, [root]), []
    if first is not None:  # a choice of steps that is likely to be good
        tree.solved(root, first)
    with np.errstate(invalid="ignore"):  # unbounded ranges have no middle, and are never cut
        for count in range(MOST_SWITCHED_BOXES if switched else MOST_BOXES):
            log.info("branching: box %d, gap %s", count + 1, search.gap and f"{search.gap:.2%}")
            tree.explore(heapq.heappop(tree.open))
            if tree.bound == math.inf:
                search.infeasible = search.best is None
                return
            search.raise_bound(tree.bound)
            gaps.append(math.inf if search.gap is None else search.gap)
            stuck = len(gaps) > _PATIENCE and gaps[-1] >= 0.9 * gaps[-1 - _PATIENCE]
            stuck &= all(node.box.steps_fixed for node in tree.open[:1])
            late = perf_counter() - started > (
                seconds or (SWITCHED_SECONDS if switched else SECONDS)
            )
            if (
                not tree.open
                or gaps[-1] <= search.tolerance
                or stuck
                or late
                or search.clock.left <= 0
            ):
                return
