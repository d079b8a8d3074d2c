"""The OPF near one power flow, as a quadratic program in the scalars alone.

The circuit's equations eliminate the voltages and currents. Of networks side by side, none's state
moves with another's set-points, so one solve with the k-th set-point of each serves them all. What
is left is a small dense block for each, joined by the sparse rows that link them.
"""

from dataclasses import dataclass
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from opfrelax._arrays import (
    Array,
    Sparse,
    diagonal,
    members,
    rank_in_group,
    select,
    sparse,
    vstack,
    widen,
)
from opfrelax.circuit.factors import Factors
from opfrelax.local.kinks import Kinks
from opfrelax.local.nonlinear import LocalOptimum, Nonlinear
from opfrelax.powerflow.flow import Flow

_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Step:
    """`rows` holds the linearised value of each of the OPF's rows, over its scale."""

    optimum: LocalOptimum
    rows: Array
    length: float  # the largest move of a set-point, relative to its size


class Reduced:
    """Over v: the program's scalars over their scales, and then the sources' voltages."""

    def __init__(self, nlp: Nonlinear, flow: Flow, multipliers: Array) -> None:
        self.nlp, opf, n = nlp, nlp.opf, 2 * nlp.size
        w, scalars = np.concatenate([flow.state, flow.port_current]), nlp.program.scalars
        u = opf.atoms(flow)[scalars.atom].real / scalars.scale
        internal, own = opf.circuit.nodes.internal, len(opf.program.low)
        self.x, self.v = np.concatenate([w.real, w.imag, u]), np.append(u, w.real[internal])
        # After the OPF's rows come the ports' powers, ganged capacitors, and the circuit.
        ganged, linear = own + 2 * opf.ports.count, len(nlp.program.low)
        self.limits = limits = np.r_[:own, ganged:linear]
        physics = np.r_[own:ganged, linear : linear + nlp.linear.shape[0]]
        self.low, self.high, self.rows = nlp.low[limits], nlp.high[limits], nlp.rows(self.x)[limits]

        jacobian = nlp.jacobian(self.x)
        self.on_w, self.on_v = jacobian[limits, :n], widen(jacobian[limits, n:], len(self.v))
        equations = vstack([jacobian[physics, :n], select(internal, n)])
        inputs = sp.block_diag([jacobian[physics, n:], -sp.eye_array(len(internal))], format="csc")
        inputs.eliminate_zeros()
        factors = Factors(equations)
        self._find_blocks(equations, inputs)
        self.response = -factors.solve(
            (inputs[:, self.controls] @ select(self.rank, self.rank.max() + 1)).toarray()
        )

        y, gradient = np.zeros(len(nlp.low)), nlp.gradient(self.x)
        y[:own] = multipliers * opf.program.scale
        y[physics] = -factors.solve(gradient[:n] + self.on_w.T @ y[limits], "T")[: -len(internal)]
        curvature = np.pad(scalars.curvature * scalars.scale**2, (0, len(internal)))
        self.kinks = Kinks(nlp, w, y)
        smooth = nlp.hessian(self.x, y, 1.0)[:n, :n] - self.kinks.curvature
        self.hessian = self._convex(smooth) + diagonal(curvature)
        self.gradient = np.pad(gradient[n:], (0, len(internal)))
        for state, controls in self._blocks:
            self.gradient[controls] += gradient[state] @ self.response[state, : len(controls)]

    def _find_blocks(self, equations: Sparse, inputs: Sparse) -> None:
        """Which block each entry of the state, each set-point and each row is in."""
        touches = 1.0 * (vstack([equations, self.on_w]) != 0)
        _, self.block = connected_components(touches.T @ touches, directed=False)
        rows, columns = touches.nonzero()
        of_row = np.full(touches.shape[0], -1)
        of_row[rows] = self.block[columns]
        self.row_block = of_row[equations.shape[0] :]  # -1 for a row of scalars alone
        self.controls = np.flatnonzero(np.diff(inputs.indptr))
        self.control_block = of_row[inputs.indices[inputs.indptr[self.controls]]]
        self.rank = rank_in_group(self.control_block)
        self.place = np.full((self.block.max() + 2, self.rank.max() + 1), -1)  # in v
        self.place[self.control_block, self.rank] = self.controls

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        states = members(self.block, len(self.place))
        return [
            (s, own[own >= 0]) for s, own in zip(states, self.place, strict=True) if own[0] >= 0
        ]

    def _convex(self, hessian: Sparse) -> Sparse:
        """The Lagrangian's Hessian in the set-points, without its negative curvature."""
        bent, triplets = hessian @ self.response, []
        moves = np.ones(len(self.v), dtype=bool)  # a fixed source's voltage must not bend the rest
        internal, voltages = self.nlp.opf.circuit.nodes.internal, self.nlp.opf.voltages
        moves[-len(internal) :] = voltages.low[internal] < voltages.high[internal]
        for state, controls in self._blocks:
            own = np.flatnonzero(moves[controls])
            values, axes = np.linalg.eigh(self.response[state][:, own].T @ bent[state][:, own])
            at = np.meshgrid(controls[own], controls[own])
            triplets.append([part.ravel() for part in ((axes * values.clip(0)) @ axes.T, *at)])
        values, rows, columns = (np.concatenate(part) for part in zip(*triplets, strict=True))
        return sparse(values, rows, columns, (len(self.v), len(self.v)))

    def _by_v(self, on_w: Sparse, block: Array) -> Sparse:
        """Linear functions of the state, each within one `block`, as functions of v."""
        rows, shape = np.arange(len(block))[:, None], (len(block), len(self.v))
        return sparse(on_w @ self.response, rows, self.place[block], shape)

    def step(self, kept: Array, damping: float) -> Step | None:
        """The optimum with the rows `kept`, or None if they conflict. `damping` shortens it."""
        matrix = self.on_v[kept] + self._by_v(self.on_w[kept], self.row_block[kept])
        slope = self._by_v(self.kinks.on_w, self.block[self.kinks.node])
        (curvature, gradient), (at_kinks, most) = (
            self.kinks.objective(slope),
            self.kinks.rows(slope),
        )
        gradient[: len(self.v)] += self.gradient
        weight = 1 / (max(abs(self.gradient).max(), self.hessian.diagonal().max()) or 1.0)
        steered = np.bincount(self.controls, minlength=len(self.v))
        hessian = weight * self.hessian + diagonal(damping * steered)
        hessian.resize(len(gradient), len(gradient))
        answer = self._solve(
            hessian + diagonal(weight * curvature),
            weight * gradient,
            vstack([widen(matrix, len(gradient)), at_kinks]),
            np.append(self.low[kept] - self.rows[kept], np.full(len(most), -np.inf)),
            np.append(self.high[kept] - self.rows[kept], most),
        )
        if answer is None:
            return None
        move, y = answer[0][: len(self.v)], np.zeros(len(self.nlp.low))
        y[self.limits[kept]] = answer[1][: len(kept)] / weight
        state = (self.response * np.append(move, 0)[self.place[self.block]]).sum(axis=1)
        x = self.x + np.concatenate([state, move[: len(self.x) - len(state)]])
        rows = self.rows + self.on_w @ state + self.on_v @ move
        return Step(self.nlp.optimum(x, y), rows, float(abs(move[self.controls]).max()))

    def _solve(
        self, hessian: Sparse, gradient: Array, matrix: Sparse, low: Array, high: Array
    ) -> tuple[Array, Array] | None:
        """The move in v, within the scalars' ranges and discs; and the multipliers of `matrix`."""
        p, count, u = self.nlp.program, len(low), self.v[: len(self.nlp.program.scalars.low)]
        matrix = vstack([matrix, select(np.arange(len(u)), len(gradient))])
        low = np.append(low, p.scalars.low / p.scalars.scale - u)
        high = np.append(high, p.scalars.high / p.scalars.scale - u)
        equal = np.flatnonzero(low == high)
        upper, lower = (np.flatnonzero((low != high) & np.isfinite(edge)) for edge in (high, low))
        signed = vstack(
            [select(equal, len(low)), select(upper, len(low)), -select(lower, len(low))]
        )
        discs = np.vstack([np.full(len(p.radius), -1), p.discs]).T.ravel()
        in_disc = diagonal(p.scalars.scale[discs] / p.radius.repeat(3)) @ select(discs, len(self.v))
        sides = np.concatenate(
            [high[equal], high[upper], -low[lower], in_disc @ self.v + (discs < 0)]
        )
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(upper) + len(lower))]
        cones += [clarabel.SecondOrderConeT(3)] * len(p.radius)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        rows = sp.csc_matrix(vstack([signed @ matrix, -widen(in_disc, len(gradient))]))
        found = clarabel.DefaultSolver(
            sp.csc_matrix(sp.triu(hessian)), gradient, rows, sides, cones, settings
        ).solve()
        move, duals = np.array(found.x), np.array(found.z)
        if (
            "Infeasible" in str(found.status)
            or not np.isfinite(move).all()
            or not np.isfinite(duals).all()
        ):
            return None
        return move, (signed.T @ duals[: signed.shape[0]])[:count]
