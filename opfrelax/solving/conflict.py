"""Finds a few limits that are proved unable to hold together, and how far each must give.

The set grows by the limit that a point within it breaks worst, until no point is left. Then each
limit that the proof can do without is dropped.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._deadline import expired, in_time
from opfrelax.problem.at_rest import KINDS
from opfrelax.problem.laws import Law
from opfrelax.problem.limits import Limits
from opfrelax.problem.opf import Opf
from opfrelax.result import CONFLICT_COLUMNS
from opfrelax.search import tree
from opfrelax.search.incumbent import FEASIBILITY_TOL, Point
from opfrelax.search.node import Node
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.limit_tables import conflict_table, limit_table
from opfrelax.solving.portfolio.feasibility import feasibility
from opfrelax.tools import local

MOST_LIMITS = 12
# A bound needs a range for every voltage. The others' limits are moved out by each of these in
# turn, in pu, for as long as that leaves a proof.
WIDENINGS = (0.05, 0.15, 0.4)
_ANY_GAP = 0.5  # these searches end at their first point


class Limit(NamedTuple):
    limit: str
    name: str
    where: str
    side: str
    bound: float


class Conflict(NamedTuple):
    table: pd.DataFrame
    widening: float


def find_conflict(search: Search) -> Conflict | None:
    """Return one for a search that has ended infeasible, if one can be proved in the time left."""
    if not (kept := _suspects(search)[:1]):
        return None
    proved, clock = None, search.clock
    for widening in in_time(WIDENINGS):
        subsets = _Subsets(replace(search, clock=clock), widening)
        if not subsets.grow(grown := [*kept]):
            break
        proved, kept = replace(subsets, whole=search), grown
        # A wider proof is worth only half of the time that is left.
        clock = replace(clock, budget=search.clock.elapsed + search.clock.left / 2)
    if proved is None:
        return None
    kept = proved.shrunk(kept)
    rows = [(*limit, proved.give(limit, kept)) for limit in kept]
    return Conflict(pd.DataFrame(rows, columns=CONFLICT_COLUMNS), proved.widening)


def _suspects(search: Search) -> list[Limit]:
    if point := search.incumbent.closest:
        return _limits(limit_table(point.opf, point.flow, None, FEASIBILITY_TOL))
    if search.certificate is not None:
        return _limits(conflict_table(search.problem.opf, search.certificate))
    return []


def _limits(table: pd.DataFrame) -> list[Limit]:
    own = table[~table["limit"].isin(KINDS)]  # a control's band is no limit of the user's
    return [Limit(*row) for row in own[list(Limit._fields)].itertuples(index=False)]


@dataclass
class _Subsets:
    whole: Search
    widening: float
    nearest: Point | None = None  # the least violation of the last set that was proved

    def grow(self, kept: list[Limit]) -> bool:
        """Add to `kept`, and say whether it then has no point."""
        while (search := self._searched(kept)).best and len(kept) < MOST_LIMITS:
            flow = search.best.flow
            opf = self._with_all_limits(search.best.opf)
            broken = _limits(
                limit_table(opf, replace(flow, ports=opf.ports), None, FEASIBILITY_TOL)
            )
            if not broken or broken[0] in kept or self.whole.clock.left <= 0:
                return False
            kept.append(broken[0])
        return search.status == "infeasible"

    def shrunk(self, kept: list[Limit]) -> list[Limit]:
        """Return the limits that the proof cannot do without."""
        for limit in in_time(kept[:-1]):  # without the last there was a point
            rest = [other for other in kept if other != limit]
            kept = rest if self._searched(rest).status == "infeasible" else kept
        return kept

    def give(self, limit: Limit, kept: list[Limit]) -> float:
        """Return the least that was found by which it must give, for the others to hold."""
        if expired():
            return np.nan
        near = self.nearest or self.whole.incumbent.closest
        problem = near.problem if near else self.whole.problem
        opf = replace(problem.opf, easing=partial(_eased, kept, limit))
        opf = replace(opf, voltages=_only(self._with_all_limits(opf), (), self.widening).voltages)
        node = Node.root_of(Search(Problem(opf, problem.settings), _ANY_GAP, self.whole.clock))
        tree.use(local.least_violation, node)
        if (point := node.found.closest) is None:
            return np.nan
        table = limit_table(point.opf, point.flow, None, FEASIBILITY_TOL)
        return float(table["violation"].iloc[0]) if _limits(table) == [limit] else np.nan

    def _with_all_limits(self, like: Opf) -> Opf:
        """Return the OPF with all its limits, on that one's circuit."""
        problem = self.whole.problem
        is_same = like.circuit is problem.opf.circuit
        voltages = (problem.opf if is_same else problem.choices.compile(like.circuit.net)).voltages
        return replace(like, voltages=voltages, easing=None)

    def _searched(self, kept: Collection[Limit]) -> Search:
        """Look for any point within those limits, or a proof that there is none."""
        whole, only = self.whole.problem, partial(_only, kept=tuple(kept), widening=self.widening)
        choices = replace(whole.choices, compile=lambda net: only(whole.choices.compile(net)))
        problem = Problem(only(whole.opf), whole.settings, choices)
        search = Search(problem, _ANY_GAP, self.whole.clock)
        tree.run(search, feasibility)
        if search.status == "infeasible":
            self.nearest = search.incumbent.closest
        return search


