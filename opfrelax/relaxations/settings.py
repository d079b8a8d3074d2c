"""The conic solvers, and the settings that suit our programs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from opfrelax.errors import InputError

REGULARISATION = {"static_regularization_constant": 1e-6}
# For each solver: the size to scale the objective to, and its settings. Clarabel's regularisation
# is one constant for primal and dual; a large objective keeps it from swamping the duals.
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
    "SCS": (10.0, {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}),
}
_TIME_LIMIT = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


@dataclass(frozen=True)
class Settings:
    solver: str = "CLARABEL"
    time_limit: float | None = None
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", str(self.solver).upper())
        if self.solver not in _TUNING:
            raise InputError(f"solver must be one of {', '.join(_TUNING)}; not {self.solver!r}")
        if self.time_limit is not None and not 0 < self.time_limit < math.inf:
            raise InputError(
                f"time_limit must be a positive number of seconds, not {self.time_limit}"
            )

    @property
    def objective_size(self) -> float:
        return _TUNING[self.solver][0]

    def for_solver(self, scaled: bool) -> dict[str, Any]:
        """`scaled` is False if the problem has rows in the user's own units."""
        equilibrate = {"equilibrate_enable": not scaled} if self.solver == "CLARABEL" else {}
        limit = {} if self.time_limit is None else {_TIME_LIMIT[self.solver]: self.time_limit}
        return {**_TUNING[self.solver][1], **equilibrate, **limit, **(self.options or {})}
