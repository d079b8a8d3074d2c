"""Linear programs over a box and dense rows, whose answers are checked from their multipliers.

For any y, with y > 0 only where a row has a lower side and y < 0 only where it has an upper one,

    c·x ≥ Σ y·(that side) + min over the box of (c − Aᵀy)·x

at every point of the polytope. So HiGHS only suggests y, and no bound rests on its tolerances.
"""

import math
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array
from opfrelax.ranges import highs

_ROUNDING = 64 * np.finfo(float).eps
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1


class Optimum(NamedTuple):
    x: Array
    multipliers: Array


class Basis(NamedTuple):
    """The sides that meet at a vertex: 0 ≤ matrix·x − side ≤ width. Rows come before the box."""

    matrix: Array
    side: Array
    width: Array
    rows: Array  # the first of them, as signed sums of the polytope's rows


class Polytope:
    """low ≤ matrix·x ≤ high within `box`. `scale` is the size to expect of each entry of x."""

    def __init__(self, box: Array, scale: Array) -> None:
        self.box, self._scale = box, scale
        self.matrix, self.low, self.high = np.zeros((0, len(scale))), np.zeros(0), np.zeros(0)
        self._row_scale, self._columns = np.zeros(0), np.arange(len(scale), dtype=np.int32)
        self._highs = highs.instance(
            presolve="off", primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-9
        )
        self._highs.addVars(len(scale), box[0] / scale, box[1] / scale)
        self._has_new_rows = True

    def add(self, matrix: Array, low: Array, high: Array) -> None:
        size = abs(matrix * self._scale).max(axis=1, initial=0).clip(1e-12)
        scaled = matrix * self._scale / size[:, None]
        rows = sp.csr_array(np.where(abs(scaled) > 1e-9, scaled, 0))
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._highs.addRows(len(low), low / size, high / size, rows.nnz, starts, columns, rows.data)
        self.matrix, self._row_scale = (
            np.vstack([self.matrix, matrix]),
            np.append(self._row_scale, size),
        )
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        self._has_new_rows = True

    def minimise(self, cost: Array) -> Optimum | None:
        """From the last basis. None if HiGHS finds no optimum in time, which proves nothing."""
        size = abs(cost * self._scale).max() or 1.0
        self._highs.changeColsCost(len(cost), self._columns, cost * self._scale / size)
        self._highs.setOptionValue(
            "simplex_strategy", _DUAL_SIMPLEX if self._has_new_rows else _PRIMAL_SIMPLEX
        )
        self._has_new_rows = not highs.run(self._highs)
        if self._has_new_rows:
            return None
        found = self._highs.getSolution()
        x = np.clip(np.array(found.col_value) * self._scale, *self.box)
        return Optimum(x, self._signed(np.array(found.row_dual) * size / self._row_scale))

    def basis(self) -> Basis:
        """At the last optimum. Whatever HiGHS names, these are sides of the polytope."""
        found, status = self._highs.getBasis(), highspy.HighsBasisStatus
        named = [*found.row_status, *found.col_status]
        tight = np.flatnonzero([own != status.kBasic for own in named])
        sign = np.array([-1 if named[k] == status.kUpper else 1 for k in tight])
        low, high = np.hstack([[self.low, self.high], self.box])[:, tight]
        matrix = np.vstack([self.matrix, np.eye(len(self._scale))])[tight] * sign[:, None]
        rows = (sign[:, None] * (tight[:, None] == np.arange(len(self.low))))[tight < len(self.low)]
        return Basis(matrix, np.where(sign > 0, low, -high), high - low, rows)

    def _signed(self, y: Array) -> Array:
        y = np.where(np.isinf(self.low), np.minimum(y, 0), y)
        return np.where(np.isinf(self.high), np.maximum(y, 0), y)

    def narrow(self, box: Array) -> None:
        """Use a smaller box, which must hold every point of interest."""
        self.box = box
        self._highs.changeColsBounds(len(self._scale), self._columns, *(box / self._scale))

    @property
    def _finite_box(self) -> Array:
        """The box, with each open end moved to its point that is nearest to zero."""
        return np.where(np.isinf(self.box), np.clip(0, *self.box), self.box)

    @property
    def widths(self) -> Array:
        """Of the box, with the scale standing in where it is open."""
        return np.where(np.isinf(self.box).any(axis=0), self._scale, np.diff(self.box, axis=0)[0])

    def bound(self, cost: Array, multipliers: Array) -> Array:
        """A lower bound on each row of `cost` times x, from that row of `multipliers`."""
        y, (low, high) = self._signed(multipliers), (box := self._finite_box)
        reduced = cost - y @ self.matrix
        least = reduced @ (low + high) / 2 - abs(reduced) @ (high - low) / 2
        bound = self._least(y) + least - _ROUNDING * (abs(cost) @ abs(box).max(axis=0))
        if (is_open := np.isinf(self.box)).any():
            rounding = _ROUNDING * (abs(y) @ abs(self.matrix))
            falls = (reduced > -rounding) & is_open[0] | (reduced < rounding) & is_open[1]
            return np.where(falls.any(axis=-1), -np.inf, bound)
        return np.asarray(bound)

    def _least(self, y: Array) -> Array:
        """Of y·matrix·x, less an allowance for rounding."""
        sides = y * np.where(y > 0, self.low, np.where(y < 0, self.high, 0))
        reach = abs(self.matrix) @ abs(self._finite_box).max(axis=0)
        least: Array = sides.sum(axis=-1) - _ROUNDING * (abs(sides).sum(axis=-1) + abs(y) @ reach)
        return least

    def condensed(self, multipliers: Array, count: int) -> "Polytope":
        """A larger polytope with the same optimum, and at most twice `count` rows.

        It keeps that many rows, as unlike as can be, and the priced sum of those nearest to each.
        """
        directions = self.matrix * self.widths
        directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
        kept, likeness = [], np.where(directions.any(axis=1), 0.0, 1.0)
        for _ in range(count):
            kept.append(int(likeness.argmin()))
            likeness = np.maximum(likeness, abs(directions @ directions[kept[-1]]))
        nearest = abs(directions[kept] @ directions.T).argmax(axis=0)
        y = self._signed(multipliers) * (nearest == np.arange(count)[:, None])
        y, smaller = y[y.any(axis=1)], Polytope(self.box, self._scale)
        smaller.add(self.matrix[kept], self.low[kept], self.high[kept])
        smaller.add(y @ self.matrix, self._least(y), np.full(len(y), np.inf))
        return smaller

    def least_violation(self) -> Optimum | None:
        """The x that breaks the worst row least, each row being over its largest coefficient."""
        count, width = self.matrix.shape
        elastic = Polytope(np.column_stack([self.box, [0, math.inf]]), np.append(self._scale, 1))
        give, none = self._row_scale[:, None], np.full(count, np.inf)
        elastic.add(np.hstack([self.matrix, give]), self.low, none)
        elastic.add(np.hstack([self.matrix, -give]), -none, self.high)
        found = elastic.minimise(np.eye(1, width + 1, width)[0])
        return found and Optimum(found.x[:-1], found.multipliers.reshape(2, count).sum(axis=0))

    def is_empty(self) -> bool:
        """Whether multipliers prove that."""
        found = self.least_violation()
        return found is not None and self.bound(0 * self._scale, found.multipliers).item() > 0
