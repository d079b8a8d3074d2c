"""The rows of an OPF in a polytope, each added once it is seen to matter.

A feeder has thousands of limits, most of which say much the same as a neighbour.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.ranges.intervals import implied_box, least_terms
from opfrelax.ranges.linear_model import Functions, LinearModel
from opfrelax.ranges.polytope import Optimum, Polytope
from opfrelax.ranges.region import Cut

_MOST_PASSES = 40
_NEW_ROWS = 12  # in the first pass; later ones may add more
_BROKEN = 1e-10  # of a row's scale
_NEAR = 1e-3  # likewise
_OUTSIDE_CONE = 1e-4  # of the terms of a tangent
_TANGENTS = 16  # to each disc, at first
_SAMPLED = 24
_LARGE, _CONDENSED = 30_000, 24  # entries of a polytope, and the rows that stand for them


class Minorant(NamedTuple):
    """The objective is at least slope·x + least, at every feasible point within the ranges."""

    slope: Array
    least: float


class PricedObjective(NamedTuple):
    """The objective plus priced rows. Their errors partly cancel, so it beats the rows apart."""

    row: Minorant
    functions: Functions
    priced: Array  # which rows of the polytope it holds

    def least(self, polytope: Polytope, multipliers: Array) -> float:
        others = np.where(self.priced, 0, multipliers)
        return float(polytope.bound(self.row.slope, others)) + self.row.least


class LimitRows:
    """`margin` draws each row's limits in, as a share of its scale."""

    def __init__(
        self, model: LinearModel, box: Array, rows: Array, margin: Array | float = 0.0
    ) -> None:
        self._model, self._program = model, model.program.opf.program
        program = self._program
        self.polytope = Polytope(box, model.program.scale)
        inward = margin * program.scale * (program.low < program.high)
        self._low, self._high = program.low + inward, program.high - inward
        self._place = np.full(len(program.low), -1)  # of each row, in the polytope
        self._limits = model.rows.picked(np.arange(len(program.low)))
        self._used = np.zeros(len(program.low), dtype=bool)
        self._points: list[Array] = []
        angles = 2 * np.pi * np.arange(_TANGENTS) / _TANGENTS
        for angle in angles if len(program.radius) else ():
            self._add_tangents(np.arange(len(program.radius)), np.full(len(program.radius), angle))
        has_side = np.isfinite(program.low) | np.isfinite(program.high)
        self._add(
            np.union1d(rows, np.flatnonzero(has_side & (np.diff(self._limits.on_x.indptr) > 0)))
        )

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self._place >= 0)

    def _add(self, rows: Array) -> None:
        slope, offset, error = self._model.affine(self._limits.picked(rows))
        self._place[rows] = len(self.polytope.low) + np.arange(len(rows))
        self.polytope.add(
            slope, self._low[rows] - offset - error, self._high[rows] - offset + error
        )

    def _add_tangents(self, discs: Array, angle: Array) -> None:
        """Those that cut into the box."""
        matrix, row = np.zeros((len(discs), len(self.polytope.box[0]))), np.arange(len(discs))
        matrix[row, self._program.discs[:, discs]] = np.cos(angle), np.sin(angle)
        radius = self._program.radius[discs] * (1 + 1e-15)
        cuts = -least_terms(-matrix, self.polytope.box).sum(axis=1) > radius
        self.polytope.add(matrix[cuts], np.full(cuts.sum(), -np.inf), radius[cuts])

    def bound_other_scalars(self, most: float) -> None:
        """Narrow those that are no set-points, by the rows and an objective up to `most`."""
        program, polytope = self._model.program, self.polytope
        if program.is_setpoint.all():
            return
        (slope,), (offset,), (error,) = self._model.affine(self._model.rows.picked(np.array([-1])))
        room = most - (offset - error + self._program.offset)
        cones = program.cone_sides
        matrix = np.vstack([polytope.matrix, -polytope.matrix, cones.matrix, slope])
        limit = np.concatenate([polytope.high, -polytope.low, cones.limit, [room]])
        box = polytope.box.copy()
        for _ in range(_MOST_PASSES):
            before = np.isinf(box).sum()
            implied = implied_box(box, matrix, limit)
            with np.errstate(all="ignore"):  # each square is at most what the linear part leaves
                left = np.maximum(room - least_terms(slope, box).sum(), 0)
                reach = np.sqrt(2 * left / program.curvature) * (1 + 1e-9)
            ends = np.fmax(implied[0], -reach), np.fmin(implied[1], reach)
            is_sound = ~program.is_setpoint & (ends[0] <= ends[1])
            box = np.where(is_sound, ends, box)
            if np.isinf(box).sum() == before:
                break
        polytope.narrow(box)

    def _outside(self, x: Array) -> Array:
        """How far each row that is not yet in the polytope is outside its limits, at each x."""
        value = self._model.at(self._limits, x).T
        outside = np.maximum(value - self._high, self._low - value) / self._program.scale
        return np.where(self._place < 0, outside, -np.inf)

    def minimise(self, cost: Array) -> Optimum | None:
        """Within every row: the worst that the optimum breaks are added, until there are none."""
        program = self._program
        for count in range(_MOST_PASSES):
            if (found := self.explore(cost)) is None:
                return None
            pair = found.x[program.discs]
            beyond = np.flatnonzero(np.hypot(*pair) > program.radius * (1 + _BROKEN))
            outside, before = self._outside(found.x), len(self.polytope.low)
            broken = np.flatnonzero(outside > _BROKEN)
            if count + 1 < _MOST_PASSES and len(broken):
                self._add_worst(
                    broken[np.argsort(-outside[broken])], found.x, _NEW_ROWS * (count + 1)
                )
            if count + 1 < _MOST_PASSES and len(beyond):
                self._add_tangents(beyond, np.arctan2(pair[1], pair[0])[beyond])
            if count + 1 < _MOST_PASSES:
                self._separate_cones(found.x)
            if len(self.polytope.low) == before:
                break
        return found

    def _separate_cones(self, x: Array) -> None:
        if self._program.cones:
            matrix, limit = self._model.program.cone_tangents(x)
            cuts = matrix @ x - limit > _OUTSIDE_CONE * (abs(matrix) @ abs(x) + abs(limit))
            self.polytope.add(matrix[cuts], np.full(cuts.sum(), -np.inf), limit[cuts])

    def least_violation(self) -> Optimum | None:
        """Where no x is within every row: the one that is least far outside."""
        for count in range(_MOST_PASSES):
            if (found := self.polytope.least_violation()) is None:
                return None
            value = self._model.at(self._limits, found.x)
            outside = np.maximum(value - self._high, self._low - value) / self._program.scale
            worse = np.flatnonzero(outside > 1.2 * outside[self.rows].max(initial=_BROKEN))
            before = len(self.polytope.low)
            if len(worse):
                self._add_worst(
                    worse[np.argsort(-outside[worse])], found.x, _NEW_ROWS * (count + 1)
                )
            if len(self.polytope.low) == before:
                break
        return found

    def nearly_binding(self, x: Array) -> Array:
        """Those of the polytope's rows that have little slack at x."""
        place, polytope = self._place[self.rows], self.polytope
        value = polytope.matrix[place] @ x
        slack = np.minimum(polytope.high[place] - value, value - polytope.low[place])
        rows: Array = self.rows[slack < _NEAR * self._program.scale[self.rows]]
        return rows

    def _add_worst(self, broken: Array, x: Array, most: int) -> None:
        """The worst, and others spread over the rest, if their errors leave them broken."""
        spread = broken[most // 2 :: max(2 * len(broken) // most, 1)]
        rows = np.union1d(broken[: most // 2], spread)
        slope, offset, error = self._model.affine(self._limits.picked(rows))
        low, high = self._low[rows] - offset - error, self._high[rows] - offset + error
        value = slope @ x
        own = np.maximum(value - high, low - value) > _BROKEN * self._program.scale[rows]
        self._place[rows[own]] = len(self.polytope.low) + np.arange(own.sum())
        self.polytope.add(slope[own], low[own], high[own])

    def explore(self, cost: Array) -> Optimum | None:
        """Within the rows that are there. What the optimum breaks is kept for `still_needed`."""
        if (found := self.polytope.minimise(cost)) is not None:
            self._used |= self.priced(found.multipliers) != 0
            self._points.append(found.x)
        return found

    def condense(self, multipliers: Array) -> bool:
        """Trade a large polytope for a small one that holds it, and is quick to explore."""
        if large := len(self.polytope.low) > 3 * _CONDENSED and self.polytope.matrix.size > _LARGE:
            self.polytope = self.polytope.condensed(multipliers, _CONDENSED)
            self._place[:] = -1
        return large

    def priced(self, multipliers: Array) -> Array:
        """The polytope's multipliers as the OPF's: positive where a row presses on its top."""
        priced: Array = -np.append(multipliers, 0)[self._place]
        return priced

    def functions_of(self, weights: Array) -> Functions:
        """Sums of the polytope's rows, but for those that are not the OPF's, which hold x alone."""
        return self._limits.picked(self.rows).combined(weights[:, self._place[self.rows]])

    def still_needed(self) -> Array:
        """The rows that had a price, and the worst that each optimum broke."""
        points = self._points[:: max(len(self._points) // 100, 1)]
        outside = self._outside(np.transpose(points)) if points else np.zeros((0, len(self._used)))
        worst = outside.argmax(axis=1)[outside.max(axis=1) > _BROKEN]
        return np.union1d(np.flatnonzero(self._used), worst)

    def sample(self) -> Functions:
        """A few of the rows that depend on the flows."""
        rows = np.flatnonzero(np.diff(self._limits.on_e.indptr))
        own = np.intersect1d(rows, self.rows)
        rows = (
            own if len(own) >= _SAMPLED else np.union1d(own, rows[:: max(len(rows) // _SAMPLED, 1)])
        )
        rows = rows[:: max(len(rows) // _SAMPLED, 1)]
        return self._limits.picked(rows).combined(np.diag(1 / self._program.scale[rows]))

    def objective(self, near: Array | None) -> Minorant:
        """A quadratic cost is convex, so it lies above its tangent at `near`."""
        return self._priced_objective(np.zeros(len(self._place)), near)[0]

    def _priced_objective(self, y: Array, near: Array | None) -> tuple[Minorant, Functions]:
        functions = self._model.rows.combined(np.append(y, 1)[None])
        (slope,), (offset,), (error,) = self._model.affine(functions)
        self._near = np.clip(0 if near is None else near, *self.polytope.box)
        tangent = self._model.program.curvature * self._near
        least = (
            offset - error + self._program.offset - self._limit_terms(y) - tangent @ self._near / 2
        )
        return Minorant(slope + tangent, float(least)), functions

    def _limit_terms(self, y: Array) -> float:
        own = np.flatnonzero(y)
        return float(y[own] @ np.where(y > 0, self._high, self._low)[own])

    def lagrangian(self, multipliers: Array) -> PricedObjective:
        row, functions = self._priced_objective(self.priced(multipliers), self._near)
        return PricedObjective(row, functions, np.isin(np.arange(len(multipliers)), self._place))

    def of_cut(self, cut: Cut) -> tuple[Minorant, Minorant]:
        """Without the slack of its rows, and with that as the linear model has it."""
        (slope,), (offset,), (error,) = self._model.affine(
            self._limits.combined(cut.multipliers[None])
        )
        least = cut.constant + self._limit_terms(cut.multipliers) - offset - error
        own = np.pad(cut.slope, (0, len(slope) - len(cut.slope)))
        return Minorant(own, cut.constant), Minorant(own - slope, float(least))
