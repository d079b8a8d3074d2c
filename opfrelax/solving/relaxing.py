"""Solves a relaxation, and turns whatever comes of it into points, bounds and proofs."""

from dataclasses import replace
from typing import Any

import cvxpy as cp

from opfrelax.lifting.base import Lifting
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import RelaxedOpf, relax
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import tighten
from opfrelax.relaxations import solvers
from opfrelax.relaxations.conic import Conic
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.relaxations.solvers import Answer
from opfrelax.solving import local_search
from opfrelax.solving.search import FEASIBILITY_TOL, Search

_PENALTIES = (0.01, 0.3, 10.0)


def run(
    search: Search,
    problem: Any,
    conic: Conic,
    settings: Settings,
    scaled: bool = True,
    size: float | None = None,
) -> Answer:
    """`size` is that of the problem's objective, if it is not the OPF's."""
    blocks = len(conic.relaxed.lifting.blocks)
    doing = f"solving {search.method} with {settings.solver}, {blocks} blocks"
    with search.clock.stage("solve", doing):
        search.notes += [note for note in settings.notes() if note not in search.notes]
        size = size or search.objective_size or conic.objective_size
        answer = solvers.run(problem, size, settings, scaled)
    search.clock.move(answer.compile_seconds, "solve", "build")
    return answer


def read(conic: Conic, answer: Answer) -> Solution:
    multipliers = None if answer.z is None else conic.multipliers(answer)
    if answer.x is None or answer.infeasible or answer.unbounded:
        return Solution(conic.relaxed, answer.status, multipliers)
    x = answer.x[answer.columns(conic.x)]
    power = conic.relaxed.conductor_power.at(atoms := conic.atoms(x))
    return Solution(conic.relaxed, answer.status, multipliers, x, atoms, answer.value, power)


def solve_lifted(
    search: Search, enclosure: Enclosure, lifting: Lifting, settings: Settings, penalty: float = 0.0
) -> Solution:
    with search.clock.stage("build", f"building {search.method}"):
        relaxed = relax(enclosure, lifting)
    return solve_relaxed(search, relaxed, settings, penalty)


def solve_relaxed(
    search: Search, relaxed: RelaxedOpf, settings: Settings, penalty: float = 0.0
) -> Solution:
    with search.clock.stage("build"):
        conic = Conic(relaxed)
        objective = conic.objective + penalty * conic.rank_penalty() if penalty else conic.objective
        problem = cp.Problem(cp.Minimize(objective), conic.constraints)
    return read(conic, run(search, problem, conic, settings))


def conclude(search: Search, solution: Solution, settings: Settings) -> None:
    """Confirm the relaxed point, polish it if need be, and explain a failure to find one."""
    search.solution = solution
    start = None
    if solution.x is not None:
        start = _use_point(search, solution)
        local_search.from_safe_start(search)
    if search.best is None:
        with search.clock.stage("verify"):
            if solution.proves_infeasible():
                search.infeasible, search.farkas_multipliers = True, solution.multipliers
    if not search.finished and search.radial:
        search.offer(search.opf.ports.as_found)  # never worse than the network as it was found
    if search.clock.left <= 0:
        return
    if search.best is None and (start or search.infeasible):
        local_search.least_violation(search, start or local_search.any_start(search))
    if search.best is None and search.goes_on:
        _prove_infeasible(search, solution.relaxed.lifting, settings)
    if search.best is None and search.goes_on and search.radial and start:
        _repair(search, solution.relaxed.lifting, settings)
    local_search.from_safe_start(search)
    local_search.add_prices(search)


def _use_point(search: Search, solution: Solution) -> Flow:
    with search.clock.stage("verify", "checking the relaxed point by power flow"):
        search.raise_bound(solution.bound())
        recovered, opf_rows = solution.recovered, slice(len(search.opf.program.low))
        tight = solution.prices_the_opf
        multipliers = solution.multipliers[opf_rows] if tight else None  # type: ignore[index]
    point = search.offer(recovered.setpoints, recovered.state, multipliers)
    if search.finished:
        return recovered
    if point is not None:
        point.multipliers = None
    start = point.flow if point and (search.radial or point.excess < 0.1) else recovered
    if not local_search.polish(search, start) and search.radial and search.goes_on:
        # A relaxation that wastes power can point far beyond what the network takes.
        idle = search.offer(local_search.any_start(search).setpoints)
        if idle and search.best:
            local_search.polish(search, idle.flow)
    return start


def _prove_infeasible(search: Search, lifting: Lifting, settings: Settings) -> None:
    """The plain relaxation can meet a limit by wasting power. Tighter ones may show that it is."""
    with search.clock.stage("build"):
        enclosure = tighten(search.enclosure.for_opf(search.opf.with_soft_limits()))
    if enclosure.empty:
        search.infeasible = True
    else:
        lifting = lifting.with_current_caps() if isinstance(lifting, BranchFlow) else lifting
        solution = solve_lifted(search, enclosure, lifting, settings)
        with search.clock.stage("verify"):
            if solution.bound() > FEASIBILITY_TOL or solution.proves_infeasible():
                search.infeasible, search.farkas_multipliers = True, solution.multipliers
    if search.infeasible:
        local_search.least_violation(search, local_search.any_start(search))


def _repair(search: Search, lifting: Lifting, settings: Settings) -> None:
    """Other programs that tend to be exact. Only their points are used, never their bounds."""
    opf = search.opf
    attempts = [(opf, penalty) for penalty in _PENALTIES]
    if not opf.modified and not FORMULATIONS["socp-m"].obstacle(opf.ports):
        attempts.insert(0, (replace(opf, modified=True), 0.0))
    for other, penalty in attempts:
        solution = solve_lifted(search, search.enclosure.for_opf(other), lifting, settings, penalty)
        if solution.x is not None:
            point = search.offer(solution.recovered.setpoints, solution.recovered.state)
            local_search.polish(search, point.flow if point else solution.recovered)
        if search.best is not None or not search.goes_on:
            return
