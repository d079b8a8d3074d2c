"""Tools for `tighten=True`, on a mesh's ranges of voltage magnitudes and angles.

Importing this loads CVXPY.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.errors import TooLarge
from opfrelax.lifting.bus_injection import BusInjection, lift_voltages
from opfrelax.lifting.cover import by_cliques, by_links
from opfrelax.ranges.polar import NARROWEST, PolarRanges
from opfrelax.relaxations.registry import relaxation_for
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.node import Node, brancher, heuristic, tightener
from opfrelax.tools import local
from opfrelax.tools.polar_narrowing import Edge, PolarRelaxation

NAME = "the narrowing of voltages and angles"
_BATCH = 8  # ranges narrowed before the envelopes are drawn again


@dataclass(frozen=True)
class _Region:
    relaxation: PolarRelaxation
    ranges: PolarRanges
    rank_ratios: Array  # the worst at each range


@tightener(NAME)
def first_ranges(node: Node) -> Bound:
    node.search.method, lifting = _lift(node)
    ranges = PolarRanges.of(node.opf, from_ratings=True)
    relaxation = PolarRelaxation(node.problem, lifting)
    return _bounded(node, _Region(relaxation, ranges, np.zeros(len(ranges.low))))


def _lift(node: Node) -> tuple[str, BusInjection]:
    """Take cliques where they are affordable: narrowing alone does not close a cycle well."""
    if relaxation_for(node.opf.ports) == "bim-sdp":
        with suppress(TooLarge):
            return "bim-sdp", lift_voltages(node.problem.enclosure, by_cliques)
    return "qc", lift_voltages(node.problem.enclosure, by_links)


@tightener(NAME)
def relax_within(node: Node) -> Bound:
    return _bounded(node, node.ranges[_Region])


def _bounded(node: Node, region: _Region) -> Bound:
    """Solve the relaxation in a region, and make that the node's."""
    ranges, node.ranges[_Region], node.found.start = region.ranges, region, None
    if (ranges.low > ranges.high).any():
        return Bound.assuming(math.inf, ranges.notes())
    solution = region.relaxation.solve(ranges)
    with stage("verify"):
        bound = math.inf if solution.proves_infeasible() else solution.bound()
    if solution.x is not None:
        node.found.start = solution.recovered
        on_links = solution.element_ratios[node.opf.circuit.conductor_element[ranges.ends[0]]]
        on_nodes = np.zeros(ranges.node_count)
        np.maximum.at(on_nodes, ranges.nodes.ravel(), np.tile(on_links, 2))
        node.ranges[_Region] = _Region(region.relaxation, ranges, np.append(on_nodes, on_links))
    return Bound.assuming(bound, ranges.notes())


@heuristic("the local solver")
def polish(node: Node) -> None:
    """A region's relaxed point is a new start."""
    if node.found.start is not None:
        local.polish(node, node.found.start)


@tightener(NAME)
def narrow(node: Node) -> Bound:
    """Run one round over the ranges, the loosest first."""
    region, best = node.ranges[_Region], Bound()
    order = np.argsort(-region.rank_ratios, kind="stable")
    places = order[_widths(region.ranges)[order] > 0].tolist()
    for start in _deadline.in_time(range(0, len(places), _BATCH)):
        if best.value >= (cutoff := node.cut_off()):
            break
        edges = [
            Edge(place, side)
            for place in places[start : start + _BATCH]
            for side in ((1, -1) if np.isfinite(region.ranges.low[place]) else (0,))
        ]
        ranges = region.relaxation.narrowed(region.ranges, edges, cutoff)
        bound = _bounded(node, _Region(region.relaxation, ranges, region.rank_ratios))
        region, best = node.ranges[_Region], max(best, bound, key=lambda each: each.value)
    return best


@brancher("branching on voltages and angles", patience=math.inf)
def halve(node: Node) -> list[Node]:
    """Halve the widest range."""
    region: _Region = node.ranges[_Region]
    ranges, widths = region.ranges, _widths(region.ranges)
    widths[np.isinf(widths)] = 0
    if not widths.any():
        return []
    place = int(widths.argmax())
    middle = (ranges.low[place] + ranges.high[place]) / 2
    halves = ranges.within(place, -math.inf, middle), ranges.within(place, middle, math.inf)
    return [node.child(None, _Region(region.relaxation, h, region.rank_ratios)) for h in halves]


def _widths(ranges: PolarRanges) -> Array:
    """Zero for a range that is narrow already, or that no link uses."""
    widths: Array = ranges.high - ranges.low
    widths[np.setdiff1d(np.arange(ranges.node_count), ranges.nodes)] = 0
    widths[widths <= 2 * NARROWEST] = 0
    return widths
