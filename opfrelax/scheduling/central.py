"""The problem (2.5), batteries included, as one CVXPY program: the cross-check on Algorithm 1."""

import warnings
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array, select
from opfrelax.errors import ConvergenceError
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.projection import cheapest, project
from opfrelax.scheduling.valley import lower_bound

_ROUNDING = 64 * np.finfo(float).eps
_LIMIT_TOL = 1e-6  # of the mean load
_SERVED = 1e-7  # of a request: a smaller shortfall is the solver's tolerance


class Central:
    """Minimises the mean square of the total load, or with a `price` the mean of price × load.

    The total load stays under `limit`, which is infinite in a slot without one. Each variable and
    row is over its own size, so that the solver sees the same program in any units.
    """

    def __init__(
        self,
        base: Array,
        fleet: Fleet,
        storage: Storage,
        price: Array | None,
        limit: Array | float = np.inf,
    ) -> None:
        self.base, self.fleet, self.storage, self.price = base, fleet, storage, price
        self.low, self.room, self.need = fleet.freedom(range(len(base)))
        slot, load = np.nonzero(self.room)  # a variable only where a load has room
        self.share, self.total = cp.Variable(len(slot)), cp.Variable(len(base))  # of the room
        self.size = abs(base).mean() + self.need.sum() / len(base) + storage.kw.sum() or 1.0
        drawn, self.constraints = base + self.low.sum(axis=1), []
        self.served, self.energy = cp.Constant(self.need), []
        if len(slot):
            x = cp.multiply(self.room[slot, load], self.share)
            drawn = drawn + select(slot, len(base)).T @ x
            self.served = select(load, len(fleet)).T @ x
            self.energy.append(self._beyond_need() == 0)
            self.constraints += [self.share >= 0, self.share <= 1]
        if len(storage):
            self.power = self._write_batteries()
            drawn = drawn + cp.sum(self.power, axis=1)
        self.constraints.append(drawn / self.size == self.total)
        self.unit = self.size * (self.size if price is None else abs(price).max() or 1.0)
        self.iterations = 0
        self.limit = np.broadcast_to(limit, len(base))
        self.limited = np.flatnonzero(np.isfinite(self.limit))
        self.excess = self.total[self.limited] - self.limit[self.limited] / self.size
        self.within = [self.excess <= 0] if len(self.limited) else []

    def _beyond_need(self) -> Any:
        most = self.room.max(axis=0)
        return (self.served - self.need) / np.where(most > 0, most, self.size)

    def _write_batteries(self) -> Any:
        s, shape = self.storage, self.storage.floor.shape
        self.charge, self.discharge = (cp.Variable(shape, nonneg=True) for _ in range(2))
        reach = np.minimum(s.kw, s.capacity / s.gain)
        self.battery_kw = size = np.broadcast_to(np.where(reach > 0, reach, self.size), shape)
        kw, initial, capacity = s.kw / size, s.initial / size, s.capacity / size
        gain, drain = (np.broadcast_to(v, shape) for v in (s.gain, s.drain))
        change = cp.multiply(gain, self.charge) - cp.multiply(drain, self.discharge)
        stored = initial + cp.cumsum(change, axis=0)
        self.full, self.empty = stored <= capacity, stored >= s.floor / size
        self.constraints += [self.charge + self.discharge <= kw, self.full, self.empty]
        return cp.multiply(size, self.charge - self.discharge)

    def value(self, rates: Array, power: Array) -> float:
        total = self.base + rates.sum(axis=1) + power.sum(axis=1)
        return float(np.mean(total * (total if self.price is None else self.price)))

    def solve(self, gap: float) -> tuple[Array, Array, float]:
        """Rates and battery powers that are exactly feasible, and a bound on any such."""
        rates, power, wanted = self._run(self.problem(), gap)
        bound = self._bound(rates)
        if self.storage.wastes(power, wanted):  # so hold each battery to one direction in each slot
            charging = 1.0 * (wanted > 0)
            one_way = cp.multiply(1 - charging, self.charge) + cp.multiply(charging, self.discharge)
            plans = [(rates, power)]
            with suppress(ConvergenceError):  # the limit may rule those directions out
                plans.append(self._run(self.problem(one_way == 0), gap)[:2])
            rates, power = min(
                plans, key=lambda plan: (self.breaks(*plan).any(), self.value(*plan))
            )
        return rates, power, bound

    def breaks(self, rates: Array, power: Array) -> Array:
        """The slots in which the total load is over its limit."""
        total = self.base + rates.sum(axis=1) + power.sum(axis=1)
        over: Array = total - self.limit > _LIMIT_TOL * self.size
        return over

    def least_excess(self, gap: float) -> tuple[Array, Array, bool]:
        """The plan that passes the limit by least in all, and whether every plan is proved to."""
        over = cp.Variable(len(self.limited), nonneg=True)
        within = self.excess <= over
        problem = cp.Problem(cp.Minimize(cp.sum(over)), [*self.constraints, *self.energy, within])
        rates, power, _ = self._run(problem, gap)
        limit_price = self._limit_prices(within, 1.0)
        terms = [
            *self._least_cost(limit_price, self.size),
            -limit_price[self.limited] * self.limit[self.limited],
        ]
        return rates, power, _rounded_down(terms) > 0

    def most_served(self, worth: Array, gap: float) -> tuple[Array, Array]:
        """The plan that passes the limit by least, and then serves most by each load's `worth`.

        No worth is over 1. So a kW over the limit costs more than it could serve, even if it went
        through a battery.
        """
        over = cp.Variable(len(self.limited), nonneg=True)
        dear = 2 * (self.storage.drain / self.storage.gain).max(initial=1)
        objective = cp.Minimize(dear * cp.sum(over) - worth @ self.served / self.size)
        rows = [*self.constraints, self._beyond_need() <= 0, self.excess <= over]
        return self._run(cp.Problem(objective, rows), gap, short=True)[:2]

    def problem(self, *extra: Any) -> Any:
        """Its objective is a sum over the slots, in `unit`s."""
        if self.price is None:
            objective = cp.sum_squares(self.total)
        else:
            objective = self.price * self.size / self.unit @ self.total
        return cp.Problem(
            cp.Minimize(objective), [*self.constraints, *self.energy, *self.within, *extra]
        )

    def _run(self, problem: Any, gap: float, short: bool = False) -> tuple[Array, Array, Array]:
        """With `short`, a load may get less than it needs."""
        self.total.value = None
        with warnings.catch_warnings(), suppress(cp.error.SolverError):
            warnings.simplefilter("ignore")  # "may be inaccurate": the gap says how much
            problem.solve(solver="CLARABEL", tol_gap_abs=gap, tol_gap_rel=gap)
        if self.total.value is None:
            raise ConvergenceError(
                f"Clarabel ended the central program as {problem.status or 'failed'}"
            )
        self.iterations += problem.solver_stats.num_iters
        x = np.zeros(self.room.shape)
        x[self.room > 0] = self.share.value * self.room[self.room > 0] if self.room.any() else 0
        wanted = self.power.value if len(self.storage) else self.storage.floor
        served = x.clip(0, self.room).sum(axis=0)
        need = np.where(short & (served < self.need * (1 - _SERVED)), served, self.need)
        return self.low + project(x, self.room, need)[0], self.storage.followed(wanted), wanted

    def _bound(self, rates: Array) -> float:
        """By weak duality, so it holds however inexact the solver's multipliers are."""
        if self.price is None and not len(self.storage) and not self.within:
            return lower_bound(self.base, self.fleet, self.base + rates.sum(axis=1))
        price = 2 * self.size * self.total.value if self.price is None else self.price
        limit_price = (
            self._limit_prices(self.within[0], self.unit / self.size) if self.within else 0 * price
        )
        terms = [
            *self._least_cost(price + limit_price, self.unit),
            -limit_price[self.limited] * self.limit[self.limited],
            -(price**2) / 4 * (self.price is None),
        ]
        bound = _rounded_down(terms) / len(price)
        return max(bound, 0.0) if self.price is None else bound

    def _limit_prices(self, within: Any, unit: float) -> Array:
        """The limit's multiplier in each slot."""
        limit_price = np.zeros(len(self.base))
        limit_price[self.limited] = unit * np.maximum(within.dual_value, 0)
        return limit_price

    def _least_cost(self, price: Array, unit: float) -> list[Array]:
        """Terms whose sum no plan's price × load is below. `unit` is the last objective's."""
        load = self.base + (self.low + cheapest(price, self.room, self.need)).sum(axis=1)
        terms = [price * load]
        if len(s := self.storage):
            full, empty = (
                unit / self.battery_kw * np.maximum(c.dual_value, 0)
                for c in (self.full, self.empty)
            )
            worth = np.cumsum((full - empty)[::-1], axis=0)[::-1]
            best = np.minimum(price[:, None] + s.gain * worth, -price[:, None] - s.drain * worth)
            terms += [
                s.kw * np.minimum(best, 0),
                full * (s.initial - s.capacity),
                empty * (s.floor - s.initial),
            ]
        return terms


def _rounded_down(terms: list[Array]) -> float:
    return float(sum(term.sum() - _ROUNDING * abs(term).sum() for term in terms))
