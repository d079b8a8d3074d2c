"""States the problem that a user asks for, and starts its search."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, get_args

from opfrelax._words import listed
from opfrelax.errors import InputError, one_of
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem import curtailment
from opfrelax.problem.choices.choices import Choices, choose
from opfrelax.problem.choices.taps import find_taps
from opfrelax.problem.dispatch import dispatched
from opfrelax.problem.limits import AngleLimits
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.requirements import NO_REQUIREMENTS, Requirements
from opfrelax.problem.sharing import Fairness
from opfrelax.problem.shedding import Relief
from opfrelax.relaxations.settings import Settings
from opfrelax.search.clock import Clock
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.methods import is_relaxation
from opfrelax.solving.priorities import Priorities
from opfrelax.solving.shares import notes_on_shedding, without_reliefs

if TYPE_CHECKING:
    from opfrelax.problem.at_rest import AtRest


def set_up(
    net: Network,
    method: str,
    objective: str | None,
    loads: Loads,
    vmin: float | None,
    vmax: float | None,
    requirements: Requirements = NO_REQUIREMENTS,
) -> Opf:
    prepared = partial(prepare, loads=loads, allows_dark=objective == "shed")
    if method == "auto":
        ports, modified = prepared(net), False
    else:
        from opfrelax.solving.fitting import fitted  # loads every relaxation

        ports, modified = fitted(net, method, prepared)
    opf = Opf.of(ports, "loss" if objective == "shed" else objective, vmin, vmax, requirements)
    return replace(opf, modified=True) if modified else opf


def notes_on(loads: Loads) -> list[str]:
    if loads == "as-given":
        return []
    return [
        "Loads and capacitors are modelled as constant power. The point, the bound and the status "
        "hold for that model, not for the loads as given."
    ]


def notes_on_limits(opf: Opf) -> list[str]:
    angles = (family for family in opf.limits if isinstance(family, AngleLimits))
    plants = curtailment.notes(opf.circuit.net) if opf.objective == "curtailment" else ()
    loads = notes_on_shedding(opf) if opf.objective == "shed" else ()
    notes = [*(note for family in angles for note in family.notes()), *plants, *loads, *_idle(opf)]
    if names := opf.held_outside:
        notes.append(f"Not dispatched, and held outside their own limits: {listed(names)}.")
    return notes


def _idle(opf: Opf) -> Iterator[str]:
    """On requirements that this network gives nothing to act on."""
    asked, kinds = opf.requirements, {family.kind for family in opf.limits}
    if asked.ratings and not kinds & {"current_amps", "power_kva"}:
        yield "No branch has a rating, so ratings adds no limit."
    if asked.max_unbalance and "unbalance_percent" not in kinds:
        yield "No bus has three phases of its own, so max_unbalance adds no limit."


@dataclass(frozen=True)
class Request:
    """What the user asked for, apart from the network."""

    method: str
    objective: str | None
    loads: Loads
    vmin: float | None
    vmax: float | None
    gap: float
    settings: Settings
    budget: float | None = None
    requirements: Requirements = NO_REQUIREMENTS
    tighten: bool = False
    discrete: frozenset[str] = frozenset()
    controls: str = "held"
    dispatch: frozenset[str] | None = None
    fairness: Fairness | None = None
    priorities: Priorities | None = None  # only a job that gives some can shed

    def __post_init__(self) -> None:
        if self.objective is not None:
            one_of(
                "objective", self.objective, [*get_args(Goal), *["shed"] * bool(self.priorities)]
            )
        one_of("controls", self.controls, ("held", "local"))
        if self.fairness is not None:
            one_of("fairness", self.fairness, get_args(Fairness))
            if self.objective not in ("curtailment", "shed"):
                raise InputError("fairness needs the objective curtailment or shed")

    def new_clock(self) -> Clock:
        """A tree needs a budget, so tightening and choices have auto's whatever the method."""
        has_choices = bool(self.discrete) or self.controls == "local"
        return Clock.of(self.budget, self.method == "auto" or self.tighten or has_choices)

    def opf(
        self, net: Network, free: frozenset[str] | None = None, at_rest: "AtRest | None" = None
    ) -> Opf:
        """Return the OPF, in which only what `free` names may move, if that is given."""
        limits = self.vmin, self.vmax, self.requirements
        opf = set_up(without_reliefs(net), self.method, self.objective, self.loads, *limits)
        if free is not None:
            from opfrelax.solving.operated import operated

            opf = operated(opf, free, at_rest)
        return self._rationed(opf) if self.objective == "shed" or self.fairness else opf

    def _rationed(self, opf: Opf) -> Opf:
        from opfrelax.solving.rationing import sharing_curtailment, shedding

        if self.objective == "shed" and self.priorities:
            return shedding(opf, self.priorities, self.fairness)
        return sharing_curtailment(opf, self.fairness) if self.fairness else opf

    def search(self, net: Network, clock: Clock | None = None) -> Search:
        """State the problem on that network, and start the clock."""
        clock = clock or self.new_clock()
        with clock.stage("build"):
            net, free, at_rest = self._as_operated(net)
            compiled = partial(self.opf, free=free, at_rest=at_rest)
            opf, choices, notes = compiled(net), Choices(compiled, self.loads), list[str]()
            opf.program  # noqa: B018  # so that a bad cost is refused before any solving
            if discrete := self.discrete | _taps_among(net, free):
                choices, notes = choose(opf, set(discrete), choices)
            operation = None
            if at_rest or opf.term(Relief):
                from opfrelax.solving.operated import simulated

                choices, operation = simulated(opf, choices, at_rest)
        search = self.search_of(Problem(opf, self.settings, choices), clock)
        search.operation = operation
        search.note(*notes, *(self.priorities.notes if self.priorities else ()))
        words = sorted((self.dispatch or set()) - {"all", "none"})
        if idle := [word for word in words if not dispatched(net, [word], (), False)]:
            search.note(f"The network has no {listed(idle, last=' or ')} to dispatch.")
        return search

    def _as_operated(self, net: Network) -> tuple[Network, frozenset[str] | None, "AtRest | None"]:
        """Return the network as its controls leave it, what may move, and the controls."""
        is_local = self.controls == "local"
        if self.dispatch is None and not is_local:
            return net, None, None
        free = dispatched(net, self.dispatch, self.discrete, is_local)
        if not (is_local and net.controls):
            return net, free, None
        from opfrelax.solving.operated import under_controls

        ports = prepare(net, self.loads, allows_dark=self.objective == "shed")
        net, at_rest = under_controls(net, ports, free, bool(self.discrete))
        return net, free, at_rest

    def search_of(self, problem: Problem, clock: Clock) -> Search:
        notes = [*notes_on(self.loads), *notes_on_limits(problem.opf)]
        is_named = is_relaxation(self.method)
        method = self.method if is_named else "gradient"
        return Search(problem, self.gap, clock, method, is_named, shows_progress=True, notes=notes)


def _taps_among(net: Network, free: frozenset[str] | None) -> frozenset[str]:
    return (
        frozenset(tap.name for tap in find_taps(net) if tap.name in free) if free else frozenset()
    )
