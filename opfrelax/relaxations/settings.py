"""The conic solvers, and the settings that suit our programs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from opfrelax import _deadline
from opfrelax.errors import InputError

DIRECT = ("CLARABEL", "SCS")  # always installed, and run on their own data
REGULARISATION = {"static_regularization_constant": 1e-6}
# For each solver: the size to scale the objective to, and its settings. Clarabel's regularisation
# is one constant for primal and dual; a large objective keeps it from swamping the duals. At a size
# of one it stalls about three digits earlier.
_TUNING: dict[str, tuple[float, dict[str, Any]]] = {
    "CLARABEL": (
        1e4,
        {
            **REGULARISATION,
            "tol_gap_abs": 1e-10,
            "tol_gap_rel": 1e-10,
            "tol_feas": 1e-10,
            "max_iter": 70,
            "chordal_decomposition_enable": False,
        },
    ),
    "CVXOPT": (10.0, {"kktsolver": "robust"}),
    "SCS": (10.0, {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}),
}
_UNTUNED: tuple[float, dict[str, Any]] = 10.0, {}
_TIME_LIMIT = {  # where it goes in each solver's options
    "CLARABEL": ("time_limit",),
    "SCS": ("time_limit_secs",),
    "GUROBI": ("TimeLimit",),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
}
_NO_TIME = 1e-3  # seconds, as zero can mean no limit


def _installed() -> list[str]:
    import cvxpy as cp  # slow to load

    return sorted(cp.installed_solvers())


@dataclass(frozen=True)
class Settings:
    solver: str = "CLARABEL"
    time_limit: float | None = None
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", str(self.solver).upper())
        if self.solver not in DIRECT and self.solver not in (installed := _installed()):
            raise InputError(
                f"solver must be one that CVXPY has installed ({', '.join(installed)}); "
                f"not {self.solver!r}"
            )
        if self.time_limit is not None and not 0 < self.time_limit < math.inf:
            raise InputError(
                f"time_limit must be a positive number of seconds, not {self.time_limit}"
            )

    @property
    def objective_size(self) -> float:
        return _TUNING.get(self.solver, _UNTUNED)[0]

    def for_solver(self, scaled: bool) -> dict[str, Any]:
        """The solver's options. `scaled` is False if the problem has rows in the user's units."""
        equilibrate = {"equilibrate_enable": not scaled} if self.solver == "CLARABEL" else {}
        tuned = _TUNING.get(self.solver, _UNTUNED)[1]
        options, seconds = {**tuned, **equilibrate, **(self.options or {})}, self._seconds()
        if seconds == math.inf or self.solver not in _TIME_LIMIT:
            return options
        return _limited(options, _TIME_LIMIT[self.solver], seconds)

    def _seconds(self) -> float:
        """The time limit of a solve that starts now. Clarabel looks at the deadline itself."""
        left = math.inf if self.solver == "CLARABEL" else _deadline.seconds_left()
        return min(self.time_limit or math.inf, max(left, _NO_TIME))

    def notes(self) -> list[str]:
        if self._seconds() == math.inf or self.solver in _TIME_LIMIT:
            return []
        return [f"{self.solver} is given no time limit, so each of its solves runs to its end."]


def _limited(options: Mapping[str, Any], path: tuple[str, ...], seconds: float) -> dict[str, Any]:
    """The options with that time limit at `path`, unless the user's own is shorter."""
    key, own = path[0], options.get(path[0])
    if len(path) > 1:
        if not isinstance(own, Mapping | None):
            raise InputError(f"solver_options: {key} must be a dict, not {own!r}")
        return {**options, key: _limited(own or {}, path[1:], seconds)}
    return {**options, key: own if isinstance(own, int | float) and 0 < own < seconds else seconds}
