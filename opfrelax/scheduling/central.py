"""A site's problem as one CVXPY program, which checks Algorithm 1 and does what that cannot."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array, select
from opfrelax.errors import ConvergenceError
from opfrelax.scheduling.projection import cheapest, project
from opfrelax.scheduling.site import SitePlan, SiteProblem
from opfrelax.scheduling.valley import lower_bound

GAP = 1e-11  # Clarabel's is on its own scaling, and the proof needs more digits than the value
_FACTORS = "qdldl"  # Clarabel's own choice is three times slower with a limit at every moment
_ROUNDING = 64 * np.finfo(float).eps
_SERVED = 1e-7  # of a request: a smaller shortfall is the solver's tolerance
_SAME_COST = 1e-8  # relative
_FLATNESS = (1e-2, 1e-4, 1e-6)  # its weights beside the cost, to try in turn


class Central:
    """Each variable and row is over its own size, so that the program is the same in any units."""

    def __init__(self, site: SiteProblem, gap: float = GAP) -> None:
        self.site, self.gap, self.iterations = site, gap, 0
        self.storage, self.size, self.grid = site.storage, site.size, site.charging.grid
        self.low, self.room, self.need = site.charging.freedom
        self.entries = interval, load = np.nonzero(self.room)  # a variable only where there is room
        self.share, self.total = cp.Variable(len(load)), cp.Variable(len(site.base))  # of the room
        self.constraints, self.energy = list[Any](), list[Any]()
        self.served, added = cp.Constant(0 * self.need), cp.Constant(np.zeros(len(self.grid)))
        if len(load):
            x = cp.multiply(self.room[self.entries], self.share)
            added = select(interval, len(self.grid)).T @ x
            self.served = select(load, len(self.need)).T @ x
            self.energy.append(self.beyond(self.need) == 0)
            self.constraints += [self.share >= 0, self.share <= 1]
        fixed, drawn = cp.Constant(site.base), added + self.low.sum(axis=1)
        if len(self.storage):
            self.power = self._write_batteries()
            fixed = fixed + cp.sum(self.power, axis=1)
        self.constraints.append((fixed + self.grid.by_slot(drawn)) / self.size == self.total)
        self._write_limit(fixed, drawn)
        self._write_objective()

    def beyond(self, wanted: Any) -> Any:
        """What each request is served beyond `wanted`, over its own size."""
        most = self.room.max(axis=0)
        return (self.served - wanted) / np.where(most > 0, most, self.size)

    def _write_limit(self, fixed: Any, drawn: Any) -> None:
        checks = self.site.checks
        self.limit = self.site.limit[checks.slot]
        self.limited = np.flatnonzero(np.isfinite(self.limit))
        if len(checks) > len(self.grid):
            load = fixed[checks.slot] / self.size + self._drawn_at_moments()
        elif self.grid.is_cut:
            load = (fixed[checks.slot] + drawn / self.grid.length) / self.size
        else:
            load = self.total
        self.excess = load[self.limited] - self.limit[self.limited] / self.size
        self.limit_prices = np.zeros(len(self.grid))  # on a kW, once it is solved
        self.within = [self.excess <= 0] if len(self.limited) else []

    def _drawn_at_moments(self) -> Any:
        """Each moment's kW is the last one's and a change, so a rate is in two rows at most."""
        charging, moments = self.site.charging, self.site.checks
        least = charging.drawn(self.low) / self.size
        if not self.share.size:
            return least
        begin, end = charging.span(*self.entries)
        kw = cp.multiply(self.room[self.entries] / (end - begin) / self.size, self.share)
        stops = np.where(end < self.grid.edges[self.entries[0] + 1], moments.holding(end), -1)
        change = select(moments.holding(begin), len(moments)) - select(stops, len(moments))
        is_first = np.isin(moments.edges[:-1], self.grid.edges)
        before = select(np.where(is_first, -1, np.arange(len(moments)) - 1), len(moments))
        drawn = cp.Variable(len(moments))
        self.constraints.append(drawn - before @ drawn == change.T @ kw)
        return drawn + least

    def _write_objective(self) -> None:
        """It is a sum over the slots, in `unit`s."""
        price, peak_price = self.site.price, self.site.peak_price
        if price is None:
            self.unit, self.objective = self.size**2, cp.sum_squares(self.total)
            return
        dearest = max(abs(price).max(), peak_price / len(price)) or 1.0
        self.unit, self.objective = self.size * dearest, price / dearest @ self.total
        if peak_price:
            peak = cp.Variable(nonneg=True)
            self.under_peak = self.total <= peak
            self.constraints.append(self.under_peak)
            self.objective += peak_price / dearest * peak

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

    def problem(self, *extra: Any, objective: Any = None) -> Any:
        rows = [*self.constraints, *self.energy, *self.within, *extra]
        return cp.Problem(cp.Minimize(self.objective if objective is None else objective), rows)

    def solve(self) -> SitePlan:
        """A plan that delivers the energy exactly, and a bound on any such."""
        plan, held = self.run(self.problem()), []
        bound, wanted = self._bound(plan), self._wanted()
        if self.storage.wastes(plan.power, wanted):  # so hold each to one direction in each slot
            charging = 1.0 * (wanted > 0)
            one_way = cp.multiply(1 - charging, self.charge) + cp.multiply(charging, self.discharge)
            plans, held = [plan], [one_way == 0]
            with suppress(ConvergenceError):  # the limit may rule those directions out
                plans.append(self.run(self.problem(*held)))
            plan = min(plans, key=lambda plan: (plan.over.any(), plan.value))
        return replace(self._flattest(plan, held), bound=bound, iterations=self.iterations)

    def _flattest(self, cheapest: SitePlan, held: list[Any]) -> SitePlan:
        """Beside a linear cost, a square of small enough weight only chooses among the cheapest."""
        price = self.site.price
        if price is None or cheapest.over.any():
            return cheapest
        is_plain = not (len(self.storage) or self.site.peak_price or self.site.instant)
        if is_plain and len(np.unique(price)) == len(price):  # only one total is the cheapest
            return cheapest
        for weight in _FLATNESS:
            objective = self.objective / weight + cp.sum_squares(self.total)
            with suppress(ConvergenceError):
                plan = self.run(self.problem(*held, objective=objective))
                if plan.gap_to(cheapest.value) <= _SAME_COST and not plan.over.any():
                    return plan
        return cheapest

    def least_excess(self) -> tuple[SitePlan, bool]:
        """The plan that passes the limit by least in all, and whether every plan is proved to."""
        over = cp.Variable(len(self.limited), nonneg=True)
        within = self.excess <= over
        objective = cp.Minimize(self.grid.length[self.limited] @ over)
        plan = self.run(cp.Problem(objective, [*self.constraints, *self.energy, within]))
        terms = self._least_cost(0 * self.site.base, self._limit_prices(within, 1.0), self.size)
        return plan, _rounded_down(terms) > 0

    def run(self, problem: Any, short: bool = False) -> SitePlan:
        """With `short`, a load may get less than it needs."""
        self.total.value = None
        with warnings.catch_warnings(), suppress(cp.error.SolverError):
            warnings.simplefilter("ignore")  # "may be inaccurate": the gap says how much
            problem.solve(
                solver="CLARABEL",
                tol_gap_abs=self.gap,
                tol_gap_rel=self.gap,
                direct_solve_method=_FACTORS,
            )
        if self.total.value is None:
            raise ConvergenceError(
                f"Clarabel ended the central program as {problem.status or 'failed'}"
            )
        self.iterations += problem.solver_stats.num_iters
        x = np.zeros(self.room.shape)
        x[self.entries] = self.share.value * self.room[self.entries] if self.room.any() else 0
        served = x.clip(0, self.room).sum(axis=0)
        need = np.where(short & (served < self.need * (1 - _SERVED)), served, self.need)
        energy, power = self.low + project(x, self.room, need)[0], self._wanted()
        return SitePlan(self.site, energy, self.storage.followed(power), iterations=self.iterations)

    def _wanted(self) -> Array:
        wanted: Array = self.power.value if len(self.storage) else self.storage.floor
        return wanted

    def _bound(self, plan: SitePlan) -> float:
        """By weak duality, so it holds however inexact the solver's multipliers are."""
        site, per_kw = self.site, self.unit / self.size
        if site.instant or site.charging.on is not None:
            return -np.inf  # these narrow the problem, so their bound would not be on the whole
        if site.price is None and not len(self.storage) and not self.within:
            return lower_bound(site.base, site.charging.fleet, plan.total)
        price = 2 * self.size * self.total.value if site.price is None else site.price
        if site.peak_price:
            shares = per_kw * np.maximum(self.under_peak.dual_value, 0)
            price = price + shares * site.peak_price / max(shares.sum(), site.peak_price)
        if self.within:
            self.limit_prices = self._limit_prices(self.within[0], per_kw)
        terms = self._least_cost(price, self.limit_prices, self.unit)
        if site.price is None:
            return max(_rounded_down([*terms, -(price**2) / 4]) / len(price), 0.0)
        return _rounded_down(terms) / len(price)

    def _limit_prices(self, within: Any, unit: float) -> Array:
        """The limit's multiplier in each interval."""
        limit_price = np.zeros(len(self.grid))
        limit_price[self.limited] = unit * np.maximum(within.dual_value, 0)
        return limit_price

    def _least_cost(self, price: Array, on_limit: Array, unit: float) -> list[Array]:
        """Terms whose sum no plan's price × load is below. `unit` is the last objective's."""
        of_energy = price[self.grid.slot] + on_limit / self.grid.length
        drawn = (self.low + cheapest(of_energy, self.room, self.need)).sum(axis=1)
        price = price + self.grid.by_slot(on_limit)
        at_limit = on_limit[self.limited] * self.limit[self.limited]
        terms = [of_energy * drawn, price * self.site.base, -at_limit]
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
