"""A sparse conic program that suggests prices for the hulls' relaxation.

No bound rests on it, so it is solved roughly. A corner has a weight λ, and a place in the hull of
its arc, which is a disc cut by a chord. With h the arc's half-angle, the place is

    λ − α·(1 − cos h) + jβ·sin h,    where α ≤ λ and β²·(1 + cos h) ≤ α·(2λ − α·(1 − cos h)).

A polygon will not do for the arc: on a weak feeder, 1% of voltage is worth much of the objective.
"""

import clarabel
import numpy as np
import scipy.sparse as sp

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, add_by, diagonal, hstack, sparse, vstack, widen, zeros
from opfrelax.ranges.hulls.relaxation import HullRelaxation, Slack

_TOLERANCE = 3e-5


def suggested_slack(relaxation: HullRelaxation) -> Slack:
    """Price the least objective. Without one, the solver heads for the analytic centre."""
    return _Program(relaxation).solve()


class _Program:
    """Its variables are the corners' λ, α and β, the other scalars, and the change in t.

    Each is measured from the middle of its range, so that a rough solve gives useful prices.
    """

    def __init__(self, relaxation: HullRelaxation) -> None:
        self._relaxation, hull = relaxation, relaxation.hull
        self._site, self._half = hull.corners.site, hull.half[hull.corners.site]
        self._columns = np.arange(3 * len(self._site)).reshape(3, -1)
        self._width = self._columns.size + len(relaxation.sites.others)
        self._mean_input, self._inputs = self._mixed(hull.corners.input)
        self._swing = relaxation.sites.swept(np.hypot(*hull.inputs.half), True).clip(1e-6, 1)
        self._t = relaxation.sites.swept(self._mean_input)
        self._change = hstack(
            [zeros(len(self._t), self._width), *map(diagonal, np.outer([1, 1j], self._swing))]
        )

    def _mixed(self, corners: Array) -> tuple[Array, Sparse]:
        """Return the middle of each site's voltage or input, and the rest over the variables."""
        counts, cosine = np.bincount(self._site), np.cos(self._half)
        mean = add_by(self._site, corners * (1 + cosine) / 2, len(counts)) / counts
        across = 1j * np.sin(np.minimum(self._half, np.pi / 2))
        values = [corners - mean[self._site], corners * (cosine - 1), corners * across]
        return mean, sparse(values, self._site, self._columns, (len(counts), self._width))

    def _arc_rows(self) -> tuple[Sparse, Sparse]:
        """Return α − λ, and the three rows of each corner's cone."""
        (weight, depth, side), half = self._columns, self._half
        sag, count = 1 - np.cos(half), len(half)
        stretch = np.sqrt(np.where(half < np.pi / 2, 2 - sag, 1 / sag.clip(1)))
        chords = sparse([[1], [-1]], weight, [depth, weight], (count, self._width))
        values = np.broadcast_arrays(-1, (sag - 1) / 2, -1, (sag + 1) / 2, -stretch)
        rows, columns = 3 * weight + np.c_[[0, 0, 1, 1, 2]], [weight, depth, weight, depth, side]
        return chords, sparse(values, rows, columns, (3 * count, self._width))

    def _network_rows(self) -> tuple[Sparse, Array, Array]:
        """Return each site's tie, Kirchhoff's laws and the weights' sums; and the ties' scales."""
        sites, t = self._relaxation.sites, self._change
        mean, voltages = self._mixed(self._relaxation.hull.corners.voltage)
        scale = abs(voltages).max(axis=1).toarray().clip(1e-3)
        ties = diagonal(1 / scale) @ (sites.across @ t - widen(voltages, t.shape[1]))
        laws = t - sites.program.equations.step @ t - widen(sites.into @ self._inputs, t.shape[1])
        laws = diagonal(1 / self._swing) @ laws
        sums = sparse(1.0, self._site, self._columns[0], ties.shape)
        offsets = (mean - sites.across @ self._t) / scale
        levels = [offsets.real, offsets.imag, np.zeros(2 * len(self._t)), np.ones(len(sites))]
        matrix = vstack([ties.real, ties.imag, laws.real, laws.imag, sums])
        return matrix, np.concatenate(levels), scale

    def _scalar_rows(self, size: float) -> tuple[Sparse, Array, Array]:
        """Return the rows and the box, but for the cut-off; and their scales."""
        sites, rows = self._relaxation.sites, self._relaxation.rows
        shape, own = (rows.box.shape[1], self._width), self._relaxation.hull.corners.setpoint
        x = sparse([own.real, own.imag], sites.scalar[:, self._site], self._columns[0], shape)
        columns, boxed = np.arange(self._columns.size, self._width), sites.others[:-1]
        x += sparse(np.append(sites.program.scale[boxed], size), sites.others, columns, shape)
        limit = np.concatenate([rows.limit, -rows.box[0, boxed], rows.box[1, boxed]])
        matrix = vstack([rows.matrix @ x, -x[boxed], x[boxed]])[np.isfinite(limit)]
        scale = abs(matrix).max(axis=1).toarray().clip(1e-9) if matrix.shape[0] else np.zeros(0)
        return diagonal(1 / scale) @ matrix, limit[np.isfinite(limit)] / scale, scale

    def _objective(self, size: float) -> tuple[Sparse, Array]:
        """Return its Hessian's upper triangle and its gradient, over `size`."""
        rows, roots = self._relaxation.rows, self._relaxation.sites.squares.roots
        moved = (roots @ self._change) * rows.has_squares
        gradient = 2 * ((roots @ self._t).conj() @ moved).real / size
        gradient[self._width - 1] = rows.has_objective
        return sp.triu(2 * (moved.conj().T @ moved).real / size, format="csc"), gradient

    def solve(self) -> Slack:
        relaxation, count, corners = self._relaxation, len(self._mean_input), len(self._site)
        size = abs(relaxation.rows.box[1, -1]) or 1.0 if relaxation.rows.has_objective else 1.0
        equalities, levels, tie_scale = self._network_rows()
        inequalities, limits, row_scale = self._scalar_rows(size)
        rest = widen(vstack([inequalities, *self._arc_rows()]), equalities.shape[1])
        matrix, limit = vstack([equalities, rest]), np.append(levels, limits)
        matrix.eliminate_zeros()
        cones = [
            clarabel.ZeroConeT(len(levels)),
            clarabel.NonnegativeConeT(len(limits) + corners),
            *[clarabel.SecondOrderConeT(3)] * corners,
        ]
        hessian, gradient = (part * count for part in self._objective(size))  # about one a site
        data = (
            sp.csc_matrix(hessian),
            gradient,
            sp.csc_matrix(matrix),
            np.pad(limit, (0, 4 * corners)),
        )
        found = clarabel.DefaultSolver(*data, cones, _settings(count)).solve()
        z, x = np.nan_to_num(found.z) * size / count, np.nan_to_num(found.x)
        on_voltages = (z[:count] - 1j * z[count : 2 * count]) / tie_scale
        on_rows = (z[len(levels) : len(limit)] / row_scale)[: len(relaxation.rows.limit)]
        return relaxation.slack(on_voltages, on_rows, self._t + self._change @ x)


def _settings(sites: int) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.iterative_refinement_enable = settings.equilibrate_enable = False
    settings.tol_gap_abs, settings.tol_gap_rel = _TOLERANCE * sites, 0
    settings.tol_feas, settings.static_regularization_constant = _TOLERANCE, 1e-7
    settings.direct_solve_method, settings.max_iter = "qdldl", 60
    settings.time_limit = max(_deadline.seconds_left(), 1e-3)
    return settings
