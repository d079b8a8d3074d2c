"""Array types and the few sparse-matrix idioms that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; SciPy ships no types
Scenarios: TypeAlias = int | Array | None  # an index into a batch's first axis, as NumPy takes it


def sparse(values: ArrayLike, rows: ArrayLike, cols: ArrayLike, shape: tuple[int, int]) -> Sparse:
    """Build a matrix from broadcastable triplets, leaving out zeros and negative indices."""
    v, r, c = (a.ravel() for a in np.broadcast_arrays(values, rows, cols))
    keep = (r >= 0) & (c >= 0) & (v != 0)
    return sp.csr_array((v[keep], (r[keep].astype(np.int64), c[keep].astype(np.int64))), shape)


def select(indices: ArrayLike, size: int) -> Sparse:
    """The matrix that picks `indices` from a vector; a negative index picks zero."""
    picked = np.asarray(indices, dtype=np.int64)
    if picked.max(initial=-1) >= size:
        raise IndexError(f"index {picked.max()} is beyond a vector of {size}")
    return _one_a_row(np.ones(len(picked)), picked, picked >= 0, size)


def _one_a_row(values: Array, cols: Array, kept: Array, size: int) -> Sparse:
    """Built in its final form, which is several times quicker than from triplets."""
    starts = np.zeros(len(kept) + 1, dtype=np.int64)
    np.cumsum(kept, out=starts[1:])
    return sp.csr_array((values[kept], cols[kept], starts), (len(kept), size))


def diagonal(values: ArrayLike) -> Sparse:
    entries = np.asarray(values)
    return _one_a_row(entries, np.arange(len(entries)), entries != 0, len(entries))


def scaled_rows(matrix: Sparse, scale: Array) -> Sparse:
    """diagonal(scale) @ matrix, without making the diagonal."""
    m = matrix.tocsr()
    values = m.data * scale.repeat(np.diff(m.indptr))
    scaled = sp.csr_array((values, m.indices.copy(), m.indptr.copy()), m.shape)
    scaled.eliminate_zeros()
    return scaled


def zeros(rows: int, cols: int) -> Sparse:
    return sp.csr_array((rows, cols))


def vstack(blocks: list[Sparse]) -> Sparse:
    return sp.vstack(blocks, format="csr")


def hstack(blocks: list[Sparse]) -> Sparse:
    return sp.hstack(blocks, format="csr")


def widen(matrix: Sparse, cols: int) -> Sparse:
    """`matrix` with zero columns added on the right."""
    m = matrix.tocsr()
    if m.shape[1] == cols:
        return m
    return sp.csr_array((m.data, m.indices, m.indptr), shape=(m.shape[0], cols))


def sparse_lu(matrix: Sparse, **options: Any) -> Any:
    """Return SciPy's `splu`, or raise RuntimeError if the matrix is singular.

    SuperLU can crash the process if the pattern of the entries alone makes it so.
    """
    columns = matrix.tocsc()
    if not columns.diagonal().all() and structural_rank(columns.T) < columns.shape[0]:
        raise RuntimeError("Factor is exactly singular")
    return splu(columns, **options)


def dense_block(matrix: Sparse, rows: Array, columns: Array) -> Array:
    """A few entries as a dense matrix, far quicker than by SciPy's indexing."""
    block = np.zeros((len(rows), len(columns)), complex)
    for k, row in enumerate(rows.tolist()):
        own = slice(matrix.indptr[row], matrix.indptr[row + 1])
        block[k] = (columns[:, None] == matrix.indices[own]) @ matrix.data[own]
    return block


def times(matrix: Sparse, vectors: Array) -> Array:
    """`matrix` times one vector, or times each in a batch: scenarios run along the first axis."""
    if vectors.ndim == 2 and len(vectors) == 1:
        return times(matrix, vectors[0])[None]  # SciPy's product with a matrix is slower
    return np.ascontiguousarray((matrix @ vectors.T).T)


def adjoint(stack: Array) -> Array:
    """The conjugate transpose of each matrix in a stack."""
    return np.conj(stack).swapaxes(-1, -2)


def positions(counts: Array) -> Array:
    """0..n-1 for each n in `counts`, joined."""
    place: Array = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return place


def rank_in_group(group: Array) -> Array:
    """For each entry, how many earlier entries have the same group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), dtype=np.int64)
    rank[order] = positions(np.unique(group, return_counts=True)[1])
    return rank


def members(group: Array, count: int) -> list[Array]:
    """The places of each of the `count` groups' entries, in order."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.cumsum(np.bincount(group, minlength=count))[:-1])[:count]


def real_form(linear: Sparse, conjugate: Sparse | None = None) -> Sparse:
    """The map x ↦ linear·x + conjugate·conj(x), on real parts stacked above imaginary ones."""
    plus, minus = (
        (linear, linear) if conjugate is None else (linear + conjugate, linear - conjugate)
    )
    matrix = sp.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csr")
    matrix.eliminate_zeros()
    return matrix


def add_by(group: Array, values: Array, count: int) -> Array:
    """The sum of the complex `values` in each group."""
    return np.bincount(group, values.real, count) + 1j * np.bincount(group, values.imag, count)
