"""The order of the tools that solve a relaxation, and make a point of its solution."""

from collections.abc import Iterator, Sequence

from opfrelax.relaxations.registry import relaxation_for
from opfrelax.search.node import Heuristic, Node, Tightener, Tool
from opfrelax.solving.portfolio.points import first, locally, mending, priced
from opfrelax.tools import local, prices, relaxation


def quickly(node: Node) -> Iterator[Tool]:
    """A point and a bound, by the cheapest means that the network allows."""
    yield from first(node)
    if node.problem.is_tree:
        yield from locally(node)
    else:
        yield from relaxing(node, relaxation.tightest(relaxation_for(node.opf.ports)))


def by_name(node: Node, name: str, solved: Tightener | None) -> Iterator[Tool]:
    """Yield the tools of that relaxation, unless the job has `solved` it for itself."""
    return relaxing(node, solved or relaxation.named(name))


def relaxing(node: Node, tool: Tightener) -> Iterator[Tool]:
    """Solve a relaxation, confirm and polish its point, and explain a failure to find one."""
    node.found.solution = None
    yield tool
    yield from _recovering(node)


def _recovering(node: Node) -> Iterator[Tool]:
    solution, is_radial = node.found.solution, node.problem.radial
    has_point = solution is not None and solution.x is not None
    if has_point:
        yield relaxation.recover
        yield from priced(local.polish_relaxed, local.operable_side)
    if is_radial:
        yield local.as_found  # never worse than the network as it was found
    if has_point:
        yield from mending(node)
    if solution and node.best is None:
        yield relaxation.prove_infeasible
    yield from priced(local.operable_side)


def with_own_solver(
    solver: Sequence[Heuristic], relaxation_first: bool, relaxation_is_cheap: bool, node: Node
) -> Iterator[Tool]:
    """Yield the tools for many periods of a feeder, whose structure a job's own solver uses."""
    relaxed = relaxation.on_tree(relaxation_for(node.opf.ports))

    def relax() -> Iterator[Tool]:
        yield relaxed
        if node.found.solution and node.found.solution.x is not None:
            yield relaxation.recover

    yield from (prices.floor, prices.enclose)
    if relaxation_first or not solver:
        yield from relax()
    yield from priced(*solver)
    if solver and not relaxation_first and (relaxation_is_cheap or node.best is None):
        before = node.best
        yield from relax()
        if node.best is None or node.best is not before:
            yield from priced(*solver)
    yield from priced(local.operable_side)
