"""The order of the tools that close a gap which prices have left open."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.cover import by_cliques
from opfrelax.powerflow.steps import Steps
from opfrelax.problem.laws import Law
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.polar import PolarRanges
from opfrelax.ranges.region import Region
from opfrelax.relaxations import qc
from opfrelax.relaxations.registry import relaxation_for
from opfrelax.search.node import Brancher, Node, Portfolio, Tool
from opfrelax.search.tree import until_stalled
from opfrelax.solving.portfolio.points import MAX_PORTS_FOR_DENSE_TOOLS, by_gradient
from opfrelax.solving.portfolio.relaxed import relaxing
from opfrelax.tools import (
    contraction,
    departures,
    device_ranges,
    hulls,
    laws,
    prices,
    relaxation,
    tuning,
)

MAX_BUSES_FOR_QUICK_SDP = 100
WIDE_GAP = 0.01
QUICK_SHRINK = 0.3  # of the remainder: where a round leaves more, the hulls are quicker
_NEAR = 1e-4  # relative: a bound this near the solver's value shows that the solve went well


def _is_wide(node: Node) -> bool:
    return node.gap is None or node.gap > WIDE_GAP


def for_method(node: Node, is_auto: bool, tighten: bool) -> Iterator[Tool]:
    """Yield all that a method does to close a gap. Only `auto` may leave its own relaxation."""
    if is_auto and node.opf.term(Law):
        yield from contracting(node, branches=False)
        yield from _in_laws(node)
    yield from _bounding(node) if is_auto else _closing_hulls(node)
    if tighten and node.problem.is_single_phase_mesh:
        yield from _narrowing_angles(node)


def _in_laws(node: Node) -> Iterator[Tool]:
    """Narrower voltages give the laws tighter hulls, and those give narrower voltages."""
    if Region in node.ranges:
        if node.opf.term(Relief):  # whose law the ports' hulls follow exactly
            yield from until_stalled(node, hulls.narrow)
            yield hulls.halve.then(_in_laws)
        ranges = laws.narrow, hulls.narrow, hulls.narrow_flows
        yield from until_stalled(node, *ranges, contraction.contract, contraction.relax_within)
    else:
        yield relaxation.tightest(relaxation_for(node.opf.ports))
    yield laws.split.then(_in_laws)


def _bounding(node: Node) -> Iterator[Tool]:
    """Yield the bounding tools in the order to try them.

    Where a limit binds and the sweep is far off, a relaxation wastes power to meet the limit, so
    contraction comes early.
    """
    is_large, curtails = _is_large(node), node.opf.objective == "curtailment"
    order: Sequence[Portfolio]
    if not (node.best and node.best.has_binding_limit and _is_wide(node)) and not node.opf.terms:
        order = _closing_hulls, _relaxing_by_shape, contracting
    elif curtails or is_large:
        yield from contracting(node)
        if is_large and node.bound.method == "contraction" and (curtails or not _is_wide(node)):
            return  # the others would take long to prove less
        order = _relaxing_by_shape, _closing_hulls
    else:
        order = _relaxing_by_shape, contracting, _closing_hulls
    for tools in order:
        if tools is _closing_hulls and tuning.suits(node) and len(Steps.of(node.opf.ports)):
            yield from _across_steps(node)  # no tuning helps where the loads' power jumps
        yield from tools(node)
    if node.problem.is_tree and not node.problem.from_limits_alone.needs_hulls:
        yield from _in_device_ranges(node)


def _is_large(node: Node) -> bool:
    return node.opf.ports.count > MAX_PORTS_FOR_DENSE_TOOLS


def _closing_hulls(node: Node) -> Iterator[Tool]:
    """Yield the tools that narrow the voltage ranges over which loads are relaxed."""
    if tuning.suits(node):
        yield from _tuning(node)
    if node.best and node.problem.is_tree and node.problem.from_limits_alone.needs_hulls:
        yield from _in_device_ranges(node)


def _across_steps(node: Node) -> Iterator[Tool]:
    yield contraction.first_ranges
    if Region in node.ranges:
        yield from until_stalled(node, hulls.sweep)
        yield departures.first_ranges
    if departures.PortRanges in node.ranges:
        yield from _departing(node)


def _departing(node: Node) -> Iterator[Tool]:
    yield from until_stalled(node, departures.narrow)
    yield departures.halve.then(_departing)


def _tuning(node: Node) -> Iterator[Tool]:
    yield tuning.tune
    yield tuning.split.then(_tuning)


def _in_device_ranges(node: Node) -> Iterator[Tool]:
    yield prices.enclose
    if node.problem.parent and not node.found.start:
        yield from by_gradient(node)
    yield device_ranges.split.then(_in_device_ranges)


def contracting(node: Node, branches: bool = True) -> Iterator[Tool]:
    """Yield the tools that narrow the sectors, then the flows, and then split what is left."""
    yield contraction.first_ranges
    if Region not in node.ranges:
        return
    if _is_large(node):
        yield from _contracting_large(node, branches)
        return
    yield from _while_quick(node)
    yield from until_stalled(node, hulls.sweep)
    yield from _in_region(node)
    if branches:
        yield from _halving(node, with_hulls=node.bound.tool == hulls.NAME)
        yield from _lower_in_hulls(node)


def _contracting_large(node: Node, branches: bool) -> Iterator[Tool]:
    """Rounds of linear programs come last, and are too dear for halving to pay.

    A stiff feeder's vertex needs none, and on a weak one the hulls prove more.
    """
    yield contraction.towards_vertex
    if node.paid:
        yield from _towards_vertex(node)
        yield from _lower(node, _towards_vertex) if branches else ()
    yield from until_stalled(node, hulls.sweep)
    yield from _in_hulls(node)
    if branches:
        yield from _lower_in_hulls(node)
    yield hulls.narrow_flows
    yield from _towards_vertex(node)
    yield from _by_programs(node)
    if branches:
        yield from _lower(node, _in_region)


def _towards_vertex(node: Node) -> Iterator[Tool]:
    return until_stalled(node, contraction.towards_vertex)


def _lower(node: Node, tools: Portfolio) -> Iterator[Tool]:
    """Yield the brancher that runs those tools under a lower cut-off, while that pays."""
    return until_stalled(node, contraction.lower_cutoff.then(tools))


def _lower_in_hulls(node: Node) -> Iterator[Tool]:
    if node.bound.tool == hulls.NAME:
        yield from _lower(node, _in_hulls)


def _while_quick(node: Node) -> Iterator[Tool]:
    """On a stiff feeder the linear programs need no hulls to start from, and are cheaper."""
    yield contraction.contract
    while node.paid and node.shrink < QUICK_SHRINK:
        yield contraction.contract


def _in_hulls(node: Node) -> Iterator[Tool]:
    return until_stalled(node, laws.narrow, hulls.narrow)


def narrowing_hulls(node: Node) -> Iterator[Tool]:
    yield from _in_hulls(node)
    yield hulls.narrow_flows


def _in_region(node: Node) -> Iterator[Tool]:
    yield from narrowing_hulls(node)
    yield from _by_programs(node)


def _by_programs(node: Node) -> Iterator[Tool]:
    tools = contraction.contract, laws.narrow, contraction.relax_within
    for tool in until_stalled(node, *tools):
        yield from (tool, contraction.look_near)


def _halving(node: Node, with_hulls: bool) -> Iterator[Tool]:
    """Yield the brancher, which spends a budget that the user gave to the end."""
    patience = math.inf if node.search.clock.is_given else Brancher.patience
    yield contraction.halve.then(partial(_in_half, with_hulls=with_hulls), patience=patience)


def _in_half(node: Node, with_hulls: bool) -> Iterator[Tool]:
    """Yield the linear programs; and the hulls too, until those programs have caught up."""
    yield from _by_programs(node)
    if with_hulls and node.ranges[Region].linear_bound < node.bound.value:
        yield from _in_region(node)
    yield from _halving(node, with_hulls)


def _relaxing_by_shape(node: Node) -> Iterator[Tool]:
    method, net = relaxation_for(node.opf.ports), node.opf.circuit.net
    is_light_mesh, before = net.kind == "single-phase" and method == "bim-sdp", node.found.solution
    if before is None or isinstance(before.relaxed.lifting, BranchFlow):
        if is_light_mesh and len(net.buses) > MAX_BUSES_FOR_QUICK_SDP:
            # A point and a bound, should the budget cut bim-sdp short.
            yield from relaxing(node, relaxation.tightest("socp"))
        yield from relaxing(node, relaxation.tightest(method))
    if node.found.solution is None and node.search.clock.left > 0:
        yield from by_gradient(node)
    if is_light_mesh:
        yield from _relaxing_further(node)


def _relaxing_further(node: Node) -> Iterator[Tool]:
    """Each relaxation is looser than the one before, so it is needed only if that solve failed."""
    tools = [relaxation.tightest("socp")]
    if len(PolarRanges.of(node.opf, from_ratings=True).known):
        on_cliques = relaxation.tightest("bim-sdp", partial(qc.lift, cover=by_cliques), "qc")
        tools = [on_cliques, relaxation.tightest("qc"), *tools]
    elif _went_well(node):
        return
    for tool in tools:
        yield from relaxing(node, tool) if node.best is None else [tool]
        if _went_well(node):
            return


def _went_well(node: Node) -> bool:
    solution = node.found.solution
    if solution is None or solution.value is None or not solution.status.lower().endswith("solved"):
        return False
    gap = node.problem.gap_of(solution.value, node.bound.value)
    return gap is not None and gap <= _NEAR


def _narrowing_angles(node: Node) -> Iterator[Tool]:
    from opfrelax.tools import polar  # loads CVXPY

    yield from (polar.first_ranges,) if node.is_root else (polar.relax_within, polar.polish)
    yield from until_stalled(node, polar.narrow)
    yield polar.halve.then(_narrowing_angles)
