"""The order of the tools that ask only whether there is a point within the limits."""

from collections.abc import Iterator
from itertools import takewhile

from opfrelax.ranges.region import Region
from opfrelax.relaxations.registry import relaxation_for
from opfrelax.search.node import Brancher, Node, Tool
from opfrelax.search.tree import until_stalled
from opfrelax.solving.portfolio.bounding import narrowing_hulls
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.portfolio.points import priced
from opfrelax.solving.portfolio.relaxed import relaxing
from opfrelax.tools import contraction, hulls, local, prices, relaxation


def feasibility(node: Node) -> Iterator[Tool]:
    """Yield tools that find any point, or prove that there is none. They soon give up."""
    tools = Method()(node) if node.problem.choices else _point_or_proof(node)
    return takewhile(lambda tool: node.search.best is None, tools)


def _point_or_proof(node: Node) -> Iterator[Tool]:
    if prices.has_nothing_to_set(node.opf):
        yield prices.unique_flow
    yield local.start_as_found
    yield from priced(local.least_violation)
    yield from relaxing(node, relaxation.tightest(relaxation_for(node.opf.ports)))
    yield from ruling_out(node)


def ruling_out(node: Node) -> Iterator[Tool]:
    """Yield the linear tools that may show a problem infeasible. They soon give up."""
    if node.is_root:
        yield contraction.first_ranges
    if Region not in node.ranges:
        return
    yield from until_stalled(node, contraction.contract)
    if node.is_root:
        yield from until_stalled(node, hulls.sweep)
        yield from narrowing_hulls(node)
        yield from until_stalled(node, contraction.contract)
    if has_begun_to_contract(node):
        yield contraction.halve.then(ruling_out, most_splits=Brancher.patience)


def has_begun_to_contract(node: Node) -> bool:
    return contraction.rounds(node) > 2


def any_point(node: Node) -> Iterator[Tool]:
    """Yield the tools that find a point within the limits, as near to as found as may be."""
    yield local.as_found
    if node.best is None:
        yield from priced(local.least_violation)
    if node.best is None:
        yield from Method()(node)
