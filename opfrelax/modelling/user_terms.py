"""The user's own cost and constraints at a power flow, by CVXPY's own evaluation of them."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax.modelling.quantity_variables import QuantityVariables
from opfrelax.powerflow.flow import Flow

_ACCURACY = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "accept_unknown": True}
_MOST_PARAMETRIC = 500
_LEEWAY = 1e-12  # of a quantity's size


class UserTerms:
    """Judges a flow, which fixes the named quantities. The user's variables are solved for."""

    def __init__(
        self, named: QuantityVariables, costs: Sequence[Any], constraints: Sequence[Any]
    ) -> None:
        self._named, self._costs = named, costs
        self._last: tuple[Flow, tuple[float, float]] | None = None
        sides = [*costs, *(side for constraint in constraints for side in constraint.args)]
        self._constraints = [*constraints, *(within for side in sides for within in side.domain)]
        ours = {variable.id for variable in named.variables}
        used = {v.id: v for part in (*costs, *constraints) for v in part.variables()}
        self._own = [variable for key, variable in used.items() if key not in ours]

        def with_own(parts: Sequence[Any]) -> list[Any]:
            return [part for part in parts if any(v.id not in ours for v in part.variables())]

        # Copies, so that the user's constraints keep the relaxation's dual values.
        held = [constraint.copy() for constraint in with_own(self._constraints)]
        beside = {v.id for part in (*held, *with_own(costs)) for v in part.variables()}
        self._quantities = cp.hstack([*(v for v in named.variables if v.id in beside), np.zeros(1)])
        self._at_flow, self._leeway = cp.Parameter(self._quantities.size), cp.Parameter(nonneg=True)
        distance = cp.norm_inf(self._quantities - self._at_flow)
        self._nearest = cp.Problem(cp.Minimize(distance), held)
        cost = cp.Minimize(sum(cp.sum(term) for term in with_own(costs)))
        self._cheapest = cp.Problem(cost, [*held, distance <= self._leeway])

    def __call__(self, flow: Flow) -> tuple[float, float]:
        """The added cost, and the worst relative violation of an added constraint."""
        if self._last is None or self._last[0] is not flow:
            self._last = flow, self._judged(flow)
        return self._last[1]

    def _judged(self, flow: Flow) -> tuple[float, float]:
        self.show(flow)
        if any(variable.value is None for variable in self._own):
            return np.inf, np.inf
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            excess = max(map(self._relative_violation, self._constraints), default=-np.inf)
            return float(sum(np.sum(term.value) for term in self._costs)), excess

    def _relative_violation(self, constraint: Any) -> float:
        """Relative to its largest term; and at least to one, unless its quantities are smaller."""
        sizes = [
            self._named.sizes[v.id] for v in constraint.variables() if v.id in self._named.sizes
        ]
        floor = min(1.0, max(sizes, default=1.0))
        size = max(floor, *(abs(np.asarray(side.value)).max() for side in constraint.args))
        return float(np.nan_to_num(np.max(constraint.violation()) / size, nan=np.inf))

    def show(self, flow: Flow | None) -> None:
        """Give every variable its value at a flow, or none."""
        self._named.show(flow)
        for variable in self._own:
            variable.value = None
        if flow is not None and self._own:
            self._solve_own()
            self._named.show(flow)

    def _solve_own(self) -> None:
        """Solve for the user's variables, with the least leeway that a flow's rounding needs."""
        self._at_flow.value = self._quantities.value
        if (distance := _least(self._nearest)) is None:
            return
        nearest = [variable.value for variable in self._own]
        self._leeway.value = 1.01 * max(distance, 0) + _LEEWAY
        if self._cheapest.objective.variables() and _least(self._cheapest) is None:
            for variable, value in zip(self._own, nearest, strict=True):
                variable.save_value(value)


def _least(problem: Any) -> float | None:
    with warnings.catch_warnings(action="ignore"), suppress(cp.error.SolverError):
        # With parameters, a compile is quicker to repeat, but its memory is quadratic.
        is_large = sum(variable.size for variable in problem.variables()) > _MOST_PARAMETRIC
        if np.isfinite(value := problem.solve("CLARABEL", ignore_dpp=is_large, **_ACCURACY)):
            return float(value)
    return None
