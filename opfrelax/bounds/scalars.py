"""The part of a dual bound that comes from a program's constants and scalars.

`bounds/dual.py` has the whole inequality.
"""

import math

import numpy as np

from opfrelax._arrays import Array, diagonal, sparse_lu
from opfrelax.problem.program import Program

_EPS = np.finfo(float).eps


def scalar_bound(program: Program, duals: Array, weights: Array, objective: float) -> float:
    """The constants, and the least over the scalars, less an allowance for rounding.

    `duals` is by row and `weights` by atom. On an unbounded scalar, a slope within rounding of zero
    is taken as zero, and any steeper one toward its open end gives -inf.
    """
    u = program.scalars
    slope, curvature = weights[u.atom].real, objective * u.curvature
    minimiser = scalar_minimiser(program, duals, slope, objective)
    if np.isinf(minimiser).any():
        return -math.inf
    active = np.flatnonzero(duals)
    limit = np.where(duals > 0, program.high, program.low)[active]
    terms = np.concatenate(
        [
            slope * minimiser + curvature * minimiser**2 / 2,
            -duals[active] * limit,
            [objective * program.offset],
        ]
    )
    return float(terms.sum() - 64 * _EPS * abs(terms).sum())


def scalar_minimiser(program: Program, duals: Array, slope: Array, objective: float) -> Array:
    u = program.scalars
    minimiser, curvature = np.where(slope > 0, u.low, u.high), objective * u.curvature
    curved = curvature > 0
    minimiser[curved] = np.clip(-slope[curved] / curvature[curved], u.low[curved], u.high[curved])
    minimiser[np.isinf(minimiser) & (abs(slope) <= _slope_rounding(program, duals, objective))] = 0
    a, b = program.discs
    minimiser[a], minimiser[b] = argmin_in_disc(
        slope[[a, b]], u.low[[a, b]], u.high[[a, b]], program.radius
    )
    return minimiser


def argmin_in_disc(slope: Array, low: Array, high: Array, radius: Array) -> Array:
    """Where a linear function is least in a box cut by a disc: a corner, or a point of the rim.

    `radius` is by disc. The other arrays, and the result, are [p, q] × discs.
    """
    low, high = np.maximum(low, -radius), np.minimum(high, radius)
    norm = np.hypot(*slope)
    points = [-slope * radius / np.where(norm > 0, norm, 1)]
    for p in (low[0], high[0]):
        rim = np.sqrt(radius**2 - p**2)
        points += [np.array([p, q]) for q in (low[1], high[1], rim, -rim)]
    for q in (low[1], high[1]):
        rim = np.sqrt(radius**2 - q**2)
        points += [np.array([p, q]) for p in (rim, -rim)]
    stack, slack = np.array(points), 1e-14 * radius
    inside = ((stack >= low - slack) & (stack <= high + slack)).all(axis=1)
    inside &= np.hypot(stack[:, 0], stack[:, 1]) <= radius + slack
    choice = np.where(inside, (stack * slope).sum(axis=1), np.inf).argmin(axis=0)
    minimiser: Array = stack[choice, :, np.arange(len(radius))].T
    return minimiser


def _slope_rounding(program: Program, duals: Array, objective: float) -> Array:
    """For each scalar, the slope that rounding alone could give it."""
    largest = max(abs(duals * program.scale).max(initial=0), 1e-300)
    terms = objective * abs(program.cost[program.scalars.atom]) + abs(program.on_scalars).T @ abs(
        duals
    )
    noise: Array = 16 * _EPS * (terms + largest / program.scalars.scale)
    return noise


def _with_valid_signs(program: Program, duals: Array) -> Array:
    """A row cannot press on a limit that it does not have."""
    duals = np.where(np.isinf(program.high), np.minimum(duals, 0), duals)
    return np.where(np.isinf(program.low), np.maximum(duals, 0), duals)


def unbounded_scalars(program: Program, objective: float = 1.0) -> Array:
    """Those that nothing holds. If there are any, a bound may use slightly other multipliers."""
    u = program.scalars
    unbounded: Array = (objective * u.curvature == 0) & np.isinf(u.high - u.low)
    unbounded[program.discs.ravel()] = False
    return unbounded


def dual_feasible(program: Program, multipliers: Array, objective: float) -> Array:
    """Nudge the multipliers until no unbounded scalar can take the Lagrangian to -inf.

    Any multipliers give a bound, so moving them cannot make it false.
    """
    u, duals = program.scalars, _with_valid_signs(program, multipliers)
    if not (unbounded := unbounded_scalars(program, objective)).any():
        return duals
    to_zero, movable = np.zeros(len(unbounded), dtype=bool), np.ones(len(duals), dtype=bool)
    for _ in range(12):
        slope = objective * program.cost[u.atom].real + program.on_scalars.T @ duals
        diverges = unbounded & np.isinf(np.where(slope > 0, u.low, u.high))
        diverges &= abs(slope) > _slope_rounding(program, duals, objective)
        if not diverges.any():
            break
        to_zero |= diverges
        columns = diagonal(movable / program.scale) @ program.on_scalars[:, to_zero]
        normal = columns.T @ columns
        normal = normal + diagonal(1e-12 * normal.diagonal() + 1e-300)
        moved = duals - columns @ sparse_lu(normal).solve(slope[to_zero]) / program.scale
        if not np.isfinite(moved).all():
            break
        duals = _with_valid_signs(program, moved)
        movable &= duals == moved
    return duals
