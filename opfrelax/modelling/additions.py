"""A user's own constraints and cost terms, read back from the solver's data as linear rows.

In that form the bound, the prices and the local solver all take them into account. Linear
constraints come back exactly. A cone comes back as the half-space that its dual picks, which
holds wherever the cone does, so a bound that uses it is still a bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, sparse
from opfrelax.modelling.quantities import Quantities
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import ConstraintContext
from opfrelax.relaxations.solvers import Answer


@dataclass(frozen=True)
class Additions:
    """Minimise cost·u + ½ curvature·u² + offset, with low ≤ matrix·u ≤ high.

    u starts with the named quantities. The rest are the user's variables, and CVXPY's own.
    """

    quantities: Quantities
    count: int  # of quantities
    matrix: Sparse
    low: Array
    high: Array
    cost: Array
    curvature: Array
    offset: float
    multipliers: Array  # of the rows that `write` adds

    @classmethod
    def read(
        cls, answer: Answer, x: Any, named: Sequence[Any], quantities: Quantities, own_offset: float
    ) -> Self:
        assert answer.z is not None
        a, b = sp.csr_array(answer.data["A"]), answer.data["b"]
        span = np.arange(a.shape[1])
        linked = np.concatenate([span[:0], *(span[answer.columns(v)] for v in named)])
        ours = abs(a[:, answer.columns(x)]).sum(axis=1) > 0
        taken = np.concatenate([linked, span[answer.columns(x)], a[ours].indices])
        columns = np.concatenate([linked, np.setdiff1d(span, taken)])
        theirs = ~ours & (abs(a[:, columns]).sum(axis=1) > 0)
        combine, equal, y = _as_linear_rows(answer, theirs)
        matrix, high = combine @ a[:, columns], combine @ b
        scale = diagonal(1 / np.maximum(abs(matrix).sum(axis=1), 1e-300))
        matrix, high, y = scale @ matrix, scale @ high, y / scale.diagonal()

        solved = answer.x is not None and not answer.infeasible
        u = answer.x[columns] if solved else np.zeros(len(columns))  # type: ignore[index]
        cost, curvature, offset = _cost(answer, columns, u)
        link = (solved * (cost + curvature * u) + matrix.T @ y)[: len(linked)]
        low, offset = np.where(equal, high, -np.inf), offset - own_offset
        multipliers = np.concatenate([link, y])
        return cls(quantities, len(linked), matrix, low, high, cost, curvature, offset, multipliers)

    def write(self, context: ConstraintContext, layout: Layout) -> None:
        builder, free = context.builder, np.full(len(self.cost), np.inf)
        u, _ = builder.scalar(-free, free, 1.0, self.curvature * (not context.soft))
        named = self.quantities.write(builder, context.conductor_power, context.injection)
        builder.require(named - u[slice(self.count)])
        builder.require(u.mapped(self.matrix), self.low, self.high)
        if not context.soft:
            builder.minimise((u * self.cost).total() + self.offset)


def _as_linear_rows(answer: Answer, theirs: Array) -> tuple[Sparse, Array, Array]:
    """The matrix that makes rows of cones, which rows are equalities, and their multipliers."""
    assert answer.z is not None
    dims, z = answer.data["dims"], answer.z.copy()
    linear = dims.zero + dims.nonneg
    sizes = [1] * linear + list(dims.soc) + [n * (n + 1) // 2 for n in dims.psd]
    sizes += [3] * ((len(z) - sum(sizes)) // 3)  # exponential and power cones
    cone = np.repeat(np.arange(len(sizes)), sizes)
    kept = np.unique(cone[theirs])
    length = np.sqrt(np.bincount(cone, z**2))
    weight = np.where(cone < linear, 1.0, z / np.maximum(length, 1e-300)[cone])
    combine = sparse(weight, cone, np.arange(len(z)), (len(sizes), len(z)))[kept]
    return (
        combine,
        kept < dims.zero,
        np.where(kept < linear, z[np.minimum(kept, linear - 1)], length[kept]),
    )


def _cost(answer: Answer, columns: Array, u: Array) -> tuple[Array, Array, float]:
    """A quadratic that is not a sum of squares is replaced by its tangent, which lies below it."""
    cost, curvature, offset = answer.data["c"][columns], np.zeros(len(columns)), answer.offset
    if "P" in answer.data:
        p = sp.csr_array(answer.data["P"])[columns][:, columns]
        alone = (p != 0).sum(axis=1) == 1
        curvature = np.where(alone, p.diagonal(), 0)
        slope = np.where(alone, 0, p @ u)
        cost, offset = cost + slope, offset - slope @ u / 2
    return cost, curvature, float(offset)
