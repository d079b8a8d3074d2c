"""Turns what a search knows into a Result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfrelax._words import counted
from opfrelax.powerflow import tables
from opfrelax.powerflow.concerns import Concerns
from opfrelax.problem.limits import AngleLimits
from opfrelax.problem.opf import Opf
from opfrelax.problem.sharing import Sharing
from opfrelax.ranges.enclosure import ASSUMED_RATING, ASSUMED_VOLTAGE
from opfrelax.result import CHANGE_COLUMNS, Result, empty_table
from opfrelax.search.bound import Bound
from opfrelax.search.incumbent import FEASIBILITY_TOL, Point
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.as_found import as_found_fields, changes
from opfrelax.solving.choice_tables import switch_table, tap_table
from opfrelax.solving.evidence import of_prices
from opfrelax.solving.limit_tables import COLUMNS, conflict_table, limit_table
from opfrelax.solving.messages import message
from opfrelax.solving.shares import share_fields

_BINDING = 1e-5  # of a limit's size
_INOPERABLE = (
    "The limits can also be met at an objective of {:.8g}, but on a solution of the power flow "
    "that a simulator does not reach from those set-points. That point is not returned. The bound "
    "covers every solution, so the gap may be wide even where no operable point is better."
)


def report(search: Search) -> Result:
    with search.clock.stage("verify"):
        search.prefer_reached()
        search.conclude(search.best)
        fields, best = _fields(search), search.best
        fields |= share_fields((best or search.problem).opf, best.flow if best else None, fields)
        if best and (sharing := best.opf.term(Sharing)) and search.least_total is not None:
            total = replace(sharing, fairness=None).cost(best.flow)
            fields["fairness_cost"] = total - min(search.least_total, total)
    stages = "read", "build", "solve", "verify"
    return Result(**fields, seconds={key: float(search.clock.seconds[key]) for key in stages})


def _fields(search: Search) -> dict[str, Any]:
    best, nearest = search.best, search.best or search.incumbent.closest
    problem = nearest.problem.whole if nearest else search.problem  # with the choices made
    opf, limits = problem.opf, _limits(search)
    notes = [
        *opf.circuit.net.notes,
        *search.notes,
        *_on_inoperable(search),
        *tables.notes(opf.ports),
    ]
    fields: dict[str, Any] = dict(tables.tables(best.flow if best else None))
    if best is not None:
        fields |= tables.totals(best.flow) | {"objective": best.value, "gap": search.gap}
        concerns, ranges = Concerns(opf.ports), opf.ports.ranges
        fields["curtailed_kw"] = float(concerns.curtailed_kw(best.flow, ranges).sum())
        notes += concerns.notes(best.flow, ranges)
        notes += search.operation.notes(best) if search.operation else []
    if math.isfinite(search.bound.value):
        fields["lower_bound"] = search.bound.value
    if search.bound.value > -math.inf:
        fields["assumptions"] = assumptions(search.bound, problem)
        notes += [*_on_load_models(opf), *fields["assumptions"]]
    fields |= _of_relaxation(search, fields["branches"]) | _of_changes(search, nearest)
    _add_limits(opf, fields["buses"])
    notes += _add_prices(best, fields["buses"])
    fields |= of_prices(search, fields["buses"])
    return fields | {
        "status": search.status,
        "method": (best and search.bound.method) or search.method,
        "minimised": opf.objective,
        "controls": "local" if opf.at_rest else "held" if opf.circuit.net.controls else None,
        "bounds": "OPF-m" if opf.modified else "OPF",
        "message": message(search, limits),
        "limits": limits,
        "network": opf.at_rest.acting_in(opf.ports) if opf.at_rest else opf.circuit.net,
        "unserved_kw": opf.ports.unserved_kw,
        "history": _history(search),
        "notes": tuple(dict.fromkeys(notes)),
    }


def _of_relaxation(search: Search, branches: pd.DataFrame) -> dict[str, Any]:
    solution, own = search.solution, search.relaxation_bound
    branches["rank_ratio"] = np.nan
    if solution is None or solution.x is None or search.status == "infeasible":
        return {}
    if search.best is not None:
        branches["rank_ratio"] = solution.element_ratios[: search.problem.opf.circuit.branch_count]
    return {
        "rank_ratio": solution.rank_ratio,
        "load_rank_ratio": solution.load_rank_ratio,
        "exact": solution.exact,
        "relaxed_objective": solution.value,
        "relaxation_bound": own.value if own and math.isfinite(own.value) else None,
    }


def _of_changes(search: Search, nearest: Point | None) -> dict[str, Any]:
    choices, net = search.problem.choices, nearest.flow.circuit.net if nearest else None
    (taps, tapped), (switches, thrown) = tap_table(choices, net), switch_table(choices, net)
    fields, before = as_found_fields(search.problem.opf)
    moved = [*thrown, *tapped, *(changes(before, nearest.flow) if nearest else ())]
    fields |= {"taps": taps, "switches": switches}
    if choices.taps:
        fields["bound_covers_taps"] = search.bound.value > -math.inf and not search.bound.is_partial
    return fields | {"changes": pd.DataFrame(moved, columns=CHANGE_COLUMNS)}


def _on_inoperable(search: Search) -> list[str]:
    far = search.incumbent.inoperable
    is_better = far and search.incumbent.inoperable_is_better(search.tolerance)
    return [_INOPERABLE.format(far.value)] if far and is_better else []


def _history(search: Search) -> pd.DataFrame:
    table = pd.DataFrame(search.history, columns=["seconds", "method", "objective", "lower_bound"])
    table.insert(0, "step", range(len(table)))
    return table


def _add_limits(opf: Opf, buses: pd.DataFrame) -> None:
    nodes, limits = opf.circuit.nodes, opf.voltages
    for column, values in (("vmin_pu", limits.low), ("vmax_pu", limits.high)):
        shown = np.where(limits.limited & ~nodes.floating, values, np.nan)
        buses[column] = shown[nodes.number > 0][: len(buses)]


def _add_prices(best: Point | None, buses: pd.DataFrame) -> list[str]:
    """Returns a note on the phases that have none."""
    price: Any = complex(np.nan, np.nan)
    ungrounded = 0
    if best is not None and (known := best.prices()) is not None:
        nodes = best.opf.circuit.nodes
        # Power drawn to ground has no price at a neutral, or where it has no way back.
        price = np.where(nodes.phase & ~nodes.floating, known.node / best.opf.circuit.kva, price)
        price, ungrounded = price[nodes.number > 0], int((nodes.phase & nodes.floating).sum())
    buses["price_kw"], buses["price_kvar"] = np.real(price), np.imag(price)
    return [
        f"Prices are NaN at {counted(ungrounded, 'node')} of an ungrounded system: a price is for "
        "load from a node to ground, and there its current has no way back."
    ] * bool(ungrounded)


def _limits(search: Search) -> pd.DataFrame:
    if best := search.best:
        return limit_table(best.opf, best.flow, best.multipliers, -_BINDING)
    if closest := search.incumbent.closest:
        return limit_table(closest.opf, closest.flow, None, FEASIBILITY_TOL)
    if search.status == "infeasible" and search.certificate is not None:
        return conflict_table(search.problem.opf, search.certificate)
    return empty_table(COLUMNS)


def _on_load_models(opf: Opf) -> list[str]:
    limits = opf.voltages
    low = min(limits.low[limits.limited], default=1)
    high = max(limits.high[limits.limited], default=1)
    return [
        "The bound covers the loads as given, changes of model included, "
        f"at every voltage within the limits ({low:g} to {high:g} pu)."
    ] * bool(opf.ports.laws.varies.any())


def assumptions(bound: Bound, problem: Problem) -> tuple[str, ...]:
    """Say what the bound takes for granted: its tools' assumptions, and then the problem's."""
    enclosure = problem.ranges_so_far
    texts = sorted(each.text for each in bound.assumptions)
    angles = (family for family in problem.opf.limits if isinstance(family, AngleLimits))
    texts += [text for family in angles for text in family.notes()]
    if enclosure.assumed.any():
        texts.append(
            "Where no limit bounds the voltage across a load or device, the bound takes it to be "
            f"within {ASSUMED_VOLTAGE[0]} to {ASSUMED_VOLTAGE[1]} times its no-load value."
        )
    if enclosure.assumes_ratings:
        texts.append(
            f"The bound takes each device without limits to stay within {ASSUMED_RATING:,.0f} pu."
        )
    return tuple(texts)
