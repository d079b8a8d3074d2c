"""A user's own constraints and cost terms, read back from the solver's data as linear rows.

In that form the bound, the prices and the local solver all take them into account. Linear
constraints and quadratic costs come back exactly. A conic solver takes a cone as it is, and a local
solver a second-order one. Otherwise half-spaces stand for it: first the one that its dual picks,
and then those that a solve needs (`local/cutting.py::minimise`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, select, sparse, vstack, zeros
from opfrelax.modelling.quantities import Quantities
from opfrelax.modelling.user_terms import UserTerms
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.program import Cone
from opfrelax.problem.terms import Term
from opfrelax.relaxations.solvers import Answer

_OUTSIDE = 1e-10  # of a row's size: a point further outside a cone than this gets a cut


@dataclass(frozen=True)
class UserProgram:
    """The user's part of a solver's data: minimise c·u + ½ uᵀP u, with b − A u in the cones.

    u starts with the `count` named quantities. The rest are the user's variables, and CVXPY's own.
    """

    columns: Array  # of the solver's data
    count: int
    a: Sparse  # on all of the data's rows, of which the next three say which are the user's
    b: Array
    equal: Array
    below: Array
    cones: list[Cone]
    c: Array
    p: Sparse

    @classmethod
    def of(cls, answer: Answer, x: Any, named: Sequence[Any]) -> Self:
        data, a = answer.data, sp.csr_array(answer.data["A"])
        span, dims = np.arange(a.shape[1]), data["dims"]
        linked = np.concatenate([span[:0], *(span[answer.columns(v)] for v in named)])
        ours = abs(a[:, answer.columns(x)]).sum(axis=1) > 0
        taken = np.concatenate([linked, span[answer.columns(x)], a[ours].indices])
        columns = np.concatenate([linked, np.setdiff1d(span, taken)])
        theirs = ~ours & (abs(a[:, columns]).sum(axis=1) > 0)
        linear = np.flatnonzero(theirs[: dims.zero + dims.nonneg])
        p = sp.csr_array(data["P"]) if "P" in data else zeros(len(span), len(span))
        return cls(
            columns,
            len(linked),
            a[:, columns],
            data["b"],
            linear[linear < dims.zero],
            linear[linear >= dims.zero],
            [cone for cone in answer.cones if theirs[cone.rows].any()],
            data["c"][columns],
            p[columns][:, columns],
        )

    @cached_property
    def sizes(self) -> Array:
        """What to expect of each entry of u. A quantity is near one; the rest are in any units.

        Each takes the size that balances the terms, already sized, beside it in its constraints.
        """
        group = np.full(len(self.b), -1)
        group[self.equal], group[self.below] = self.equal, self.below
        for cone in self.cones:
            group[cone.rows] = cone.rows[0]
        gather = select(group, len(group)).T
        terms, constant = (gather @ abs(self.a)).tocoo(), gather @ abs(self.b)
        sizes = 1.0 * (np.arange(len(self.c)) < self.count)
        while True:
            known = terms @ sizes
            new = (sizes[terms.col] == 0) & (known[terms.row] > 0)
            if not new.any():
                return np.where(sizes > 0, sizes, 1.0)
            balancing = (known + constant)[terms.row[new]] / terms.data[new]
            sizes[terms.col[new]] = np.inf
            np.minimum.at(sizes, terms.col[new], balancing)

    @property
    def objective_size(self) -> float:
        return float(abs(self.c) @ self.sizes + self.p.diagonal() @ self.sizes**2 / 2)

    @cached_property
    def squares(self) -> tuple[Array, Sparse]:
        """d and L, such that P = diag(d) + LᵀL."""
        coupled = np.flatnonzero((self.p != 0).sum(axis=1) > 1)
        alone = self.p.diagonal()
        alone[coupled] = 0
        values, vectors = np.linalg.eigh(self.p[coupled][:, coupled].toarray())
        root = (vectors[:, values > 0] * np.sqrt(values[values > 0])).T
        return alone, sp.csr_array(root) @ select(coupled, len(self.c))


@dataclass(frozen=True, eq=False)
class Additions(Term):
    """The user's program as a term. For a local solver, matrix·u ≤ high stands for its cones."""

    program: UserProgram
    quantities: Quantities
    judge: UserTerms
    size: float | None = field()
    offset: float
    matrix: Sparse
    high: Array

    @classmethod
    def of(
        cls,
        program: UserProgram,
        quantities: Quantities,
        judge: UserTerms,
        answer: Answer,
        own_offset: float,
        size: float | None,
    ) -> tuple[Self, Array]:
        """The term, and the multipliers of the rows that it writes."""
        p = program
        z = np.zeros(len(p.b)) if answer.z is None else answer.z
        solved = answer.x is not None and not answer.infeasible
        u = answer.x[p.columns] if solved else np.zeros(len(p.c))  # type: ignore[index]
        normals = [cone.dual(z[cone.rows]) for cone in p.cones]
        length = np.array([np.linalg.norm(normal) or 1.0 for normal in normals])
        combine = _weighing(p.cones, normals, len(z))
        combine = vstack([select(p.below, len(z)), diagonal(1 / length) @ combine])
        on_rows = np.concatenate([z[p.below], length])
        matrix = combine @ p.a
        link = solved * (p.c + p.p @ u) + p.a[p.equal].T @ z[p.equal] + matrix.T @ on_rows
        multipliers = np.concatenate([link[: p.count], p.squares[1] @ u, z[p.equal], on_rows])
        offset = answer.offset - own_offset
        return cls(p, quantities, judge, size, offset, matrix, combine @ p.b), multipliers

    def cost(self, flow: Flow) -> float:
        return self.judge(flow)[0]

    def excess(self, flow: Flow) -> float:
        return self.judge(flow)[1]

    def add_to(self, context: ConstraintContext) -> None:
        p, builder, counted = self.program, context.builder, float(not context.soft)
        alone, root = p.squares
        named = self.quantities.write(builder, context.conductor_power, context.injection)

        def scalars(sizes: Array, curvature: Array | float) -> Any:
            free = np.full(len(sizes), np.inf)
            return builder.scalar(-free, free, sizes, curvature * counted)[0]

        root_sizes = abs(root) @ p.sizes
        roots = scalars(root_sizes, 1.0)
        u, equal = scalars(p.sizes, alone), p.a[p.equal]
        builder.require(named - u[slice(p.count)])
        builder.require(u.mapped(root) - roots, scale=root_sizes)
        builder.require(u.mapped(equal), p.b[p.equal], p.b[p.equal], abs(equal) @ p.sizes)
        builder.require(u.mapped(self.matrix), -np.inf, self.high, self._row_sizes(self.matrix))
        for cone in p.cones:
            a, b = p.a[cone.rows], p.b[cone.rows]
            builder.cone(cone, (u.mapped(-a) + b) * (1 / ((abs(a) @ p.sizes + abs(b)).max() or 1)))
        builder.minimise(((u * p.c).total() + self.offset) * counted)

    def _row_sizes(self, matrix: Sparse) -> Array:
        sizes = abs(matrix) @ self.program.sizes
        return np.where(sizes > 0, sizes, 1.0)

    def cut(self, scalars: Array) -> Self | None:
        """Add the tangents that are violated by the OPF's scalars, of which these are the last."""
        p, u = self.program, scalars[-len(self.program.c) :]
        if not p.cones or not np.isfinite(u).all():
            return None
        s = p.b - p.a @ u
        normals = [(cone, cone.tangents(s[cone.rows])) for cone in p.cones]
        matrix = vstack([sp.csr_array(z) @ p.a[cone.rows] for cone, z in normals])
        high = np.concatenate([z @ p.b[cone.rows] for cone, z in normals])
        if not (violated := matrix @ u - high > _OUTSIDE * self._row_sizes(matrix)).any():
            return None
        matrix, high = vstack([self.matrix, matrix[violated]]), np.append(self.high, high[violated])
        return replace(self, matrix=matrix, high=high)


def _weighing(cones: list[Cone], normals: list[Array], width: int) -> Sparse:
    """A row for each cone, with its normal on that cone's rows."""
    row = np.repeat(np.arange(len(cones)), [len(cone.rows) for cone in cones])
    columns = np.concatenate([[], *(cone.rows for cone in cones)])
    return sparse(np.concatenate([[], *normals]), row, columns, (len(cones), width))
