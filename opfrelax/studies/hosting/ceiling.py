"""An upper bound on hosting capacity: the lowest output found at which no set-points will do."""

import math
from typing import NamedTuple

import numpy as np

from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.branch_flow import BranchFlowEquations
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.linear_model import reproduces
from opfrelax.ranges.sectors import located
from opfrelax.ranges.tightening import tighten
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.relaxations.settings import Settings
from opfrelax.search import tree
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio import methods
from opfrelax.studies.hosting.plant import Plant
from opfrelax.tools import relaxation

_FIRST_RUNG = 0.9  # of the gap
_CLIMB = 3.0  # each output tried is this many times as far above the confirmed one
_SMALLEST = 1e-4  # of the largest plant: the size that margins are taken on, at least
_WIDE = 0.3  # of a voltage: a disc this wide is no start for contraction
_MOST_RELAXATIONS = 4


class Ceiling(NamedTuple):
    kw: float = math.inf
    notes: tuple[str, ...] = ()  # what it assumes


def ceiling(plant: Plant, flow: Flow, gap: float, settings: Settings) -> Ceiling:
    """Above the output at `flow`, which is confirmed."""
    confirmed = plant.output(flow.setpoints)
    size, found = max(confirmed, _SMALLEST * plant.max_kw), Ceiling()
    margin = _FIRST_RUNG * gap * size
    goal, program = confirmed + margin, plant.any_output.tree_program
    equations = program.equations if program and reproduces(program, flow) else None
    while margin <= size and math.isinf(found.kw):
        if (tried := ruled_out(plant, confirmed + margin, equations, flow)) is None:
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


def ruled_out(
    plant: Plant, kw: float, equations: BranchFlowEquations | None, near: Flow
) -> Ceiling | None:
    """That output, if the ranges of the flows contract to nothing at it.

    None if they do not begin to contract, as they will not at a larger output.
    """
    enclosure = Enclosure.of(plant.between(kw, kw))
    if equations is None:
        return Ceiling(kw) if _located(plant, enclosure).empty else Ceiling()
    if (found := _contracted(plant, enclosure, kw, equations, near)) is not None:
        return found
    enclosure = _located(plant, enclosure)
    return Ceiling(kw) if enclosure.empty else _contracted(plant, enclosure, kw, equations, near)


def _contracted(
    plant: Plant, enclosure: Enclosure, kw: float, equations: BranchFlowEquations, near: Flow
) -> Ceiling | None:
    search = Search(Problem(enclosure.opf, parent=plant.any_output).starting_from(enclosure), 0.5)
    root = tree.run(search, methods.ruling_out)
    if search.status != "infeasible":
        return Ceiling() if methods.has_begun_to_contract(root) else None
    assumed = tuple(each.text for each in search.bound.assumptions)
    is_sound = not assumed or FlowRanges.at(equations, near).within_assumptions(equations)
    return Ceiling(kw, assumed) if is_sound else Ceiling()


def _located(plant: Plant, enclosure: Enclosure) -> Enclosure:
    """A large plant turns its voltages so far that their angles must be searched for."""
    enclosure = tighten(enclosure)
    discs = enclosure.discs
    if discs is None or enclosure.empty or (discs.radius < _WIDE * abs(discs.centre)).all():
        return enclosure
    enclosure = located(enclosure, enclosure.opf.ports.devices.start + np.flatnonzero(plant.own))
    return enclosure if enclosure.empty else tighten(enclosure)


def _by_relaxation(plant: Plant, goal: float, top: float, settings: Settings) -> float:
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
