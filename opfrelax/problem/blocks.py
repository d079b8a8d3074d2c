"""A stack of Hermitian blocks X_b, which stand for z_b z_bᴴ, held in one real vector x."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, positions, sparse


@dataclass(frozen=True)
class Blocks:
    """Each block keeps its triangle of real parts, then (unless `real`) that of imaginary parts."""

    sizes: Array
    real: bool = False

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def start(self) -> Array:
        """Where each block begins in z."""
        start: Array = np.cumsum(self.sizes) - self.sizes
        return start

    @cached_property
    def block(self) -> Array:
        """The block of each entry of z."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def _bounds(self) -> Array:
        k = self.sizes
        return np.concatenate([[0], np.cumsum(k * (k + 1) // 2 if self.real else k * k)])

    @property
    def width(self) -> int:
        """The length of x."""
        return int(self._bounds[-1])

    def by_size(self) -> Iterator[tuple[Array, Array]]:
        """For each size: the blocks, and their places in z as rows."""
        for size in np.unique(self.sizes[self.sizes > 0]):
            members = np.flatnonzero(self.sizes == size)
            yield members, self.start[members, None] + np.arange(size)

    def entry(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        """X_ij = x[real] + 1j·sign·x[imaginary], for places i and j of z in one block."""
        block = self.block[i]
        low, high = np.minimum(i, j) - self.start[block], np.maximum(i, j) - self.start[block]
        size, base = self.sizes[block], self._bounds[block]
        real = base + high * (high + 1) // 2 + low
        imaginary = base + size * (size + 1) // 2 + high * (high - 1) // 2 + low
        sign = np.sign(j - i) * (not self.real)
        return real, np.where(sign == 0, real, imaginary), sign

    def lift(self, left: Sparse, right: Sparse) -> Sparse:
        """The matrix that gives (left·z)·conj(right·z), row by row, from x."""
        count = np.diff(right.indptr)
        row = np.repeat(np.arange(len(count)), np.diff(left.indptr))
        paired = count[row]  # for each entry of `left`, the entries of `right` that it meets
        b = positions(paired) + np.repeat(right.indptr[row], paired)
        block = self.block[left.indices]
        first = self.block[right.indices[right.indptr[row[paired > 0]]]]
        assert (block[paired > 0] == first).all(), "a product must lie within one block"
        block_size = self.sizes[self.block]
        offset = (np.cumsum(block_size) - block_size)[left.indices] - self.start[block]
        pair = np.repeat(offset, paired) + right.indices[b]
        value = np.repeat(left.data, paired) * np.conj(right.data)[b]
        bounds = np.concatenate([[0], np.cumsum(np.diff(left.indptr) * count)])
        return sp.csr_array((value, pair, bounds), (len(count), block_size.sum())) @ self._to_pairs

    @cached_property
    def _to_pairs(self) -> Sparse:
        """X_ij from x, for each of `pairs`."""
        real, imaginary, sign = self.entry(*self.pairs)
        rows, shape = np.arange(len(real)), (len(real), self.width)
        return sparse(1 + 0j, rows, real, shape) + sparse(1j * sign, rows, imaginary, shape)

    def matrix(self, x: Array) -> Sparse:
        """The block-diagonal matrix that x holds."""
        return self.from_pairs(self._to_pairs @ x[: self.width])

    def from_pairs(self, entries: Array) -> Sparse:
        return sparse(entries, *self.pairs, (len(self.block), len(self.block)))

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Every pair of places in z that share a block."""
        block_size = self.sizes[self.block]
        i = np.repeat(np.arange(len(block_size)), block_size)
        return i, self.start[self.block[i]] + positions(block_size)

    def stacks(self, matrix: Sparse) -> Iterator[tuple[Array, Array]]:
        """For each size: the blocks, and their parts of `matrix` as blocks × size × size."""
        entries = matrix.tocoo()
        block = self.block[entries.row]
        for members, places in self.by_size():
            size = places.shape[1]
            of_size = self.sizes[block] == size
            row, col = entries.row[of_size], entries.col[of_size]
            first = self.start[block[of_size]]
            stack = np.zeros((len(members), size, size), dtype=complex)
            stack[np.searchsorted(members, block[of_size]), row - first, col - first] = (
                entries.data[of_size]
            )
            yield members, stack

    def from_stacks(self, stacks: list[tuple[Array, Array]]) -> Sparse:
        """The inverse of `stacks`."""
        shape = (len(self.block),) * 2
        parts = [[np.zeros(0, dtype=int)] * 3]
        for members, stack in stacks:
            places = self.start[members, None] + np.arange(stack.shape[1])
            triplets = np.broadcast_arrays(stack, places[:, :, None], places[:, None, :])
            parts.append([part.ravel() for part in triplets])
        values, rows, cols = map(np.concatenate, zip(*parts, strict=True))
        return sparse(values, rows, cols, shape)
