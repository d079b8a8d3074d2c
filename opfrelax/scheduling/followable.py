"""From the optimum over slots' means to a plan that chargers can follow.

That optimum is the bound. The plan comes from the same program with more constraints: the limit
at every moment, and each charger's runs. Only if that leaves a gap are the slots cut at every
arrival and departure, which is exact but larger.
"""

from dataclasses import dataclass, replace

import numpy as np

from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.optimum import Solver
from opfrelax.scheduling.patterns import WORTH_STARTS, count_starts, keeps_least_rates, patterns
from opfrelax.scheduling.sampled import sampled
from opfrelax.scheduling.site import SitePlan, SiteProblem

FEW_RATES = 200  # so few that the best runs are searched for
MOST_BINARIES = 5000  # and so many, where no other way finds any
_RATES_FOR_GAP = 30_000  # on cut slots, to close a gap
_RATES_FOR_PLAN = 600_000  # and to find any plan
_MOST_CELLS = 30_000_000  # intervals × requests
_SAME = 1e-7  # relative: a plan that is no better than this is not worth another solve
_PARTS = (3, 15)  # of a slot: five minutes of the usual one, and then one
_ROUNDS = 12  # of tangents


@dataclass(frozen=True)
class Found:
    """Without a plan, `blocked` is the relaxed problem that has none, if there is such."""

    plan: SitePlan | None
    bound: float = -np.inf
    blocked: SiteProblem | None = None
    no_runs_fit: bool = False  # a complete search found that none do


def cut_slots(site: SiteProblem, to_close_gap: bool) -> SiteProblem | None:
    """The problem with the slots cut wherever the limit could bind. None if that is too large."""
    charging, fleet, moments = site.charging, site.charging.fleet, site.charging.moments
    most = moments.sum_of_steps(fleet.start, fleet.stop, fleet.max_kw) + site.storage.kw.sum()
    binds = moments.slot[most > (site.limit - site.base)[moments.slot]]
    grid = charging.grid.cut_at(moments.edges[:-1][np.isin(moments.slot, binds)])
    fits = charging.entries_on(grid) <= (_RATES_FOR_GAP if to_close_gap else _RATES_FOR_PLAN)
    if not fits or len(grid) * len(fleet) > _MOST_CELLS:
        return None
    return site.with_charging(charging.on_grid(grid))


def binaries(charging: Charging) -> int:
    return int(np.count_nonzero(charging.presence[:, charging.least_kw > 0]))


@dataclass(frozen=True)
class Follower:
    solver: Solver
    slot_seconds: float

    def solve(self, site: SiteProblem) -> Found:
        """If no runs are found, though none are ruled out, let them end within slots too."""
        found, charging = self._in_slots(site), site.charging
        if found.plan or found.blocked or found.no_runs_fit or not charging.least_kw.any():
            return found
        for parts in _PARTS:
            grid = charging.grid.cut_at(np.arange(charging.grid.slots * parts) / parts)
            if charging.entries_on(grid) > _RATES_FOR_GAP:
                break
            if plan := self._in_slots(site.with_charging(charging.on_grid(grid))).plan:
                return replace(found, plan=plan)
        return found

    def _in_slots(self, site: SiteProblem) -> Found:
        found = self._on_grid(site)
        if found.blocked or not site.instant or _is_within(found.plan, found.bound, _SAME):
            return found
        small, worth = binaries(site.charging) <= FEW_RATES, _SAME
        if site.charging.least_kw.any() and not small:
            worth = WORTH_STARTS
        if _is_within(found.plan, found.bound, worth):
            return found
        if (cut := cut_slots(site, found.plan is not None)) is None:
            return replace(found, no_runs_fit=False)
        if not cut.charging.grid.is_cut:
            return found
        finer = self._on_grid(cut)
        plan = _better(found.plan, finer.plan, worth)
        return replace(finer, plan=plan, bound=max(found.bound, finer.bound))

    def _on_grid(self, site: SiteProblem) -> Found:
        aim = (
            sampled(site) if site.charging.least_kw.any() and self.solver.method == "auto" else None
        )
        if aim and (found := self._in_runs(site, aim)).plan:
            return found
        relaxed = self.solver.optimum(means := replace(site, instant=False))
        if relaxed is None:
            return Found(None, blocked=means)
        if not keeps_least_rates(site.charging, relaxed.energy):
            return self._in_runs(site, relaxed)
        plan = replace(relaxed, problem=site)
        if not (site.instant and plan.over.any()):
            return Found(plan, relaxed.bound)
        if site.charging.least_kw.any():
            return self._in_runs(site, relaxed)
        return Found(self.solver.optimum(site), relaxed.bound)

    def _in_runs(self, site: SiteProblem, relaxed: SitePlan) -> Found:
        best, spare = None, -relaxed.excess if site.instant else np.inf
        for charging in patterns(site.charging, relaxed.energy, self.slot_seconds, None, spare):
            best = _better(best, self.solver.optimum(site.with_charging(charging)), WORTH_STARTS)
            if _is_within(best, relaxed.bound, WORTH_STARTS):
                break
        most = FEW_RATES if best else MOST_BINARIES
        if _is_within(best, relaxed.bound, _SAME) or binaries(site.charging) > most:
            return Found(best, relaxed.bound)
        found = self._searched(
            best.problem if best else site.with_charging(charging), relaxed, best
        )
        ends_early = (charging.fleet.stop < site.charging.fleet.stop).any()  # a choice not searched
        return replace(found, no_runs_fit=found.no_runs_fit and not ends_early)

    def _searched(self, site: SiteProblem, relaxed: SitePlan, first: SitePlan | None) -> Found:
        from opfrelax.scheduling.mixed_integer import OnOffProgram  # CVXPY is slow to load

        is_small = binaries(site.charging) <= FEW_RATES
        program = OnOffProgram(site) if is_small else OnOffProgram(site, WORTH_STARTS)
        best, tried = first, [first] if first else []
        for _ in range(_ROUNDS if is_small and site.price is None else 1):
            choice = program.best(relaxed, tried)
            if choice.charging is None:
                return Found(best, relaxed.bound, no_runs_fit=choice.is_complete)
            if (plan := self.solver.optimum(site.with_charging(choice.charging))) is None:
                break
            best, tried = _better(best, plan, _SAME), [*tried, plan]
            if _is_within(best, choice.value, _SAME) or not choice.is_complete:
                break
        restarts = best and _starts(best) > np.count_nonzero(best.energy.any(axis=0))
        if best and restarts and (fewer := program.with_fewest_starts(best).charging):
            plan = self.solver.optimum(site.with_charging(fewer))
            if plan and _is_within(plan, best.value, _SAME) and _starts(plan) < _starts(best):
                best = plan
        return Found(best, relaxed.bound)


def _starts(plan: SitePlan) -> int:
    return int(count_starts(plan.energy > 0).sum())


def _is_within(plan: SitePlan | None, bound: float, gap: float) -> bool:
    return plan is not None and plan.gap_to(bound) <= gap


def _better(old: SitePlan | None, new: SitePlan | None, worth: float) -> SitePlan | None:
    """The old plan, unless the new one gains more than `worth`."""
    return old if new is None or _is_within(old, new.value, worth) else new
