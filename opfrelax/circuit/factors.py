"""The triangular factors of a sparse matrix, for the hundreds of solves that one OPF takes.

On a tree they have a few entries a row, and SuperLU spends longer on finding each row than on its
arithmetic, for each right-hand side anew. SciPy's compiled y += A·x runs down the rows in order, so
with x as y it is a forward substitution, two to six times as fast. SciPy does not promise that. It
is tried once, and SuperLU's own solve serves if it fails.
"""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, sparse_lu

_FEWEST_ENTRIES = 1500  # of a right side: below this, SuperLU's own solve costs less
_AT_A_TIME = 64  # right-hand sides: more would fall out of the cache


class Factors:
    """A sparse matrix, factorised. Raises RuntimeError if it is singular."""

    def __init__(self, matrix: Sparse) -> None:
        # Supernodes only slow the factors of a tree down.
        self.lu = sparse_lu(matrix, relax=1, panel_size=1)

    def solve(self, rhs: Array, trans: str = "N") -> Array:
        """Solve with the matrix ("N"), its transpose ("T") or its conjugate transpose ("H")."""
        if rhs.size < _FEWEST_ENTRIES or _add_product() is None:
            return np.asarray(self.lu.solve(rhs, trans))
        if trans == "T" and np.iscomplexobj(self._adjoint.scale):
            return self.solve(rhs.conj(), "H").conj()
        solve = (self._plain if trans == "N" else self._adjoint).solve
        columns = rhs.reshape(len(rhs), -1)
        starts = range(0, columns.shape[1], _AT_A_TIME)
        parts = [solve(columns[:, k : k + _AT_A_TIME]) for k in starts]
        return parts[0].reshape(rhs.shape) if len(parts) == 1 else np.hstack(parts)

    @cached_property
    def _plain(self) -> "_Substitutions":
        lu = self.lu
        return _Substitutions.of(lu.perm_r, lu.L.tocsr(), lu.U.tocsr(), lu.perm_c)

    @cached_property
    def _adjoint(self) -> "_Substitutions":
        lu = self.lu
        return _Substitutions.of(lu.perm_c, lu.U.conj().T, lu.L.conj().T, lu.perm_r)


class _Substitutions(NamedTuple):
    """Both factors have a unit diagonal, and the upper is turned over so that it is a lower."""

    rows: Array
    lower: Sparse
    scale: Array
    upper: Sparse
    columns: Array

    @classmethod
    def of(cls, rows: Array, lower: Sparse, upper: Sparse, columns: Array) -> Self:
        """Entry k of the right side is row `rows[k]`, and of the solution column `columns[k]`."""
        size, place = len(rows), np.empty(len(rows), dtype=np.intp)
        place[rows] = np.arange(size)
        left, right = 1 / lower.diagonal(), 1 / upper.diagonal()
        # lower·upper = (lower·left) · (1/left · 1/right) · (right·upper)
        down = lower.data * left[lower.indices], lower.indices.copy(), lower.indptr.copy()
        up = upper.data * right.repeat(np.diff(upper.indptr))
        turned = up[::-1], size - 1 - upper.indices[::-1], upper.nnz - upper.indptr[::-1]
        last_first = size - 1 - columns.astype(np.intp)
        return cls(place, _rest(*down), (left * right)[::-1].copy(), _rest(*turned), last_first)

    def solve(self, rhs: Array) -> Array:
        x = rhs.take(self.rows, axis=0).astype(self.scale.dtype, casting="safe", copy=False)
        x = _substituted(self.lower, x)[::-1] * self.scale[:, None]
        return _substituted(self.upper, x).take(self.columns, axis=0)


def _rest(values: Array, columns: Array, starts: Array) -> Sparse:
    """The identity less a matrix whose diagonal is 1."""
    size = len(starts) - 1
    off_diagonal = columns != np.arange(size).repeat(np.diff(starts))
    matrix = sp.csr_array((-values * off_diagonal, columns, starts), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _substituted(rest: Sparse, x: Array) -> Array:
    """Return the solution of (I − rest)·y = x, for which x is overwritten."""
    add_product, x = _add_product(), np.ascontiguousarray(x)
    assert add_product is not None
    add_product(rest, x)
    return x


@cache
def _add_product() -> Callable[[Sparse, Array], None] | None:
    """Return what does x += matrix·x in place, if each row then sees the new rows before it."""

    def add_product(matrix: Sparse, x: Array) -> None:
        from scipy.sparse._sparsetools import csr_matvec, csr_matvecs

        operands = matrix.indptr, matrix.indices, matrix.data, x.reshape(-1), x.reshape(-1)
        if x.shape[1] == 1:
            csr_matvec(*matrix.shape, *operands)
        else:
            csr_matvecs(*matrix.shape, x.shape[1], *operands)

    for kind, columns in product((float, complex), (1, 2)):
        x: Array = np.ones((9, columns), dtype=kind)
        try:
            add_product(sp.csr_array(np.eye(9, k=-1, dtype=kind)), x)
        except (ImportError, TypeError, ValueError):
            return None
        if (np.arange(1, 10) != x.T).any():
            return None
    return add_product
