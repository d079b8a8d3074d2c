"""The rows of an OPF that hold only its scalars, with one more scalar for the objective."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, adjoint, diagonal, hstack, vstack, zeros
from opfrelax.ranges.intervals import implied_box
from opfrelax.ranges.region import Region
from opfrelax.ranges.tree_program import TreeProgram

_MOST_PASSES = 5
_FLAT = 1e-12  # of the objective's largest entry: a smaller eigenvalue is taken as zero


class Squares(NamedTuple):
    """The objective's products, as |roots·t|² give or take |t|·error·|t|, if they are convex."""

    roots: Sparse
    error: Sparse

    @classmethod
    def of(cls, program: TreeProgram) -> Self:
        own, e = program.opf.program, program.equations
        form = e.basis.conj().T @ own.hermitian(own.cost) @ e.basis
        roots, least = [], _FLAT * abs(form).max()
        for members, stack in e.blocks.stacks(form):
            values, vectors = np.linalg.eigh(stack)
            if (values < -least).any():
                return cls(zeros(0, e.size), zeros(e.size, e.size))
            lengths = np.sqrt(np.where(values > least, values, 0))
            roots.append((members, lengths[:, :, None] * adjoint(vectors)))
        matrix = e.blocks.from_stacks(roots)
        return cls(matrix[np.diff(matrix.indptr) > 0], abs(form - matrix.conj().T @ matrix))

    @property
    def is_convex(self) -> bool:
        return bool(self.roots.shape[0])


class Rows(NamedTuple):
    """matrix·x ≤ limit, with x in `box`. The last entry of x is the objective.

    If it `has_squares`, the last row holds with the objective's `Squares` added to its left side.
    """

    matrix: Sparse
    limit: Array
    box: Array
    has_squares: bool

    @classmethod
    def of(
        cls, program: TreeProgram, region: Region, cutoff: float, has_squares: bool, copies: Sparse
    ) -> Self:
        """Return rows that hold at each of the region's feasible points within the cut-off.

        x gains an entry for each row of `copies`, which is a positive multiple of another entry.
        """
        minorants = [] if has_squares else list(region.minorants)
        if has_squares or not program.on_products[[-1]].nnz:  # a scalar's curvature only adds
            minorants.append((program.on_x[[-1]].toarray()[0], program.opf.program.offset))
        on_x, limit = _on_scalars(program, region)
        on_x = vstack([on_x, *(sp.csr_array(slope[None]) for slope, _ in minorants)])
        on_objective = np.repeat([0.0, -1.0], [len(limit), len(minorants)])[:, None]
        matrix = hstack([on_x, sp.csr_array(on_objective)])
        limit = np.append(limit, [-least for _, least in minorants])
        box, linear = (
            np.column_stack([region.box, [-np.inf, cutoff]]),
            slice(len(limit) - has_squares),
        )
        for _ in range(_MOST_PASSES):
            before, box = box, implied_box(box, matrix[linear].toarray(), limit[linear])
            if (box[0] > box[1]).any() or (np.isinf(box) == np.isinf(before)).all():
                break
        # Any price at all on a scalar with an open end would leave no bound.
        is_open = np.append(np.isinf(box[:, :-1]).any(axis=0), np.isinf(cutoff))
        closed = abs(matrix) @ is_open == 0
        rows = cls(matrix[closed], limit[closed], box, has_squares and bool(closed[-1]))
        return rows._with(copies) if copies.shape[0] else rows

    def _with(self, copies: Sparse) -> Self:
        count, (on_x, on_objective) = copies.shape[0], (self.matrix[:, :-1], self.matrix[:, [-1]])
        ties = hstack([copies, -diagonal(np.ones(count)), zeros(count, 1)])
        matrix = vstack([ties, -ties, hstack([on_x, zeros(len(self.limit), count), on_objective])])
        box = np.insert(self.box, [-1], (copies @ self.box[:, :-1].T).T, axis=1)
        return self._replace(matrix=matrix, limit=np.pad(self.limit, (2 * count, 0)), box=box)

    @property
    def empty(self) -> bool:
        return bool((self.box[0] > self.box[1]).any())

    @property
    def has_objective(self) -> bool:
        return bool(self.matrix[:, [-1]].nnz)


def _on_scalars(program: TreeProgram, region: Region) -> tuple[Sparse, Array]:
    own, cones = program.opf.program, program.cone_sides
    plain = np.flatnonzero(np.diff(program.on_products.indptr)[:-1] == 0)
    sides: list[tuple[Sparse, Any, Any]] = [(program.on_x[plain], own.low[plain], own.high[plain])]
    sides += [(sp.csr_array(slope[None]), [low], [high]) for slope, low, high in region.slabs]
    matrices, low, high = zip(*sides, strict=True)
    matrix = vstack([*matrices, -vstack(list(matrices)), sp.csr_array(cones.matrix)])
    limit = np.concatenate([*high, -np.concatenate(low), cones.limit])
    kept = np.isfinite(limit) & (np.diff(matrix.indptr) > 0)
    return matrix[kept], limit[kept]
