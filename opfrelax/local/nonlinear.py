"""The OPF as a nonlinear program in real numbers, with exact first and second derivatives.

The unknowns are the real and imaginary parts of w (the state, then the ports' currents) and the
program's scalars. The rows are the program's, the circuit's equations, and the discs and
second-order cones, each as a signed sum of squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import (
    Array,
    Sparse,
    diagonal,
    hstack,
    real_form,
    select,
    sparse,
    sparse_lu,
    vstack,
    widen,
)
from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Expr


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    setpoints: Setpoints
    state: Array
    multipliers: Array | None  # of the OPF's rows; None if the solver did not converge
    scalars: Array | None = None


Solver: TypeAlias = Callable[[Opf, Flow], LocalOptimum]


class Nonlinear:
    """Minimise `objective` with low ≤ `rows` ≤ high. Rows and scalars are scaled to about one."""

    def __init__(self, opf: Opf) -> None:
        self.opf = opf
        ports, circuit, layout, formulated = opf.ports, opf.circuit, opf.layout, opf.formulated
        builder = formulated.builder.fork()
        # The loads' own power is not a polynomial, so `rows` takes it off separately.
        power = builder.product(layout.across, layout.port_current)
        power += Expr.join([Expr.of(np.zeros(len(ports.laws))), formulated.controls.injection])
        port_rows = builder.require(power.parts(), scale=np.tile(ports.size, 2))
        self.load_rows = port_rows.start + np.arange(len(ports.laws)) + [[0], [ports.count]]
        opf.gangs.add_equal_susceptances(builder, layout)
        for cone, s in builder.cones:
            builder.require(s[slice(int(cone.is_round))], 0, np.inf)
        self.program = p = builder.fork(layout.from_state).program()
        self.size = layout.from_state.shape[1]
        self.width = 2 * self.size + len(p.scalars.atom)
        self.load_across = widen(ports.across[ports.loads], self.size)

        equations = hstack([circuit.equations, ports.drawn_from])[circuit.free > 0]
        angle = select(self.size + circuit.nodes.internal, self.width)
        self.linear = vstack([widen(real_form(equations), self.width), angle])
        self._ranged = np.flatnonzero(np.isfinite(p.scalars.low) | np.isfinite(p.scalars.high))
        self._scalar_rows = select(2 * self.size + self._ranged, self.width)
        self._signs, self._sides, most = self._sums_of_squares()
        fixed = np.zeros(self.linear.shape[0])
        u_low, u_high = (v[self._ranged] for v in (p.scalars.low, p.scalars.high) / p.scalars.scale)
        self.low = np.concatenate([p.low / p.scale, fixed, most - np.inf, u_low])
        self.high = np.concatenate([p.high / p.scale, fixed, most, u_high])
        self._discs = slice(len(p.low) + len(fixed), len(p.low) + len(fixed) + len(most))

    def _sums_of_squares(self) -> tuple[Sparse, Expr, Array]:
        """Return the discs and round cones as signs·sides² ≤ most, with the sides over x."""
        p, discs = self.program, np.arange(len(self.program.radius))
        on_x = diagonal(p.scalars.scale) @ select(
            2 * self.size + np.arange(len(p.scalars.atom)), self.width
        )
        pairs = Expr(on_x[p.discs.ravel()], np.zeros(p.discs.size)) * np.tile(1 / p.radius, 2)
        cones = [
            Expr(s.matrix[:, p.scalars.atom] @ on_x, s.constant) for c, s in p.cones if c.is_round
        ]
        row = np.concatenate(
            [discs, discs, *(np.full(len(s), len(discs) + k) for k, s in enumerate(cones))]
        )
        sign = np.concatenate(
            [np.ones(len(pairs)), *(np.sign(np.arange(len(s)) - 0.5) for s in cones)]
        )
        most = np.append(np.ones(len(discs)), np.zeros(len(cones)))
        signs = sparse(sign, row, np.arange(len(row)), (len(most), len(row)))
        return signs, Expr.join([pairs, *cones]), most

    def split(self, x: Array) -> tuple[Array, Array]:
        n = self.size
        return x[:n] + 1j * x[n : 2 * n], x[2 * n :] * self.program.scalars.scale

    def start(self, flow: Flow) -> Array:
        """The flow, with the scalars that are not set-points fitted to their rows."""
        p, controls = self.program, self.opf.formulated.controls
        w = np.concatenate([flow.state, flow.port_current])
        u = self.opf.atoms(flow)[p.scalars.atom].real
        value = (p.rows @ p.atoms(w, u)).real
        opf_rows = slice(len(self.opf.program.low))
        miss = ((np.clip(value, p.low, p.high) - value) / p.scale)[opf_rows]
        fitted = np.setdiff1d(np.arange(len(u)), [controls.p_index, controls.q_index])
        if len(fitted):
            counted = (p.low == p.high)[opf_rows] | (miss != 0)
            b = diagonal(counted / p.scale[opf_rows]) @ p.on_scalars[opf_rows][:, fitted]
            b = b @ diagonal(p.scalars.scale[fitted])
            normal = sp.csc_array(b.T @ b + 1e-10 * sp.eye_array(len(fitted)))
            u[fitted] = sparse_lu(normal).solve(b.T @ miss) * p.scalars.scale[fitted]
        u = np.clip(u, p.scalars.low, p.scalars.high)
        return np.concatenate([w.real, w.imag, u / p.scalars.scale])

    def optimum(self, x: Array, multipliers: Array | None) -> LocalOptimum:
        w, u = self.split(x)
        count = len(self.opf.program.low)
        unscaled = None if multipliers is None else multipliers[:count] / self.program.scale[:count]
        setpoints = self.opf.setpoints(self.program.atoms(w, u))
        return LocalOptimum(setpoints, w[: self.opf.circuit.size], unscaled, u)

    def objective(self, x: Array) -> float:
        return self.program.objective(self.program.atoms(*self.split(x)))

    def gradient(self, x: Array) -> Array:
        p, (w, u) = self.program, self.split(x)
        on_w = p.gradient(p.cost, w)
        on_u = (p.cost[p.scalars.atom].real + p.scalars.curvature * u) * p.scalars.scale
        return np.concatenate([on_w.real, on_w.imag, on_u])

    def _loads(self, w: Array, derivative: int) -> Array:
        """A derivative in |U|² of what the loads add to their rows: real, then reactive."""
        power = self.opf.ports.laws.power(abs(self.load_across @ w) ** 2, derivative)
        return -np.array([power.real, power.imag])

    def load_voltage_jacobian(self, w: Array) -> Sparse:
        return self._real(diagonal(2 * np.conj(self.load_across @ w)) @ self.load_across)

    def _real(self, matrix: Sparse) -> Sparse:
        """dw ↦ Re(matrix·dw), on x."""
        return widen(hstack([matrix.real, -matrix.imag]), self.width)

    def rows(self, x: Array) -> Array:
        p, (w, u) = self.program, self.split(x)
        values = (p.rows @ p.atoms(w, u)).real
        values[self.load_rows] += self._loads(w, 0)
        discs = self._signs @ self._sides.at(x) ** 2
        return np.concatenate([values / p.scale, self.linear @ x, discs, self._scalar_rows @ x])

    def jacobian(self, x: Array) -> Sparse:
        p, (w, _) = self.program, self.split(x)
        products = p.on_products @ diagonal(np.conj(p.right @ w)) @ p.left
        products += (p.on_products @ diagonal(p.left @ w)).conj() @ p.right
        scalars = p.on_scalars @ diagonal(p.scalars.scale)
        of_program = hstack([products.real, -products.imag, scalars])
        if self.opf.ports.laws.varies.any():
            loads = np.arange(self.load_rows.shape[1])
            slope = sparse(self._loads(w, 1), self.load_rows, loads, (len(p.low), len(loads)))
            of_program += slope @ self.load_voltage_jacobian(w)
        discs = self._signs @ (self._sides * (2 * self._sides.at(x))).matrix
        return vstack([diagonal(1 / p.scale) @ of_program, self.linear, discs, self._scalar_rows])

    def hessian(self, x: Array, multipliers: Array, objective: float) -> Sparse:
        """Of objective·f + multipliers·rows."""
        p, (w, _) = self.program, self.split(x)
        y = multipliers[: len(p.low)] / p.scale
        hermitian = p.hermitian(p.weights(y, objective))
        on_scalars = objective * p.scalars.curvature * p.scalars.scale**2
        sides = self._sides.matrix
        discs = sides.T @ diagonal(2 * multipliers[self._discs] @ self._signs) @ sides
        if not self.opf.ports.laws.varies.any():
            return sp.block_diag([2 * real_form(hermitian), diagonal(on_scalars)], "csr") + discs
        slope, curvature = ((self._loads(w, k) * y[self.load_rows]).sum(axis=0) for k in (1, 2))
        hermitian = hermitian + self.load_across.T @ diagonal(slope) @ self.load_across
        by_v = self.load_voltage_jacobian(w)
        quadratic = sp.block_diag([2 * real_form(hermitian), diagonal(on_scalars)], format="csr")
        return quadratic + discs + by_v.T @ diagonal(curvature) @ by_v
