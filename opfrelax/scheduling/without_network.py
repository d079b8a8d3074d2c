"""Schedules that know no network: Chapter 2, with batteries, prices and a site limit added."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import closeness, counted
from opfrelax.errors import ConvergenceError
from opfrelax.result import Status
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.projection import cheapest
from opfrelax.scheduling.task import OPTIMAL, Outcome, Task
from opfrelax.scheduling.valley import TIGHT, fill_valley, relative_gap

_BATCH = 1_000_000  # entries
_BINDING = 1e-6  # of the largest load


class _Plan(NamedTuple):
    """`objective` and `bound` are means over the slots."""

    method: str
    iterations: int
    rates: Array
    power: Array
    objective: float
    bound: float


def solve_without_network(task: Task) -> Outcome:
    horizon = task.horizon
    price = horizon.column("price") if task.objective == "cost" else None
    target = horizon.target_kw if price is None else 0.0
    base, limit = horizon.kw - target, horizon.max_kw - target
    if task.method != "central" and not len(task.storage):
        plan = _distributed(task, base, price)
        if (base + plan.rates.sum(axis=1) <= limit).all():
            return _outcome(task, plan, price)
    return _central(task, base, price, limit)


def _distributed(task: Task, base: Array, price: Array | None) -> _Plan:
    fleet, idle = task.requests.fleet, np.zeros(task.storage.floor.shape)
    if price is None:
        filled = fill_valley(base, fleet, task.gap or TIGHT)
        values = filled.objective, filled.bound
        return _Plan("distributed", filled.iterations, filled.rates, idle, *values)
    rates = cheapest_rates(price, fleet)
    cost = float(np.mean(price * (base + rates.sum(axis=1))))
    return _Plan("distributed", 1, rates, idle, cost, cost)  # no load affects another


def _central(task: Task, base: Array, price: Array | None, limit: Array) -> Outcome:
    from opfrelax.scheduling.central import Central  # CVXPY is slow to load
    from opfrelax.scheduling.site_limit import GAP, serve_most

    def outcome(solved: Central, rates: Array, power: Array, bound: float) -> Outcome:
        plan = _Plan("central", solved.iterations, rates, power, solved.value(rates, power), bound)
        return _outcome(task, plan, price)

    central = Central(base, task.requests.fleet, task.storage, price, limit)
    gap = min(GAP, task.gap or 1)
    try:
        rates, power, bound = central.solve(gap)
        if not central.breaks(rates, power).any():
            return outcome(central, rates, power, bound)
    except ConvergenceError:
        if not central.within:
            raise
    if task.partial:
        reduced, rates, power, bound = serve_most(central, np.ones(len(central.fleet)))
        notes = _partial_notes(task, rates, central.breaks(rates, power))
        return replace(outcome(reduced, rates, power, bound), notes=notes)
    rates, power, proved = central.least_excess(gap)
    if not proved and not central.breaks(rates, power).any():
        return outcome(central, rates, power, -math.inf)
    return _without_schedule(task, _total_kw(task, rates, power), proved, central.iterations)


def _total_kw(task: Task, rates: Array, power: Array) -> Array:
    total: Array = task.horizon.kw + rates.sum(axis=1) + power.sum(axis=1)
    return total


def _limits(task: Task, total: Array, least_excess: float) -> pd.DataFrame:
    """The slots whose load is over the limit by `least_excess` of the largest load, or more."""
    limit, size = task.horizon.max_kw, abs(total).max()
    names = {"limit": "max_kw", "name": "site", "where": "", "side": "max"}
    table = pd.DataFrame(
        {"time": task.horizon.slots.times, **names, "bound": limit, "value": total}
    )
    table["violation"] = np.where(total - limit > _BINDING * size, total - limit, 0)
    return table.iloc[np.flatnonzero(total - limit >= least_excess * size)].reset_index(drop=True)


def _partial_notes(task: Task, rates: Array, over: Array) -> list[str]:
    notes = [
        f"The site limit lets {rates.sum() * task.horizon.slots.hours:.7g} kWh through. "
        "The status and the bound are for the energy that each request gets here."
    ]
    if over.any():
        notes.append(
            f"The load that cannot be moved is over the site limit in "
            f"{counted(int(over.sum()), 'slot')}, from {task.horizon.slots.times[over][0]}."
        )
    return notes


def _without_schedule(task: Task, total: Array, proved: bool, iterations: int) -> Outcome:
    excess = np.maximum(total - task.horizon.max_kw, 0).sum() * task.horizon.slots.hours
    verdict = "No schedule keeps" if proved else "No schedule was found that keeps"
    message = (
        f"{verdict} within the site limit: at best, {excess:.6g} kWh is over it. "
        "To serve as much as possible, use partial=True or --partial."
    )
    tables = {"limits": _limits(task, total, _BINDING)}
    status: Status = "infeasible" if proved else "failed"
    return Outcome(status, "central", iterations, message=message, tables=tables)


def _outcome(task: Task, plan: _Plan, price: Array | None) -> Outcome:
    method, iterations, rates, power, objective, bound = plan
    moved = rates.sum(axis=1) + abs(power).sum(axis=1)
    if price is None:
        gap = relative_gap(objective, bound, moved)
    else:
        yardstick = max(abs(objective), 1e-4 * float(np.mean(abs(price) * moved)))
        gap = (objective - bound) / yardstick if yardstick else 0.0
        objective, bound = (v * len(price) * task.horizon.slots.hours for v in (objective, bound))
    limits = _limits(task, _total_kw(task, rates, power), -_BINDING)
    found = Outcome("feasible", method, iterations, rates, power, objective)
    found = replace(found, tables={"limits": limits} if len(limits) else {})
    if not math.isfinite(bound):
        return replace(found, message="The schedule keeps the limits, but no bound is known.")
    optimal = gap <= (task.gap or OPTIMAL)
    message = closeness(gap, optimal, "The schedule is")
    status: Status = "optimal" if optimal else "feasible"
    return replace(found, status=status, bound=bound, gap=gap, message=message)


def cheapest_rates(price: Array, fleet: Fleet) -> Array:
    rates = np.empty((len(price), len(fleet)), order="F")
    for batch in np.array_split(np.arange(len(fleet)), rates.size // _BATCH + 1):
        low, room, need = fleet[batch].freedom(range(len(price)))
        rates[:, batch] = low + cheapest(price, room, need)
    return rates
