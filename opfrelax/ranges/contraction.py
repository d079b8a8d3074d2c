"""Contracts the ranges of a tree's flows to what could still beat the best point known.

Within the ranges, every row of the OPF is linear in the set-points x, give or take the linear
model's error. So is the objective, which must not pass the *cut-off*. Those rows make a polytope
that holds every point of interest. The least objective over it is a lower bound, and the least and
most of each flow over it are narrower ranges. Narrower ranges give smaller errors, and so on.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.ranges.limit_rows import LimitRows
from opfrelax.ranges.linear_model import Affine, Functions, LinearModel
from opfrelax.ranges.polytope import Polytope
from opfrelax.ranges.region import Region, Slab
from opfrelax.ranges.tree_program import TreeProgram

_MOST_SLOPES = 3e6  # quantities × the length of x, in one round
_MOST_PROPAGATIONS = 8
_MOST_CURVED = 32
_EXACT = 128
_MOST_PROGRAM_ENTRIES = 6e6  # linear programs × the size of one, in one round
_PARALLEL = 0.995  # a cosine: a quantity this close to another shares its multipliers
_NEGLIGIBLE = 0.02  # of the error: what the quantities that are left alone may add up to


def propagated(program: TreeProgram, region: Region) -> Region:
    """Run rounds in O(n), from the box of set-points alone, while they pay."""
    ranges = region.ranges
    for _ in range(0 if ranges.empty else _MOST_PROPAGATIONS):
        before = ranges.half.sum()
        try:
            with np.errstate(all="ignore"):
                model = LinearModel(program, ranges)
                ranges = model.narrowed(model.least_in_box(model.margins(0), region.box), 0)
        except (np.linalg.LinAlgError, RuntimeError):
            break
        if ranges.empty or ranges.half.sum() > 0.8 * before:
            break
    return replace(region, ranges=ranges, bound=math.inf if ranges.empty else region.bound)


def closed_box(program: TreeProgram, region: Region, cutoff: float) -> Array:
    """Give ends to the scalars that are no set-points, with room for the best point's vertex."""
    if program.is_setpoint.all():
        return region.box
    limits = LimitRows(LinearModel(program, region.ranges), region.box, region.rows)
    limits.bound_other_scalars(cutoff + abs(cutoff))
    return limits.polytope.box


def contracted(program: TreeProgram, region: Region, cutoff: float) -> Region:
    """Run a round with linear programs. It stops early at the deadline."""
    model = LinearModel(program, region.ranges)
    closed = replace(region, bound=cutoff)
    limits = LimitRows(model, region.box, region.rows)
    _add_halves(model, region, limits.polytope)
    limits.bound_other_scalars(cutoff + abs(cutoff))
    objective = limits.objective(region.x)
    if (found := limits.minimise(objective.slope)) is None:
        return closed if limits.polytope.is_empty() else replace(region, shrink=1)
    lagrangian = limits.lagrangian(found.multipliers)
    linear, blame = (
        lagrangian.least(limits.polytope, found.multipliers),
        model.blame(lagrangian.functions),
    )
    if linear >= cutoff:
        return closed
    region = replace(region, bound=max(region.bound, linear), linear_bound=linear)
    region = replace(region, x=found.x, error=float(blame.sum()), minorants=(lagrangian.row,))
    priority = blame / (blame.sum() or 1) + _share_of_limits(model, limits)
    if limits.condense(found.multipliers):
        _add_halves(model, region, limits.polytope)
    if math.isfinite(cutoff):
        cuts = [row for cut in region.cuts for row in limits.of_cut(cut)]
        _add_slabs(
            [Slab(a, -np.inf, cutoff - b) for a, b in (objective, lagrangian.row, *cuts)],
            limits.polytope,
        )
        if limits.minimise(objective.slope) is None and limits.polytope.is_empty():
            return closed
        for slope, least in cuts[-2:]:  # since it was made, the region may have been halved
            if (lowest := limits.polytope.minimise(slope)) is not None:
                bound = least + limits.polytope.bound(slope, lowest.multipliers).item()
                region = replace(region, bound=min(max(region.bound, bound), cutoff))
    region = _narrowed(region, model, limits, priority)
    return closed if region.ranges.empty else region


def _narrowed(
    region: Region,
    model: LinearModel,
    limits: LimitRows,
    priority: Array,
) -> Region:
    share, chosen = math.sqrt(region.shrink), _worth_narrowing(model, priority)
    margins, sides = model.margins(share), np.add.outer(chosen, [0, len(priority)]).ravel()
    least = model.least_in_box(margins, region.box)
    slope, offset, error = _affine(model, margins.picked(sides))
    least[sides] = np.fmax(least[sides], _least(slope, limits) + offset - error)
    ranges = model.narrowed(least, share)
    left = priority * (ranges.half / region.ranges.half.clip(1e-300)).ravel() ** 2
    return replace(
        region,
        ranges=ranges,
        rows=limits.still_needed(),
        box=_curved_box(model.program, limits),
        blame=left if left.any() else None,
        shrink=min(float(left.sum() / priority.sum()), 1.0) if priority.any() else 1.0,
        across=_across(model, limits, int(left.argmax())),
    )


