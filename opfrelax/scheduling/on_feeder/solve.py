"""Scheduling within a feeder's limits: which joint problems to search, and in what order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports
from opfrelax.errors import InputError
from opfrelax.powerflow.run import prepare
from opfrelax.problem.network_limits import voltage_range
from opfrelax.problem.objectives import has_costs
from opfrelax.problem.opf import Opf
from opfrelax.relaxations.formulation import radial
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.on_feeder.conditions import Conditions, from_base_load, from_profile
from opfrelax.scheduling.on_feeder.demand import Demand
from opfrelax.scheduling.on_feeder.feeder import FeederOptions, Searcher, refuse_too_large
from opfrelax.scheduling.on_feeder.joint_opf import Joint, plan_of
from opfrelax.scheduling.on_feeder.outcome import outcome
from opfrelax.scheduling.on_feeder.own_storage import reactive_only, with_own_storage
from opfrelax.scheduling.on_feeder.runs import runs_near
from opfrelax.scheduling.on_feeder.search import take_flattest
from opfrelax.scheduling.on_feeder.sites import locate
from opfrelax.scheduling.on_feeder.tap_plan import TapPlan
from opfrelax.scheduling.patterns import WORTH_STARTS, keeps_least_rates
from opfrelax.scheduling.profile import Profile
from opfrelax.scheduling.task import Outcome, Task
from opfrelax.scheduling.valley import fill_valley
from opfrelax.search.state import Search
from opfrelax.solving import methods

__all__ = ["FeederOptions", "solve_on_feeder"]

_START_GAP = 1e-6
_SERVED = 1e-6  # of a request: a smaller shortfall is the solver's tolerance
_GIVEN_UP = 1e-4  # of what a short request could get, which leaves the limits an interior


def solve_on_feeder(
    task: Task, feeder: FeederOptions, profile: Profile | None
) -> tuple[Task, Outcome]:
    """The task gains the network's own storage, and its load if no table gave one."""
    batteries, notes = with_own_storage(feeder.net, task.batteries)
    feeder = replace(feeder, net=(net := reactive_only(feeder.net, batteries)))
    ports, slots = prepare(net, feeder.loads), task.horizon.slots
    _check(task, feeder, ports)
    conditions = (
        from_profile(net, task.horizon, profile) if profile else from_base_load(net, task.horizon)
    )
    storage = Storage.of(batteries, slots.count, slots.hours)
    task = replace(task, horizon=conditions.horizon, batteries=batteries, storage=storage)
    notes += [*conditions.notes, *_notes(task, feeder, ports)]
    found = _solve(Searcher(task, feeder, conditions), ports, notes)
    return task, replace(found, notes=[*notes, *found.notes])


def _notes(task: Task, feeder: FeederOptions, ports: Ports) -> list[str]:
    objective = "curtailment" if task.objective == "curtailment" else "loss"
    one_slot = Opf.of(ports, objective, feeder.vmin, feeder.vmax, feeder.requirements)
    notes = [*methods.notes_on(feeder.loads), *methods.notes_on_limits(one_slot)]
    is_priced = task.objective == "cost" and "price" in task.horizon.table
    if is_priced and task.horizon.column("price").min() < 0:
        notes.append("Where the price is negative, it pays the devices to raise the loss.")
    return notes


def _solve(searcher: Searcher, ports: Ports, notes: list[str]) -> Outcome:
    task, conditions, charging = searcher.task, searcher.conditions, searcher.task.charging
    sites = locate(ports.circuit, task.requests.table, task.batteries)
    level = _level(conditions, notes) if task.objective == "flatten" else task.horizon.target_kw
    blind = fill_valley(conditions.net_load_kw - level, charging.fleet, _START_GAP)
    peak_price = task.peak_price / task.horizon.slots.hours
    demand = Demand(charging, task.storage, sites, task.objective, level, blind.rates, peak_price)
    if (feeder := searcher.feeder).most_steps != (None, None):
        limits = Opf.of(ports, "loss", feeder.vmin, feeder.vmax, feeder.requirements)
        taps = TapPlan.of(limits, conditions, demand, feeder.most_steps, feeder.loads)
        searcher = replace(searcher, conditions=conditions._replace(nets=taps.nets), taps=taps)
    search = _followable(searcher, demand := _following(task, demand, charging, blind.rates))
    if search.best is None and task.partial:
        search = _serve_most(searcher, demand)
    elif search.best and task.objective == "cost" and len(task.requests.ids):
        has_price = "price" in task.horizon.table
        take_flattest(search, task.horizon.column("price") if has_price else 0 * level)
    found = outcome(task, search, ports, blind.iterations)
    return searcher.taps.qualified(found) if searcher.taps else found


def _following(task: Task, demand: Demand, charging: Charging, energy: Array) -> Demand:
    """With `instant`, the feeder has a copy for each interval in which nothing comes or goes."""
    return demand.following(
        charging.on_grid(charging.moments) if task.instant else charging, energy
    )


def _energy(search: Search) -> Array:
    assert search.best is not None
    return plan_of(search.best.flow).energy


def _demand(search: Search) -> Demand:
    assert isinstance(search.problem.opf, Joint)
    return search.problem.opf.demand


def _level(conditions: Conditions, notes: list[str]) -> Array:
    """What the source's power is measured from: the target, moved to below the net load.

    Below the target it would pay to waste power. Moving all of it changes no lossless optimum.
    """
    target = conditions.horizon.target_kw
    drop = 2 * max(float((target - conditions.net_load_kw).max()), 0.0)
    if drop:
        start = "its target" if target.any() else "zero"
        notes.append(
            f"So that wasting power never pays, the source's power is measured from {drop:.7g} kW "
            f"below {start}."
        )
    return target - drop


