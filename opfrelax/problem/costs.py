"""Writes costs into a program.

A cost that is not convex, or is a polynomial past degree two, goes in as its convex envelope over
the range of its power. That lies below the cost, so bounds hold, and any shortfall is in the gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.network.costs import Cost, PiecewiseCost, PolynomialCost
from opfrelax.problem.program import Builder, Expr

_ROUNDING = 1e-9  # relative: slopes closer than this are one slope
_SAMPLES = 400  # of a polynomial


class CostTerm(NamedTuple):
    """A power in kW or kvar: whose it is, its cost, its range, and the size to expect."""

    name: str
    cost: Cost | None
    low: float
    high: float
    size: float


@dataclass(frozen=True, eq=False)
class QuadraticCosts:
    """The powers with a quadratic cost. A row's multiplier is its curvature times its power."""

    rows: slice
    power: Expr
    curvature: Array
    smooth: bool  # every cost is a convex quadratic or a line, and is written exactly


def _coefficients(cost: Cost | None) -> tuple[float, ...]:
    return (*getattr(cost, "coefficients", ()), 0.0, 0.0, 0.0)


def is_written_exactly(cost: Cost | None) -> bool:
    """Whether it is a convex quadratic, or convex and piecewise linear."""
    if isinstance(cost, PiecewiseCost):
        x, y = np.array(cost.points, dtype=float).T
        slope = np.diff(y) / np.diff(x)
        return bool((np.diff(slope) >= -_ROUNDING * abs(slope).max()).all())
    coefficients = _coefficients(cost)
    return coefficients[2] >= 0 and not any(coefficients[3:])


def add_costs(builder: Builder, power: Expr, parts: Sequence[CostTerm]) -> QuadraticCosts:
    polynomial, smooth = np.zeros((len(parts), 3)), True
    for k, part in enumerate(parts):
        if isinstance(part.cost, PiecewiseCost) or not is_written_exactly(part.cost):
            _add_piecewise(builder, power[slice(k, k + 1)], part.size, *_breakpoints(part))
            smooth = False
        else:
            polynomial[k] = _coefficients(part.cost)[:3]
    constant, linear, quadratic = polynomial.T
    builder.minimise(power * linear + constant)
    curved = np.flatnonzero(quadratic)
    free, scale = np.full(len(curved), np.inf), [parts[k].size for k in curved.tolist()]
    copy, _ = builder.scalar(-free, free, scale, 2 * quadratic[curved])
    rows = builder.require(power[curved] - copy, scale=scale)
    return QuadraticCosts(rows, power[curved], 2 * quadratic[curved], smooth)


def _breakpoints(part: CostTerm) -> tuple[Array, Array]:
    """Of a convex piecewise-linear function that is the cost, or lies just below it."""
    cost = part.cost
    if isinstance(cost, PiecewiseCost):
        x, y = np.array(cost.points, dtype=float).T
        if is_written_exactly(cost):
            return _lower_hull(x, y)
    if not np.isfinite(part.high - part.low):
        raise InputError(
            f"the cost of {part.name!r} is not convex, or is of a degree above two, "
            "so its power needs both a lower and an upper limit"
        )
    ends = part.low, max(part.high, part.low + 1e-6 * part.size)
    if isinstance(cost, PolynomialCost):
        x, curve = np.linspace(ends[0], ends[1], _SAMPLES), Polynomial(cost.coefficients)
        # Between two samples a curve sags below its chord by at most step²/8 times its curvature.
        second_derivative = curve.deriv(2)
        turns = np.clip(second_derivative.deriv().roots().real, *ends)
        sag = max(second_derivative(np.append(turns, ends)).max(), 0) * (x[1] - x[0]) ** 2 / 8
        return _lower_hull(x, curve(x) - sag)
    assert cost is not None
    x = np.unique(np.clip([*x, *ends], *ends))
    return _lower_hull(x, np.array([cost(power) for power in x]))


def _lower_hull(x: Array, y: Array) -> tuple[Array, Array]:
    noise = _ROUNDING * abs(np.diff(y) / np.diff(x)).max()

    def slope(a: int, b: int) -> float:
        return float((y[b] - y[a]) / (x[b] - x[a]))

    kept = [0]
    for k in range(1, len(x)):
        while len(kept) > 1 and slope(kept[-2], kept[-1]) >= slope(kept[-1], k) - noise:
            kept.pop()
        kept.append(k)
    return x[kept], y[kept]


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
