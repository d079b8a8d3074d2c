"""The OPF with each site relaxed to its hull, and bounds on linear functions over that.

Put any prices on U = U₀ − Z·J, and nonnegative ones on the rows that hold only scalars, the cut-off
among them. The result is a *slack*: a sum of one linear term for each site, which is nonnegative at
every point of interest. The most of a function plus a slack splits site by site, and bounds the
function whatever the prices are. Solvers only suggest them.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.ranges.hulls.hull import Hull, Strands, site_prices
from opfrelax.ranges.hulls.rows import Rows
from opfrelax.ranges.hulls.sectors import ROUNDING, SIDES, Sectors
from opfrelax.ranges.hulls.sites import Sites
from opfrelax.ranges.intervals import least_terms

_ROUNDING = 1e-11  # of the terms of a sum
_SHARES = 0.5 ** np.arange(1, 9)  # of a range: what to try narrowing it to


class Slack(NamedTuple):
    """At every point of interest, Σ prices·site + constant ≥ curvature·|roots·(t − `t`)|²."""

    prices: Array  # sites × 6 × 1, as `Hull.most` takes them
    constant: float
    on_cutoff: float  # how fast the constant grows with the cut-off
    curvature: float
    t: Array


class HullRelaxation:
    def __init__(self, sites: Sites, sectors: Sectors, rows: Rows) -> None:
        self.sites, self.sectors, self.rows = sites, sectors, rows
        r, index = sites.ports.ranges, sites.scalar[:, sites.ports.devices]
        ends = np.where(index < 0, [[r.p_min, r.q_min], [r.p_max, r.q_max]], rows.box[:, index])
        least, most = ends[:, 0] + 1j * ends[:, 1]
        self.strands = Strands.of(sites.ports, sectors[sites.phasor], least, most, sites.relief)
        self.hull = Hull.of(self.strands, sectors[sites.phasor], sites.sources)
        self._largest_t = sites.swept(self.hull.largest_input, magnitudes=True)

    def rounding(self, functions: Sparse) -> Array:
        """Return an allowance for the error in each row of `functions` times t."""
        return np.asarray(_ROUNDING * (abs(functions) @ self._largest_t))

    def slack(self, on_voltages: Array, on_rows: Array, t: Array) -> Slack:
        """Return Re(on_voltages·(U − the network's U)) + on_rows·(limit − matrix·x).

        Any squares in the objective are replaced by their tangent at `t`.
        """
        sites, rows, y = self.sites, self.rows, on_rows.clip(0)
        curvature, squares = y[-1] if rows.has_squares else 0.0, sites.squares
        on_roots, on_x = 2 * curvature * (squares.roots @ t).conj(), -y @ rows.matrix
        on_inputs = -sites.slopes((on_voltages @ sites.across + on_roots @ squares.roots)[None])
        p, q = np.append(on_x, 0)[sites.scalar, None]
        prices = site_prices(on_inputs, on_voltages[:, None], p - 1j * q)
        others = -least_terms(-on_x[sites.others], rows.box[:, sites.others]).sum()
        constant = y @ rows.limit + others + curvature * (abs(squares.roots @ t) ** 2).sum()
        reach = abs(np.where(np.isinf(rows.box), 0, rows.box)).max(axis=0)
        rounding = _ROUNDING * y @ (abs(rows.limit) + abs(rows.matrix) @ reach)
        rounding += abs(on_voltages) @ self.rounding(sites.across)
        rounding += 2 * abs(on_roots) @ self.rounding(squares.roots)
        rounding += curvature * self._largest_t @ (squares.error @ self._largest_t)
        return Slack(prices, constant + rounding, on_x[-1], curvature, t)

    def room(self, slack: Slack) -> float:
        """Return the most that it can be. If that is negative, there is no point of interest."""
        return float(self.hull.most(slack.prices).sum() + slack.constant)

    def least_objective(self, slack: Slack) -> float:
        """Return the cut-off at which a slack of this relaxation would have no room."""
        if (room := self.room(slack)) < 0:
            return np.inf
        is_bound = slack.on_cutoff > 0 and np.isfinite(room)
        return float(self.rows.box[1, -1] - room / slack.on_cutoff) if is_bound else -np.inf

    def gain_from_chords(self, slack: Slack) -> Array:
        """Return what the slack gains at each phasor, from a chord in place of its arc."""
        c = self.hull.corners
        on_input, on_voltage = np.ascontiguousarray(slack.prices[:, :4, 0]).view(complex).T
        inward = -(on_input[c.site] * c.input + on_voltage[c.site] * c.voltage).real
        mean = np.bincount(c.site, inward) / np.bincount(c.site)
        depth = 1 - np.cos(self.sectors.half)
        return np.asarray(np.bincount(self.sites.phasor, mean.clip(0)) * depth)

    def by_reduced_costs(self, slack: Slack) -> tuple[Sectors, Array]:
        """Narrow the sectors and the box, as no site can give up more of a slack than its room."""
        sites, nothing = self.sites, np.zeros((len(self.sites), 4))
        turned = SIDES * self.sectors.turn[sites.phasor, None]
        functions = site_prices(0, np.hstack([turned, nothing]), np.append(nothing[0], SIDES))
        room, own, most = self.room(slack), *map(self.hull.most, (slack.prices, functions))
        width = (most + most[:, [2, 3, 0, 1, 6, 7, 4, 5]]).clip(0)
        for share in _SHARES:
            weight = share * width / max(room, 1e-100)
            priced = self.hull.most(functions + weight[:, None] * slack.prices)
            most = np.fmin(most, priced + weight * (room - own) + ROUNDING * abs(priced))
        boxes = np.full((len(self.sectors.low), 4), np.inf)
        np.minimum.at(boxes, sites.phasor, most[:, :4] + ROUNDING)
        return self.sectors.within(boxes.T), self.box_within(most[:, 4:].T)

    def box_within(self, boxes: Array) -> Array:
        """Return the box of the program's x, given one around each site's set-point."""
        box, is_own = self.rows.box.copy(), self.sites.scalar >= 0
        index = self.sites.scalar[is_own]
        box[0, index] = np.fmax(box[0, index], -boxes[2:][is_own] - ROUNDING)
        box[1, index] = np.fmin(box[1, index], boxes[:2][is_own] + ROUNDING)
        shed = self.sites.shed
        own, copies = np.split(box[:, :-1], [shed.shape[1]], axis=1)
        np.maximum.at(own[0], shed.indices, copies[0] / shed.data - ROUNDING)
        np.minimum.at(own[1], shed.indices, copies[1] / shed.data + ROUNDING)
        return own
