"""States the joint problem for a demand on a feeder, and hands it to the search."""

from dataclasses import dataclass

from opfrelax.circuit.ports import Ports
from opfrelax.errors import InputError
from opfrelax.network.copies import copy_of, side_by_side
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem import curtailment
from opfrelax.problem.network_limits import voltage_range
from opfrelax.problem.objectives import Loss
from opfrelax.problem.opf import Objective, Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.problem.terms import Term
from opfrelax.ranges.stacked import enclose_each
from opfrelax.scheduling.on_feeder.conditions import Conditions
from opfrelax.scheduling.on_feeder.demand import Demand
from opfrelax.scheduling.on_feeder.joint_opf import Joint
from opfrelax.scheduling.on_feeder.search import optimise
from opfrelax.scheduling.on_feeder.slot_copies import slot_copies
from opfrelax.scheduling.on_feeder.tap_plan import TapPlan
from opfrelax.scheduling.task import OPTIMAL, Task
from opfrelax.search.clock import Clock
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search

MOST_NODES = 300_000  # nodes × intervals
MOST_RATES = 2_000_000  # requests × intervals


@dataclass(frozen=True)
class FeederOptions:
    net: Network
    loads: Loads
    vmin: float | None
    vmax: float | None
    requirements: Requirements
    most_steps: tuple[int | None, int | None] = (None, None)  # of the taps, and of the banks


def refuse_too_large(nodes: int, requests: int, intervals: int, is_cut: bool) -> None:
    periods = "intervals between arrivals and departures" if is_cut else "slots"
    remedy = (
        "round the times, or leave out instant"
        if is_cut
        else "use longer slots or a shorter horizon"
    )
    for count, what, most in ((nodes, "nodes", MOST_NODES), (requests, "requests", MOST_RATES)):
        if count * intervals > most:
            raise InputError(
                f"{count:,} {what} in {intervals:,} {periods} are over the limit of {most:,} "
                f"on a network; {remedy}"
            )


@dataclass(frozen=True)
class Searcher:
    task: Task
    feeder: FeederOptions
    conditions: Conditions
    taps: TapPlan | None = None

    def __call__(self, demand: Demand) -> Search:
        search = self._set_up(demand)
        # On one phase with constant loads the relaxation is usually exact, and quicker.
        simple = self.feeder.net.kind != "multiphase" and not search.problem.enclosure.needs_hulls
        is_asked = self.task.method == "central" and not demand.may_fall_short
        optimise(search, relaxation_first=(simple and demand.aim != "curtailment") or is_asked)
        return search

    def _joint(self, net: Network, demand: Demand) -> Joint:
        feeder, aim = self.feeder, demand.aim
        ports = self._compiled(net)
        objective: Objective = "cost"
        terms: tuple[Term, ...] = ()
        if aim in ("loss", "curtailment") and not demand.grid.is_cut:
            objective = aim
        elif aim == "loss":
            terms = (Loss(demand.grid.length[copy_of(ports.circuit.elements)]),)
        voltages = voltage_range(ports.circuit, feeder.vmin, feeder.vmax)
        return Joint(
            ports, voltages, objective, terms=terms, requirements=feeder.requirements, demand=demand
        )

    def _set_up(self, demand: Demand) -> Search:
        feeder, nets = self.feeder, list(slot_copies(self.conditions, demand))
        joint = self._joint(side_by_side(nets), demand)
        search = Search(Problem(joint), self.task.gap or OPTIMAL)
        if demand.aim == "curtailment":  # its proof could go on for long
            search.clock, search.shows_progress = Clock.of(None, has_default=True), True
        with search.clock.stage("build", "bounding the voltages in each slot"):
            alone = (Opf.of(self._compiled(net), "loss", feeder.vmin, feeder.vmax) for net in nets)
            search.problem.starting_from(enclose_each(joint, alone))
        return search

    def _compiled(self, net: Network) -> Ports:
        ports = prepare(net, self.feeder.loads)
        ports = self.taps.pinned(ports) if self.taps else ports
        return curtailment.curtailable(ports) if self.task.objective == "curtailment" else ports
