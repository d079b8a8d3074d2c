"""For each method, what to try next at a node.

The search stops asking as soon as the gap is closed, so cheap tools come first. The others are
imported only when it gets to them, as loading them all takes longer than solving a small feeder.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from opfrelax.problem.sharing import Sharing
from opfrelax.search import tree
from opfrelax.search.node import Heuristic, Node, Portfolio, Tightener, Tool
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.points import (
    by_gradient,
    first,
    locally,
    thesis,
)
from opfrelax.tools import fairness, local

if TYPE_CHECKING:
    from opfrelax.solving.portfolio.choices import Choosing

OWN_METHODS = ("auto", "gradient")
NOT_FOR_TIGHTEN = "tighten is for single-phase AC meshes, so it does nothing on this network."


def is_relaxation(method: str) -> bool:
    return method not in OWN_METHODS


@dataclass(frozen=True, eq=False)
class Method:
    """The tools of a method. `relaxed` is a relaxation that the job has solved for itself."""

    name: str = "auto"
    iteration: str = "default"
    tighten: bool = False
    relaxed: Tightener | None = None

    def run(self, search: Search) -> None:
        """Search, and then make the best point or the proof fit to report."""
        if self.tighten and not search.problem.is_single_phase_mesh:
            search.note(NOT_FOR_TIGHTEN)
        root = tree.run(search, self)
        with search.clock.stage("solve"):
            for tool in self._finishing(root):
                tree.use(tool, root)

    def __call__(self, node: Node) -> Iterator[Tool]:
        yield from first(node)
        if _follows_controls(node):
            yield _walk()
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
            yield _walk()
        if opf.objective == "shed" and root.problem.choices.switches:
            yield _choosing().fewest_moves()
        if _is_fair(root):
            yield fairness.least_totals(heuristics)
        search.prefer_reached()
        breaks_ties = not is_relaxation(self.name) or root.problem.choices
        is_plain = not (opf.terms or opf.at_rest)
        if search.best and opf.objective == "curtailment" and breaks_ties and is_plain:
            from opfrelax.tools import ties

            yield ties.least_loss(heuristics)
        yield local.add_prices

    def _continuous(self, node: Node) -> Iterator[Tool]:
        is_named = is_relaxation(self.name)
        if self.iteration != "default":
            yield from thesis(node, self.iteration == "thesis-linear")
            return
        if is_named and not node.is_root:
            yield from locally(node)  # one of many settings, which prices may close
        if is_named or self.relaxed:
            yield from self._relaxing(node)
        if not is_named or node.opf.terms:
            yield from locally(node)
        if node.is_root and _is_fair(node):
            yield fairness.least_totals(heuristics)
        from opfrelax.solving.portfolio import bounding

        yield from bounding.for_method(node, self.name == "auto", self.tighten)

    def _relaxing(self, node: Node) -> Iterator[Tool]:
        from opfrelax.solving.portfolio import relaxed

        return relaxed.by_name(node, self.name, self.relaxed)


@dataclass(frozen=True, eq=False)
class RelaxationAlone(Method):
    """One relaxation and what recovers its point, with no branching."""

    locally_first: bool = False

    def __call__(self, node: Node) -> Iterator[Tool]:
        if self.locally_first:
            yield from by_gradient(node)
        yield from self._relaxing(node)


def _is_fair(node: Node) -> bool:
    return any(isinstance(term, Sharing) and term.fairness for term in node.opf.terms)


def _follows_controls(node: Node) -> bool:
    return bool(node.is_root and node.opf.at_rest and node.search.operation)


def _walk() -> Tool:
    from opfrelax.tools import controls

    return controls.walk(heuristics)


def heuristics(node: Node) -> Iterator[Tool]:
    """Yield the tools that look for a point, and none that bounds."""
    if _follows_controls(node):
        yield _walk()
    if node.problem.choices:
        yield from _choosing().heuristics(node)
    else:
        yield from (tool for tool in by_gradient(node) if isinstance(tool, Heuristic))


def _choosing(whole: Portfolio = heuristics, contracts: bool = False) -> "Choosing":
    from opfrelax.solving.portfolio.choices import Choosing  # loads scipy.optimize

    return Choosing(whole, contracts)
