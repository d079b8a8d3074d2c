"""The sentences that say what a search found, and why a gap is still open."""

import math

import pandas as pd

from opfrelax._limit_words import describe_limits
from opfrelax._words import closeness, figure
from opfrelax.powerflow.exact import step_notes
from opfrelax.result import Status
from opfrelax.search.bound import AT_THESE_TAPS
from opfrelax.search.state import Search
from opfrelax.tools.prices import unique_flow

_NAMED = 3
_SAME_STATE = 1e-6  # of the objective: what two solutions at one resting state may differ by


def message(search: Search, limits: pd.DataFrame) -> str:
    steps = [] if search.best else step_notes(search.problem.opf.ports)
    return " ".join([_outcome(search, limits), *steps])


def _outcome(search: Search, limits: pd.DataFrame) -> str:
    status, opf = search.status, search.problem.opf
    if status == "infeasible":
        problem = "OPF-m" if opf.modified else "the OPF"
        return f"No set-points can meet the limits of {problem}. {_why_infeasible(search, limits)}"
    sentences = _verdict(search, limits)
    sentences += _about_controls(search)
    if AT_THESE_TAPS in search.bound.assumptions:
        sentences.append("Any bound holds at these taps only. Other taps may do better.")
    if opf.modified and status != "failed":
        sentences.append("The bound is on OPF-m, not on the OPF, which may do better.")
    if search.solution is not None and status != "failed":
        sentences += [*_about_relaxation(search, status), *_whose_bound(search)]
    is_closed = status == "optimal" or _has_met_a_resting_state(search)
    return " ".join(sentences + _about_tools(search) * (not is_closed))


def _has_met_a_resting_state(search: Search) -> bool:
    if math.isinf(search.best_at_rest):
        return False
    gap = search.problem.gap_of(search.best_at_rest, search.bound.value)
    return gap is not None and gap <= search.tolerance and not search.bound.is_partial


def _about_controls(search: Search) -> list[str]:
    """Say how much of the gap is due to a resting state that the controls do not reach."""
    best, value = search.best, search.best_at_rest
    if search.problem.opf.at_rest is None or search.status == "optimal":
        return []
    hunting = [f"At some set-points {h}." for h in [getattr(search.operation, "hunting", "")] if h]
    if not math.isfinite(value):
        return hunting
    if best is None:
        return [
            "The controls could rest within the limits, but do not reach that state from where "
            "they are found.",
            *hunting,
        ]
    part, is_met = search.problem.gap_of(best.value, value) or 0, _has_met_a_resting_state(search)
    if part < _SAME_STATE and not is_met:
        return []
    lead = f"Of that gap, {figure(100 * part, 3)} points are the deadbands': the"
    return [
        f"{'The' if search.gap is None else lead} controls could also rest at an objective of "
        f"{figure(value, 8)}, but do not reach that from where they are found."
        + " The bound has met that state."
        * is_met
    ]


def _verdict(search: Search, limits: pd.DataFrame) -> list[str]:
    bound, choices = search.bound, search.problem.choices
    at_best = [f"At best, {describe_limits(limits)}."] if len(limits) and not search.best else []
    if search.status == "failed":
        ended = [_solver_ending(search.solution.status)] if search.solution else []
        nothing = "No feasible point, bound or proof of infeasibility was found."
        advice = "Try method auto, another solver, a longer time limit, or wider limits."
        return [*ended, nothing, *at_best, advice]
    if search.status == "bound_only":
        return ["There is a bound, but no set-points were found that meet every limit.", *at_best]
    if search.gap is None and choices.switches:
        return [
            "A power flow confirms the set-points. The switches are the best that branch exchange "
            "found; no bound covers the other configurations, which may do better."
        ]
    if search.gap is None:
        return ["A power flow confirms the set-points, but no bound is known."]
    sentences = ["A power flow confirms the set-points."]
    sentences.append(closeness(search.gap, search.status == "optimal", "They are"))
    if bound.tool == unique_flow.name and not (search.gap or bound.assumptions or choices):
        sentences.append("There is nothing to set, and no other power flow within the limits.")
    return sentences


def _whose_bound(search: Search) -> list[str]:
    """Say so where a relaxation was solved, and another tool has proved more."""
    own, bound = search.relaxation_bound, search.bound
    if own is None or not search.best or not math.isfinite(bound.value):
        return []
    gap = search.gap_to(own.value)
    if gap is not None and gap - (search.gap or 0) <= search.tolerance:
        return []
    alone = "none" if gap is None else f"a gap of {figure(100 * gap, 3)}%"
    alone = f"{own.value:.3g}" if gap and gap > 1 else alone  # as where the objective is zero
    cuts = " with more cuts" * bound.tool.endswith(own.method)
    return [f"The bound is from {bound.tool}{cuts}; {own.method} alone gives {alone}."]


def _about_tools(search: Search) -> list[str]:
    ran = [name for name, obstacle in search.tools_run.items() if obstacle is None]
    sentences = [f"Tools that ran: {'; '.join(ran)}."] * bool(ran)
    sentences += [f"Not run: {name}, as {why}." for name, why in search.tools_run.items() if why]
    if search.clock.elapsed >= search.clock.budget:
        sentences.append(f"The budget of {search.clock.budget:g} s ended the search.")
    return sentences


def _solver_ending(status: str) -> str:
    if status == "MaxTime":
        return "The conic solver ran out of time."
    return f"The conic solver stopped with the status {status!r}."


def _why_infeasible(search: Search, limits: pd.DataFrame) -> str:
    choices = search.problem.choices
    if len(limits):
        found = search.incumbent.closest is not None
        lead = "With the smallest violation found," if found else "These limits conflict:"
        return f"{lead} {describe_limits(limits)}."
    if choices.switches:
        return "No radial configuration does."
    if choices.taps:
        return "No choice of the taps and steps does."
    if choices:
        return "No choice of steps for the switched devices does."
    if search.problem.opf.terms:
        return "The added constraints conflict with the network."
    return "The network cannot carry the load at any voltage within them."


def _about_relaxation(search: Search, status: Status) -> list[str]:
    solution, circuit = search.solution, search.problem.opf.circuit
    assert solution is not None
    stalled = [_solver_ending(solution.status)] * (status != "optimal")
    if solution.x is None or solution.status.lower() not in ("solved", "almostsolved"):
        return stalled
    if solution.exact:
        return []
    if worst := solution.inexact_elements()[:_NAMED]:
        names = ", ".join(repr(circuit.elements[k].name) for k in worst)
        return [
            f"The relaxation is inexact, with a rank ratio of {figure(solution.rank_ratio, 2)}. "
            f"It is worst on {names}."
        ]
    if status == "optimal":
        return []
    if not search.problem.radial:
        why = ": each line is exact, but angles do not add up around loops"
    elif search.problem.opf.ports.laws.varies.any() or solution.load_rank_ratio is not None:
        why = ": its lines are exact, but its loads do not follow their laws"
    else:
        why = " on a branch with next to no resistance"
    return [f"The relaxation is inexact{why}."]
