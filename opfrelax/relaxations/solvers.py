"""Runs a conic solver on a CVXPY problem, and keeps whatever it ends with.

CVXPY throws away the last iterate of a solver that stalls. Here that iterate is still useful:
its set-points go to a power flow and its duals to `dual_bound`, and neither trusts it.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.relaxations.settings import Settings


@dataclass(frozen=True)
class Answer:
    """The solver's data and last iterate: minimise ½xᵀPx + cᵀx with b − A x in the cones."""

    status: str
    data: Mapping[str, Any]
    x: Array | None
    z: Array | None
    offset: float  # the objective's constant
    compile_seconds: float

    @property
    def infeasible(self) -> bool:
        """The solver's claim, in which case `z` is its certificate."""
        return "infeasible" in self.status.lower() and "dual" not in self.status.lower()

    @property
    def broke_down(self) -> bool:
        return self.status in ("NumericalError", "InsufficientProgress")

    @property
    def unbounded(self) -> bool:
        return "unbounded" in self.status.lower() or "dualinfeasible" in self.status.lower()

    @property
    def value(self) -> float:
        assert self.x is not None
        curved = self.x @ (self.data["P"] @ self.x) / 2 if "P" in self.data else 0
        return float(self.data["c"] @ self.x + curved + self.offset)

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
    started, options = perf_counter(), settings.for_solver(scaled)
    try:
        data, chain, inverse = problem.get_problem_data(
            settings.solver, canon_backend="COO", solver_opts={}
        )
    except (cp.error.DCPError, cp.error.SolverError, cp.error.ParameterError) as error:
        raise InputError(f"{settings.solver} cannot take this problem: {error}") from error
    compiled, offset = perf_counter() - started, float(inverse[-1][cp.settings.OFFSET])
    factor = settings.objective_size / objective_size
    scaled_data = {
        key: value * factor if key in ("c", "P") else value for key, value in data.items()
    }
    try:
        raw = chain.solve_via_data(
            problem, scaled_data, False, options.pop("verbose", False), options
        )
    except TypeError as error:
        raise InputError(f"solver_options: {error}") from error
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel's Rust is not an Exception
        return Answer(f"crashed ({error})", data, None, None, offset, compiled)
    if settings.solver == "SCS":
        status, x, z = raw["info"]["status"], raw["x"], raw["y"]
    else:
        status, x, z = str(raw.status), raw.x, raw.z
    _share(problem, raw, chain, inverse, factor)
    x, z = (np.asarray(v, dtype=float) for v in (x, z))
    usable = [v if v.size and np.isfinite(v).all() else None for v in (x, z / factor)]
    return Answer(status, data, usable[0], usable[1], offset, compiled)


def _share(problem: Any, raw: Any, chain: Any, inverse: Any, factor: float) -> None:
    """Give the problem's variables and constraints their values, for whoever holds them."""
    with warnings.catch_warnings(), suppress(cp.error.SolverError, ValueError):
        warnings.simplefilter("ignore")  # "may be inaccurate": the verdict does not depend on it
        problem.unpack_results(raw, chain, inverse)
        for constraint in problem.constraints:
            for dual in constraint.dual_variables:
                if dual.value is not None:
                    dual.save_value(dual.value / factor)
