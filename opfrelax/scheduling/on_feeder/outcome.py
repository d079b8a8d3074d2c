"""Turns a search over the feeder's copies into an outcome, with times in place of prefixes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._limit_words import describe_limits
from opfrelax._words import closeness
from opfrelax.circuit.ports import Ports
from opfrelax.powerflow import concerns
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.tables import notes as network_notes
from opfrelax.result import Result
from opfrelax.scheduling.on_feeder.joint_opf import Aim, Joint, plan_of
from opfrelax.scheduling.on_feeder.slot_copies import SITE, slot_and_name
from opfrelax.scheduling.task import Outcome, Task
from opfrelax.search.state import Search
from opfrelax.solving.report import report


def outcome(task: Task, search: Search, one_slot: Ports, iterations: int) -> Outcome:
    assert isinstance(search.problem.opf, Joint)
    times, aim = task.horizon.slots.times, search.problem.opf.demand.aim
    result = report(search)
    if aim == "shortfall" and result.status != "infeasible":  # its bound is on another objective
        result = replace(result, status="failed", lower_bound=None)
    unit = 1.0 if aim == "flatten" else task.horizon.slots.hours
    limits = _timed(result.limits.drop(columns="multiplier"), times, "name")
    found = Outcome(
        result.status,
        result.method,
        iterations,
        bound=None if result.lower_bound is None else result.lower_bound * unit,
        message=_message(task, aim, result, limits),
        notes=_notes(task, search, result, one_slot),
        tables={"limits": limits},
    )
    if search.best is None:
        return found
    flow = search.best.flow
    plan, source_kw = plan_of(flow), search.problem.opf.source_kw(flow)
    devices = result.devices[~result.devices["device"].astype(str).str.startswith(SITE)]
    tables = {
        "limits": limits,
        "buses": _timed(result.buses[["bus", "phase", "vm_pu", "va_deg"]], times, "bus"),
        "devices": _timed(devices, times, "device", "bus"),
    }
    target = search.problem.opf.demand.target_kw
    level = {"target_kw": target} if target.any() else {}
    return replace(
        found,
        rates=plan.rates,
        power=plan.power,
        objective=search.best.value * unit,
        gap=result.gap,
        by_slot={**level, "source_kw": source_kw, **_by_slot(flow, len(times))},
        tables=tables,
    )


def _notes(task: Task, search: Search, result: Result, one_slot: Ports) -> list[str]:
    """The result's, with those that count or name the copies said again of the feeder itself."""
    slots, ports = task.horizon.slots, search.problem.opf.ports
    times = [f" at {time}" for time in slots.times]

    def naming(name: str) -> tuple[str, str]:
        slot, own = slot_and_name(name)
        return own, times[slot]

    of_copies = {*network_notes(ports), *concerns.among(result.notes)}
    notes = [note for note in result.notes if note not in of_copies] + network_notes(one_slot)
    if search.best is not None:
        notes += concerns.Concerns(ports, naming).notes(search.best.flow, ports.ranges, slots.hours)
    return notes


def _by_slot(flow: Flow, slots: int) -> dict[str, Array]:
    circuit, nodes = flow.circuit, flow.circuit.nodes
    slot = [slot_and_name(part.name)[0] for part in circuit.elements[: circuit.branch_count]]
    loss = (
        np.bincount(np.array(slot, dtype=int), flow.element_loss[: len(slot)], slots) * circuit.kva
    )
    magnitude = pd.Series(abs(flow.voltage[nodes.phase]))
    by_slot = magnitude.groupby(nodes.bus[nodes.phase] // (len(circuit.net.buses) // slots))
    return {
        "loss_kw": loss,
        "vmin_pu": by_slot.min().to_numpy(),
        "vmax_pu": by_slot.max().to_numpy(),
    }


def _timed(table: pd.DataFrame, times: pd.DatetimeIndex, *named: str) -> pd.DataFrame:
    timed = table.assign(**{c: [slot_and_name(name)[1] for name in table[c]] for c in named})
    timed.insert(0, "time", times[[slot_and_name(name)[0] for name in table[named[0]]]])
    return timed.reset_index(drop=True)


def _message(task: Task, aim: Aim, result: Result, limits: pd.DataFrame) -> str:
    if result.objective is not None:
        confirmed = "A power flow confirms every slot"
        if result.gap is None:
            return f"{confirmed}, but no bound is known."
        optimal = result.status == "optimal"
        return f"{confirmed}. {closeness(result.gap, optimal, 'The schedule is')}"
    if result.status == "infeasible" and aim == "shortfall":
        sentences = ["The network cannot keep its limits, however little the requests are given."]
    elif result.status == "infeasible":
        sentences = ["No schedule can deliver the energy within the network's limits."]
    else:
        sentences = ["No schedule was found within the network's limits, though one may exist."]
    if len(limits):
        lead = "These limits conflict:" if limits["value"].isna().all() else "At best,"
        sentences.append(f"{lead} {describe_limits(limits)}.")
    if not task.partial:
        sentences.append("To serve as much as possible, use partial=True or --partial.")
    return " ".join(sentences)
