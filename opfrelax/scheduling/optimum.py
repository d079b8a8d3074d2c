"""The optimum of a site's convex problem: by Algorithm 1 where it can, or else centrally."""

from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.scheduling.fleet import Freedom
from opfrelax.scheduling.projection import at_least_cost
from opfrelax.scheduling.site import SitePlan, SiteProblem
from opfrelax.scheduling.task import Method
from opfrelax.scheduling.valley import TIGHT, fill_valley

_ROUNDING = 1e-12  # of the mean load
_MANY_RATES = 30_000
_ROUNDS, _OVERSHOOT = 10, 1.5
_ROUGH = 1e-8  # a gap


def _is_within(plan: SitePlan) -> bool:
    return bool((plan.excess <= _ROUNDING * plan.problem.size).all())


@dataclass(frozen=True)
class Solver:
    method: Method = "auto"
    gap: float | None = None

    def optimum(self, site: SiteProblem) -> SitePlan | None:
        """None if no plan is found within the limit."""
        is_plain = not (len(site.storage) or site.peak_price or site.charging.grid.is_cut)
        if self.method != "central" and is_plain:
            plan = self._distributed(site)
            if (
                site.instant
                and site.price is None
                and site.charging.entries_on(site.charging.grid) > _MANY_RATES
            ):
                plan = self._with_room_for_peaks(plan)
            if _is_within(plan):
                return plan
        if self.method == "distributed":
            return None
        from opfrelax.scheduling.central import GAP, Central  # CVXPY is slow to load

        try:
            plan = Central(site, min(GAP, self.gap or 1)).solve()
        except ConvergenceError:
            if np.isinf(site.limit).all():
                raise
            return None
        return None if plan.over.any() else plan

    def _with_room_for_peaks(self, plan: SitePlan) -> SitePlan:
        """Show Algorithm 1 a higher base load in the slots whose true peak is over the limit.

        For a large fleet that is near the optimum, in a small part of the central program's time.
        """
        site, raised = plan.problem, np.zeros(len(plan.total))
        for count in range(1, _ROUNDS + 1):
            if _is_within(plan):
                break
            excess = np.zeros(len(raised))
            np.maximum.at(excess, site.checks.slot, plan.excess)
            raised += _OVERSHOOT**count * excess
            higher = replace(site, base=site.base + raised)
            plan = replace(Solver(gap=_ROUGH)._distributed(higher), problem=site, bound=-np.inf)
        return plan

    def _distributed(self, site: SiteProblem) -> SitePlan:
        """At least cost no load affects another, so Algorithm 1 only flattens what is tied."""
        charging, price = site.charging, site.price

        def narrowed(members: Array, slots: slice) -> Freedom:
            freedom = charging.freedom_of(members, slots)
            return freedom if price is None else at_least_cost(price[slots], freedom)

        filled = fill_valley(site.base, charging.fleet, self.gap or TIGHT, narrowed=narrowed)
        idle = np.zeros(site.storage.floor.shape)
        plan = SitePlan(site, filled.rates, idle, filled.bound, "distributed", filled.iterations)
        return plan if price is None else replace(plan, bound=plan.value)
