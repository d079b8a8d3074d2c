"""Turns what a search knows into a Result."""

import math
from typing import Any

import numpy as np
import pandas as pd

from opfrelax._limit_words import describe_limits
from opfrelax._words import closeness, counted, figure
from opfrelax.lifting.base import lossless
from opfrelax.powerflow import tables
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.exact import step_notes
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import ASSUMED_RATING, ASSUMED_VOLTAGE
from opfrelax.relaxations.rank import RANK_ONE
from opfrelax.result import Result, Status, empty_table
from opfrelax.solving.as_found import as_found_fields
from opfrelax.solving.limit_tables import COLUMNS, conflict_table, limit_table
from opfrelax.solving.search import FEASIBILITY_TOL, Search

_BINDING = 1e-5  # of a limit's size
_NAMED = 3


def report(search: Search, given: Search | None = None) -> Result:
    """`given` is the search on the user's own network, if `search` has other taps or switches."""
    with search.clock.stage("verify"):
        fields = _fields(search)
        fields |= as_found_fields(given or search, search.best_flow)
    seconds = {
        key: float(search.clock.seconds[key]) for key in ("read", "build", "solve", "verify")
    }
    return Result(**fields, seconds=seconds)


def _fields(search: Search) -> dict[str, Any]:
    opf, best, solution = search.opf, search.best, search.solution
    search.check_bound()
    notes = [*opf.circuit.net.notes, *search.all_notes, *tables.notes(opf.ports)]
    status = _status(search)
    fields: dict[str, Any] = dict(tables.tables(best.flow if best else None))
    fields["unserved_kw"] = opf.ports.unserved_kw
    limits = _limits(search, status)
    if best is not None:
        fields |= tables.totals(best.flow) | {"objective": best.value, "gap": search.gap}
        concerns, ranges = Concerns(opf.ports), opf.ports.ranges
        fields["curtailed_kw"] = float(concerns.curtailed_kw(best.flow, ranges).sum())
        notes += concerns.notes(best.flow, ranges)
    if status != "infeasible" and math.isfinite(search.bound):
        fields["lower_bound"] = search.bound
    if math.isfinite(search.bound) or status == "infeasible":
        notes += _bound_notes(search)
    ratios = None
    if solution is not None and solution.x is not None and status != "infeasible":
        ratios = solution.element_ratios[: opf.circuit.branch_count]
        fields |= {"rank_ratio": solution.rank_ratio, "load_rank_ratio": solution.load_rank_ratio}
        fields |= {"exact": solution.exact, "relaxed_objective": solution.value}
    fields["branches"]["rank_ratio"] = np.nan if ratios is None or best is None else ratios
    _add_limits(opf, fields["buses"])
    notes += _add_prices(search, fields["buses"])
    return fields | {
        "status": status,
        "method": (search.bound_method if best else None) or search.method,
        "minimised": opf.objective,
        "bounds": "OPF-m" if opf.modified else "OPF",
        "message": _message(search, status, limits),
        "limits": limits,
        "network": opf.circuit.net,
        "history": _history(search),
        "taps": empty_table(["transformer", "tap"]),
        "notes": tuple(notes),
    }


def _status(search: Search) -> Status:
    if search.best is not None:
        return (
            "optimal" if search.gap is not None and search.gap <= search.tolerance else "feasible"
        )
    if search.infeasible:
        return "infeasible"
    return "bound_only" if math.isfinite(search.bound) else "failed"


def _history(search: Search) -> pd.DataFrame:
    table = pd.DataFrame(search.history, columns=["seconds", "method", "objective", "lower_bound"])
    table.insert(0, "step", range(len(table)))
    return table


def _add_limits(opf: Opf, buses: pd.DataFrame) -> None:
    nodes, limits = opf.circuit.nodes, opf.voltages
    for column, values in (("vmin_pu", limits.low), ("vmax_pu", limits.high)):
        shown = np.where(limits.limited & ~nodes.floating, values, np.nan)
        buses[column] = shown[nodes.number > 0][: len(buses)]


def _add_prices(search: Search, buses: pd.DataFrame) -> list[str]:
    """Returns a note on the phases that have none."""
    price: Any = complex(np.nan, np.nan)
    ungrounded = 0
    if search.best is not None and (known := search.best.prices()) is not None:
        nodes = search.opf.circuit.nodes
        # Power drawn to ground has no price at a neutral, or where it has no way back.
        price = np.where(nodes.phase & ~nodes.floating, known.node / search.opf.circuit.kva, price)
        price, ungrounded = price[nodes.number > 0], int((nodes.phase & nodes.floating).sum())
    buses["price_kw"], buses["price_kvar"] = np.real(price), np.imag(price)
    return [
        f"Prices are NaN at {counted(ungrounded, 'node')} of an ungrounded system: a price is for "
        "load from a node to ground, and there its current has no way back."
    ] * bool(ungrounded)


