"""Scheduling within a feeder's limits: sets the joint problem up, searches it, and reports."""

import math
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports
from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem.network_limits import voltage_range
from opfrelax.problem.objectives import has_costs
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations.formulation import radial
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.on_feeder.conditions import Conditions, from_base_load, from_profile
from opfrelax.scheduling.on_feeder.joint_opf import Demand, Joint, plan_of
from opfrelax.scheduling.on_feeder.outcome import outcome
from opfrelax.scheduling.on_feeder.own_storage import reactive_only, with_own_storage
from opfrelax.scheduling.on_feeder.search import optimise
from opfrelax.scheduling.on_feeder.sites import locate
from opfrelax.scheduling.on_feeder.slot_copies import Copies
from opfrelax.scheduling.profile import Profile
from opfrelax.scheduling.task import OPTIMAL, Outcome, Task
from opfrelax.scheduling.valley import fill_valley
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving import methods

MOST_NODES = 300_000  # nodes × slots
MOST_RATES = 2_000_000  # requests × slots
_START_GAP = 1e-6
_SERVED = 1e-6  # of a request: a smaller shortfall is the solver's tolerance
_GIVEN_UP = 1e-4  # of what a short request could get, which leaves the limits an interior


@dataclass(frozen=True)
class Feeder:
    net: Network
    loads: Loads
    vmin: float | None
    vmax: float | None


def solve_on_feeder(task: Task, feeder: Feeder, profile: Profile | None) -> tuple[Task, Outcome]:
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
    found = _solve(task, feeder, ports, conditions)
    return task, replace(found, notes=[*notes, *found.notes])


def _solve(task: Task, feeder: Feeder, ports: Ports, conditions: Conditions) -> Outcome:
    horizon, fleet = task.horizon, task.requests.fleet
    sites = locate(ports.circuit, task.requests.table, task.batteries)
    copies = Copies(feeder.net, conditions, task.objective == "cost")
    level = _level(copies) if task.objective == "flatten" else horizon.target_kw
    blind = fill_valley(copies.net_load_kw - level, fleet, _START_GAP)
    demand = Demand(fleet, task.storage, sites, task.objective, level, blind.rates)
    search = _searched(task, feeder, copies, demand)
    if search.best is None and task.partial:
        search = _serve_most(task, feeder, copies, demand)
    search.notes += [*copies.notes, *methods.notes_on(feeder.loads)]
    return outcome(task, search, ports, blind.iterations)


def _level(copies: Copies) -> Array:
    """What the source's power is measured from: the target, moved to below the net load.

    Below the target it would pay to waste power. Moving all of it changes no lossless optimum.
    """
    target = copies.horizon.target_kw
    drop = 2 * max(float((target - copies.net_load_kw).max()), 0.0)
    if drop:
        start = "its target" if target.any() else "zero"
        copies.notes.append(
            f"So that wasting power never pays, the source's power is measured from {drop:.7g} kW "
            f"below {start}."
        )
    return target - drop


def _check(task: Task, feeder: Feeder, ports: Ports) -> None:
    net, slots = feeder.net, task.horizon.slots.count
    if obstacle := radial(ports):
        raise InputError(f"cannot schedule on {net.name!r}: {obstacle}")
    voltage_range(ports.circuit, feeder.vmin, feeder.vmax)  # so that errors name the user's buses
    if task.objective == "cost" and "price" not in task.horizon.table and not has_costs(net):
        raise InputError(
            "to minimise cost, give the base load a column 'price', or the network costs"
        )
    if len(net.sources) > 1 and np.isfinite(task.horizon.max_kw).any():
        raise InputError("max_kw limits one source; with several, give each its own kw_max")
    for count, what, most in (
        (ports.circuit.nodes.count, "nodes", MOST_NODES),
        (len(task.requests.ids), "requests", MOST_RATES),
    ):
        if count * slots > most:
            raise InputError(
                f"{count:,} {what} in {slots:,} slots are over the limit of {most:,} "
                "on a network; use longer slots or a shorter horizon"
            )


def _set_up(task: Task, feeder: Feeder, copies: Copies, demand: Demand) -> Search:
    slots = copies.with_sites(demand.sites.sites, *demand.site_range)
    ports = prepare(copies.joined(slots), feeder.loads)
    voltages = voltage_range(ports.circuit, feeder.vmin, feeder.vmax)
    joint = Joint(ports, voltages, "loss" if demand.aim == "loss" else "cost", demand=demand)
    search, is_empty = Search(Problem(joint), task.gap or OPTIMAL), False
    enclosure = Enclosure.of(joint)
    if enclosure.needs_envelopes:  # tightening is dense, so each slot goes through it alone
        slot = ports.circuit.nodes.bus[ports.plus] // len(feeder.net.buses)
        for t, parts in enumerate(slots):
            with search.clock.stage("build", f"bounding the voltages in slot {t + 1}"):
                alone = prepare(copies.joined([parts]), feeder.loads)
                own = enclose(Opf.of(alone, "loss", feeder.vmin, feeder.vmax))
            enclosure.low[slot == t], enclosure.high[slot == t] = own.low, own.high
            is_empty |= own.empty
    search.problem.starting_from(replace(enclosure, empty=is_empty))
    return search


def _searched(task: Task, feeder: Feeder, copies: Copies, demand: Demand) -> Search:
    search = _set_up(task, feeder, copies, demand)
    # On one phase with constant loads the relaxation is usually exact, and the quicker of the two.
    simple = feeder.net.kind != "multiphase" and not search.problem.enclosure.needs_envelopes
    optimise(search, relaxation_first=simple or task.method == "central")
    return search


def _serve_most(task: Task, feeder: Feeder, copies: Copies, demand: Demand) -> Search:
    """Find the most energy that the limits allow, and then the best schedule for that energy."""
    uncosted = Copies(feeder.net, copies.conditions, costed=False)
    idle = replace(demand, aim="shortfall", first_rates=demand.freedom[0])
    most = _searched(replace(task, method="auto"), feeder, uncosted, idle)
    if most.best is None:
        return most
    rates, least = plan_of(most.best.flow).rates, demand.freedom[0].sum(axis=0)
    served, asked = rates.sum(axis=0), demand.fleet.energy
    energy = np.where(served >= asked * (1 - _SERVED), asked, served - _GIVEN_UP * (served - least))
    reduced = replace(demand, fleet=replace(demand.fleet, energy=energy), first_rates=rates)
    search = _searched(task, feeder, copies, reduced)
    hours, bound = task.horizon.slots.hours, most.bound.value
    limit = f"; no schedule can deliver more than {-bound * hours:.7g}" * math.isfinite(bound)
    search.notes.append(
        f"The network's limits let {energy.sum() * hours:.7g} kWh through{limit}. "
        "The status and the bound are for the energy that each request gets here."
    )
    return search
