"""Writes convex costs into a program."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.network.costs import Cost, PiecewiseCost, PolynomialCost
from opfrelax.problem.program import Builder, Expr

_ROUNDING = 1e-9  # relative: slopes closer than this are one slope


@dataclass(frozen=True)
class Charged:
    """The powers with a quadratic cost. A row's multiplier is its curvature times its power."""

    rows: slice
    power: Expr
    curvature: Array
    smooth: bool  # no cost has a corner


def add_costs(
    builder: Builder, power: Expr, scale: Array, costs: Sequence[Cost | None], names: Sequence[str]
) -> Charged:
    """Charge costs[k] on power[k], which is in kW or kvar and of about the size scale[k]."""
    polynomial, rows_before = np.zeros((len(costs), 3)), builder.row_count
    for k, cost in enumerate(costs):
        if isinstance(cost, PolynomialCost):
            polynomial[k] = _quadratic(cost, names[k])
        elif cost is not None:
            own = slice(k, k + 1)
            _add_piecewise(builder, power[own], scale[k], *_segments(cost, names[k]))
    constant, linear, quadratic = polynomial.T
    builder.minimise(power * linear + constant)
    curved = np.flatnonzero(quadratic)
    free = np.full(len(curved), np.inf)
    copy, _ = builder.scalar(-free, free, scale[curved], 2 * quadratic[curved])
    rows = builder.require(power[curved] - copy, scale=scale[curved])
    return Charged(rows, power[curved], 2 * quadratic[curved], rows.start == rows_before)


def _quadratic(cost: PolynomialCost, name: str) -> Sequence[float]:
    coefficients = (*cost.coefficients, 0.0, 0.0, 0.0)
    if any(coefficients[3:]) or coefficients[2] < 0:
        raise InputError(
            f"the cost of {name!r} is not a convex polynomial of degree two or less; "
            "give it as a PiecewiseCost, or minimise loss"
        )
    return coefficients[:3]


def _segments(cost: PiecewiseCost, name: str) -> tuple[Array, Array]:
    x, y = np.array(cost.points, dtype=float).T
    slope = np.diff(y) / np.diff(x)
    bend = np.diff(slope) / max(abs(slope).max(), 1e-300)
    if (bend < -_ROUNDING).any():
        raise InputError(
            f"the cost of {name!r} is not convex: its slope falls at {x[1 + bend.argmin()]:g}"
        )
    corner = np.concatenate([[True], bend > _ROUNDING, [True]])
    return x[corner], y[corner]


def _add_piecewise(builder: Builder, power: Expr, scale: float, x: Array, y: Array) -> None:
    """The power fills the segments, and convexity fills them in order."""
    slope = np.diff(y) / np.diff(x)
    if len(slope) == 1:
        builder.minimise(power * slope + (y[0] - slope * x[0]))
        return
    low, high = np.zeros(len(slope)), np.diff(x)
    low[0], high[-1] = -np.inf, np.inf
    filled, _ = builder.scalar(low, high, scale)
    builder.minimise(filled * slope)
    builder.minimise(Expr.of(y[0]))
    builder.require(power - filled.total(), x[0], x[0], scale)
