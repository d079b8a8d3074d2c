"""Narrows the sectors, the set-points and the tree's flows over the hulls' relaxation.

A conic solve for each range would take far too long. So each function takes the prices of
`ranges/hulls/response.py`, plus the multiple of one slack that a short search finds best.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, diagonal, select, vstack, widen
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.hulls.hull import site_prices
from opfrelax.ranges.hulls.relaxation import HullRelaxation, Slack
from opfrelax.ranges.hulls.response import Response
from opfrelax.ranges.hulls.sectors import SIDES, Sectors

_PATTERNS = 48  # of current, by which functions are told apart
_MOST_GROUPS = 128
_LARGE_SHARE = 0.01  # of the sum of the set-points' ranges: a smaller one is not worth narrowing
_MOST_RATIOS = 1000  # of each kind: voltages, and currents
_BATCH = 200_000  # sites × functions at a time: more would fall out of the cache


class Narrowing:
    """Without a `slack`, each site's input is free within its hull."""

    def __init__(
        self, relaxation: HullRelaxation, slack: Slack | None = None, softness: float = 1.0
    ) -> None:
        self._relaxation, self._sites, self._slack = relaxation, relaxation.sites, slack
        self._response: Response | None = None
        if slack is not None and 0 < relaxation.room(slack) < np.inf:
            with suppress(RuntimeError):
                self._response = Response(relaxation, slack, softness)

    def sectors(self) -> Sectors:
        sectors = self._relaxation.sectors
        return sectors.within(self._boxes(diagonal(sectors.turn) @ self._sites.phasors))

    def box(self) -> Array:
        """Return the box of the scalars, narrowed on the largest devices."""
        box, scalar, size = self._relaxation.rows.box, self._sites.scalar, self._sites.into.shape[0]
        width = np.append(box[1] - box[0], 0)[scalar].sum(axis=0)
        own, boxes = (
            np.flatnonzero(width > _LARGE_SHARE * width.sum()),
            np.full((4, len(width)), np.inf),
        )
        boxes[:, own] = self._priced_boxes(select(size + own, size + len(width)))
        return self._relaxation.box_within(boxes)

    def flows(self, ranges: FlowRanges) -> FlowRanges:
        """Bound n − c·d for each ratio n/d near c, as a common turn of n and d hardly moves it."""
        e, inputs = self._sites.program.equations, self._relaxation.hull.inputs
        kinds = np.setdiff1d(np.arange(e.size), e.currents), e.currents
        own = np.concatenate([k[np.argsort(-ranges.radius[k])[:_MOST_RATIOS]] for k in kinds])
        t = self._slack.t if self._slack and self._response else self._sites.swept(inputs.centre)
        n, d = e.numerator[own], e.denominator[own]
        centre, magnitudes = n @ t / (d @ t), np.sqrt([ranges.low[2, own], ranges.high[2, own]])
        frames = Sectors.rings(magnitudes[0], magnitudes[1], np.angle(d @ t))
        frames = frames.within(self._boxes(diagonal(frames.turn) @ d))
        if frames.empty:
            return ranges.within(ranges.high + 1, ranges.high)
        deviations = diagonal(frames.turn) @ (n - diagonal(centre) @ d)
        right, top, left, bottom = frames.quotients(self._boxes(deviations))
        low, high = np.full((2, 3, e.size), np.nan)
        low[:, own] = centre.real - left, centre.imag - bottom, frames.low**2
        high[:, own] = centre.real + right, centre.imag + top, frames.high**2
        return ranges.within(low, high)

    def _boxes(self, functions: Sparse) -> Array:
        """Return a box around each row of `functions` times t. Past the deadline it is endless.

        Where there are many, only the mean of each group of like functions is priced.
        """
        width, rounding = sum(self._sites.into.shape), self._relaxation.rounding(functions)
        if functions.shape[0] <= _MOST_GROUPS:
            return np.asarray(self._priced_boxes(widen(functions, width)) + rounding)
        members = select(group := grouped(functions @ self._patterns), group.max() + 1)
        means = (diagonal(1 / members.sum(axis=0).clip(1)) @ members.T @ functions).tocsr()
        boxes = self._priced_boxes(widen(means, width)) + 2 * self._relaxation.rounding(means)
        return np.asarray(boxes[:, group] + self._plain_boxes(functions - means[group]) + rounding)

    @cached_property
    def _patterns(self) -> Array:
        """t × patterns: the moves of the inputs, within their hulls, that most move the phasors."""
        sites, inputs = self._sites, self._relaxation.hull.inputs
        moves = inputs.half * [[1], [1j]] * inputs.direction
        phasors = diagonal(1 / self._relaxation.sectors.high) @ sites.phasors

        def swept(shares: Array) -> Array:
            return sites.swept(np.einsum("ps,psk->sk", moves, shares.reshape(*moves.shape, -1)))

        shares = np.random.default_rng(0).normal(size=(moves.size, min(_PATTERNS, moves.size)))
        slopes = sites.slopes((phasors.T @ (phasors @ swept(shares)).conj()).T)
        return swept(np.linalg.qr((moves[:, :, None] * slopes).real.reshape(shares.shape))[0])

    def _in_batches(
        self, boxes_of: Callable[[Sparse], Array], functions: Sparse, each: int
    ) -> Array:
        boxes, step = (
            np.full((4, functions.shape[0]), np.inf),
            max(_BATCH // len(self._sites) // each, 1),
        )
        for start in _deadline.in_time(range(0, functions.shape[0], step)):
            boxes[:, start : start + step] = boxes_of(functions[start : start + step])
        return np.where(np.isnan(boxes), np.inf, boxes)

    def _plain_boxes(self, functions: Sparse) -> Array:
        """Return them with each input anywhere in its rectangle."""
        inputs = self._relaxation.hull.inputs

        def boxes_of(batch: Sparse) -> Array:
            slopes = self._sites.slopes(batch.toarray())
            turned = slopes * inputs.direction[:, None]
            reach = inputs.half @ abs(turned.real) + inputs.half[::-1] @ abs(turned.imag)
            return np.asarray(np.outer(SIDES, inputs.centre @ slopes).real + np.tile(reach, (2, 1)))

        return self._in_batches(boxes_of, functions, 1)

    def _priced_boxes(self, functions: Sparse) -> Array:
        """The columns of `functions` are for t, and then for the sites' set-points."""

        def boxes_of(batch: Sparse) -> Array:
            parts = np.split(vstack([batch, -1j * batch]).toarray().T, [self._sites.into.shape[0]])
            return self._most(*parts).reshape(4, -1)

        return self._in_batches(boxes_of, functions, 4)

    def _most(self, on_t: Array, on_setpoints: Array) -> Array:
        """Return the most of the real part of each function, and then of its negative."""
        relaxation, sites, slack = self._relaxation, self._sites, self._slack
        if slack is None or self._response is None:
            prices = site_prices(sites.slopes(on_t.T), 0, on_setpoints)
            return np.asarray(relaxation.hull.most(np.dstack([prices, -prices])).sum(axis=0))
        (on_voltages, on_roots), roots = (
            self._response.prices(on_t, on_setpoints),
            sites.squares.roots,
        )
        on_inputs = sites.slopes((on_t - sites.across.T @ on_voltages - roots.T @ on_roots).T)
        prices, at_optimum = (
            site_prices(on_inputs, on_voltages, on_setpoints),
            (roots @ slack.t) @ on_roots,
        )
        rounding = relaxation.rounding(sites.across) @ abs(on_voltages)
        rounding += 2 * relaxation.rounding(roots) @ abs(on_roots)
        prices = np.dstack([prices, -prices])
        constant = np.append(rounding + at_optimum.real, rounding - at_optimum.real)
        # Re(on_roots·y) is at most weight·curvature·|y|², plus this over the weight.
        squares = np.tile((abs(on_roots) ** 2).sum(axis=0), 2) / (4 * slack.curvature or 1)

        def most(weight: Array) -> Array:
            sites = relaxation.hull.most(prices + weight * slack.prices).sum(axis=0)
            return np.asarray(sites + constant + weight * slack.constant + squares / weight)

        room, plain = relaxation.room(slack), relaxation.hull.most(prices).sum(axis=0)
        width = np.tile(np.add(*np.split(plain, 2)), 2)
        return _least(most, (width / room / 16 + np.sqrt(squares / room)).clip(1e-100))


def _least(function: Callable[[Array], Array], at: Array) -> Array:
    """Return the least found of each convex function of a positive number, starting from `at`."""
    best = function(at)
    for factor in (3, 1.7):
        higher = function(at * factor)
        other = at * np.where(higher < best, factor**2, 1 / factor)
        values = np.array([best, higher, function(other)])
        at, best = np.choose(values.argmin(axis=0), [at, at * factor, other]), values.min(axis=0)
    return best


def grouped(responses: Array) -> Array:
    """Return each row's group. Each new group forms around the row that is furthest from any."""
    points = np.hstack([responses.real, responses.imag])
    lengths = (points**2).sum(axis=1)
    group, distance = np.zeros(len(points), dtype=int), lengths.copy()
    for number in range(1, _MOST_GROUPS):
        k = distance.argmax()
        own = lengths - 2 * (points @ points[k]) + lengths[k]
        group[own < distance], distance = number, np.minimum(own, distance)
    return group
