"""For each method, what to try next at a node.

The search stops asking as soon as the gap is closed, so cheap tools come first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import TYPE_CHECKING

from opfrelax.problem.laws import Law
from opfrelax.problem.sharing import Sharing
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.region import Region
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.search import tree
from opfrelax.search.node import Brancher, Heuristic, Node, Portfolio, Tightener, Tool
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

if TYPE_CHECKING:
    from opfrelax.solving.portfolio.choices import Choosing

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
        yield from first(node)
        if _follows_controls(node):
            yield controls.walk(heuristics)
        if node.problem.choices:
            yield from _choosing(self, contracts=self.name == "auto").tools(node)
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
            yield _choosing().fewest_moves()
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
        if node.opf.term(Relief):  # whose law the ports' hulls follow exactly
            yield from until_stalled(node, hulls.narrow)
            yield hulls.halve.then(_in_laws)
        ranges = laws.narrow, hulls.narrow, hulls.narrow_flows
        yield from until_stalled(node, *ranges, contraction.contract, contraction.relax_within)
    else:
        yield relaxation.tightest(relaxation_for(node.opf.ports))
    yield laws.split.then(_in_laws)


def _is_fair(node: Node) -> bool:
    return any(isinstance(term, Sharing) and term.fairness for term in node.opf.terms)


def _follows_controls(node: Node) -> bool:
    return bool(node.is_root and node.opf.at_rest and node.search.operation)


def heuristics(node: Node) -> Iterator[Tool]:
    """Yield the tools that look for a point, and none that bounds."""
    if _follows_controls(node):
        yield controls.walk(heuristics)
    if node.problem.choices:
        yield from _choosing().heuristics(node)
    else:
        yield from (tool for tool in by_gradient(node) if isinstance(tool, Heuristic))


def _choosing(whole: Portfolio = heuristics, contracts: bool = False) -> "Choosing":
    from opfrelax.solving.portfolio.choices import Choosing  # loads scipy.optimize

    return Choosing(whole, contracts)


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
