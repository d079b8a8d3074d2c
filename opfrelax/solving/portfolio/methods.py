"""For each method, what to try next at a node.

The search stops asking as soon as the gap is closed, so cheap tools come first.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile

from opfrelax.problem.laws import Law
from opfrelax.problem.sharing import Sharing
from opfrelax.ranges.region import Region
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.search import tree
from opfrelax.search.node import Brancher, Heuristic, Node, Tightener, Tool
from opfrelax.search.state import Search
from opfrelax.search.tree import until_stalled
from opfrelax.solving.portfolio.bounding import (
    bounding,
    closing_hulls,
    contracting,
    is_single_phase_mesh,
    narrowing_angles,
    narrowing_hulls,
)
from opfrelax.solving.portfolio.points import (
    by_gradient,
    first,
    locally,
    priced,
    quickly,
    relaxing,
    thesis,
)
from opfrelax.tools import (
    contraction,
    controls,
    fairness,
    hulls,
    laws,
    local,
    prices,
    relaxation,
    ties,
)

NOT_FOR_TIGHTEN = "tighten is for single-phase AC meshes, so it does nothing on this network."


@dataclass(frozen=True)
class Method:
    """The tools of a method. `relaxed` is a relaxation that the job has solved for itself."""

    name: str = "auto"
    iteration: str = "default"
    tighten: bool = False
    relaxed: Tightener | None = None

    def run(self, search: Search) -> None:
        """Search, and then make the best point or the proof fit to report."""
        if self.tighten and not is_single_phase_mesh(search.problem):
            search.note(NOT_FOR_TIGHTEN)
        root = tree.run(search, self)
        with search.clock.stage("solve"):
            for tool in self._finishing(root):
                tree.use(tool, root)

    def __call__(self, node: Node) -> Iterator[Tool]:
        choices = node.problem.choices
        yield from first(node)
        if _follows_controls(node):
            yield controls.walk(heuristics)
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
        if _follows_controls(root):
            yield controls.walk(heuristics)
        if opf.objective == "shed" and root.problem.choices.switches:
            from opfrelax.tools.discrete import switches

            yield switches.fewest_moves(heuristics)
        if _is_fair(root):
            yield fairness.least_totals(heuristics)
        search.prefer_reached()
        breaks_ties = self.name not in FORMULATIONS or root.problem.choices
        is_plain = not (opf.terms or opf.at_rest)
        if search.best and opf.objective == "curtailment" and breaks_ties and is_plain:
            yield ties.least_loss(heuristics)
        yield local.add_prices

    def _continuous(self, node: Node) -> Iterator[Tool]:
        is_named = self.name in FORMULATIONS
        if self.iteration != "default":
            yield from thesis(node, self.iteration == "thesis-linear")
            return
        if is_named and not node.is_root:
            yield from locally(node)  # one of many settings, which prices may close
        if is_named or self.relaxed:
            yield from relaxing(node, self.relaxed or relaxation.named(self.name))
        if not is_named or node.opf.terms:
            yield from locally(node)
        if node.is_root and _is_fair(node):
            yield fairness.least_totals(heuristics)
        if self.name == "auto" and node.opf.term(Law):
            yield from contracting(node, branches=False)
            yield from _in_laws(node)
        yield from bounding(node) if self.name == "auto" else closing_hulls(node)
        if self.tighten and is_single_phase_mesh(node.problem):
            yield from narrowing_angles(node)

    def _over_steps(self, node: Node) -> Iterator[Tool]:
        from opfrelax.tools.discrete import scip, steps, tap_ranges  # loads scipy.optimize

        has_taps = bool(node.problem.choices.taps)
        is_still = _is_all_controlled(node) and not node.problem.variables.has_continuous
        if (has_taps or node.problem.radial) and not is_still:
            yield steps.step
            yield steps.closest_setting.then(quickly)
        yield scip.choose_steps.then(quickly)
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
            yield from contracting(node, branches=False)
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

        yield from (switches.unreachable, switches.exchange)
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
            yield from by_gradient(node)
        yield from relaxing(node, self.relaxed or relaxation.named(self.name))


def _in_laws(node: Node) -> Iterator[Tool]:
    """Narrower voltages give the laws tighter hulls, and those give narrower voltages."""
    if Region in node.ranges:
        ranges = laws.narrow, hulls.narrow, hulls.narrow_flows
        yield from until_stalled(node, *ranges, contraction.contract, contraction.relax_within)
    else:
        yield relaxation.tightest(relaxation_for(node.opf.ports))
    yield laws.split.then(_in_laws)


def _is_fair(node: Node) -> bool:
    return any(isinstance(term, Sharing) and term.fairness for term in node.opf.terms)


def _follows_controls(node: Node) -> bool:
    return bool(
        node.is_root
        and node.opf.at_rest
        and node.search.operation
        and not node.problem.choices.switches
    )


def _is_all_controlled(node: Node) -> bool:
    """Whether the controls make every choice, so that there is none to step."""
    choices, at_rest = node.problem.choices, node.opf.at_rest
    if at_rest is None:
        return False
    own = at_rest.controls(node.opf.ports)
    return len(choices.taps) + len(choices.switched) <= len(own.regulators) + len(own.banks)


def heuristics(node: Node) -> Iterator[Tool]:
    """Yield the tools that look for a point, and none that bounds."""
    if not node.problem.choices:
        yield from (tool for tool in by_gradient(node) if isinstance(tool, Heuristic))
        return
    from opfrelax.tools.discrete import steps, switches

    if _follows_controls(node):
        yield controls.walk(heuristics)
    if node.problem.choices.switches:
        yield switches.exchange
    elif not _is_all_controlled(node):
        yield steps.step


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


def _rounding(node: Node) -> Iterator[Tool]:
    from opfrelax.tools.discrete import steps

    yield prices.enclose
    yield from quickly(node)
    if node.problem.choices:
        yield steps.rounded.then(quickly)


def _in_steps_quickly(node: Node) -> Iterator[Tool]:
    from opfrelax.tools.discrete import steps

    yield from _rounding(node)
    if node.problem.choices:
        yield steps.split.then(_in_steps_quickly, patience=Brancher.patience)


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
    yield from priced(local.in_short_steps, local.operable_side)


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
