"""Chooses a method, checks that it fits, and sets the problem up for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from opfrelax.errors import InputError, one_of
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem import curtailment
from opfrelax.problem.choices.choices import Choices, choose
from opfrelax.problem.limits import AngleLimits
from opfrelax.problem.opf import Opf
from opfrelax.problem.requirements import NO_REQUIREMENTS, Requirements
from opfrelax.relaxations.formulation import radial
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.relaxations.settings import Settings
from opfrelax.search.clock import Clock
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.transforms._direct_current import to_dc

METHODS = ("auto", "gradient", *FORMULATIONS)


def set_up(
    net: Network,
    method: str,
    objective: str | None,
    loads: Loads,
    vmin: float | None,
    vmax: float | None,
    requirements: Requirements = NO_REQUIREMENTS,
) -> Opf:
    one_of("method", method, METHODS)
    formulation = FORMULATIONS.get(method)
    if formulation and formulation.direct_current:
        if net.kind == "multiphase":
            fits = relaxation_for(prepare(net, loads))
            raise InputError(f"method {method} does not fit a multiphase network. Use {fits}")
        net = to_dc(net)
    ports = prepare(net, loads)
    obstacle = (
        formulation.obstacle(ports) if formulation else method == "gradient" and radial(ports)
    )
    if obstacle:
        raise InputError(f"method {method} does not fit: {obstacle}. Use {relaxation_for(ports)}")
    opf = Opf.of(ports, objective, vmin, vmax, requirements)
    return replace(opf, modified=True) if formulation and formulation.modified else opf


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
    return [*(note for family in angles for note in family.notes()), *plants, *_idle(opf)]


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

    def new_clock(self) -> Clock:
        """A tree needs a budget, so tightening and choices have auto's whatever the method."""
        return Clock.of(self.budget, self.method == "auto" or self.tighten or bool(self.discrete))

    def opf(self, net: Network) -> Opf:
        limits = self.vmin, self.vmax, self.requirements
        return set_up(net, self.method, self.objective, self.loads, *limits)

    def search(self, net: Network) -> Search:
        """State the problem on that network, and start the clock."""
        clock = self.new_clock()
        with clock.stage("build"):
            opf, choices, notes = self.opf(net), Choices(self.opf, self.loads), list[str]()
            opf.program  # noqa: B018  # so that a bad cost is refused before any solving
            if self.discrete:
                choices, notes = choose(opf, set(self.discrete), choices)
        search = self.search_of(Problem(opf, self.settings, choices), clock)
        search.note(*notes)
        return search

    def search_of(self, problem: Problem, clock: Clock) -> Search:
        notes = [*notes_on(self.loads), *notes_on_limits(problem.opf)]
        is_named = self.method in FORMULATIONS
        method = self.method if is_named else "gradient"
        return Search(problem, self.gap, clock, method, is_named, shows_progress=True, notes=notes)
