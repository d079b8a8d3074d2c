"""The triangular factors of a circuit's matrix, for the hundreds of solves that one OPF takes.

On a tree they have two or three entries a row, and SuperLU spends longer on finding each row than
on its arithmetic. SciPy's compiled y += A·x runs down the rows in order, so with x as y it is a
forward substitution, at well under half the time. SciPy does not promise that. It is tried once,
and SuperLU's own solve serves if it fails.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opfrelax._arrays import Array, Sparse

_FEWEST_ROWS = 1500  # below this, setting the substitutions up costs more than they save


class Factors:
    """A sparse matrix, factorised. Raises RuntimeError if it is singular."""

    def __init__(self, matrix: Sparse) -> None:
        # Supernodes only slow the factors of a tree down.
        self._lu = splu(sp.csc_array(matrix, dtype=complex), relax=1, panel_size=1)

    def solve(self, rhs: Array, trans: str = "N") -> Array:
        """Solve with the matrix ("N"), its transpose ("T") or its conjugate transpose ("H")."""
        if len(rhs) < _FEWEST_ROWS or _add_product() is None:
            solved: Array = self._lu.solve(rhs, trans)
            return solved
        if trans == "T":
            return self.solve(rhs.conj(), "H").conj()
        solve = (self._plain if trans == "N" else self._adjoint).solve
        if rhs.size == len(rhs):
            return solve(rhs.ravel()).reshape(rhs.shape)
        solved = np.empty(rhs.shape, dtype=complex, order="F")
        for k, column in enumerate(rhs.T):
            solved[:, k] = solve(column)
        return solved

    @cached_property
    def _plain(self) -> "_Substitutions":
        lu = self._lu
        return _Substitutions.of(lu.perm_r, lu.L.tocsr(), lu.U.tocsr(), lu.perm_c)

    @cached_property
    def _adjoint(self) -> "_Substitutions":
        lu = self._lu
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
        x = np.asarray(rhs, dtype=complex)[self.rows]
        _substitute(self.lower, x)
        x = x[::-1] * self.scale
        _substitute(self.upper, x)
        solved: Array = x[self.columns]
        return solved


def _rest(values: Array, columns: Array, starts: Array) -> Sparse:
    """The identity less a matrix whose diagonal is 1."""
    size = len(starts) - 1
    off_diagonal = columns != np.arange(size).repeat(np.diff(starts))
    matrix = sp.csr_array((-values * off_diagonal, columns, starts), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _substitute(rest: Sparse, x: Array) -> None:
    """x becomes the solution of (I − rest)·y = x."""
    add_product = _add_product()
    assert add_product is not None
    add_product(len(x), len(x), rest.indptr, rest.indices, rest.data, x, x)


@cache
def _add_product() -> Callable[..., Any] | None:
    chain, x = sp.csr_array(np.eye(9, k=-1, dtype=complex)), np.ones(9, dtype=complex)
    try:
        from scipy.sparse._sparsetools import csr_matvec

        csr_matvec(9, 9, chain.indptr, chain.indices, chain.data, x, x)
    except (ImportError, TypeError, ValueError):
        return None
    return csr_matvec if np.array_equal(x, np.arange(1, 10)) else None
