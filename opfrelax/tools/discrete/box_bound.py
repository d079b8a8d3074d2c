"""A bound over one box of taps and set-points, at the prices that quadratic programs suggest.

Nothing rests on the solver. The limits enter first as the linear model's cuts, which can prove a
box empty but give way by the model's remainder. Where that matters, those on magnitudes then enter
the Lagrangian exactly.
"""

import math
from functools import partial

import clarabel
import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array
from opfrelax.ranges.cuts import Cuts, joined
from opfrelax.ranges.discs import DiscModel, Discs
from opfrelax.tools.discrete.lagrangian import Lagrangian
from opfrelax.tools.discrete.linear_relaxation import LinearRelaxation

_VIOLATION_PRICE = 1e4  # for each limit's size, against the objective's
_BROKEN = 1e-6  # of a limit's size
_EXACT_STEPS = 2


class BoxBound:
    """No feasible point in the model's box is below `least`. Those under the cut-off keep `cuts`.

    `x` is where the relaxation is least, and `lagrangian` gave the bound.
    """

    def __init__(
        self,
        relaxation: LinearRelaxation,
        model: DiscModel,
        outputs: Discs,
        start: Array,
        cutoff: float,
    ) -> None:
        self._relaxation, self._model, self._cutoff = relaxation, model, cutoff
        self._touching = partial(Lagrangian, relaxation, model, outputs)
        self.cuts = self._limits = relaxation.cuts(model, start)
        self.x, priced = _solved(self._touching(start), start, model, self._limits)
        self.least, self.lagrangian = -math.inf, self._touching(self.x)
        self._keep(self.lagrangian, priced)
        if self.least < cutoff:
            self._price_exact_limits()

    def _keep(self, lagrangian: Lagrangian, priced: Array) -> None:
        """Take note of the bound and the cuts from those prices on the model's cuts."""
        model, (slope, least) = self._model, lagrangian.underestimate
        row, side = priced @ self._limits.matrix, priced @ self._limits.limit
        slope, least = slope + row, least - side
        own = Cuts(np.array([row, slope]), np.array([side, self._cutoff - least]))
        self.cuts = joined([self.cuts, own])
        if (bound := float(least + slope @ model.middle - abs(slope) @ model.half)) > self.least:
            self.least, self.lagrangian = bound, lagrangian

    def _price_exact_limits(self) -> None:
        """Take steps of sequential quadratic programming, if the flow at x breaks a limit."""
        relaxation, model, x, lagrangian = self._relaxation, self._model, self.x, self.lagrangian
        squares = relaxation.nearly_binding(model, lagrangian.near)
        tangents = squares.linearised(model, x, lagrangian.near)
        if not (tangents.matrix @ x > tangents.limit + _BROKEN).any():
            return
        exact = np.zeros(len(tangents.limit))
        for _ in range(_EXACT_STEPS):
            both = Cuts(*map(np.concatenate, zip(tangents, self._limits, strict=True)))
            x, prices = _solved(lagrangian, x, model, both, exact @ tangents.matrix)
            exact, priced = np.split(prices, [len(exact)])
            lagrangian = self._touching(x, squares, exact)
            tangents = squares.linearised(model, x, lagrangian.near)
        self._keep(lagrangian, priced)


def _solved(
    lagrangian: Lagrangian, x: Array, model: DiscModel, limits: Cuts, held: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return where the Lagrangian's quadratic model at x is least, and the limits' prices there.

    `held` is the part of its slope that is due to those limits already. They are soft at a high
    price, so that there are prices when they conflict too.
    """
    half, count, tangent = model.half, len(limits.limit), lagrangian.tangent
    curvature = lagrangian.curvature
    slope = (tangent.slope - held + curvature @ (model.middle - x)) * half
    hessian = curvature * np.outer(half, half)
    size = max(abs(tangent.slope @ x + tangent.least), abs(slope).max(), 1e-300)
    # The unknowns are x, over its half-width from the middle, and then the worst violation.
    own = np.eye(len(half) + 1)
    rows = np.vstack([np.column_stack([limits.matrix * half, -np.ones(count)]), own[:-1], -own])
    sides = [limits.limit - limits.matrix @ model.middle, np.ones(2 * len(half)), [0]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(np.pad(hessian / size, (0, 1)))),
        np.append(slope / size, _VIOLATION_PRICE),
        sp.csc_matrix(rows),
        np.concatenate(sides),
        [clarabel.NonnegativeConeT(len(rows))],
        settings,
    ).solve()
    x, priced = np.nan_to_num(found.x[:-1]).clip(-1, 1), np.nan_to_num(found.z[:count]).clip(0)
    return model.middle + half * x, priced * size
