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


class Central:
    """Minimises the mean square of the total load, or with a `price` the mean of price × load."""

    def __init__(self, base: Array, fleet: Fleet, storage: Storage, price: Array | None) -> None:
        self.base, self.fleet, self.storage, self.price = base, fleet, storage, price
        self.low, self.room, self.need = fleet.freedom(range(len(base)))
        slot, load = np.nonzero(self.room)  # a variable only where a load has room
        self.x, self.total = cp.Variable(len(slot)), cp.Variable(len(base))
        self.size = abs(base).mean() + self.need.sum() / len(base) + storage.kw.sum() or 1.0
        drawn, self.constraints = base + self.low.sum(axis=1), []
        if len(slot):
            drawn = drawn + select(slot, len(base)).T @ self.x
            energy = select(load, len(fleet)).T @ self.x == self.need
            self.constraints += [self.x >= 0, self.x <= self.room[slot, load], energy]
        if len(storage):
            drawn = drawn + cp.sum(self._write_batteries(), axis=1)
        self.constraints.append(drawn / self.size == self.total)
        self.unit = self.size * (self.size if price is None else abs(price).max() or 1.0)
        self.iterations = 0

    def _write_batteries(self) -> Any:
        s, shape = self.storage, self.storage.floor.shape
        self.charge, self.discharge = (cp.Variable(shape, nonneg=True) for _ in range(2))
        kw, gain, drain, initial, capacity = (
            np.broadcast_to(v, shape) for v in (s.kw, s.gain, s.drain, s.initial, s.capacity)
        )
        change = cp.multiply(gain, self.charge) - cp.multiply(drain, self.discharge)
        stored = initial + cp.cumsum(change, axis=0)
        self.full, self.empty = stored <= capacity, stored >= s.floor
        self.constraints += [self.charge + self.discharge <= kw, self.full, self.empty]
        return self.charge - self.discharge

    def value(self, rates: Array, power: Array) -> float:
        total = self.base + rates.sum(axis=1) + power.sum(axis=1)
        return float(np.mean(total * (total if self.price is None else self.price)))

    def solve(self, gap: float) -> tuple[Array, Array, float]:
        """Rates and battery powers that are exactly feasible, and a bound on any such."""
        rates, power, wanted = self._run([], gap)
        bound = self._bound(rates)
        if self.storage.wastes(power, wanted):  # so hold each battery to one direction in each slot
            charging = 1.0 * (wanted > 0)
            one_way = cp.multiply(1 - charging, self.charge) + cp.multiply(charging, self.discharge)
            again = self._run([one_way == 0], gap)[:2]
            rates, power = min((rates, power), again, key=lambda plan: self.value(*plan))
        return rates, power, bound

    def problem(self, *extra: Any) -> Any:
        """Its objective is a sum over the slots, in `unit`s."""
        if self.price is None:
            objective = cp.sum_squares(self.total)
        else:
            objective = self.price * self.size / self.unit @ self.total
        return cp.Problem(cp.Minimize(objective), [*self.constraints, *extra])

    def _run(self, extra: list[Any], gap: float) -> tuple[Array, Array, Array]:
        problem = self.problem(*extra)
        with warnings.catch_warnings(), suppress(cp.error.SolverError):
            warnings.simplefilter("ignore")  # "may be inaccurate": the gap says how much
            problem.solve(solver="CLARABEL", tol_gap_abs=gap, tol_gap_rel=gap)
        if self.total.value is None:
            raise ConvergenceError(
                f"Clarabel ended the central program as {problem.status or 'failed'}"
            )
        self.iterations += problem.solver_stats.num_iters
        x = np.zeros(self.room.shape)
        x[self.room > 0] = self.x.value if self.room.any() else 0
        wanted = (self.charge - self.discharge).value if len(self.storage) else self.storage.floor
        return self.low + project(x, self.room, self.need)[0], self.storage.followed(wanted), wanted

    def _bound(self, rates: Array) -> float:
        """By weak duality, so it holds however inexact the solver's multipliers are."""
        if self.price is None and not len(self.storage):
            return lower_bound(self.base, self.fleet, self.base + rates.sum(axis=1))
        price = 2 * self.size * self.total.value if self.price is None else self.price
        load = self.base + (self.low + cheapest(price, self.room, self.need)).sum(axis=1)
        terms = [price * load, -(price**2) / 4 * (self.price is None)]
        if len(s := self.storage):
            full, empty = (self.unit * np.maximum(c.dual_value, 0) for c in (self.full, self.empty))
            worth = np.cumsum((full - empty)[::-1], axis=0)[::-1]
            best = np.minimum(price[:, None] + s.gain * worth, -price[:, None] - s.drain * worth)
            terms += [
                s.kw * np.minimum(best, 0),
                full * (s.initial - s.capacity),
                empty * (s.floor - s.initial),
            ]
        bound = sum(t.sum() - _ROUNDING * abs(t).sum() for t in terms) / len(price)
        return float(max(bound, 0.0) if self.price is None else bound)
