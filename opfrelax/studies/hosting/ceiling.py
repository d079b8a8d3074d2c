"""An upper bound on hosting capacity: the lowest output found at which no set-points will do."""

import math

from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import tighten
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.solving.methods import relaxation_for
from opfrelax.solving.search import Search
from opfrelax.studies.hosting.exclusion import Exclusion
from opfrelax.studies.hosting.plant import Plant

_FIRST_RUNG = 0.9  # of the gap
_CLIMB = 3.0  # each output tried is this many times as far above the confirmed one
_SMALLEST = 1e-4  # of the largest plant: the size that margins are taken on, at least
_MOST_RELAXATIONS = 4


def ceiling(plant: Plant, confirmed: float, gap: float, settings: Settings) -> float:
    """In kW, or inf."""
    size, exclusion = max(confirmed, _SMALLEST * plant.max_kw), Exclusion(plant)
    margin = _FIRST_RUNG * gap * size
    goal, bound = confirmed + margin, math.inf
    while margin <= size and (ruled_out := exclusion.rules_out(confirmed + margin)) is not None:
        if ruled_out:
            bound = confirmed + margin
            break
        margin *= _CLIMB
    if bound > goal:
        bound = min(bound, _by_relaxation(plant, goal, min(bound, goal + size), settings))
    if math.isinf(bound):
        bound = _by_relaxation(plant, goal + size, max(goal + 4 * size, plant.max_kw), settings)
    return bound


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
    from opfrelax.solving import relaxing  # CVXPY is slow to load

    if enclosure.empty:
        return -math.inf
    method = relaxation_for(enclosure.opf.ports)
    lifting = FORMULATIONS[method].lift(enclosure)
    lifting = lifting.with_current_caps() if isinstance(lifting, BranchFlow) else lifting
    search = Search(enclosure.opf, 0.5, method)
    solution = relaxing.solve_lifted(search, enclosure, lifting, settings)
    return -math.inf if solution.proves_infeasible() else -solution.bound()
