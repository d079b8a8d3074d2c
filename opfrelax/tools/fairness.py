"""Tools that finish a fair point: the least total for its worst share, and what fairness cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from opfrelax.problem.sharing import Sharing
from opfrelax.search import tree
from opfrelax.search.incumbent import Point
from opfrelax.search.node import Heuristic, Node, Portfolio, Tool
from opfrelax.search.state import Search

_ROOM = (
    0.05  # of the gap's tolerance: what the worst share may rise by, for the local solver's sake
)


@dataclass(eq=False)
class _Totals:
    tied: Point | None = None  # the least total at some worst share


def least_totals(heuristics: Portfolio) -> Heuristic:
    """Return the tool that finds both. Run before the bounds, it leaves them the time left."""

    def solved(search: Search, best: Point, **changes: Any) -> Point | None:
        *others, sharing = best.opf.terms
        opf = replace(best.opf, terms=(*others, replace(sharing, **changes)))  # type: ignore[type-var]
        inner = Search(replace(best.problem, opf=opf, parent=None), search.tolerance, search.clock)

        def from_the_best(node: Node) -> Iterator[Tool]:
            node.found.start = node.confirm(best.flow).flow
            yield from heuristics(node)

        tree.run(inner, from_the_best)
        return inner.best

    def propose(node: Node) -> None:
        search, totals, sharing = node.search, node.found.hint(_Totals), node.opf.term(Sharing)
        if (best := search.reported) is None or sharing is None:
            return
        if search.least_total is None and search.clock.left > 0:
            least = solved(search, best, fairness=None)
            search.least_total = least.value if least else None
        if not sharing.is_in_shares:
            return
        room = best.value * (1 + _ROOM * search.tolerance)
        if totals.tied is None or totals.tied.value > room * (1 + _ROOM * search.tolerance):
            tied = solved(search, best, worst=room)
            totals.tied = tied and Point.at(best.problem, tied.flow, best.multipliers)
        if totals.tied:
            search.prefer(totals.tied)

    return Heuristic(propose, name="the least total", is_instant=True)
