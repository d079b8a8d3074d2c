"""Runs a conic solver on a CVXPY problem, and keeps whatever it ends with.

CVXPY throws away the last iterate of a solver that stalls. Here that iterate is still useful:
its set-points go to a power flow and its duals to `dual_bound`, and neither trusts it.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers import clarabel_conif

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.problem.program import Cone
from opfrelax.relaxations import other_solvers
from opfrelax.relaxations.compiled import KeptProblem
from opfrelax.relaxations.cones import cones_of
from opfrelax.relaxations.settings import DIRECT, REGULARISATION, Settings

_STALLS = ("AlmostSolved", "NumericalError", "InsufficientProgress", "MaxIterations")
_OUT_OF_TIME = "MaxTime"
_CONVERGED = 1e-6
_OVERSIZED = 3e4  # times the optimum: an objective expected this large leaves the duals rough


class ConicProblem(cp.Problem):  # type: ignore[misc]
    """A CVXPY problem whose own `solve` has defaults that suit it. Clarabel's own can fail.

    `run` compiles it once, and writes in what `sides` returns: constraints and their right sides.
    """

    def __init__(
        self,
        objective: Any,
        constraints: list[Any] | None = None,
        sides: Callable[[], list[tuple[Any, Array]]] = list,
    ) -> None:
        super().__init__(objective, constraints)
        self.kept, self.sides = KeptProblem(objective, constraints), sides

    def solve(self, solver: str | None = None, *args: Any, **options: Any) -> Any:
        solver = solver or "CLARABEL"
        clarabel = REGULARISATION if str(solver).upper() == "CLARABEL" else {}
        return super().solve(solver, *args, **{"canon_backend": "COO", **clarabel, **options})


@dataclass(frozen=True)
class Answer:
    """The solver's data and last iterate: minimise ½xᵀPx + cᵀx with b − A x in the cones."""

    status: str
    data: Mapping[str, Any]
    x: Array | None
    z: Array | None
    offset: float  # the objective's constant
    compile_seconds: float
    form: str  # the solver whose layout the data has
    stall: float = 0.0  # how far from converged Clarabel was, if it gave up by itself

    @property
    def infeasible(self) -> bool:
        """The solver's claim, in which case `z` is its certificate."""
        return "infeasible" in self.status.lower() and "dual" not in self.status.lower()

    @property
    def unbounded(self) -> bool:
        return "unbounded" in self.status.lower() or "dualinfeasible" in self.status.lower()

    @property
    def value(self) -> float:
        assert self.x is not None
        curved = self.x @ (self.data["P"] @ self.x) / 2 if "P" in self.data else 0
        return float(self.data["c"] @ self.x + curved + self.offset)

    @property
    def cones(self) -> list[Cone]:
        return cones_of(self.data["dims"], len(self.data["b"]), self.form)

    def last_cones(self, like: list[Any]) -> list[Cone]:
        """Return the last cones of those kinds and sizes. CVXPY keeps their order, but no ids."""
        alike: dict[tuple[type, int], list[Cone]] = {}
        for cone in self.cones:
            alike.setdefault((type(cone), len(cone.rows)), []).append(cone)
        return [alike[type(cone), len(cone.rows)].pop() for cone in like[::-1]][::-1]

    def columns(self, variable: Any) -> slice:
        start = self.data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]
        return slice(start, start + variable.size)

    def rows(self, constraint: Any) -> slice:
        start = 0
        for other in self.data[cp.settings.PARAM_PROB].constraints:
            if other.id == constraint.id:
                return slice(start, start + other.size)
            start += other.size
        raise KeyError(constraint.id)


def run(problem: Any, objective_size: float, settings: Settings, scaled: bool = True) -> Answer:
    """Solve the problem. `scaled` is False if it has rows in the user's own units.

    Large multipliers can stall Clarabel on a large objective, so a stall is tried again smaller.
    An optimum that is far smaller than expected is tried again larger.
    """
    answer, share = _attempt(problem, objective_size, settings, scaled)
    for shrink in (1e2, 1e4):
        if answer.stall > _CONVERGED and not _deadline.expired():
            again = _attempt(problem, shrink * objective_size, settings, scaled=False)
            if _is_finished(again[0]) and again[0].stall < answer.stall:
                answer, share = replace(again[0], compile_seconds=answer.compile_seconds), again[1]
    if answer.status == "AlmostSolved" and answer.x is not None and settings.solver == "CLARABEL":
        value = abs(answer.value)
        if _CONVERGED * objective_size < _OVERSIZED * value < objective_size:
            again = _attempt(problem, objective_size / 100, settings, scaled)
            if _is_finished(again[0]) and again[0].stall <= _CONVERGED:
                answer, share = replace(again[0], compile_seconds=answer.compile_seconds), again[1]
    share()
    return answer