def _check(task: Task, feeder: FeederOptions, ports: Ports) -> None:
    net = feeder.net
    if obstacle := radial(ports):
        raise InputError(f"cannot schedule on {net.name!r}: {obstacle}")
    voltage_range(ports.circuit, feeder.vmin, feeder.vmax)  # so that errors name the user's buses
    is_priced = "price" in task.horizon.table or has_costs(net) or task.peak_price
    if task.objective == "cost" and not is_priced:
        raise InputError(
            "to minimise cost, give the base load a column 'price', or the network costs"
        )
    if len(net.sources) > 1 and np.isfinite(task.horizon.max_kw).any():
        raise InputError("max_kw limits one source; with several, give each its own kw_max")
    grid = task.charging.moments if task.instant else task.charging.grid
    refuse_too_large(ports.circuit.nodes.count, len(task.requests.ids), len(grid), grid.is_cut)


def _followable(searcher: Searcher, demand: Demand) -> Search:
    """Search without least rates, for the bound; and then with each charger's runs, for a plan."""
    relaxed = searcher(demand)
    if relaxed.best is None or keeps_least_rates(demand.charging, _energy(relaxed)):
        return relaxed
    found: list[Search] = []
    for runs in _runs(searcher.task, demand, relaxed):
        found.append(search := searcher(runs))
        if search.best and (search.gap_to(relaxed.best.value) or 0) <= WORTH_STARTS:
            break
    best = min(found, key=lambda search: search.best.value if search.best else math.inf)
    if len(_demand(best).grid) > len(demand.grid):  # a charger stops early, so the copies differ
        relaxed = searcher(
            demand.following(demand.charging.on_grid(_demand(best).grid), _energy(relaxed))
        )
    return _under_bound_of(relaxed, best)


def _runs(task: Task, demand: Demand, relaxed: Search) -> Iterator[Demand]:
    assert relaxed.best is not None
    seconds = task.horizon.slots.length.total_seconds()
    for charging in runs_near(relaxed.best, demand.charging, seconds):
        yield _following(task, demand, charging, _energy(relaxed))


def _under_bound_of(relaxed: Search, narrower: Search) -> Search:
    """The narrower problem's point. Its own bound or infeasibility is no verdict on the whole."""
    search = Search(narrower.problem, relaxed.tolerance, method=narrower.method)
    search.note(*relaxed.notes, *narrower.notes)
    if narrower.best:
        search.keep(narrower.best)
    search.prove(relaxed.bound)
    return search


def _serve_most(searcher: Searcher, demand: Demand) -> Search:
    """Find the energy that the limits allow each request, and then the best schedule for that."""
    task, charging = searcher.task, demand.charging
    most = searcher(replace(demand, aim="shortfall", first_energy=charging.freedom.low))
    served = _shared(searcher, most)
    if served.best and not keeps_least_rates(charging, _energy(served)):
        served = _served_in_runs(searcher, served)
    if served.best is None:
        return served
    own, energy = _demand(served).charging, _less_a_little(served)
    reduced = replace(demand, charging=own.with_energy(energy), first_energy=_energy(served))
    search = searcher(reduced)
    if own.on is not None:
        whole = charging.with_energy(energy).on_grid(own.grid)
        search = _under_bound_of(searcher(replace(reduced, charging=whole)), search)
    hours, bound = task.horizon.slots.hours, most.bound.value
    is_known = math.isfinite(bound) and not searcher.taps  # other taps may let more through
    limit = f"; no schedule can deliver more than {-bound * hours:.7g}" * is_known
    search.notes.append(
        f"The network's limits let {energy.sum() * hours:.7g} kWh through{limit}. "
        "The status and the bound are for the energy that each request gets here."
    )
    return search


def _less_a_little(served: Search) -> Array:
    charging, energy = _demand(served).charging, _energy(served).sum(axis=0)
    asked, least = charging.fleet.energy, charging.freedom.low.sum(axis=0)
    return np.where(energy >= asked * (1 - _SERVED), asked, energy - _GIVEN_UP * (energy - least))


def _shared(searcher: Searcher, most: Search) -> Search:
    """The search that serves most in all, or one that shares the shortfall as the task asks."""
    if searcher.task.fairness is None or most.best is None:
        return most
    demand = replace(_demand(most), first_energy=_energy(most))
    fairest = searcher(replace(demand, aim="share"))
    if fairest.best is None:
        return fairest
    share = demand.worst_share(_energy(fairest))
    share *= 1 if share >= 1 - _SERVED else 1 - _GIVEN_UP
    part = np.maximum(share * demand.charging.fleet.energy, demand.charging.freedom.low.sum(axis=0))
    demand = replace(demand, first_energy=_energy(fairest))
    if searcher.task.fairness == "equal":
        return searcher(replace(demand, charging=demand.charging.with_energy(part)))
    return searcher(replace(demand, floor=part))


def _served_in_runs(searcher: Searcher, relaxed: Search) -> Search:
    """Failing all else, each charger runs only where it already drew its least rate."""
    energy, asked = _energy(relaxed), _demand(relaxed).charging.fleet.energy
    charging = _demand(relaxed).charging.with_energy(energy.sum(axis=0))
    demand = replace(_demand(relaxed), charging=charging, floor=None)
    enough = charging.rates(energy) >= charging.least_kw * (1 - _SERVED)
    plainly = replace(demand, charging=replace(charging, on=enough | (charging.fleet.min_kw > 0)))
    for runs in chain(_runs(searcher.task, demand, relaxed), [plainly]):
        search = _shared(
            searcher, searcher(replace(runs, charging=runs.charging.with_energy(asked)))
        )
        if search.best:
            return search
    return _under_bound_of(Search(relaxed.problem, relaxed.tolerance), search)
