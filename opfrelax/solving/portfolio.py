"""The one place that orders tools: for each method, what to try next at a node.

The search stops asking as soon as the gap is closed, so cheap tools come first.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.cover import by_cliques
from opfrelax.ranges.polar import PolarRanges
from opfrelax.ranges.region import Region
from opfrelax.relaxations import qc
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.search import tree
from opfrelax.search.node import Brancher, Heuristic, Node, Portfolio, Tightener, Tool
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.search.tree import until_stalled
from opfrelax.tools import (
    contraction,
    device_ranges,
    local,
    on_tree,
    prices,
    relaxation,
    ties,
    tuning,
)

NOT_FOR_TIGHTEN = "tighten is for single-phase AC meshes, so it does nothing on this network."
MAX_BUSES_FOR_QUICK_SDP = 100
MAX_PORTS_FOR_DENSE_TOOLS = 600  # an SDP, or an interior-point solve, would eat the budget
MIN_PORTS_FOR_LINEAR_PROGRAMS = 100
WIDE_GAP = 0.01
_BINDS = 1e-4  # of a limit's size: a step in a load's law can keep a point this far inside
_NEAR = 1e-4  # relative: a bound this near the solver's value shows that the solve went well


@dataclass(frozen=True)
class Method:
    """The tools of a method. `relaxed` is a relaxation that the job has solved for itself."""

    name: str = "auto"
    iteration: str = "default"
    tighten: bool = False
    relaxed: Tightener | None = None

    def run(self, search: Search) -> None:
        """Search, and then make the best point or the proof fit to report."""
        if self.tighten and not _is_single_phase_mesh(search.problem):
            search.note(NOT_FOR_TIGHTEN)
        root = tree.run(search, self)
        with search.clock.stage("solve"):
            for tool in self._finishing(root):
                tree.use(tool, root)

    def __call__(self, node: Node) -> Iterator[Tool]:
        choices = node.problem.choices
        yield from _first(node)
        if choices.switches:
            yield from self._over_switches(node)
        elif choices:
            yield from self._over_steps(node)
        else:
            yield from self._continuous(node)

    def _finishing(self, root: Node) -> Iterator[Tool]:
        search, opf = root.search, root.opf
        if search.status == "infeasible" and root.found.solution:
            yield local.least_violation  # to say which limits are broken
        if self.iteration != "default":
            return
        breaks_ties = self.name not in FORMULATIONS or root.problem.choices
        if search.best and opf.objective == "curtailment" and breaks_ties and not opf.terms:
            yield ties.least_loss(heuristics)
        yield local.add_prices

    def _continuous(self, node: Node) -> Iterator[Tool]:
        is_named = self.name in FORMULATIONS
        if self.iteration != "default":
            yield from _thesis(node, self.iteration == "thesis-linear")
            return
        if is_named and not node.is_root:
            yield from _locally(node)  # one of many settings, which prices may close
        if is_named or self.relaxed:
            yield from relaxing(node, self.relaxed or relaxation.named(self.name))
        if not is_named or node.opf.terms:
            yield from _locally(node)
        yield from _bounding(node) if self.name == "auto" else _closing_hulls(node)
        if self.tighten and _is_single_phase_mesh(node.problem):
            yield from _narrowing_angles(node)

    def _over_steps(self, node: Node) -> Iterator[Tool]:
        from opfrelax.tools.discrete import scip, steps, tap_ranges  # loads scipy.optimize

        has_taps = bool(node.problem.choices.taps)
        if has_taps or node.problem.radial:
            yield steps.step
            yield steps.closest_setting.then(_quickly)
        yield scip.choose_steps.then(_quickly)
        if scip.has_bound(node) and not has_taps:  # a proof of our own is worth a try
            yield from _in_steps_quickly(node)
        yield scip.bound
        if not has_taps:
            yield from self._in_steps(node)
            return
        yield tap_ranges.first_ranges
        if tap_ranges.TapBox in node.ranges:
            yield from self._in_taps(node)
            yield steps.closest_setting.then(self)
        elif not scip.has_bound(node):
            yield steps.best_taps.then(self)

    def _in_steps(self, node: Node) -> Iterator[Tool]:
        from opfrelax.tools.discrete import steps

        if not node.problem.choices:
            yield from self(node)
            return
        yield from _rounding(node)
        # No bound can close a box whose relaxed point beats the incumbent.
        if self.name == "auto" and (node.best is None or node.search.closes(node.best.value)):
            yield from _contracting(node, branches=False)
        yield steps.split.then(self._in_steps)

    def _in_taps(self, node: Node) -> Iterator[Tool]:
        from opfrelax.tools.discrete import tap_ranges

        yield tap_ranges.narrow
        if tap_ranges.only_setting(node) is None:
            yield tap_ranges.halve.then(self._in_taps)
        else:
            yield tap_ranges.try_setting
            yield tap_ranges.to_setting.then(self)

    def _over_switches(self, node: Node) -> Iterator[Tool]:
        from opfrelax.tools.discrete import scip, switches

        yield switches.exchange
        if switches.exchange_of(node).graph.in_loops:
            yield from (scip.choose_switches, scip.bound)
        yield switches.every_configuration.then(self)
        # Without a bound over the switches, one for this configuration would not be shown.
        is_covered = node.search.tools_run.get(switches.every_configuration.name, "") is None
        if not is_covered and (node.search.best is None or node.bound.value > -math.inf):
            yield switches.best_configuration.then(self)


@dataclass(frozen=True)
class RelaxationAlone(Method):
    """One relaxation and what recovers its point, with no branching."""

    locally_first: bool = False

    def __call__(self, node: Node) -> Iterator[Tool]:
        if self.locally_first:
            yield from _by_gradient(node)
        yield from relaxing(node, self.relaxed or relaxation.named(self.name))


def heuristics(node: Node) -> Iterator[Tool]:
    """Yield the tools that look for a point, and none that bounds."""
    if node.problem.choices:
        from opfrelax.tools.discrete import steps

        yield steps.step
    else:
        yield from (tool for tool in _by_gradient(node) if isinstance(tool, Heuristic))


def _first(node: Node) -> Iterator[Tool]:
    parent = node.problem.parent
    if parent and parent.has_enclosure:
        yield prices.enclose
    if not node.problem.choices.switches:
        yield prices.floor


def _priced(*tools: Tool) -> Iterator[Tool]:
    """Yield each heuristic, and then the tools that may prove its point optimal."""
    for tool in tools:
        yield from (tool, prices.no_loss, prices.from_prices)


def _locally(node: Node) -> Iterator[Tool]:
    """The fast path: a local optimum, and a proof from its prices."""
    if prices.has_nothing_to_set(node.opf):
        yield prices.unique_flow
    if not node.problem.is_feeder:
        yield from _priced(local.interior_point) if node.opf.terms else ()
        return
    if node.opf.objective != "curtailment":
        yield from _by_gradient(node)
        return
    node.found.has_converged = False
    yield from _priced(on_tree.descend)
    if node.best is None:
        yield from _by_gradient(node)
    elif not node.found.has_converged and node.opf.ports.count <= MAX_PORTS_FOR_DENSE_TOOLS:
        yield from _priced(local.interior_point)


def _by_gradient(node: Node) -> Iterator[Tool]:
    found, opf = node.found, node.opf
    yield local.start_as_found
    yield from _priced(local.descend)
    # Limits stop a linear cost at a vertex, which on a large feeder has many nearly alike.
    is_linear = opf.objective in ("cost", "supply") and not opf.program.scalars.curvature.any()
    by_programs = is_linear and opf.ports.count > MIN_PORTS_FOR_LINEAR_PROGRAMS
    if by_programs and not found.has_converged:
        yield from _priced(on_tree.descend)
    if found.has_converged:
        return
    yield from _priced(local.interior_point)
    yield from _mending(node)
    if not by_programs and not (node.best and (found.has_converged or found.closest)):
        yield from _priced(on_tree.descend)
    yield from _priced(local.operable_side)


def _mending(node: Node) -> Iterator[Tool]:
    """Without a point, look for the least violation; and go on from that if it is none."""
    if node.best is None:
        yield from _priced(local.least_violation)
        if node.best is not None:
            yield from _priced(local.interior_point)


def _thesis(node: Node, linear: bool) -> Iterator[Tool]:
    yield local.start_as_found
    if node.best is None:  # the barrier needs a start within the limits
        yield from _priced(local.least_violation)
    yield from _priced(local.thesis_iteration(linear))


def _quickly(node: Node) -> Iterator[Tool]:
    """A point and a bound, by the cheapest means that the network allows."""
    yield from _first(node)
    if node.problem.is_tree:
        yield from _locally(node)
    else:
        yield from relaxing(node, relaxation.tightest(relaxation_for(node.opf.ports)))


def _rounding(node: Node) -> Iterator[Tool]:
    from opfrelax.tools.discrete import steps

    yield prices.enclose
    yield from _quickly(node)
    if node.problem.choices:
        yield steps.rounded.then(_quickly)


def _in_steps_quickly(node: Node) -> Iterator[Tool]:
    from opfrelax.tools.discrete import steps

    yield from _rounding(node)
    if node.problem.choices:
        yield steps.split.then(_in_steps_quickly, patience=Brancher.patience)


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
        yield from _priced(local.polish_relaxed, local.operable_side)
    if is_radial:
        yield local.as_found  # never worse than the network as it was found
    if has_point:
        yield from _mending(node)
    if solution and node.best is None:
        yield relaxation.prove_infeasible
    if has_point and is_radial and node.best is None:
        yield from _priced(relaxation.repair)
    yield from _priced(local.operable_side)


def _is_wide(node: Node) -> bool:
    return node.gap is None or node.gap > WIDE_GAP


def _bounding(node: Node) -> Iterator[Tool]:
    """Yield the bounding tools in the order to try them.

    Where a limit binds and the sweep is far off, a relaxation wastes power to meet the limit, so
    contraction comes early.
    """
    is_large, curtails = _is_large(node), node.opf.objective == "curtailment"
    order: Sequence[Portfolio]
    if not (node.best and node.best.excess > -_BINDS and _is_wide(node)) and not node.opf.terms:
        order = _closing_hulls, _relaxing_by_shape, _contracting
    elif curtails or is_large:
        yield from _contracting(node)
        if is_large and node.bound.method == "contraction" and (curtails or not _is_wide(node)):
            return  # the others would take long to prove less
        order = _relaxing_by_shape, _closing_hulls
    else:
        order = _relaxing_by_shape, _contracting, _closing_hulls
    for tools in order:
        yield from tools(node)
    if node.problem.is_tree and not node.problem.from_limits_alone.needs_envelopes:
        yield from _in_device_ranges(node)


def _is_single_phase_mesh(problem: Problem) -> bool:
    return not problem.radial and problem.opf.circuit.net.kind == "single-phase"


def _is_large(node: Node) -> bool:
    return node.opf.ports.count > MAX_PORTS_FOR_DENSE_TOOLS


def _closing_hulls(node: Node) -> Iterator[Tool]:
    """Where loads are relaxed over their voltage ranges, narrowing the ranges narrows the gap."""
    if tuning.suits(node):
        yield from _tuning(node)
    if node.best and node.problem.is_tree and node.problem.from_limits_alone.needs_envelopes:
        yield from _in_device_ranges(node)


def _tuning(node: Node) -> Iterator[Tool]:
    yield tuning.tune
    yield tuning.split.then(_tuning)


def _in_device_ranges(node: Node) -> Iterator[Tool]:
    yield prices.enclose
    if node.problem.parent and not node.found.start:
        yield from _by_gradient(node)
    yield device_ranges.split.then(_in_device_ranges)


def _contracting(node: Node, branches: bool = True) -> Iterator[Tool]:
    yield contraction.first_ranges
    if Region not in node.ranges:
        return
    yield from _in_region(node, branches and not _is_large(node))
    if branches and _is_large(node):  # a round is too dear for halving to pay
        yield from until_stalled(node, contraction.lower_cutoff.then(_in_region))


def _in_region(node: Node, branches: bool = True) -> Iterator[Tool]:
    tools = contraction.contract, contraction.assume_angles, contraction.relax_within
    for tool in until_stalled(node, *tools):
        yield from (tool, contraction.look_near)
    if branches:  # a budget that the user gave is spent to the end
        patience = math.inf if node.search.clock.is_given else Brancher.patience
        yield contraction.halve.then(_in_region, patience=patience)


def _relaxing_by_shape(node: Node) -> Iterator[Tool]:
    method, net = relaxation_for(node.opf.ports), node.opf.circuit.net
    is_light_mesh, before = net.kind == "single-phase" and method == "bim-sdp", node.found.solution
    if before is None or isinstance(before.relaxed.lifting, BranchFlow):
        if is_light_mesh and len(net.buses) > MAX_BUSES_FOR_QUICK_SDP:
            # A point and a bound, should the budget cut bim-sdp short.
            yield from relaxing(node, relaxation.tightest("socp"))
        yield from relaxing(node, relaxation.tightest(method))
    if node.found.solution is None and node.search.clock.left > 0:
        yield from _by_gradient(node)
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
    yield from _priced(*solver)
    if solver and not relaxation_first and (relaxation_is_cheap or node.best is None):
        before = node.best
        yield from relax()
        if node.best is None or node.best is not before:
            yield from _priced(*solver)
    yield from _priced(local.in_short_steps, local.operable_side)


def ruling_out(node: Node) -> Iterator[Tool]:
    """Yield the linear tools that may show a problem infeasible. They soon give up."""
    if node.is_root:
        yield contraction.first_ranges
    if Region in node.ranges:
        yield from until_stalled(node, contraction.contract, contraction.assume_angles)
        if has_begun_to_contract(node):
            yield contraction.halve.then(ruling_out, most_splits=Brancher.patience)


def has_begun_to_contract(node: Node) -> bool:
    return contraction.rounds(node) > 2


def any_point(node: Node) -> Iterator[Tool]:
    """Yield the tools that find a point within the limits, as near to as found as may be."""
    yield local.as_found
    if node.best is None:
        yield from _priced(local.least_violation)
    if node.best is None:
        yield from Method()(node)
