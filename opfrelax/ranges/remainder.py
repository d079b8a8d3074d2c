"""Bounds on a vertex's remainder e that grow with the slacks, from next to nothing at the vertex.

Each entry of e is bounded by one or two *deviations*: the square of a ratio's deviation times its
|V|, or the rise or fall of a load's |U|². Each deviation is at most η + a, with a linear in the
slacks, and is also at most its *reach*. For a product, and for a step in a load's law at d > η,

    |t₁·t₂| ≤ (τ·|t₁|² + |t₂|²/τ)/2,    [η + a > d] ≤ a/(d − η).

Constants would do as well: the reach, and 1. Any τ > 0 and any blend of the two are valid, so each
term takes what is about the lowest at a *probe*, a typical value of the slacks.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, sparse
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.vertex import Vertex

_CELLS = 18  # of a load's range of |U|² on each side, each twice as long as the last
_FIRST_CELL = 1e-5


class RemainderBound(NamedTuple):
    """A bound on each entry of e, or of −e: a constant, and slopes on two deviations' parts a."""

    constant: Array
    slopes: Array  # 2 × entries
    deviations: Array  # which two

    def forms(self, deviations: Array) -> Array:
        count = len(self.constant)
        slopes = sparse(self.slopes, np.arange(count), self.deviations, (count, len(deviations)))
        forms: Array = slopes @ deviations
        forms[:, 0] = self.constant
        return forms

    def weighted_slopes(self, weights: Array, count: int) -> Array:
        """Return those of the entries' weighted sum, on each of `count` deviations."""
        return np.bincount(self.deviations.ravel(), (self.slopes * weights).ravel(), count)


class Remainder:
    """For points within `ranges`. The deviations are the ratios', the rises, and the falls."""

    def __init__(self, vertex: Vertex, ranges: FlowRanges) -> None:
        self._vertex, self._count = vertex, len(vertex.ratios)
        self._pairs = np.searchsorted(vertex.ratios, vertex.model.pairs)
        sides = self._count + np.arange(2 * len(vertex.loads)).reshape(2, -1)
        self._deviations_of_e = np.hstack([self._pairs, sides, sides])  # a load's P, and its Q
        self._cut_into_cells(self.reach(ranges)[self._count :])

    def reach(self, ranges: FlowRanges) -> Array:
        vertex = self._vertex
        anchor, low, high = vertex.anchor.low, ranges.low, ranges.high
        furthest = (np.maximum(high - anchor, anchor - low)[:2] ** 2).sum(axis=0) * high[2]
        rise, fall = (high - anchor)[2, vertex.loads], (anchor - low)[2, vertex.loads]
        return np.concatenate([furthest[vertex.ratios], rise, fall]).clip(0)

    def deviations(self, above: Array, below: Array, ranges: FlowRanges) -> Array:
        """Their forms, from forms that bound the vertex's quantities and their negatives."""
        count, own, anchor = self._count, self._vertex.ratios, self._vertex.anchor.low
        above, below, least = above.clip(0), below.clip(0), np.tile(ranges.low[2, own], 2)
        parts = np.maximum(
            _squared(above[: 2 * count], (ranges.high - anchor)[:2, own].ravel(), least),
            _squared(below[: 2 * count], (anchor - ranges.low)[:2, own].ravel(), least),
        )
        return np.vstack([parts[:count] + parts[count:], above[2 * count :], below[2 * count :]])

    def _cut_into_cells(self, reach: Array) -> None:
        """How much further each load's law strays from its tangent in each cell than before it.

        A cell starts just short of the law's nearest edge, where a step would be.
        """
        model, loads = self._vertex.model, len(self._vertex.loads)
        own, sign = np.tile(np.arange(loads), 2), np.repeat([1, -1], loads)
        laws, at = model.program.opf.ports.laws[own], self._vertex.load_voltage[own]
        to_edge = sign[:, None] * (laws.edges - at[:, None])
        to_edge = np.where(to_edge > _FIRST_CELL, to_edge, 1).min(axis=1) * (1 - 1e-6)
        ends = _FIRST_CELL * 2 ** (np.log2(to_edge / _FIRST_CELL) % 1 + np.arange(_CELLS)[:, None])
        ends = np.vstack([0 * reach, np.minimum(ends[:-1], reach), reach])
        v, centre = at + sign * ends, model.e_centre[self._pairs.shape[1] :].reshape(2, loads)
        strays = np.empty((2, 2, _CELLS, 2 * loads))  # [up, down] × [P, Q] × cells × deviations
        for cell in range(_CELLS):
            least, most = np.sort(v[cell : cell + 2], axis=0)
            low, high = laws.span(least, most, model.load_slope[own])
            strays[0, :, cell] = [high.real, high.imag] - centre[:, own]
            strays[1, :, cell] = centre[:, own] - [low.real, low.imag]
        furthest = np.maximum.accumulate(strays.clip(0), axis=2)
        self._starts, self._steps = ends[:-1], np.diff(furthest, axis=2, prepend=0)

    def limits(self, constant: Array, at_probe: Array, reach: Array) -> list[RemainderBound]:
        """On e and on −e, given each deviation's η, and its a at the probe."""
        count, i, j = self._count, *self._pairs
        flat, slopes = self._products(constant[:count], at_probe[:count], reach[:count])
        loads = self._loads(constant[count:], at_probe[count:], reach[count:])
        return [
            RemainderBound(
                np.append(flat * counts, load_flat),
                np.hstack([slopes * counts, *load_slopes]),
                self._deviations_of_e,
            )
            # A square is never negative.
            for counts, load_flat, load_slopes in zip((True, i != j), *loads, strict=True)
        ]

    def _products(self, constant: Array, at_probe: Array, reach: Array) -> tuple[Array, Array]:
        share, (i, j) = _sloped_share(at_probe, reach - constant), self._pairs
        constant = share * constant + (1 - share) * reach
        size = np.sqrt(constant + share * at_probe).clip(1e-15)
        weights = np.array([size[j] / size[i], size[i] / size[j]]) / 2
        return (weights * constant[self._pairs]).sum(axis=0), weights * share[self._pairs]

    def _loads(self, constant: Array, at_probe: Array, reach: Array) -> tuple[Array, Array]:
        """The constants and the slopes, each by [up, down] × [P, Q]."""
        shape, distance = (2, 2, 2, len(reach) // 2), self._starts - constant
        steps = self._steps * ((self._starts < reach) | (self._starts == 0))
        sloped = steps * _sloped_share(at_probe, distance)
        flat = (steps - sloped).sum(axis=2).reshape(shape).max(axis=2)
        slopes = (sloped.cumsum(axis=2) / np.where(distance > 0, distance, np.inf)).max(axis=2)
        return flat, slopes.reshape(shape)


def _squared(forms: Array, furthest: Array, least: Array) -> Array:
    """Forms above ρ²·v, from those above ρ·v ≥ 0, where ρ ≤ `furthest` and v ≥ `least`."""
    squared: Array = forms * (furthest.clip(0) + forms[:, 0] / least)[:, None]
    squared[:, 0] = forms[:, 0] ** 2 / least
    return squared


def _sloped_share(at_probe: Array, distance: Array) -> Array:
    """One where the probe is well short of that distance, and zero where it is well past."""
    ratio = at_probe / np.where(distance > 0, distance, 1)
    return np.where(distance > 0, (2 - ratio) / 1.5, 0).clip(0, 1)
