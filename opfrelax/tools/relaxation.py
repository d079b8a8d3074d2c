"""Tools that solve a relaxation, and turn what comes of it into points, bounds and proofs."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import TooLarge
from opfrelax.lifting.base import Lifting
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import relax
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import tighten
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.search.node import Node, Obstacle, Tightener, heuristic, tightener

Lift = Callable[[Enclosure], Lifting]

_FAR_OUTSIDE = 0.1  # of a limit's size: on a mesh, such a power flow is a worse start than none
_AT_END = 1e-6  # of a device's size: a conic solver leaves a set-point this far inside its range


def solved(enclosure: Enclosure, lifting: Lifting, settings: Settings) -> Solution:
    from opfrelax.tools import conic  # CVXPY is slow to load

    with stage("build", "building a relaxation"):
        relaxed = relax(enclosure, lifting)
    return conic.solve(relaxed, settings)


def with_current_caps(lifting: Lifting) -> Lifting:
    return lifting.with_current_caps() if isinstance(lifting, BranchFlow) else lifting


def named(method: str) -> Tightener:
    """Return the tool for a relaxation that the user named. One that is too large is refused."""

    def solve(node: Node) -> Solution:
        with stage("build"):
            lifting = FORMULATIONS[method].lift(node.problem.enclosure)
        return solved(node.problem.enclosure, lifting, node.problem.settings)

    return given(method, solve)


def tightest(method: str, lift: Lift | None = None, assumes: str | None = None) -> Tightener:
    """Return the tool for a relaxation with all our cuts, and the assumptions of `assumes`."""

    def solve(node: Node) -> Solution:
        try:
            with stage("build"):
                lifting = (lift or FORMULATIONS[method].lift)(node.problem.enclosure)
                lifting = with_current_caps(lifting)
        except TooLarge:
            raise Obstacle("the network is too densely meshed for a semidefinite bound") from None
        return solved(node.problem.enclosure, lifting, node.problem.settings)

    return given(method, solve, assumes)


def on_tree(method: str) -> Tightener:
    """Return the tool for the relaxation on the blocks that the sweep uses."""

    def solve(node: Node) -> Solution:
        assert node.problem.tree_lifting is not None
        return solved(node.problem.enclosure, node.problem.tree_lifting, node.problem.settings)

    return given(method, solve)


def given(method: str, solve: Callable[[Node], Solution], assumes: str | None = None) -> Tightener:
    """Return the tool that takes a bound, or a proof of infeasibility, from `solve`."""

    def tighten(node: Node) -> Bound:
        search, node.found.solution = node.search, None
        search.note(*node.problem.settings.notes())
        solution = node.found.solution = solve(node)
        with stage("verify"):
            is_empty = node.best is None and solution.x is None and solution.proves_infeasible()
            value = math.inf if is_empty else solution.bound()
        bound = Bound.assuming(value, FORMULATIONS[assumes or method].notes(node.opf))
        is_better = value > node.bound.value and not search.keeps_method
        if node.is_root and (search.solution is None or is_better):
            search.solution, search.relaxation_bound = solution, replace(bound, method=method)
            search.certificate = solution.multipliers if is_empty else None
        return bound

    return Tightener(tighten, name=f"the relaxation {method}", method=method)


@heuristic("the relaxation's own point", is_instant=True)
def recover(node: Node) -> None:
    found, solution = node.found, node.found.solution
    assert solution is not None and solution.multipliers is not None
    with stage("verify", "checking the relaxed point by power flow"):
        recovered, rows = solution.recovered, len(node.opf.program.low)
        multipliers = solution.multipliers[:rows] if solution.prices_the_opf else None
    point = node.offer(recovered.setpoints, recovered.state, multipliers)
    if node.opf.objective == "curtailment":
        node.offer(_at_full_output(node.opf, recovered.setpoints), recovered.state)
    if point and not (node.is_closed and point.is_strict(node.bound.value)):
        point.multipliers = None
    is_start = point and (node.problem.radial or point.excess < _FAR_OUTSIDE)
    found.start = point.flow if point and is_start else recovered


def _at_full_output(opf: Opf, setpoints: Setpoints) -> Setpoints:
    """Undo the solver's tolerance, which is the whole gap where nothing need be curtailed."""
    most, device = opf.ports.ranges.p_max, setpoints.device
    is_full = most - device.real <= _AT_END * opf.ports.size[opf.ports.devices]
    return replace(setpoints, device=np.where(is_full, most + 1j * device.imag, device))


@tightener("the relaxation of the least violation")
def prove_infeasible(node: Node) -> Bound:
    """The plain relaxation can meet a limit by wasting power. Tighter ones may show that it is."""
    solution = node.found.solution
    assert solution is not None
    with stage("verify"):
        if not solution.proves_infeasible():
            with stage("build"):
                enclosure = tighten(node.problem.enclosure.for_opf(node.opf.with_soft_limits()))
            if enclosure.empty:
                return Bound(math.inf)
            lifting = with_current_caps(solution.relaxed.lifting)
            solution = solved(enclosure, lifting, node.problem.settings)
            if not (solution.bound() > FEASIBILITY_TOL or solution.proves_infeasible()):
                return Bound()
    if node.is_root:
        node.search.certificate = solution.multipliers
    return Bound(math.inf, node.bound.assumptions)