def _across(model: LinearModel, limits: LimitRows, quantity: int) -> Slab | None:
    """Return the set-points' part in a quantity's range, unless the remainder's is greater."""
    (slope,), _, (error,) = model.affine(model.quantities.picked(np.array([quantity])))
    least, most = limits.polytope.minimise(slope), limits.polytope.minimise(-slope)
    if least is None or most is None or not slope @ (most.x - least.x) > error:
        return None
    return Slab(slope, slope @ least.x, slope @ most.x)


def _add_slabs(slabs: Sequence[Slab], polytope: Polytope) -> None:
    if slabs:
        polytope.add(*map(np.array, zip(*slabs, strict=True)))


def _add_halves(model: LinearModel, region: Region, polytope: Polytope) -> None:
    """Add a row for each range that was halved, as the other rows do not imply it."""
    _add_slabs(region.slabs, polytope)
    if not region.splits:
        return
    own = np.unique(region.splits)
    slope, offset, error = model.affine(model.quantities.picked(own))
    ranges = region.ranges
    reach = (ranges.half[:2] * ranges.high[2]).ravel()
    low, high = np.append(-reach, ranges.low[2])[own], np.append(reach, ranges.high[2])[own]
    polytope.add(slope, low - offset - error, high - offset + error)


def _share_of_limits(model: LinearModel, limits: LimitRows) -> Array:
    """Each quantity's share in the error of the rows, which matters before any has a price."""
    blame = model.blame(limits.sample())
    share: Array = 0.3 * blame / (blame.sum() or 1)
    return share


def _worth_narrowing(model: LinearModel, priority: Array) -> Array:
    """The quantities with the most to answer for, in that order."""
    order = np.argsort(-priority)
    rest = priority.sum() - np.cumsum(priority[order]) + priority[order]
    most = int(_MOST_SLOPES / model.program.width) // 2
    chosen: Array = order[rest > _NEGLIGIBLE * priority.sum()][:most]
    return chosen


def _affine(model: LinearModel, functions: Functions) -> Affine:
    """Linearise the functions. Only the first get exact errors, as each costs a solve."""
    rows = np.arange(functions.on_u.shape[0])
    if len(rows) <= _EXACT + model.program.width:
        return model.affine(functions)
    parts = (
        model.affine(functions.picked(rows[:_EXACT])),
        model.roughly_affine(functions.picked(rows[_EXACT:])),
    )
    return Affine._make(map(np.concatenate, zip(*parts, strict=True)))


def _least(slope: Array, limits: LimitRows) -> Array:
    """A lower bound on each slope·x over the polytope.

    The first get linear programs of their own. The others take the multipliers of the nearest of
    those, which is enough for flows that follow one another down a trunk.
    """
    polytope = limits.polytope
    weighted = slope * polytope.widths
    length = np.linalg.norm(weighted, axis=1).clip(1e-300)
    weighted /= length[:, None]
    in_box = polytope.bound(slope, np.zeros(len(polytope.low)))
    most = max(int(_MOST_PROGRAM_ENTRIES / max(polytope.matrix.size, 2000)), 40)
    if not len(leaders := _leaders(weighted, most)):
        return in_box
    multipliers = np.zeros((len(leaders), len(polytope.low)))
    for k in _deadline.in_time(_tour(weighted[leaders])):
        if (found := limits.explore(slope[leaders[k]])) is not None:
            multipliers[k] = found.multipliers / length[leaders[k]]
    cosine = weighted @ weighted[leaders].T
    own = multipliers[cosine.argmax(axis=1)] * (cosine.max(axis=1) * length)[:, None]
    least: Array = np.maximum(in_box, polytope.bound(slope, own))
    return least


def _tour(directions: Array) -> Iterator[int]:
    """Each in turn, the nearest next, so that the last optimum is a good start."""
    cosine, at = directions @ directions.T, 0
    for _ in directions:
        yield at
        cosine[:, at] = -np.inf
        at = int(cosine[at].argmax())


def _leaders(directions: Array, most: int) -> Array:
    """The first rows, but for those that are parallel to an earlier one or have no direction."""
    candidates, leaders = directions[: 8 * most], list[int]()
    covered = ~candidates.any(axis=1)
    while len(leaders) < most and not covered.all():
        leaders.append(leader := int(covered.argmin()))
        covered |= candidates @ candidates[leader] > _PARALLEL
        covered[leader] = True
    return np.array(leaders, dtype=int)


def _curved_box(program: TreeProgram, limits: LimitRows) -> Array:
    """The box, narrowed on the scalars with a quadratic cost."""
    box, polytope = limits.polytope.box.copy(), limits.polytope
    for column in np.flatnonzero(program.curvature)[:_MOST_CURVED].tolist():
        for side, sign in enumerate((1, -1)):
            cost = sign * np.eye(1, program.width, column)[0]
            if (found := polytope.minimise(cost)) is not None:
                least = max(
                    polytope.bound(cost, found.multipliers).item(), sign * box[side, column]
                )
                box[side, column] = sign * least
    return box
