"""A quadratic program over a complex vector y and some real scalars, and a way to write one.

Everything is linear in *atoms*. An atom is a scalar, or a product (a·y)·conj(b·y) of two linear
functions of y. A local solver takes the products as they are; a relaxation replaces y yᴴ by a
positive semidefinite matrix, which makes them linear.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from opfrelax._arrays import (
    Array,
    Sparse,
    diagonal,
    scaled_rows,
    select,
    times,
    vstack,
    widen,
    zeros,
)


@dataclass(frozen=True, eq=False)
class Expr:
    """A complex vector, matrix·atoms + constant. Rows and objectives take its real part."""

    matrix: Sparse
    constant: Array

    @classmethod
    def of(cls, constant: ArrayLike) -> Expr:
        values = np.atleast_1d(np.asarray(constant, dtype=complex))
        return cls(zeros(len(values), 0), values)

    @classmethod
    def join(cls, parts: list[Expr]) -> Expr:
        width = max(part.matrix.shape[1] for part in parts)
        matrix = vstack([widen(part.matrix, width) for part in parts])
        return cls(matrix, np.concatenate([part.constant for part in parts]))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: Expr | ArrayLike) -> Expr:
        if not isinstance(other, Expr):
            return Expr(self.matrix, self.constant + np.asarray(other))
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        matrix = widen(self.matrix, width) + widen(other.matrix, width)
        return Expr(matrix, self.constant + other.constant)

    def __sub__(self, other: Expr) -> Expr:
        return self + other * -1.0

    def __mul__(self, factor: ArrayLike) -> Expr:
        scale = np.broadcast_to(factor, len(self))
        return Expr(scaled_rows(self.matrix, scale), scale * np.where(scale == 0, 0, self.constant))

    def __getitem__(self, rows: Array | slice) -> Expr:
        return Expr(self.matrix[rows], self.constant[rows])

    def mapped(self, matrix: Sparse) -> Expr:
        return Expr((matrix @ self.matrix).tocsr(), matrix @ self.constant)

    def summed(self, group: Array, count: int) -> Expr:
        """The sum over each group; entries of a negative group are left out."""
        return self.mapped(select(group, count).T)

    def total(self) -> Expr:
        return self.summed(np.zeros(len(self), dtype=int), 1)

    def imag(self) -> Expr:
        """An expression whose real part is this one's imaginary part."""
        return self * -1j

    def parts(self) -> Expr:
        """Real parts, then imaginary parts."""
        return Expr.join([self, self.imag()])

    def at(self, atoms: Array) -> Array:
        value: Array = times(self.matrix, atoms[..., : self.matrix.shape[1]]) + self.constant
        return value


@dataclass(frozen=True, eq=False)
class Cone(ABC):
    """A convex cone. Each z of its dual cone gives a half-space z·s ≥ 0 that holds all over it."""

    rows: Array  # of the vector that s is a part of
    is_round: ClassVar[bool] = False  # whether it is |s₁…| ≤ s₀

    @abstractmethod
    def dual(self, z: Array) -> Array:
        """A point of the dual cone near `z`, whatever a solver made `z`."""

    @abstractmethod
    def tangents(self, s: Array) -> Array:
        """Points of the dual cone, as rows. If `s` is outside the cone, one of them cuts it off."""

    @abstractmethod
    def constraint(self, s: Any) -> Any:
        """s ∈ the cone, for CVXPY."""

    def multipliers(self, constraint: Any) -> Array:
        """z, from a `constraint` that has been solved."""
        return np.concatenate([np.ravel(dual.value) for dual in constraint.dual_variables])


