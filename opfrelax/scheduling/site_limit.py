"""A site limit that cannot carry all that is asked: the most that can be served under it."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.central import Central
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.followable import FEW_RATES, Follower, Found, binaries, cut_slots
from opfrelax.scheduling.mixed_integer import OnOffProgram
from opfrelax.scheduling.optimum import Solver
from opfrelax.scheduling.patterns import patterns
from opfrelax.scheduling.site import SitePlan, SiteProblem
from opfrelax.scheduling.task import Fairness

_PSEUDO_WORTH = 0.5  # of a load that is known
_SLACK = 1e-9  # of the share that all can get, so that the solver can reach it again
_ENOUGH = 0.999  # of what could be served without least rates


def _most_served(central: Central, worth: Array, floor: Any = None, ceiling: Any = None) -> Any:
    """The problem of passing the limit by least, and then serving most by each load's `worth`.

    No worth is over 1. So a kW over the limit costs more than it could serve, even if it went
    through a battery.
    """
    over, storage = cp.Variable(len(central.limited), nonneg=True), central.storage
    dear = 2 * (storage.drain / storage.gain).max(initial=1)
    objective = cp.Minimize(dear * cp.sum(over) - worth @ central.served / central.size)
    rows = [central.beyond(central.need if ceiling is None else ceiling) <= 0]
    rows += [] if floor is None else [central.beyond(floor) >= 0]
    return cp.Problem(objective, [*central.constraints, *rows, central.excess <= over])


def _part(central: Central, share: Any) -> Any:
    """What gives each request that share of its energy, beyond what its least rates give."""
    return share * central.site.charging.fleet.energy - central.low.sum(axis=0)


def _fairest(central: Central, most: SitePlan, share: Any) -> Any:
    """The problem of the greatest share for all, with no more over the limit than `most`."""
    reach = central.need + central.low.sum(axis=0)
    able = np.flatnonzero(reach > 0)  # a charger that never runs must not hold back the others
    rows = [central.beyond(central.need) <= 0, central.beyond(_part(central, share))[able] >= 0]
    allowed = np.maximum(most.excess[central.limited], 0) / central.size
    rows += [central.excess <= allowed, share <= 1]
    return cp.Problem(cp.Maximize(share), [*central.constraints, *rows])


def _shared(central: Central, most: SitePlan, fairness: Fairness | None) -> SitePlan:
    if fairness is None:
        return most
    share = cp.Variable(nonneg=True)
    central.run(_fairest(central, most, share), short=True)
    floor = _part(central, share.value * (1 - _SLACK)).clip(0, central.need)
    worth = np.ones(len(floor))
    bounds = (None, floor) if fairness == "equal" else (floor, None)
    return central.run(_most_served(central, worth, *bounds), short=True)


def _served(site: SiteProblem, fairness: Fairness | None) -> tuple[SitePlan, SitePlan]:
    """The plan that serves most, and the one that shares the shortfall as asked."""
    central = Central(site)
    most = central.run(_most_served(central, np.ones(len(central.need))), short=True)
    return most, _shared(central, most, fairness)


def _in_runs(relaxed: SitePlan, fairness: Fairness | None, slot_seconds: float) -> SitePlan:
    site, energy = relaxed.problem, relaxed.energy.sum(axis=0)
    asked, plans = site.charging.fleet.energy, list[SitePlan]()

    def worst_and_all(plan: SitePlan) -> tuple[float, float]:
        given = plan.energy.sum(axis=0)
        worst = (given[asked > 0] / asked[asked > 0]).min(initial=1)
        return round(worst, 6) if fairness else 0, given.sum()

    def add(charging: Charging) -> None:
        runs = _within_limit(site.with_charging(charging.with_energy(asked)), relaxed)
        plans.append(_served(runs, fairness)[1])

    served = site.charging.with_energy(energy)
    spare = (
        -replace(relaxed, problem=replace(site, instant=False)).excess if site.instant else np.inf
    )
    for charging in patterns(served, relaxed.energy, slot_seconds, None, spare):
        add(charging)
        if np.all(worst_and_all(plans[-1]) >= _ENOUGH * np.array(worst_and_all(relaxed))):
            break
    if binaries(site.charging) <= FEW_RATES:
        central = (program := OnOffProgram(site)).central
        fairest = _fairest(central, relaxed, cp.Variable(nonneg=True))
        problem = fairest if fairness else _most_served(central, np.ones(len(asked)))
        if chosen := program.choose(problem).charging:
            add(chosen)
    return max(plans, key=worst_and_all)


def _within_limit(site: SiteProblem, relaxed: SitePlan) -> SiteProblem:
    """Turn off chargers, the best served first, until the least rates alone keep the limit."""
    charging, checks = site.charging, site.checks
    assert charging.on is not None
    on, fleet = charging.on.copy(), charging.fleet
    excess = SitePlan(site, charging.freedom.low, relaxed.power).excess
    intervals, switched = charging.grid.holding(checks.edges[:-1]), fleet.min_kw == 0
    run_energy = charging.freedom.low.sum(axis=0)
    for check in np.flatnonzero(excess > 0):
        k, own = intervals[check], np.flatnonzero(intervals == intervals[check])
        time = fleet.presence(checks.edges[own[0] : own[-1] + 2]) / checks.length[own, None]
        running = np.flatnonzero(on[k] & switched & (time[check - own[0]] * charging.least_kw > 0))
        for load in running[np.argsort(-run_energy[running] / fleet.energy[running])]:
            if excess[check] > 0:
                on[k, load] = False
                excess[own] -= time[:, load] * charging.least_kw[load]
                run_energy[load] -= charging.freedom.low[k, load]
    return site.with_charging(replace(charging, on=on))


def serve_most(
    site: SiteProblem, fairness: Fairness | None, follower: Follower
) -> tuple[SitePlan, float]:
    """The best plan for the energy that can be served, and the most that could be without fairness.

    Where the load that cannot be moved is over the limit, the limit becomes that load.
    """
    finest = (site.instant and cut_slots(site, to_close_gap=True)) or site
    most, plan = _served(finest, fairness)
    if site.charging.least_kw.any():
        plan = _in_runs(plan, fairness, follower.slot_seconds)
    energy, limit = plan.energy.sum(axis=0), site.limit.copy()
    np.maximum.at(limit, plan.problem.checks.slot, plan.load)
    reduced = site.with_charging(site.charging.with_energy(energy), limit=limit)
    if site.charging.least_kw.any() and binaries(site.charging) > FEW_RATES:
        # These runs fill the limit, and others would hardly deliver the same.
        whole = finest.with_charging(
            finest.charging.with_energy(energy), limit=limit, instant=False
        )
        relaxed = follower.solver.optimum(whole)
        found = Found(None, relaxed.bound if relaxed else -np.inf)
    else:
        found = follower.solve(reduced)
    own = plan.problem.with_charging(plan.problem.charging.with_energy(energy), limit=limit)
    best = found.plan or Solver("central").optimum(own)
    # A limit that is raised for one moment must not let more through at the others.
    if best is None or _energy_over(best, site) > _energy_over(plan, site) + 1e-5 * site.size:
        best = plan
    return replace(best, bound=found.bound), float(most.energy.sum())


def _energy_over(plan: SitePlan, site: SiteProblem) -> float:
    checks = plan.problem.checks
    return float(np.maximum(plan.load - site.limit[checks.slot], 0) @ checks.length)


def plan_under(base: Array, fleet: Fleet, limit: Array, expected: float) -> Array:
    """The rates of (3.11) under a limit. The pseudo load gives way before any that is known."""
    slots, known = len(base), len(fleet)
    charging = Charging.of(fleet.joined(Fleet.of(1, slots, expected, expected)), slots)
    central = Central(site := SiteProblem(charging, base, Storage.of([], slots, 1.0), None, limit))
    worth = np.append(np.ones(known), _PSEUDO_WORTH)
    most = central.run(_most_served(central, worth), short=True)
    served = charging.with_energy(most.energy.sum(axis=0))
    reduced = site.with_charging(served, limit=np.maximum(limit, most.total))
    return (Solver("central").optimum(reduced) or most).energy[:, :known]
