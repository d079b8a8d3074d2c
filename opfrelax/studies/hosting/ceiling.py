"""An upper bound on hosting capacity: the lowest output found at which no set-points will do."""

import math
from typing import NamedTuple

from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.linear_model import reproduces
from opfrelax.ranges.tightening import tighten
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.relaxations.settings import Settings
from opfrelax.search import tree
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.feasibility import has_begun_to_contract, ruling_out
from opfrelax.studies.hosting.plant import NewPlant
from opfrelax.tools import relaxation

_FIRST_STEP_FRACTION = 0.9  # of the gap
_CLIMB = 3.0  # each output tried is this many times as far above the confirmed one
_SMALLEST = 1e-4  # of the largest plant: the size that margins are taken on, at least
_MOST_RELAXATIONS = 4


class Ceiling(NamedTuple):
    kw: float = math.inf
    notes: tuple[str, ...] = ()  # what it assumes


def ceiling(plant: NewPlant, flow: Flow, gap: float, settings: Settings) -> Ceiling:
    """An output that no set-points allow, as close as it finds above the confirmed `flow`."""
    confirmed = plant.output(flow.setpoints)
    size, found = max(confirmed, _SMALLEST * plant.max_kw), Ceiling()
    margin = _FIRST_STEP_FRACTION * gap * size
    goal, program = confirmed + margin, plant.any_output.tree_program
    is_tree = program is not None and reproduces(program, flow)
    while margin <= size and math.isinf(found.kw):
        if (tried := ruled_out(plant, confirmed + margin, is_tree)) is None:
            break
        found, margin = tried, margin * _CLIMB
    if found.kw > goal:
        found = min(
            found, Ceiling(_by_relaxation(plant, goal, min(found.kw, goal + size), settings))
        )
    if math.isinf(found.kw):
        top = max(goal + 4 * size, plant.max_kw)
        found = Ceiling(_by_relaxation(plant, goal + size, top, settings))
    return found


def ruled_out(plant: NewPlant, kw: float, is_tree: bool) -> Ceiling | None:
    """That output as a ceiling, if the ranges of the flows contract to nothing at it.

    None if they do not begin to contract, as they will not at a larger output.
    """
    enclosure = Enclosure.of(plant.between(kw, kw))
    if not is_tree:
        return Ceiling(kw) if tighten(enclosure).empty else Ceiling()
    search = Search(Problem(enclosure.opf, parent=plant.any_output).starting_from(enclosure), 0.5)
    root = tree.run(search, ruling_out)
    if search.status == "infeasible":
        return Ceiling(kw, tuple(each.text for each in search.bound.assumptions))
    return Ceiling() if has_begun_to_contract(root) else None


def _by_relaxation(plant: NewPlant, goal: float, top: float, settings: Settings) -> float:
    """Maximise the output from `goal` to `top`: whatever lies above the most is ruled out.

    A smaller range gives a tighter relaxation, so this is repeated while it pays.
    """
    bound = math.inf
    for _ in range(_MOST_RELAXATIONS):
        most = max(_most_output(tighten(Enclosure.of(plant.between(goal, top))), settings), goal)
        if most < top:
            bound = most
        if most == goal or most - goal > 0.8 * (top - goal):
            break
        top = most
    return bound


def _most_output(enclosure: Enclosure, settings: Settings) -> float:
    if enclosure.empty:
        return -math.inf
    lifting = FORMULATIONS[relaxation_for(enclosure.opf.ports)].lift(enclosure)
    solution = relaxation.solved(enclosure, relaxation.with_current_caps(lifting), settings)
    return -math.inf if solution.proves_infeasible() else -solution.bound()
