"""Tools that tighten the hulls of the devices' laws, by narrower ranges of their voltages."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.laws import Law
from opfrelax.problem.terms import Term
from opfrelax.ranges.region import Region
from opfrelax.search.bound import Bound
from opfrelax.search.node import Findings, Node, brancher, tightener
from opfrelax.search.problem import Problem

_WORTH_REDRAWING = 0.8  # of the hulls' doubt: what narrower ones must leave at most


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
    if ranges.empty or _doubt(narrower.opf.terms) > _WORTH_REDRAWING * doubt:
        return None
    node.problem, node.shrink = narrower, _doubt(narrower.opf.terms) / doubt
    node.ranges, node.found = _for_new_rows(node), _own_findings(node)
    return Bound()


def _for_new_rows(node: Node) -> dict[type, Any]:
    """A region's cuts and rows refer to the old rows. A law that is now constant has fewer."""
    return {
        k: replace(v, cuts=(), rows=v.rows[:0]) if k is Region else v
        for k, v in node.ranges.items()
    }


def _own_findings(node: Node) -> Findings:
    """What tools build on a node's narrower rows must not reach its siblings."""
    return replace(node.found, hints={kind: copy(h) for kind, h in node.found.hints.items()})


@brancher("branching on the voltages that laws follow")
def split(node: Node) -> list[Node]:
    """Halve the range that leaves most open at the best point and at the relaxed one."""
    laws = [term for term in node.opf.terms if isinstance(term, Law)]
    if not ((outputs := [*_outputs(node)]) and _doubt(laws)):
        return []
    law, score = max(
        ((law, np.sum([*map(law.blame, outputs)], axis=0)) for law in laws),
        key=lambda pair: pair[1].max(initial=0),
    )
    if not score.any():
        return []
    port, low, high = law.doubt[0][score.argmax()], law.low.copy(), law.high.copy()
    low[port] = high[port] = (low[port] + high[port]) / 2
    return [_half(node, law.low, high), _half(node, low, law.high)]


def _half(node: Node, low: Array, high: Array) -> Node:
    child = node.child(_within(node.problem, low, high))
    return replace(child, ranges=_for_new_rows(node), found=_own_findings(node))


def _outputs(node: Node) -> Iterator[Array]:
    """Yield each device port's real power, at the best point and at relaxed optima."""
    region, solution = node.ranges.get(Region), node.found.solution
    if node.nearest:
        yield node.nearest.flow.setpoints.device.real
    if region and region.x is not None:
        yield np.append(region.x, 0)[node.opf.formulated.controls.p_index]
    elif solution and solution.x is not None:
        yield solution.recovered.setpoints.device.real


def _within(problem: Problem, low: Array, high: Array) -> Problem:
    terms = tuple(t.within(low, high) if isinstance(t, Law) else t for t in problem.opf.terms)
    return replace(problem, opf=replace(problem.opf, terms=terms), parent=problem)


def _doubt(terms: Sequence[Term]) -> float:
    return float(sum(term.doubt[1].sum() for term in terms if isinstance(term, Law)))