def _only(opf: Opf, kept: Collection[Limit], widening: float) -> Opf:
    """Return the OPF with only those limits, and the other voltages' widened."""
    nodes, own = opf.circuit.nodes, opf.voltages
    moves = own.limited.copy()
    for source in (s for s in opf.circuit.net.sources if s.adjustable):
        moves &= nodes.bus_name != source.bus  # those are the range of its set-point
    sides = {
        "min": np.maximum(own.low - widening * moves, own.low / 2),
        "max": own.high + widening * moves,
    }
    for limit in (each for each in kept if each.limit == "voltage_pu" and each.where.isdigit()):
        sides[limit.side][(nodes.bus_name == limit.name) & (nodes.number == int(limit.where))] = (
            limit.bound
        )
    voltages = replace(own, low=sides["min"], high=sides["max"])
    terms = tuple(t.widened(widening) if isinstance(t, Law) else t for t in opf.terms)
    for law in (term for term in terms if isinstance(term, Law)):
        opf = opf.within(law.ranges(opf.ports))
    return replace(opf, voltages=voltages, terms=terms, easing=partial(_eased, kept, None))


def _eased(kept: Collection[Limit], soft: Limit | None, family: Limits) -> Iterator[Limits]:
    """Yield the family with only the limits that are kept. If one is `soft`, the rest are hard."""
    if family.kind in (*KINDS, "dc_line_kw"):
        yield replace(family, is_hard=soft is not None)
        return
    is_voltage, none = family.kind == "voltage_pu", np.full(len(family.low), np.inf)
    base = (family.low, family.high) if is_voltage else (-none, _far(family))
    yield _with(family, base, [each for each in kept if each != soft], is_hard=soft is not None)
    if soft and soft.limit == family.kind:
        yield _with(family, (-none, _far(family)), [soft], is_hard=False)


def _far(family: Limits) -> Array:
    """Return upper limits that cannot bind. Those that are written as discs must stay finite."""
    far = {"power_kva": family.high + 100 * family.size, "unbalance_percent": 99.0}
    return np.broadcast_to(far.get(family.kind, np.inf), family.high.shape)


def _with(family: Limits, base: tuple[Array, Array], kept: list[Limit], is_hard: bool) -> Limits:
    sides = {"min": base[0].copy(), "max": base[1].copy()}
    for limit in (each for each in kept if each.limit == family.kind):
        sides[limit.side][(family.name == limit.name) & (family.where == limit.where)] = limit.bound
    return replace(family, low=sides["min"], high=sides["max"], is_hard=is_hard)
