"""The order of the tools that find a point, each followed by the proof from its prices."""

from collections.abc import Iterator

from opfrelax.search.node import Node, Tool
from opfrelax.tools import balance, local, prices

MAX_PORTS_FOR_DENSE_TOOLS = 600  # an SDP, or an interior-point solve, would eat the budget
MIN_PORTS_FOR_LINEAR_PROGRAMS = 100


def first(node: Node) -> Iterator[Tool]:
    parent = node.problem.parent
    if parent and parent.has_enclosure:
        yield prices.enclose
    if not node.problem.choices.switches:
        yield prices.floor


def priced(*tools: Tool) -> Iterator[Tool]:
    """Yield each heuristic, and then the tools that may prove its point optimal."""
    for tool in tools:
        yield from (tool, balance.no_loss, prices.from_prices)


def locally(node: Node) -> Iterator[Tool]:
    """The fast path: a local optimum, and a proof from its prices."""
    if prices.has_nothing_to_set(node.opf):
        yield prices.unique_flow
    if not node.problem.is_feeder:
        yield from priced(local.interior_point) if node.opf.terms else ()
        return
    if node.opf.objective != "curtailment":
        yield from by_gradient(node)
        return
    node.found.has_converged = False
    yield from _by_programs()
    if node.best is None:
        yield from by_gradient(node)
    elif not node.found.has_converged and node.opf.ports.count <= MAX_PORTS_FOR_DENSE_TOOLS:
        yield from priced(local.interior_point)


def by_gradient(node: Node) -> Iterator[Tool]:
    found, opf = node.found, node.opf
    yield local.start_as_found
    yield from priced(local.descend)
    # Limits stop a linear cost at a vertex, which on a large feeder has many nearly alike.
    is_linear = opf.objective in ("cost", "supply") and not opf.program.scalars.curvature.any()
    programs_first = is_linear and opf.ports.count > MIN_PORTS_FOR_LINEAR_PROGRAMS
    if programs_first and not found.has_converged:
        yield from _by_programs()
    if found.has_converged:
        return
    yield from priced(local.interior_point)
    yield from mending(node)
    if opf.at_rest and node.best is None:
        return  # most settings of the taps are no resting state
    if not programs_first and not (node.best and (found.has_converged or found.closest)):
        yield from _by_programs()
    yield from priced(local.operable_side)


def _by_programs() -> Iterator[Tool]:
    from opfrelax.tools import on_tree

    return priced(on_tree.descend)


def mending(node: Node) -> Iterator[Tool]:
    """Without a point, look for the least violation; and go on from that if it is none."""
    if node.best is None:
        yield from priced(local.least_violation)
        if node.best is not None:
            yield from priced(local.interior_point)


def thesis(node: Node, linear: bool) -> Iterator[Tool]:
    yield local.start_as_found
    if node.best is None:  # the barrier needs a start within the limits
        yield from priced(local.least_violation)
    yield from priced(local.thesis_iteration(linear))
