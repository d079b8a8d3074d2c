"""Solves for many right-hand sides at once, and keeps the magnitudes of what comes out.

SuperLU takes right-hand sides nearly one at a time. A tree's factors have few *levels*, sets of
rows that wait only for earlier sets, so one sparse product for each level is about twice as fast.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, diagonal

_COLUMNS_TO_PLAN = 400  # take SuperLU about as long as finding the levels does
_ENTRIES_A_LEVEL = 5000  # entries × columns: about what the call for one level costs
MOST_ENTRIES = 2.5e8  # 1 GB in single precision
_BATCH = 32  # columns at a time: more would fall out of the cache


class Magnitudes:
    """Bounds |M|·r for r ≥ 0, where `columns` gives any columns of the square matrix M.

    If |M| is too large to keep, rows that are neighbours in `order` share their largest entries.
    So `order` should put like rows together. Raises `TimeoutError` at the deadline.
    """

    def __init__(self, columns: Callable[[slice], Array], order: Array) -> None:
        count, run = len(order), math.ceil(len(order) ** 2 / MOST_ENTRIES)
        members = np.pad(order, (0, -count % run), "edge").reshape(-1, run).T
        self._row = np.argsort(order) // run
        self._kept = np.empty((members.shape[1], count), dtype=np.float32, order="F")
        for start in range(0, count, _BATCH):
            if _deadline.expired():
                raise TimeoutError("time ran out")
            batch = slice(start, start + _BATCH)
            self._kept[:, batch] = abs(columns(batch))[members].max(axis=0)

    def __call__(self, radius: Array) -> Array:
        rounding = 1 + (len(radius) + 2) * float(np.finfo(np.float32).eps)
        product = self._kept @ radius.astype(np.float32)
        return np.asarray(product[self._row].astype(float) * rounding)


class BulkFactors:
    """Raises `RuntimeError` if the matrix is singular."""

    def __init__(self, matrix: Sparse) -> None:
        self._lu = splu(sp.csc_array(matrix), relax=1, panel_size=1)
        self._columns = {"N": 0, "T": 0}
        self._plans: dict[str, list[_Triangle]] = {}

    def solve(self, given: Array, trans: str = "N") -> Array:
        """With `trans="T"`, solve with the transpose."""
        lu, columns = self._lu, given.shape[1] if given.ndim > 1 else 0
        self._columns[trans] += columns
        if self._columns[trans] > _COLUMNS_TO_PLAN and trans not in self._plans:
            triangles = (lu.L, lu.U) if trans == "N" else (lu.U.T, lu.L.T)
            self._plans[trans] = [_Triangle(sp.csr_array(each)) for each in triangles]
        plan = self._plans.get(trans, [])
        if not 0 < _ENTRIES_A_LEVEL * sum(len(each.levels) for each in plan) < columns * lu.nnz:
            return np.asarray(lu.solve(given, trans))
        before, after = (lu.perm_r, lu.perm_c) if trans == "N" else (lu.perm_c, lu.perm_r)
        place = np.argsort(before)
        for triangle in plan:
            given, place = triangle.solved(given[place[triangle.order]]), triangle.place
        return np.asarray(given[place[after]])


class _Triangle:
    """A triangular matrix, with its rows in the `order` of their levels."""

    def __init__(self, matrix: Sparse) -> None:
        pivots = matrix.diagonal()
        rest = (diagonal(1 / pivots) @ (matrix - diagonal(pivots))).tocsr()
        level = _levels(rest)
        self.order = np.argsort(level, kind="stable")
        self.place, self._scale = np.argsort(self.order), 1 / pivots[self.order, None]
        rest, ends = rest[self.order][:, self.order], np.cumsum(np.bincount(level)).tolist()
        self.levels = [(slice(a, b), rest[a:b]) for a, b in pairwise(ends)]

    def solved(self, given: Array) -> Array:
        x = np.ascontiguousarray(given * self._scale)
        for rows, earlier in self.levels:
            x[rows] -= earlier @ x
        return x


def _levels(strict: Sparse) -> Array:
    """Return the longest chain of rows that each row of a strictly triangular matrix waits for."""
    starts, columns, level = strict.indptr.tolist(), strict.indices.tolist(), [0] * strict.shape[0]
    rows = np.flatnonzero(np.diff(strict.indptr)).tolist()
    for row in rows if rows and columns[0] < rows[0] else reversed(rows):
        level[row] = 1 + max(level[column] for column in columns[starts[row] : starts[row + 1]])
    return np.array(level)
