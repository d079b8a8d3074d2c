"""Tools that tighten the hulls of the devices' laws, by narrower ranges of their voltages."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.laws import Law
from opfrelax.problem.terms import Term
from opfrelax.ranges.region import Region
from opfrelax.search.bound import Bound
from opfrelax.search.node import Node, Obstacle, brancher, tightener
from opfrelax.search.problem import Problem

_WORTH_DRAWING = 0.8  # of the hulls' doubt: what narrower ones must leave at most
_NEARLY_EXACT = 1e-3  # a rank ratio: above this, the hulls are not what keeps the gap open
_OFF_THE_END = 0.1  # of a range: the least that a split takes off it


@tightener("narrowing the hulls of the devices' laws")
def narrow(node: Node) -> Bound | None:
    """Draw them again, within the ranges that other tools have found."""
    problem, region = node.problem, node.ranges.get(Region)
    if not (doubt := _doubt(problem.opf.terms)):
        return None
    ranges = problem.ranges_so_far if region else problem.enclosure
    if region and problem.tree_program:
        ranges = region.ranges.narrowing(ranges, problem.tree_program.equations)
    narrower = _within(problem, ranges.low, ranges.high)
    if ranges.empty or _doubt(narrower.opf.terms) > _WORTH_DRAWING * doubt:
        return None
    node.problem, node.shrink = narrower, _doubt(narrower.opf.terms) / doubt
    if region:  # its cuts are multipliers of the old rows
        node.ranges[Region] = replace(region, cuts=())
    return Bound()


@brancher("branching on the voltages that laws follow")
def split(node: Node) -> list[Node]:
    """Split the range at which the last relaxed point is furthest from a law, at that point."""
    solution, laws = node.found.solution, [t for t in node.opf.terms if isinstance(t, Law)]
    if solution is None or solution.x is None or not _doubt(laws):
        return []
    if node.is_root and solution.rank_ratio > _NEARLY_EXACT:
        raise Obstacle("the relaxation is inexact on the lines")
    flow = solution.recovered
    scores = [law.blame(flow) for law in laws]
    law, score = max(zip(laws, scores, strict=True), key=lambda pair: pair[1].max(initial=0))
    if not score.any():
        return []
    port = law.doubt[0][score.argmax()]
    margin = _OFF_THE_END * (law.high - law.low)[port]
    at = np.clip(abs(flow.across[port]), law.low[port] + margin, law.high[port] - margin)
    is_split = np.arange(len(law.low)) == port
    sides = (law.low, np.where(is_split, at, law.high)), (np.where(is_split, at, law.low), law.high)
    return [node.child(_within(node.problem, *side)) for side in sides]


def _within(problem: Problem, low: Array, high: Array) -> Problem:
    terms = tuple(t.within(low, high) if isinstance(t, Law) else t for t in problem.opf.terms)
    return replace(problem, opf=replace(problem.opf, terms=terms), parent=problem)


def _doubt(terms: Sequence[Term]) -> float:
    return float(sum(term.doubt[1].sum() for term in terms if isinstance(term, Law)))
