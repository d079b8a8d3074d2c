"""Bounds on a vertex's remainder e that grow with the slacks, from next to nothing at the vertex.

Each entry of e depends on one or two *deviations*: the size of a ratio's deviation times its |V|,
or the rise or fall of a load's |U|². Let a deviation be at most η + a, with a linear in the slacks,
and also at most its `reach` r. Then for a product of two, and for a step in a load's law at d > η,

    (η₁ + a₁)(η₂ + a₂) ≤ η₁η₂ + a₁(r₂ + η₂)/2 + a₂(r₁ + η₁)/2,    [η + a > d] ≤ a/(d − η).

Constants would do as well: r₁r₂, and 1. Any blend of the two is valid, and each term takes the one
that is about the lowest at a *probe*, a typical value of the slacks.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse, vstack
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.vertex import Vertex

_CELLS = 18  # of a load's range of |U|² on each side, each twice as long as the last
_FIRST_CELL = 1e-5


class Limit(NamedTuple):
    """A bound on each entry of e, or of −e: constant + slope·(the deviations' parts a)."""

    constant: Array
    slope: Sparse

    def forms(self, deviations: Array) -> Array:
        forms: Array = self.slope @ deviations
        forms[:, 0] = self.constant
        return forms


class Remainder:
    """For points within `ranges`. The deviations are the ratios', the rises, and the falls."""

    def __init__(self, vertex: Vertex, ranges: FlowRanges) -> None:
        self._vertex, self._count = vertex, len(vertex.ratios)
        self._pairs = np.searchsorted(vertex.ratios, vertex.model.pairs)
        self._cut_into_cells(self.reach(ranges)[self._count :])

    def reach(self, ranges: FlowRanges) -> Array:
        vertex = self._vertex
        anchor, low, high = vertex.anchor.low, ranges.low, ranges.high
        furthest = np.hypot(*np.maximum(high - anchor, anchor - low)[:2]) * np.sqrt(high[2])
        rise, fall = (high - anchor)[2, vertex.loads], (anchor - low)[2, vertex.loads]
        return np.concatenate([furthest[vertex.ratios], rise, fall]).clip(0)

    def deviations(self, above: Array, below: Array, ranges: FlowRanges) -> Array:
        """Their forms, from forms that bound the vertex's quantities and their negatives."""
        count, above, below = self._count, above.clip(0), below.clip(0)
        parts = np.maximum(above[: 2 * count], below[: 2 * count])
        volts = np.sqrt(ranges.low[2, self._vertex.ratios, None])
        ratios = np.sqrt(parts[:count] ** 2 + parts[count:] ** 2) / volts
        return np.vstack([ratios, above[2 * count :], below[2 * count :]])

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

    def limits(self, constant: Array, at_probe: Array, reach: Array) -> list[Limit]:
        """On e and on −e, given each deviation's η, and its a at the probe."""
        count, i, j = self._count, *self._pairs
        product = self._products(constant[:count], at_probe[:count], reach[:count], len(reach))
        crossed = 1.0 * (i != j)  # a square is never negative
        products = product, Limit(product.constant * crossed, product.slope * crossed[:, None])
        loads = self._loads(constant[count:], at_probe[count:], reach[count:])
        return [
            Limit(np.append(a.constant, b.constant), vstack([a.slope, b.slope]))
            for a, b in zip(products, loads, strict=True)
        ]

    def _products(self, constant: Array, at_probe: Array, reach: Array, width: int) -> Limit:
        share, (i, j) = _sloped_share(at_probe, reach - constant), self._pairs
        constant = share * constant + (1 - share) * reach
        middle, rows = (reach + constant) / 2, np.arange(len(i))
        slopes = np.array([share[i] * middle[j], share[j] * middle[i]])
        return Limit(constant[i] * constant[j], sparse(slopes, rows, self._pairs, (len(i), width)))

    def _loads(self, constant: Array, at_probe: Array, reach: Array) -> list[Limit]:
        loads, distance = len(reach) // 2, self._starts - constant
        steps = self._steps * ((self._starts < reach) | (self._starts == 0))
        sloped = steps * _sloped_share(at_probe, distance)
        flat = (steps - sloped).sum(axis=2).reshape(2, 2, 2, loads).max(axis=2)
        slopes = (sloped.cumsum(axis=2) / np.where(distance > 0, distance, np.inf)).max(axis=2)
        rows = np.tile(np.arange(2 * loads).reshape(2, loads), 2)
        columns, shape = self._count + np.arange(2 * loads), (2 * loads, self._count + 2 * loads)
        return [Limit(flat[k].ravel(), sparse(slopes[k], rows, columns, shape)) for k in (0, 1)]


def _sloped_share(at_probe: Array, distance: Array) -> Array:
    """One where the probe is well short of that distance, and zero where it is well past."""
    ratio = at_probe / np.where(distance > 0, distance, 1)
    return np.where(distance > 0, (2 - ratio) / 1.5, 0).clip(0, 1)
