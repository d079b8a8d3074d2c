"""The problem at one site, with no network: (2.5) with batteries, prices and a limit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.charging import Charging, TimeGrid
from opfrelax.scheduling.valley import relative_gap

_LIMIT_TOL = 1e-6  # of the mean load


@dataclass(frozen=True)
class SiteProblem:
    """Minimise the mean square of the slots' total load, or with a `price` its mean cost.

    The total stays under `limit`, which is infinite in a slot without one: at every moment if
    `instant`, and otherwise as a mean over each interval.
    """

    charging: Charging
    base: Array
    storage: Storage
    price: Array | None
    limit: Array
    peak_price: float = 0.0  # of a kW of the greatest total, as `price` is of a kW for one slot
    instant: bool = False

    @cached_property
    def size(self) -> float:
        """Of the mean load."""
        moved = self.charging.fleet.energy.sum() / len(self.base) + self.storage.kw.sum()
        return float(abs(self.base).mean() + moved) or 1.0

    @property
    def checks(self) -> TimeGrid:
        """The intervals in which the limit is kept."""
        return self.charging.moments if self.instant else self.charging.grid

    def with_charging(self, charging: Charging, **changes: Any) -> Self:
        return replace(self, charging=charging, **changes)


@dataclass(frozen=True)
class SitePlan:
    """`energy` is intervals × requests, and `power` slots × batteries."""

    problem: SiteProblem
    energy: Array
    power: Array
    bound: float = -np.inf
    method: str = "central"
    iterations: int = 0

    @cached_property
    def charging_kw(self) -> Array:
        return self.problem.charging.grid.by_slot(self.energy.sum(axis=1))

    @cached_property
    def total(self) -> Array:
        total: Array = self.problem.base + self.charging_kw + self.power.sum(axis=1)
        return total

    @cached_property
    def value(self) -> float:
        problem, total = self.problem, self.total
        if problem.price is None:
            return float(np.mean(total**2))
        return float(problem.price @ total + problem.peak_price * total.max(initial=0)) / len(total)

    def gap_to(self, bound: float) -> float:
        """Where the objective is next to zero, it is relative to the load that is moved."""
        moved, price = self.charging_kw + abs(self.power).sum(axis=1), self.problem.price
        if price is None:
            return relative_gap(self.value, bound, moved)
        dearness = abs(price) + self.problem.peak_price / len(price)
        yardstick = max(abs(self.value), 1e-4 * float(np.mean(dearness * moved)))
        return (self.value - bound) / yardstick if yardstick else 0.0

    @cached_property
    def load(self) -> Array:
        """The total in each of the problem's `checks`."""
        problem, charging = self.problem, self.problem.charging
        fixed = (problem.base + self.power.sum(axis=1))[problem.checks.slot]
        if problem.instant:
            return np.asarray(fixed + charging.drawn(self.energy))
        return np.asarray(fixed + self.energy.sum(axis=1) / charging.grid.length)

    @property
    def excess(self) -> Array:
        excess: Array = self.load - self.problem.limit[self.problem.checks.slot]
        return excess

    @property
    def over(self) -> Array:
        """The checks at which the total is over its limit."""
        return self.excess > _LIMIT_TOL * self.problem.size
