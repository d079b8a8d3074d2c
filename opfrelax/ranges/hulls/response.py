"""Prices for any function, from how the relaxation's optimum answers a small push.

Near the optimum a site can move freely only where the slack is flat: along its arc, say, or from no
output to full. The prices that best serve a function leave it flat along those moves too. So they
minimise Σ pricesᵀ·C·prices, where C is the spread of a site's points, weighted towards those that
give up little slack. As in a step of an interior-point method, that is one sparse solve.
"""

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, diagonal, real_form, select
from opfrelax.circuit.factors import Factors
from opfrelax.ranges.hulls.hull import Hull, site_prices
from opfrelax.ranges.hulls.relaxation import HullRelaxation, Slack

_SAMPLES = np.linspace(-1, 1, 7)  # along each arc


class Response:
    """Raises `RuntimeError` if the system is singular.

    `softness` is what counts as little slack, over the site's own share in the room.
    """

    def __init__(self, relaxation: HullRelaxation, slack: Slack, softness: float) -> None:
        sites, self._curvature = relaxation.sites, slack.curvature
        spreads = _spreads(relaxation.hull, slack, softness * relaxation.room(slack))
        spread = sp.block_array(
            [[diagonal(entry) for entry in row] for row in spreads], format="csr"
        )
        # The unknowns are the adjoint of t and the ties' prices, and then the change in t.
        to_prices = sp.block_diag([real_form(sites.into.T), sp.eye_array(2 * len(sites))])
        weighted = to_prices.T @ spread[: 4 * len(sites)]
        self._on_setpoints = -weighted[:, 4 * len(sites) :]
        laws = sp.eye_array(sites.into.shape[0]) - sites.program.equations.step
        on_t = sp.hstack([real_form(laws.T), real_form(sites.across.T)])
        self._roots = real_form(sites.squares.roots.T).T
        hessian = 2 * slack.curvature * self._roots.T @ self._roots
        matrix = [[weighted[:, : 4 * len(sites)] @ to_prices, on_t.T], [on_t, -hessian]]
        self._factors = Factors(sp.block_array(matrix, format="csr"))

    def prices(self, on_t: Array, on_setpoints: Array) -> tuple[Array, Array]:
        """Return those of the ties and of the objective's roots, a column for each function."""
        given = self._on_setpoints @ np.vstack([on_setpoints.real, on_setpoints.imag])
        solved = np.nan_to_num(self._factors.solve(np.vstack([given, on_t.real, on_t.imag])))
        _, ties, change = np.split(solved, [2 * len(on_t), len(given)])
        (a, b), (c, d) = (np.split(part, 2) for part in (ties, self._roots @ change))
        return a + 1j * b, -2 * self._curvature * (c + 1j * d)


def _spreads(hull: Hull, slack: Slack, little: float) -> Array:
    """6 × 6 × sites: the covariance of each site's points, over its share in `little`."""
    c, turn = hull.corners, np.exp(1j * np.outer(hull.half[hull.corners.site], _SAMPLES))
    samples = c.input[:, None] * turn, c.voltage[:, None] * turn, c.setpoint[:, None]
    points = site_prices(*map(np.conj, samples)).swapaxes(0, 1).reshape(6, -1)
    site, size = c.site.repeat(len(_SAMPLES)), np.hypot(*hull.inputs.half)
    size = size.clip(size.mean() / 10)
    share, total = little * size / size.sum(), select(site, len(size))
    given_up = hull.most(slack.prices)[site, 0] - (points * slack.prices[site, :, 0].T).sum(axis=0)
    weight = (1 + given_up.clip(0) / share[site]) ** -2
    weight /= (weight @ total)[site]
    points -= ((weight * points) @ total)[:, site]
    spreads = ((weight * points[:, None] * points).reshape(36, -1) @ total).reshape(6, 6, -1)
    spreads[[2, 3], [2, 3]] += 1e-10  # so that a voltage that cannot move has a price
    return np.asarray(spreads / share)
