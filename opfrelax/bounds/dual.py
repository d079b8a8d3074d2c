"""A true lower bound from any multipliers at all, by weak duality.

At a feasible point the Lagrangian is at most the objective, so its least value over any set that
holds the feasible points is a bound. Nothing here relies on the multipliers being accurate: poor
ones give a poor bound, or none.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opfrelax._arrays import Array, Sparse, diagonal
from opfrelax.bounds.sweep import sweep_bound
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.problem.program import Program

_EPS = np.finfo(float).eps


def dual_bound(
    relaxed: RelaxedOpf, multipliers: Array, voltage: Array, objective: float = 1.0
) -> float:
    """The bound, or -inf. `voltage` is any estimate of the node voltages.

    With `objective` zero, a positive value proves that there is no feasible point.
    """
    program, lifting, enclosure = relaxed.program, relaxed.lifting, relaxed.enclosure
    if not np.isfinite(multipliers).all():
        return -math.inf
    y = _dual_feasible(program, multipliers, objective)

    def hermitian_and_rest(y: Array) -> tuple[Sparse, float]:
        weights = program.weights(y, objective)
        return program.hermitian(weights), _scalar_bound(program, y, weights, objective)

    bounds = []
    if relaxed.coupling_rows != slice(0):
        hermitian, rest = hermitian_and_rest(y)
        bounds.append(rest + lifting.blockwise_bound(hermitian, enclosure))
    if isinstance(lifting, BranchFlow):  # the sweep finds the best multipliers for these rows
        y[relaxed.coupling_rows] = y[enclosure.opf.formulated.source_rows] = 0
        hermitian, rest = hermitian_and_rest(y)
        bounds.append(rest + sweep_bound(lifting, hermitian, enclosure, voltage))
    return max((bound for bound in bounds if math.isfinite(bound)), default=-math.inf)


def _scalar_bound(program: Program, y: Array, weights: Array, objective: float) -> float:
    """The constants, and the least over the scalars, less an allowance for rounding."""
    u = program.scalars
    slope, curvature = weights[u.atom].real, objective * u.curvature
    minimiser = np.where(slope > 0, u.low, u.high)
    curved = curvature > 0
    minimiser[curved] = np.clip(-slope[curved] / curvature[curved], u.low[curved], u.high[curved])
    minimiser[np.isinf(minimiser) & (abs(slope) <= _slope_rounding(program, y, objective))] = 0
    a, b = program.discs
    minimiser[a], minimiser[b] = argmin_in_disc(
        slope[[a, b]], u.low[[a, b]], u.high[[a, b]], program.radius
    )
    if np.isinf(minimiser).any():
        return -math.inf
    active = np.flatnonzero(y)
    limit = np.where(y > 0, program.high, program.low)[active]
    terms = np.concatenate(
        [
            slope * minimiser + curvature * minimiser**2 / 2,
            -y[active] * limit,
            [objective * program.offset],
        ]
    )
    return float(terms.sum() - 64 * _EPS * abs(terms).sum())


def argmin_in_disc(slope: Array, low: Array, high: Array, radius: Array) -> Array:
    """Where a linear function is least in a box cut by a disc: a corner, or a point of the rim."""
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


def _slope_rounding(program: Program, y: Array, objective: float) -> Array:
    """For each scalar, the slope that rounding alone could give it."""
    largest = max(abs(y * program.scale).max(initial=0), 1e-300)
    terms = objective * abs(program.cost[program.scalars.atom]) + abs(program.on_scalars).T @ abs(y)
    noise: Array = 16 * _EPS * (terms + largest / program.scalars.scale)
    return noise


def _with_valid_signs(program: Program, y: Array) -> Array:
    """A row cannot press on a limit that it does not have."""
    y = np.where(np.isinf(program.high), np.minimum(y, 0), y)
    return np.where(np.isinf(program.low), np.maximum(y, 0), y)


def unbounded_scalars(program: Program, objective: float = 1.0) -> Array:
    """Those that nothing holds. If there are any, a bound may use slightly other multipliers."""
    u = program.scalars
    unbounded: Array = (objective * u.curvature == 0) & np.isinf(u.high - u.low)
    unbounded[program.discs.ravel()] = False
    return unbounded


def _dual_feasible(program: Program, multipliers: Array, objective: float) -> Array:
    """Nudge the multipliers until no unbounded scalar can take the Lagrangian to -inf."""
    u, y = program.scalars, _with_valid_signs(program, multipliers)
    if not (unbounded := unbounded_scalars(program, objective)).any():
        return y
    to_zero, movable = np.zeros(len(unbounded), dtype=bool), np.ones(len(y), dtype=bool)
    for _ in range(12):
        slope = objective * program.cost[u.atom].real + program.on_scalars.T @ y
        diverges = unbounded & np.isinf(np.where(slope > 0, u.low, u.high))
        diverges &= abs(slope) > _slope_rounding(program, y, objective)
        if not diverges.any():
            break
        to_zero |= diverges
        columns = diagonal(movable / program.scale) @ program.on_scalars[:, to_zero]
        normal = columns.T @ columns
        normal = normal + diagonal(1e-12 * normal.diagonal() + 1e-300)
        moved = y - columns @ splu(sp.csc_array(normal)).solve(slope[to_zero]) / program.scale
        if not np.isfinite(moved).all():
            break
        y = _with_valid_signs(program, moved)
        movable &= y == moved
    return y
