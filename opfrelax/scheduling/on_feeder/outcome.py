"""Turns a search over the feeder's copies into an outcome, with times in place of prefixes."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._limit_words import describe_limits
from opfrelax._words import closeness
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.errors import ConvergenceError
from opfrelax.network.copies import copy_of, number_and_name
from opfrelax.powerflow import concerns
from opfrelax.powerflow.exact import solve_flow, step_notes
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.tables import notes as network_notes
from opfrelax.problem.stacked import copy_of_nodes
from opfrelax.result import Result
from opfrelax.scheduling.charging import TimeGrid
from opfrelax.scheduling.on_feeder.demand import Demand
from opfrelax.scheduling.on_feeder.joint_opf import Joint, plan_of
from opfrelax.scheduling.on_feeder.sites import SITE
from opfrelax.scheduling.periods import true_peak_note
from opfrelax.scheduling.task import USE_PARTIAL, Outcome, Task
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.search.state import Search
from opfrelax.solving.limit_tables import limit_table
from opfrelax.solving.report import report

_ONLY_MEANS = (
    "The network's limits hold only for each slot's mean. When the chargers draw most, {}. "
    "To keep them at every moment, use instant=True or --instant."
)


def outcome(task: Task, search: Search, one_slot: Ports, iterations: int) -> Outcome:
    joint = search.problem.opf
    assert isinstance(joint, Joint)
    demand = joint.demand
    times = task.horizon.slots.at(demand.grid.edges[:-1])
    result = report(search)
    if demand.may_fall_short and result.status != "infeasible":  # its bound is on another aim
        result = replace(result, status="failed", lower_bound=None)
    unit = 1.0 if demand.aim == "flatten" else task.horizon.slots.hours
    limits = _timed(result.limits.drop(columns="multiplier"), times, "name")
    found = Outcome(
        result.status,
        result.method,
        iterations,
        bound=None if result.lower_bound is None else result.lower_bound * unit,
        message=" ".join([_message(task, demand, result, limits), *_caught(search, times)]),
        notes=_notes(task, joint, search, result, one_slot),
        tables={"limits": limits},
    )
    if search.best is None:
        return found
    flow = search.best.flow
    plan, source_kw = plan_of(flow), joint.source_kw(flow)
    devices = result.devices[~result.devices["device"].astype(str).str.contains(SITE, regex=False)]
    tables = {
        "limits": limits,
        "buses": _timed(result.buses[["bus", "phase", "vm_pu", "va_deg"]], times, "bus"),
        "devices": _timed(devices, times, "device", "bus"),
    }
    target = demand.target_kw
    level = {"target_kw": target} if target.any() else {}
    return replace(
        found,
        charging=demand.charging,
        energy=plan.energy,
        notes=[*found.notes, *_at_peaks(task, joint, flow)],
        power=plan.power,
        objective=search.best.value * unit,
        gap=result.gap,
        by_slot={**level, "source_kw": source_kw, **_by_slot(flow, demand.grid)},
        tables=tables,
    )


def _caught(search: Search, times: pd.DatetimeIndex) -> list[str]:
    """Name the loads at whose steps the power flow has no solution, and say when."""

    def named(found: re.Match[str]) -> str:
        return f"{found[1]}{found[3]} ({times[int(found[2])]})"

    notes = [] if search.best else step_notes(search.problem.opf.ports)
    return [re.sub(r"""(['"])(\d+)/(.*?\1 at [\d.]+ pu)""", named, note) for note in notes]


def _at_peaks(task: Task, joint: Joint, flow: Flow) -> list[str]:
    """Check the moment of each slot at which the chargers draw most, with the devices held."""
    plan, charging = plan_of(flow), joint.demand.charging
    moments, fleet = charging.moments, charging.fleet
    if task.instant or not moments.is_cut:
        return []
    when = moments.edges[pd.Series(charging.drawn(plan.energy)).groupby(moments.slot).idxmax()]
    there = (fleet.start <= when[:, None]) & (when[:, None] < fleet.stop)
    peaks = joint.drawing(replace(plan, energy=charging.rates(plan.energy) * there))
    try:
        at_peaks = solve_flow(joint.ports, peaks, flow.state)
    except ConvergenceError:
        return [_ONLY_MEANS.format("the power flow has no solution")]
    broken = limit_table(joint, at_peaks, None, FEASIBILITY_TOL)
    broken, notes = _timed(broken, task.horizon.slots.at(when), "name"), []
    is_site = (broken["limit"] == "source_kw") & (broken["side"] == "max")
    if is_site.any():
        worst = broken[is_site].sort_values("value").iloc[-1]
        notes.append(true_peak_note(worst["value"], worst["time"], worst["bound"]))
    if not is_site.all():
        notes.append(_ONLY_MEANS.format(describe_limits(broken[~is_site])))
    return notes


class _Concerns(concerns.Concerns):
    """Counts each copy's curtailment for as long as that copy lasts."""

    length: Array

    def _curtailment(self, flow: Flow, ranges: Ranges, hours: float | None) -> list[str]:
        ports = flow.ports
        weights = self.length[copy_of_nodes(ports.circuit)[ports.plus[ports.devices]]]
        setpoints = replace(flow.setpoints, device=flow.setpoints.device * weights)
        ranges = replace(ranges, p_max=ranges.p_max * weights)
        return super()._curtailment(replace(flow, setpoints=setpoints), ranges, hours)


def _notes(task: Task, joint: Joint, search: Search, result: Result, one_slot: Ports) -> list[str]:
    """The result's, with those that count or name the copies said again of the feeder itself."""
    slots, ports, grid = task.horizon.slots, joint.ports, joint.demand.grid
    times = [f" at {time}" for time in slots.at(grid.edges[:-1])]

    def naming(name: str) -> tuple[str, str]:
        slot, own = number_and_name(name)
        return own, times[slot]

    of_copies = {*network_notes(ports), *concerns.among(result.notes)}
    notes = [note for note in result.notes if note not in of_copies] + network_notes(one_slot)
    if search.best is not None:
        own = _Concerns(ports, naming)
        own.length = grid.length
        notes += own.notes(search.best.flow, ports.ranges, slots.hours)
    return notes


def _by_slot(flow: Flow, grid: TimeGrid) -> dict[str, Array]:
    circuit, nodes = flow.circuit, flow.circuit.nodes
    copy = copy_of(circuit.elements[: circuit.branch_count])
    loss = np.bincount(copy, flow.element_loss[: len(copy)], len(grid)) * circuit.kva
    magnitude = pd.Series(abs(flow.voltage[nodes.phase]))
    by_slot = magnitude.groupby(grid.slot[copy_of_nodes(circuit)[nodes.phase]])
    return {
        "loss_kw": grid.by_slot(loss * grid.length),
        "vmin_pu": by_slot.min().to_numpy(),
        "vmax_pu": by_slot.max().to_numpy(),
    }


def _timed(table: pd.DataFrame, times: pd.DatetimeIndex, *named: str) -> pd.DataFrame:
    timed = table.assign(**{c: [number_and_name(name)[1] for name in table[c]] for c in named})
    timed.insert(0, "time", times[[number_and_name(name)[0] for name in table[named[0]]]])
    return timed.reset_index(drop=True)


def _message(task: Task, demand: Demand, result: Result, limits: pd.DataFrame) -> str:
    if result.objective is not None:
        confirmed = "A power flow confirms every " + ("moment" if task.instant else "slot")
        if result.gap is None:
            return f"{confirmed}, but no bound is known."
        optimal = result.status == "optimal"
        verdict = closeness(result.gap, optimal, "The schedule is") + task.on_gap * (not optimal)
        return f"{confirmed}. {verdict}"
    if result.status == "infeasible" and demand.may_fall_short:
        sentences = ["The network cannot keep its limits, however little the requests are given."]
    elif result.status == "infeasible":
        sentences = ["No schedule can deliver the energy within the network's limits."]
    else:
        rule = " and least_kw" * (demand.charging.on is not None)
        sentences = [
            f"No schedule was found within the network's limits{rule}, though one may exist."
        ]
    if len(limits):
        lead = "These limits conflict:" if limits["value"].isna().all() else "At best,"
        sentences.append(f"{lead} {describe_limits(limits)}.")
    if not task.partial:
        sentences.append(USE_PARTIAL)
    return " ".join(sentences)