def _is_finished(answer: Answer) -> bool:
    return answer.z is not None and answer.status != _OUT_OF_TIME


def compiled(problem: Any, settings: Settings) -> Answer:
    """The data that `run` will solve. CVXPY keeps its work, so that costs no second compile."""
    return _compile(problem, settings)[0]


def _compile(problem: Any, settings: Settings) -> tuple[Answer, Any, Any]:
    started, form = perf_counter(), settings.solver if settings.solver in DIRECT else "CLARABEL"
    if problem.is_mixed_integer():
        raise InputError("a model's variables must be continuous, not integer or boolean")
    kept, sides = (
        (problem.kept, problem.sides()) if isinstance(problem, ConicProblem) else (problem, [])
    )
    try:
        data, chain, inverse = kept.get_problem_data(form, canon_backend="COO", solver_opts={})
    except (cp.error.DCPError, cp.error.SolverError, cp.error.ParameterError) as error:
        raise InputError(f"{settings.solver} cannot take this problem: {error}") from error
    seconds, offset = perf_counter() - started, float(inverse[-1][cp.settings.OFFSET])
    unsolved, data["b"] = Answer("unsolved", data, None, None, offset, seconds, form), data["b"] * 1
    for constraint, side in sides:
        data["b"][unsolved.rows(constraint)] = side
    return unsolved, chain, inverse


def _attempt(
    problem: Any, objective_size: float, settings: Settings, scaled: bool
) -> tuple[Answer, Callable[[], None]]:
    """The answer, and a function that hands it to the problem's own variables."""
    unsolved, chain, inverse = _compile(problem, settings)
    if _deadline.expired():
        return replace(unsolved, status=_OUT_OF_TIME), lambda: None
    data, options = unsolved.data, settings.for_solver(scaled)
    factor = settings.objective_size / objective_size
    scaled_data = {
        key: value * factor if key in ("c", "P") else value for key, value in data.items()
    }
    raw: Any
    try:
        if settings.solver not in DIRECT:
            raw = other_solvers.solve(scaled_data, settings.solver, options)
        elif settings.solver == "CLARABEL":
            raw = _clarabel(scaled_data, options)
        else:
            raw = other_solvers.via_data(chain, problem, scaled_data, options)
    except TypeError as error:
        raise InputError(f"solver_options: {error}") from error
    except (KeyboardInterrupt, SystemExit, InputError):
        raise
    except BaseException as error:  # a panic in Clarabel's Rust is not an Exception
        return replace(unsolved, status=f"crashed ({error})"), lambda: None
    stall = 0.0
    if unsolved.form == "SCS":
        status, x, z = raw["info"]["status"], raw["x"], raw["y"]
    else:
        status, x, z = str(raw.status), raw.x, raw.z
        if status in _STALLS and settings.solver == "CLARABEL":
            gap = abs(raw.obj_val - raw.obj_val_dual) / max(abs(raw.obj_val), 1)
            stall = float(np.nan_to_num(np.max([gap, raw.r_prim, raw.r_dual]), nan=np.inf))
    x, z = (np.asarray(v, dtype=float) for v in (x, z))
    usable = [v if v.size and np.isfinite(v).all() else None for v in (x, z / factor)]
    answer = replace(unsolved, status=status, x=usable[0], z=usable[1], stall=stall)
    return answer, lambda: _share(problem, raw, chain, inverse, factor)


def _clarabel(data: Mapping[str, Any], options: dict[str, Any]) -> Any:
    """As CVXPY runs it, but with a look at the deadline in every iteration."""
    own = clarabel_conif.CLARABEL.parse_solver_opts(options.pop("verbose", False), options)
    curvature = sp.triu(data.get("P", sp.csc_array((len(data["c"]),) * 2)), format="csc")
    cones = clarabel_conif.dims_to_solver_cones(data["dims"])
    solver = clarabel.DefaultSolver(curvature, data["c"], data["A"], data["b"], cones, own)
    solver.set_termination_callback(lambda _: _deadline.expired())
    with _deadline.holding_interrupts():
        raw = solver.solve()
    if str(raw.status) != "CallbackTerminated":  # which CVXPY does not know
        return raw
    return other_solvers.RawSolution(
        _OUT_OF_TIME, raw.x, raw.z, raw.obj_val, raw.solve_time, raw.iterations
    )


def _share(problem: Any, raw: Any, chain: Any, inverse: Any, factor: float) -> None:
    """Give the problem's variables and constraints their values, for whoever holds them."""
    with warnings.catch_warnings(), suppress(cp.error.SolverError, ValueError):
        warnings.simplefilter("ignore")  # "may be inaccurate": the verdict does not depend on it
        problem.unpack_results(raw, chain, inverse)
        for constraint in problem.constraints:
            for dual in constraint.dual_variables:
                if dual.value is not None:
                    dual.save_value(dual.value / factor)
