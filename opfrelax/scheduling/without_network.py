"""Schedules that know no network: Chapter 2, with batteries and prices added."""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.projection import cheapest
from opfrelax.scheduling.task import OPTIMAL, Outcome, Task
from opfrelax.scheduling.valley import TIGHT, fill_valley, relative_gap

_CENTRAL_GAP = 1e-11
_BATCH = 1_000_000  # entries


def solve_without_network(task: Task) -> Outcome:
    horizon, fleet = task.horizon, task.requests.fleet
    price = horizon.column("price") if task.objective == "cost" else None
    base = horizon.kw - horizon.target_kw if price is None else horizon.kw
    power = np.zeros(task.storage.floor.shape)
    if task.method == "central" or len(task.storage):
        from opfrelax.scheduling.central import Central  # CVXPY is slow to load

        central = Central(base, fleet, task.storage, price)
        # Clarabel's gap is on its own scaling, and the proof needs more digits than the value.
        rates, power, bound = central.solve(min(_CENTRAL_GAP, task.gap or 1))
        method, iterations, objective = "central", central.iterations, central.value(rates, power)
    elif price is None:
        filled = fill_valley(base, fleet, task.gap or TIGHT)
        method, iterations = "distributed", filled.iterations
        rates, objective, bound = filled.rates, filled.objective, filled.bound
    else:
        method, iterations, rates = "distributed", 1, cheapest_rates(price, fleet)
        objective = bound = float(
            np.mean(price * (base + rates.sum(axis=1)))
        )  # no load affects another

    moved = rates.sum(axis=1) + abs(power).sum(axis=1)
    if price is None:
        gap = relative_gap(objective, bound, moved)
    else:
        yardstick = max(abs(objective), 1e-4 * float(np.mean(abs(price) * moved)))
        gap = (objective - bound) / yardstick if yardstick else 0.0
        objective, bound = (v * len(base) * horizon.slots.hours for v in (objective, bound))
    optimal = gap <= (task.gap or OPTIMAL)
    message = (
        f"The schedule {'is optimal to' if optimal else 'may miss the optimum by'} {abs(gap):.1e}."
    )
    return Outcome(
        "optimal" if optimal else "feasible",
        method,
        iterations,
        rates,
        power,
        objective,
        bound,
        gap,
        message,
    )


def cheapest_rates(price: Array, fleet: Fleet) -> Array:
    rates = np.empty((len(price), len(fleet)), order="F")
    for batch in np.array_split(np.arange(len(fleet)), rates.size // _BATCH + 1):
        low, room, need = fleet[batch].freedom(range(len(price)))
        rates[:, batch] = low + cheapest(price, room, need)
    return rates
