"""Hands a relaxation to a conic solver, and reads its answer. Importing this loads CVXPY."""

from typing import Any

import cvxpy as cp

from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.relaxations import solvers
from opfrelax.relaxations.conic import Conic
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.relaxations.solvers import Answer
from opfrelax.search import clock


def run(
    problem: Any, conic: Conic, settings: Settings, size: float | None, scaled: bool = True
) -> Answer:
    """Solve a CVXPY problem. `size` is that of its objective, if that is not the OPF's."""
    blocks = len(conic.relaxed.lifting.blocks)
    with clock.stage("solve", f"solving a relaxation with {settings.solver}, {blocks} blocks"):
        answer = solvers.run(problem, size or conic.objective_size, settings, scaled)
    clock.move(answer.compile_seconds, "solve", "build")
    return answer


def read(conic: Conic, answer: Answer) -> Solution:
    relaxed, multipliers = (conic.relaxed, None) if answer.z is None else conic.duals(answer)
    if answer.x is None or answer.infeasible or answer.unbounded:
        return Solution(relaxed, answer.status, multipliers)
    x = answer.x[answer.columns(conic.x)]
    power = relaxed.conductor_power.at(atoms := conic.atoms(x))
    return Solution(relaxed, answer.status, multipliers, x, atoms, answer.value, power)


def solve(relaxed: RelaxedOpf, settings: Settings) -> Solution:
    with clock.stage("build"):
        conic = Conic(relaxed)
        problem = cp.Problem(cp.Minimize(conic.objective), conic.constraints)
    return read(conic, run(problem, conic, settings, relaxed.enclosure.opf.objective_size))