@dataclass(eq=False)
class Builder:
    """Collects a Program. A `fork` extends one without changing it, and keeps its numbering."""

    width: int
    atoms: int = 0
    row_count: int = 0
    scalar_count: int = 0
    objective: Expr = field(default_factory=lambda: Expr.of(0))
    products: list[tuple[Array, Sparse, Sparse]] = field(default_factory=list)
    scalars: list[Array] = field(default_factory=list)  # rows: atom, low, high, scale, curvature
    rows: list[tuple[Expr, Array]] = field(default_factory=list)  # with rows: low, high, scale
    discs: list[Array] = field(default_factory=list)  # rows: scalar, scalar, radius
    cones: list[tuple[Cone, Expr]] = field(default_factory=list)

    def fork(self, basis: Sparse | None = None) -> Builder:
        """With a `basis`, the fork is over z, where y = basis·z."""
        other = copy(self)
        for name in ("products", "scalars", "rows", "discs", "cones"):
            setattr(other, name, list(getattr(self, name)))
        if basis is not None:
            other.width = basis.shape[1]
            other.products = [(atoms, a @ basis, b @ basis) for atoms, a, b in self.products]
        return other

    def _new_atoms(self, count: int) -> tuple[Array, Expr]:
        atoms = np.arange(self.atoms, self.atoms + count)
        self.atoms += count
        return atoms, Expr(select(atoms, self.atoms), np.zeros(count, dtype=complex))

    def product(self, left: Sparse, right: Sparse) -> Expr:
        atoms, expr = self._new_atoms(left.shape[0])
        self.products.append((atoms, left, right))
        return expr

    def square(self, linear: Sparse) -> Expr:
        return self.product(linear, linear)

    def scalar(
        self, low: Array, high: Array, scale: ArrayLike, curvature: ArrayLike = 0.0
    ) -> tuple[Expr, Array]:
        """New scalars and their indices. Each adds ½·curvature·u² to the objective."""
        atoms, expr = self._new_atoms(len(low))
        self.scalars.append(np.array(np.broadcast_arrays(atoms, low, high, scale, curvature)))
        self.scalar_count += len(low)
        return expr, np.arange(self.scalar_count - len(low), self.scalar_count)

    def between(self, low: Array, high: Array, scale: ArrayLike) -> tuple[Expr, Array]:
        """Like `scalar`, but a constant (with index -1) wherever the range is one point."""
        varies = np.flatnonzero(low < high)
        sizes = np.broadcast_to(scale, len(low))[varies]
        expr, new_index = self.scalar(low[varies], high[varies], sizes)
        index = np.full(len(low), -1)
        index[varies] = new_index
        return expr.summed(varies, len(low)) + np.where(index < 0, low, 0), index

    def require(
        self, expr: Expr, low: ArrayLike = 0.0, high: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> slice:
        """low ≤ Re(expr) ≤ high, where `scale` is the size that the row's terms will have."""
        ranges = np.array([np.broadcast_to(v, len(expr)) for v in (low, high, scale)], dtype=float)
        self.rows.append((expr, ranges))
        self.row_count += len(expr)
        return slice(self.row_count - len(expr), self.row_count)

    def augment(self, expr: Expr, extra: Expr) -> Expr:
        """Put `expr` + `extra` wherever the atoms `expr` stand, and return that sum."""

        def changed(old: Expr) -> Expr:
            uses = widen(old.matrix, self.atoms) @ widen(expr.matrix, self.atoms).T
            return old + extra.mapped(uses)

        self.rows = [(changed(row), ranges) for row, ranges in self.rows]
        self.objective = changed(self.objective)
        return expr + extra

    def disc(self, first: Array, second: Array, radius: Array) -> None:
        self.discs.append(np.array([first, second, radius], dtype=float))

    def cone(self, cone: Cone, expr: Expr) -> None:
        """`expr`, of scalars alone and at a size near one, lies in the cone."""
        self.cones.append((cone, expr))

    def minimise(self, expr: Expr) -> None:
        self.objective = self.objective + expr.total()

    def program(self) -> Program:
        atoms, left, right = zip(*self.products, strict=True)
        scalars = np.hstack([np.zeros((5, 0)), *self.scalars])
        discs = np.hstack([np.zeros((3, 0)), *self.discs])
        rows = Expr.join([expr for expr, _ in self.rows])
        low, high, scale = np.hstack([ranges for _, ranges in self.rows])
        return Program(
            vstack(list(left)),
            vstack(list(right)),
            np.concatenate(atoms),
            Scalars(scalars[0].astype(int), *scalars[1:]),
            widen(rows.matrix, self.atoms),
            low - rows.constant.real,
            high - rows.constant.real,
            scale,
            widen(self.objective.matrix, self.atoms).toarray().ravel(),
            float(self.objective.constant[0].real),
            discs[:2].astype(int),
            discs[2],
            [(c, Expr(widen(e.matrix, self.atoms).real, e.constant.real)) for c, e in self.cones],
        )


@dataclass(frozen=True, eq=False)
class Scalars:
    atom: Array
    low: Array
    high: Array
    scale: Array
    curvature: Array


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise Re(cost·atoms) + offset + ½ Σ curvature·u², with low ≤ Re(rows·atoms) ≤ high.

    A multiplier is positive where a row presses on `high`, and negative where on `low`.
    """

    left: Sparse  # products × y: a product is (left·y)·conj(right·y)
    right: Sparse
    product_atom: Array  # each product's place among the atoms
    scalars: Scalars
    rows: Sparse  # rows × atoms
    low: Array
    high: Array
    scale: Array
    cost: Array
    offset: float
    discs: Array  # 2 × discs: the pairs of scalars that lie within `radius` of zero
    radius: Array
    # Each expression lies in its cone. A tool that leaves one out only proves less.
    cones: list[tuple[Cone, Expr]] = field(default_factory=list)

    def with_half_spaces(self, normals: list[Array]) -> Program:
        """With a last row normal·expression ≥ 0 for each cone."""
        parts = [(e * z).total() for (_, e), z in zip(self.cones, normals, strict=True)]
        new, count = Expr.join(parts), len(parts)
        return replace(
            self,
            rows=vstack([self.rows, new.matrix]),
            low=np.append(self.low, -new.constant.real),
            high=np.append(self.high, np.full(count, np.inf)),
            scale=np.append(self.scale, np.ones(count)),
        )

    @cached_property
    def on_products(self) -> Sparse:
        return self.rows[:, self.product_atom]

    @cached_property
    def on_scalars(self) -> Sparse:
        return self.rows[:, self.scalars.atom].real

    @cached_property
    def _transposed(self) -> tuple[Sparse, Sparse, Sparse]:
        return self.rows.T, self.left.T, self.right.T

    def join(self, products: Array, scalars: Array) -> Array:
        atoms = np.empty((*products.shape[:-1], len(self.cost)), dtype=complex)
        atoms[..., self.product_atom], atoms[..., self.scalars.atom] = products, scalars
        return atoms

    def atoms(self, y: Array, scalars: Array) -> Array:
        return self.join(times(self.left, y) * np.conj(times(self.right, y)), scalars)

    def objective(self, atoms: Array) -> float:
        curved = self.scalars.curvature @ atoms[self.scalars.atom].real ** 2 / 2
        return float((self.cost @ atoms).real + curved + self.offset)

    def weights(self, multipliers: Array, objective: float = 1.0) -> Array:
        """The Lagrangian's coefficient on each atom."""
        weights: Array = objective * self.cost + times(self._transposed[0], multipliers)
        return weights

    def hermitian(self, weights: Array) -> Sparse:
        """H such that yᴴ H y = Re(weights·atoms), the scalars aside."""
        half = self.right.conj().T @ (diagonal(weights[self.product_atom] / 2) @ self.left)
        return (half + half.conj().T).tocsr()

    def gradient(self, weights: Array, y: Array) -> Array:
        """2 H y: a change dy changes yᴴ H y by Re(gradientᴴ dy)."""
        w, (_, on_left, on_right) = weights[..., self.product_atom], self._transposed
        first = times(on_right, np.conj(w * times(self.left, y)))
        gradient: Array = np.conj(first + times(on_left, w * np.conj(times(self.right, y))))
        return gradient
