"""The cones that CVXPY hands to a solver, each on its own rows of s = b − A x.

A vector z of the dual cone gives the half-space z·s ≥ 0, which holds on the whole cone. That is the
only form in which a bound meets a cone.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array, sparse
from opfrelax.errors import InputError
from opfrelax.problem.program import Cone

_STEEPEST = 40.0  # the largest exponent that a tangent is taken at


class SecondOrder(Cone):
    """|s₁…| ≤ s₀. It is its own dual."""

    is_round = True

    def dual(self, z: Array) -> Array:
        return np.append(max(z[0], np.linalg.norm(z[1:])), z[1:])

    def tangents(self, s: Array) -> Array:
        return np.append(1, -s[1:] / (np.linalg.norm(s[1:]) or 1))[None]

    def constraint(self, s: Any) -> Any:
        return cp.SOC(s[0], s[1:])


@dataclass(frozen=True)
class Semidefinite(Cone):
    """A triangle of a symmetric matrix, with √2 off the diagonal. It is its own dual."""

    triangle: tuple[Array, ...]

    @property
    def _weight(self) -> Array:
        return np.where(self.triangle[0] == self.triangle[1], 1, np.sqrt(2))

    def _eigen(self, s: Array) -> tuple[Array, Array]:
        """The eigenvalues, and each eigenvector's outer product as a row."""
        i, j = self.triangle
        matrix = np.zeros((i.max() + 1,) * 2)
        matrix[i, j] = matrix[j, i] = s / self._weight
        values, vectors = np.linalg.eigh(matrix)
        return values, (vectors[i] * vectors[j]).T * self._weight

    def dual(self, z: Array) -> Array:
        values, outer = self._eigen(z)
        clipped: Array = np.maximum(values, 0) @ outer
        return clipped

    def tangents(self, s: Array) -> Array:
        return self._eigen(s)[1]

    def constraint(self, s: Any) -> Any:
        (i, j), size = self.triangle, self.triangle[0].max() + 1
        places = np.array([i * size + j, np.where(i == j, -1, j * size + i)])
        unpack = sparse(1 / self._weight, places, np.arange(len(i)), (size**2, len(i)))
        return cp.PSD(cp.reshape(unpack @ s, (size, size), order="C"))

    def multipliers(self, constraint: Any) -> Array:
        z = constraint.dual_value
        packed: Array = (z + z.T)[self.triangle] / 2 * self._weight
        return packed


class Exponential(Cone):
    """s₁·exp(s₀/s₁) ≤ s₂. The dual is −z₀·exp(z₁/z₀ − 1) ≤ z₂, with z₀ < 0."""

    def dual(self, z: Array) -> Array:
        if z[0] < 0 and z[1] > _STEEPEST * z[0]:
            return np.append(z[:2], max(z[2], -z[0] * np.exp(z[1] / z[0] - 1)))
        return np.append(0, np.maximum(z[1:], 0))

    def tangents(self, s: Array) -> Array:
        _, y, top = np.maximum(s, 1e-100)
        at = np.clip([s[0] / y, np.log(top / y)], -_STEEPEST, _STEEPEST)
        return np.vstack([np.array([-np.ones(2), at - 1, np.exp(-at)]).T, np.eye(3)[1:]])

    def constraint(self, s: Any) -> Any:
        return cp.ExpCone(s[0], s[1], s[2])


@dataclass(frozen=True)
class Power(Cone):
    """|the last entry| ≤ Π s_i^α_i. The dual has z_i/α_i in place of s_i."""

    alpha: Array

    def dual(self, z: Array) -> Array:
        factors = np.maximum(z[:-1], 0)
        most = np.prod((factors / self.alpha) ** self.alpha)
        return np.append(factors, np.clip(z[-1], -most, most))

    def tangents(self, s: Array) -> Array:
        factors = np.maximum(s[:-1], 1e-6 * abs(s).max() + 1e-100)
        slope = self.alpha * np.prod(factors**self.alpha) / factors
        return np.vstack([np.append(slope, -np.sign(s[-1])), np.eye(len(s))[:-1]])

    def constraint(self, s: Any) -> Any:
        if len(self.alpha) == 2:
            return cp.PowCone3D(s[0], s[1], s[2], self.alpha[0])
        return cp.PowConeND(s[:-1], s[-1], self.alpha)


def cones_of(dims: Any, row_count: int, solver: str) -> list[Cone]:
    """Those after the linear rows, in the order that CVXPY gives Clarabel and SCS."""
    cones: list[Cone] = []

    def following(count: int) -> Array:
        start = int(cones[-1].rows[-1] + 1 if cones else dims.zero + dims.nonneg)
        return np.arange(start, start + count)

    for size in dims.soc:
        cones.append(SecondOrder(following(size)))
    for size in dims.psd:
        triangle = np.triu_indices(size) if solver == "SCS" else np.tril_indices(size)
        cones.append(Semidefinite(following(len(triangle[0])), triangle))
    for _ in range(dims.exp):
        cones.append(Exponential(following(3)))
    for alpha in (*([a, 1 - a] for a in dims.p3d), *dims.pnd):
        cones.append(Power(following(len(alpha) + 1), np.array(alpha, dtype=float)))
    if following(1)[0] != row_count:
        raise InputError(f"the problem has a cone that opfrelax does not know, among: {dims}")
    return cones
