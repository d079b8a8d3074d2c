"""Schedules that know no network: Chapter 2, with batteries, prices and a site limit added."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from opfrelax._words import closeness, counted, listed
from opfrelax.errors import InputError
from opfrelax.result import Status
from opfrelax.scheduling.followable import Follower, Found
from opfrelax.scheduling.optimum import Solver
from opfrelax.scheduling.patterns import keeps_least_rates
from opfrelax.scheduling.site import SitePlan, SiteProblem
from opfrelax.scheduling.steady import steadied
from opfrelax.scheduling.task import OPTIMAL, USE_PARTIAL, Outcome, Task

_BINDING = 1e-6  # of the largest load
_ROUGH, _MANY = 1e-8, 500  # a gap for many requests, where flattening breaks ties or is an aim
_BURSTS = (
    "No runs of whole slots were found within the site limit, so some chargers draw least_kw "
    "for only a part of a slot."
)


def solve_without_network(task: Task) -> Outcome:
    site = _problem(task)
    is_rough = task.objective == "cost" or task.requests.least_kw.any()
    gap = task.gap or (_ROUGH if is_rough and len(task.requests.ids) > _MANY else None)
    follower = Follower(Solver(task.method, gap), task.horizon.slots.length.total_seconds())
    found = follower.solve(site)
    if not (found.plan or found.blocked or found.no_runs_fit or site.instant):
        # `periods` turns rates under the least into bursts, which changes no slot's mean.
        found = replace(found, plan=follower.solver.optimum(site))
    if found.plan:
        return _outcome(task, replace(found.plan, bound=found.bound))
    if task.method == "distributed":
        raise InputError(
            "the distributed algorithm cannot take a max_kw that binds; use method auto"
        )
    if task.partial:
        from opfrelax.scheduling.site_limit import serve_most  # CVXPY is slow to load

        plan, most = serve_most(site, task.fairness, follower)
        outcome = _outcome(task, plan)
        return replace(outcome, notes=[*_partial_notes(task, plan, most), *outcome.notes])
    return _blocked(task, found.blocked) if found.blocked else _not_followable(task, found)


def _problem(task: Task) -> SiteProblem:
    horizon, price = task.horizon, None
    if task.objective == "cost":
        price = horizon.column("price") if "price" in horizon.table else 0 * horizon.kw
    target = horizon.target_kw if price is None else 0.0
    base, limit = horizon.kw - target, horizon.max_kw - target
    peak_price, instant = (
        task.peak_price / horizon.slots.hours,
        task.instant and np.isfinite(limit).any(),
    )
    return SiteProblem(task.charging, base, task.storage, price, limit, peak_price, bool(instant))


def _limits(task: Task, plan: SitePlan, least_excess: float) -> pd.DataFrame:
    """Each slot's worst check, if it is over the limit by `least_excess` of the largest load."""
    checks, horizon = plan.problem.checks, task.horizon
    total = plan.load + (horizon.kw - plan.problem.base)[checks.slot]
    limit, size = horizon.max_kw[checks.slot], abs(total).max()
    names = {"limit": "max_kw", "name": "site", "where": "", "side": "max"}
    times = horizon.slots.at(checks.edges[:-1])
    table = pd.DataFrame({"time": times, **names, "bound": limit, "value": total})
    table["violation"] = np.where(total - limit > _BINDING * size, total - limit, 0)
    worst: pd.DataFrame = table.loc[table["value"].groupby(checks.slot).idxmax()]
    is_listed = (worst["value"] - worst["bound"]).to_numpy() >= least_excess * size
    return worst.iloc[np.flatnonzero(is_listed)].reset_index(drop=True)


def _partial_notes(task: Task, plan: SitePlan, most: float) -> list[str]:
    hours, broken = task.horizon.slots.hours, _limits(task, plan, _BINDING)
    notes = [
        f"The site limit lets {plan.energy.sum() * hours:.7g} kWh through. "
        "The status and the bound are for the energy that each request gets here."
    ]
    rules = ["fairness"] * bool(task.fairness) + ["least_kw"] * bool(task.requests.least_kw.any())
    if rules and most > plan.energy.sum() * (1 + _BINDING):
        notes.append(f"Without {listed(rules)}, it would let {most * hours:.7g} kWh through.")
    if len(broken):
        notes.append(
            f"The load that cannot be moved is over the site limit in "
            f"{counted(len(broken), 'slot')}, from {broken['time'][0]}."
        )
    return notes


def _blocked(task: Task, relaxed: SiteProblem) -> Outcome:
    from opfrelax.scheduling.central import Central  # CVXPY is slow to load

    plan, proved = Central(relaxed).least_excess()
    as_asked = replace(plan, problem=replace(relaxed, instant=task.instant))
    if not (proved or as_asked.over.any() or task.requests.least_kw.any()):
        return _outcome(task, as_asked)
    excess = np.maximum(plan.excess, 0) @ relaxed.checks.length * task.horizon.slots.hours
    verdict = "No schedule keeps" if proved else "No schedule was found that keeps"
    message = (
        f"{verdict} within the site limit{' at every moment' * task.instant}: "
        f"at best, {excess:.6g} kWh is over it. {USE_PARTIAL}"
    )
    tables = {"limits": _limits(task, plan, _BINDING)}
    status: Status = "infeasible" if proved else "failed"
    return Outcome(status, "central", plan.iterations, message=message, tables=tables)


def _not_followable(task: Task, found: Found) -> Outcome:
    rules = ["instant"] * task.instant + ["least_kw"] * bool(task.requests.least_kw.any())
    if found.no_runs_fit:
        changes = "between slots" + " and when a vehicle comes or goes" * task.instant
        verdict = (
            f"No schedule whose rates change only {changes} keeps the site limit with least_kw."
        )
    else:
        verdict = f"No schedule was found within the limit and {listed(rules)}, but one may exist."
    status: Status = "infeasible" if found.no_runs_fit else "failed"
    return Outcome(status, "central", 0, message=f"{verdict} Shorter slots may help. {USE_PARTIAL}")


def _outcome(task: Task, plan: SitePlan) -> Outcome:
    if task.objective == "cost" or task.instant or task.requests.least_kw.any():
        plan = steadied(plan)  # otherwise the rates are Algorithm 1's own
    site, limits = plan.problem, _limits(task, plan, -_BINDING)
    unit = 1.0 if site.price is None else len(site.base) * task.horizon.slots.hours
    has_bursts = not keeps_least_rates(site.charging, plan.energy)
    found = Outcome(
        "feasible",
        plan.method,
        plan.iterations,
        site.charging,
        plan.energy,
        plan.power,
        plan.value * unit,
        notes=_on_method(task, plan) + [_BURSTS] * has_bursts,
        tables={"limits": limits} if len(limits) else {},
    )
    if not math.isfinite(plan.bound):
        return replace(found, message="The schedule keeps the limits, but no bound is known.")
    gap = plan.gap_to(plan.bound)
    optimal = gap <= (task.gap or OPTIMAL)
    message = closeness(gap, optimal, "The schedule is") + task.on_gap * (not optimal)
    status: Status = "optimal" if optimal else "feasible"
    return replace(found, status=status, bound=plan.bound * unit, gap=gap, message=message)


def _on_method(task: Task, plan: SitePlan) -> list[str]:
    if task.method != "auto" or plan.method != "central" or not (task.peak_price or task.instant):
        return []
    option = (
        "peak_price" if task.peak_price else "batteries" if task.batteries else "a limit that binds"
    )
    return [f"The distributed algorithm cannot take {option}, so the central program was used."]