def _limits(search: Search, status: Status) -> pd.DataFrame:
    if search.best is not None:
        return limit_table(search.best.opf, search.best.flow, search.best.multipliers, -_BINDING)
    if search.least_violating is not None:
        return limit_table(search.opf, search.least_violating, None, FEASIBILITY_TOL)
    if status == "infeasible" and search.farkas_multipliers is not None:
        return conflict_table(search.opf, search.farkas_multipliers)
    return empty_table(COLUMNS)


def _message(search: Search, status: Status, limits: pd.DataFrame) -> str:
    steps = step_notes(search.opf.ports) if search.best is None else []
    return " ".join([_verdict(search, status, limits), *steps])


def _verdict(search: Search, status: Status, limits: pd.DataFrame) -> str:
    problem = "OPF-m" if search.opf.modified else "the OPF"
    if status == "infeasible":
        return f"No set-points can meet the limits of {problem}. {_why_infeasible(search, limits)}"
    if status == "failed":
        ended = f"{_solver_ending(search.solution.status)} " if search.solution else ""
        advice = "Try method auto, another solver, a longer time limit, or wider limits."
        return f"{ended}No feasible point, bound or proof of infeasibility was found. {advice}"
    if status == "bound_only":
        sentences = ["There is a bound, but no set-points were found that meet every limit."]
        sentences += [f"At best, {describe_limits(limits)}."] * bool(len(limits))
    elif search.gap is None:
        sentences = ["A power flow confirms the set-points, but no bound is known."]
    else:
        sentences = ["A power flow confirms the set-points."]
        sentences.append(closeness(search.gap, status == "optimal", "They are"))
    if search.unique:
        sentences.append("There is nothing to set, and no other power flow within the limits.")
    if search.opf.modified:
        sentences.append("The bound is on OPF-m, not on the OPF, which may do better.")
    if search.solution is not None:
        sentences += _about_relaxation(search, status)
    return " ".join(sentences)


def _solver_ending(status: str) -> str:
    if status == "MaxTime":
        return "The conic solver ran out of time."
    return f"The conic solver stopped with the status {status!r}."


def _why_infeasible(search: Search, limits: pd.DataFrame) -> str:
    if len(limits):
        lead = (
            "These limits conflict:"
            if search.least_violating is None
            else "With the smallest violation found,"
        )
        return f"{lead} {describe_limits(limits)}."
    return search.why_infeasible


def _about_relaxation(search: Search, status: Status) -> list[str]:
    solution, circuit = search.solution, search.opf.circuit
    assert solution is not None
    stalled = [_solver_ending(solution.status)] * (status != "optimal")
    if solution.x is None or solution.status.lower() not in ("solved", "almostsolved"):
        return stalled
    if solution.exact:
        return []
    if solution.rank_ratio > RANK_ONE:
        ratios = np.where(lossless(search.opf.ports), 0, solution.element_ratios)
        worst = [k for k in np.argsort(-ratios)[:_NAMED] if ratios[k] > RANK_ONE]
        names = ", ".join(repr(circuit.elements[k].name) for k in worst)
        return [
            f"The relaxation is inexact, with a rank ratio of {figure(solution.rank_ratio, 2)}. "
            f"It is worst on {names}."
        ]
    if status == "optimal":
        return []
    if not search.radial:
        why = ": each line is exact, but angles do not add up around loops"
    elif search.opf.ports.laws.varies.any() or solution.load_rank_ratio is not None:
        why = ": its lines are exact, but its loads do not follow their laws"
    else:
        why = " on a branch with next to no resistance"
    return [f"The relaxation is inexact{why}."]


def _bound_notes(search: Search) -> list[str]:
    """What the bound covers, where loads are not all wye and of constant power."""
    enclosure, notes = search.ranges_so_far, []
    if search.opf.ports.laws.varies.any():
        limits = search.opf.voltages
        low = min(limits.low[limits.limited], default=1)
        high = max(limits.high[limits.limited], default=1)
        notes.append(
            "The bound covers the loads as given, changes of model included, "
            f"at every voltage within the limits ({low:g} to {high:g} pu)."
        )
    if enclosure.assumed.any():
        notes.append(
            "Where no limit bounds the voltage across a load or device, the bound takes it to be "
            f"within {ASSUMED_VOLTAGE[0]} to {ASSUMED_VOLTAGE[1]} times its no-load value."
        )
    if enclosure.assumes_ratings:
        notes.append(
            f"The bound takes each device without limits to stay within {ASSUMED_RATING:,.0f} pu."
        )
    return notes
