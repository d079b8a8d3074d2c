"""`opfrelax.run_agents`: Algorithms 8 and 9, simulated on a network."""

from dataclasses import dataclass
from time import perf_counter
from typing import Literal

import pandas as pd

from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.topology import find_loop
from opfrelax.errors import InputError
from opfrelax.gradient.barrier import Barrier
from opfrelax.gradient.descent import AcceptedStep, descend
from opfrelax.gradient.distributed import DistributedForm
from opfrelax.gradient.feeder import obstacle
from opfrelax.io.files import Case, as_network
from opfrelax.powerflow import tables
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.run import Loads, flow_fields, prepare
from opfrelax.problem.opf import Opf
from opfrelax.result import PowerFlow

MOST_BUSES = 2500  # every agent is simulated in turn
_HISTORY = ["barrier", "trials", "rounds", "messages", "objective", "vmin_pu", "vmax_pu"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AgentRun(PowerFlow):
    """Where the agents settled. `history` has a row for the start and for each accepted step."""

    objective: float
    rounds: int
    messages: int
    history: pd.DataFrame


def run_agents(
    net: Case,
    *,
    objective: Literal["loss", "cost"] | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
) -> AgentRun:
    """Solve the OPF of a single-phase feeder by agents that only talk to their neighbours.

    Args:
        net: The network, or a name or path for `read`.
        objective: "loss" or "cost". Default: cost if the network has costs, and else loss.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.

    Returns:
        A point within every limit, with the count of messages. It comes with no bound.

    Examples:
        >>> import opfrelax as opf
        >>> bank = opf.Capacitor("bank", "19", 600)
        >>> run = opf.run_agents(opf.read("sce56").replace(devices=[bank]))
        >>> round(run.objective)
        105
    """
    net = as_network(net)
    started = perf_counter()
    ports = prepare(net, loads)
    if in_the_way := _obstacle(ports.circuit):
        raise InputError(f"the agents do not fit: {in_the_way}. Use opfrelax.solve")
    opf = Opf.of(ports, objective, vmin, vmax)
    barrier = Barrier.of(opf, solve_flow(ports, opf.clipped(ports.as_found)))
    plant, rules = DistributedForm(barrier), barrier.rules()
    built = perf_counter()
    history = [_row(opf, plant, AcceptedStep(rules.stages[0].mu, 0, 0, 0))]
    history += (_row(opf, plant, step) for step in descend(plant, rules))
    plant.finish()
    return AgentRun(
        **flow_fields(net, plant.flow, build=built - started, solve=perf_counter() - built),
        objective=opf.value(plant.flow),
        rounds=plant.messaging.rounds,
        messages=plant.messaging.messages,
        history=pd.DataFrame(history, columns=_HISTORY),
    )


def _obstacle(circuit: Circuit) -> str | None:
    net = circuit.net
    if len(net.buses) > MOST_BUSES:
        return f"the network has {len(net.buses)} buses, and the limit is {MOST_BUSES}"
    if len(net.sources) > 1:
        return f"{net.sources[1].name!r} is a second source, and there is one coordinator"
    if loop := find_loop(circuit):
        return f"{loop!r} closes a loop"
    return obstacle(circuit)


def _row(opf: Opf, plant: DistributedForm, step: AcceptedStep) -> tuple[float, ...]:
    totals, messaging = tables.totals(plant.flow), plant.messaging
    counts = step.trials, messaging.rounds, messaging.messages
    return step.mu, *counts, opf.value(plant.flow), totals["vmin_pu"], totals["vmax_pu"]
