"""Runs any conic solver that CVXPY has, on data in Clarabel's form, and answers as Clarabel would.

Each solver has its own layout of cones and multipliers. So the data is posed again as a CVXPY
problem, whose variables and duals mean the same for all of them.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.relaxations.cones import cones_of

_STATUS = {
    cp.OPTIMAL: "Solved",
    cp.OPTIMAL_INACCURATE: "AlmostSolved",
    cp.INFEASIBLE: "PrimalInfeasible",
    cp.UNBOUNDED: "DualInfeasible",
}
# How the solvers that catch Ctrl-C for themselves say so.
_INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "GUROBI": lambda raw: raw["model"].Status == 11,
    "SCIP": lambda raw: raw["scip_status"] == "userinterrupt",
    "SCS": lambda raw: raw["info"]["status_val"] == -5,
}


@dataclass(frozen=True)
class RawSolution:
    """The fields of Clarabel's solution that CVXPY reads. What the solver did not give is NaN."""

    status: str
    x: Array
    z: Array
    obj_val: float
    solve_time: float | None
    iterations: int | None


def solve(data: Mapping[str, Any], solver: str, options: Mapping[str, Any]) -> RawSolution:
    a, b, dims = sp.csr_array(data["A"]), data["b"], data["dims"]
    x, cones = cp.Variable(a.shape[1]), cones_of(dims, len(b), "CLARABEL")
    equal, below = np.split(np.arange(dims.zero + dims.nonneg), [dims.zero])
    linear = [a[equal] @ x == b[equal]] if len(equal) else []
    linear += [a[below] @ x <= b[below]] if len(below) else []
    conic = [cone.constraint(b[cone.rows] - a[cone.rows] @ x) for cone in cones]
    problem = cp.Problem(cp.Minimize(_objective(data, x)), linear + conic)
    try:
        posed, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
    except cp.error.SolverError as error:
        raise InputError(f"{solver} cannot take this problem: {error}") from error
    raw = via_data(chain, problem, posed, options)
    with warnings.catch_warnings(action="ignore"):  # "may be inaccurate": nothing relies on it
        problem.unpack_results(raw, chain, inverse)
    z = np.full(len(b), np.nan)
    if all(dual.value is not None for c in problem.constraints for dual in c.dual_variables):
        parts = [cone.multipliers(c) for cone, c in zip(cones, conic, strict=True)]
        z = np.concatenate([*(np.ravel(c.dual_value) for c in linear), *parts])
    return RawSolution(
        _STATUS.get(problem.status, problem.status),
        np.full(x.size, np.nan) if x.value is None else x.value,
        z,
        problem.value,
        problem.solver_stats.solve_time,
        problem.solver_stats.num_iters,
    )


def via_data(chain: Any, problem: Any, data: Any, options: Mapping[str, Any]) -> Any:
    """Run the solver of a CVXPY chain, and return its raw answer. Ctrl-C is not swallowed."""
    own = dict(options)
    raw = chain.solve_via_data(problem, data, False, own.pop("verbose", False), own)
    if (was_interrupted := _INTERRUPTED.get(chain.solver.name())) and was_interrupted(raw):
        _deadline.pass_on_interrupt()
    return raw


def _objective(data: Mapping[str, Any], x: Any) -> Any:
    if "P" not in data or not (curved := np.flatnonzero(data["P"].diagonal())).size:
        return data["c"] @ x
    p = sp.csr_array(data["P"])[curved][:, curved]
    return data["c"] @ x + cp.quad_form(x[curved], p / 2, assume_PSD=True)
