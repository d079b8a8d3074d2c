"""The QC relaxation as published, which is PGLib's baseline. Ours, `qc`, is tighter.

It is `socp` with each factor of W_ij = |V_i| |V_j| (cos θ_ij + j sin θ_ij) in an envelope of its
own, multiplied two at a time by McCormick's planes (Coffrin, Hijazi and Van Hentenryck, "The QC
relaxation: a theoretical and computational study on optimal power flow"). With m the larger |θ_ij|:

    |V|² ≤ w ≤ its chord
    the chord of cos θ ≤ c ≤ 1 − (1 − cos m)·θ²/m²
    s between the tangents of sin θ at ±m/2, or its chord on a side where that holds
    |I|² ≤ (rating / v_min)² at a line's from end

A line whose angle limits are not within ±90° is as in `socp`.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.lifting.bus_injection import BusInjection, lift_voltages
from opfrelax.lifting.cover import by_links
from opfrelax.lifting.polar_cuts import add_sector_cuts, link_products, magnitude_ranges
from opfrelax.problem.limits import ApparentLimits
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Builder, Expr
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.polar import PolarRanges
from opfrelax.relaxations.formulation import Formulation, alternating, single_phase


class _Ranged(NamedTuple):
    value: Expr
    low: Array
    high: Array

    @classmethod
    def new(cls, builder: Builder, low: Array, high: Array) -> Self:
        position = builder.scalar(-np.ones(len(low)), np.ones(len(low)), 1.0)[0]
        return cls(position * ((high - low) / 2) + (high + low) / 2, low, high)

    def at(self, places: Array) -> Self:
        return type(self)(self.value[places], self.low[places], self.high[places])


def _acute(opf: Opf) -> PolarRanges:
    ranges = PolarRanges.of(opf)
    wide = np.maximum(-ranges.low, ranges.high) > np.pi / 2
    wide[: ranges.node_count] = False
    low, high = np.where(wide, -np.inf, ranges.low), np.where(wide, np.inf, ranges.high)
    return replace(ranges, low=low, high=high)


def _envelopes(builder: Builder, enclosure: Enclosure) -> None:
    opf, ranges = enclosure.opf, _acute(enclosure.opf)
    add_sector_cuts(builder, opf, PolarRanges.of(opf))
    _limit_currents(builder, opf)
    if not len(ranges.known):
        return
    used, ends = np.unique(ranges.nodes[:, ranges.known], return_inverse=True)
    first, second = ends.reshape(2, -1)
    magnitude = _magnitudes(builder, opf, ranges, used)
    middle, half = ranges.sectors
    theta = _Ranged.new(builder, middle - half, middle + half)
    angle = builder.between(-ranges.angle_reach[used], ranges.angle_reach[used], 0.1)[0]
    builder.require(
        angle[first] - angle[second] - theta.value + ranges.unloaded_in_sector, scale=0.1
    )

    i, j = magnitude.at(first), magnitude.at(second)
    lengths = _Ranged.new(builder, i.low * j.low, i.high * j.high)
    _require_product(builder, lengths.value, i, j)
    w = link_products(builder, opf, ranges)
    _require_product(builder, w, lengths, _cosine(builder, theta))
    _require_product(builder, w.imag(), lengths, _sine(builder, theta))


def _above_square(builder: Builder, x: Expr) -> Expr:
    """New scalars from x² to 1."""
    from opfrelax.relaxations.cones import SecondOrder  # loads CVXPY

    count = len(x)
    y = builder.scalar(np.zeros(count), np.ones(count), 1.0)[0]
    sides = Expr.join([y + 1, y + -1, x * 2])
    for k in range(count):
        builder.cone(SecondOrder(np.arange(3)), sides[slice(k, None, count)])
    return y


def _magnitudes(builder: Builder, opf: Opf, ranges: PolarRanges, nodes: Array) -> _Ranged:
    middle, half = (values[nodes] for values in magnitude_ranges(ranges))
    magnitude = _Ranged.new(builder, middle - half, middle + half)
    offset = magnitude.value + -middle
    square = _above_square(builder, offset * (1 / half)) * half**2 + offset * (2 * middle)
    builder.require(builder.square(opf.layout.node(nodes)) - square, middle**2, middle**2, 0.1)
    return magnitude


def _require_product(builder: Builder, product: Expr, x: _Ranged, y: _Ranged) -> None:
    """McCormick: (x − a)(y − b) has a known sign at each corner (a, b)."""
    for a, b, sign in (
        (x.low, y.low, 1),
        (x.high, y.high, 1),
        (x.low, y.high, -1),
        (x.high, y.low, -1),
    ):
        builder.require((product - x.value * b - y.value * a + a * b) * sign, 0, np.inf, 0.1)


def _chord(function: np.ufunc, theta: _Ranged) -> Expr:
    slope = (function(theta.high) - function(theta.low)) / (theta.high - theta.low)
    chord: Expr = (theta.value + -theta.low) * slope + function(theta.low)
    return chord


def _cosine(builder: Builder, theta: _Ranged) -> _Ranged:
    most = np.maximum(-theta.low, theta.high)
    below_one = _above_square(builder, theta.value * (1 / most)) * (np.cos(most) - 1)
    builder.require(below_one - _chord(np.cos, theta), -1, np.inf, 0.1)
    top = np.cos(np.clip(0, theta.low, theta.high))
    builder.require(below_one, -np.inf, top - 1, 0.1)
    return _Ranged(below_one + 1, np.cos(most), top)


def _sine(builder: Builder, theta: _Ranged) -> _Ranged:
    at = np.maximum(-theta.low, theta.high) / 2
    sine = _Ranged.new(builder, np.sin(theta.low), np.sin(theta.high))
    reach = np.sin(at) - at * np.cos(at)
    builder.require(sine.value - theta.value * np.cos(at), -reach, reach, 0.1)
    low, high = np.where(theta.low >= 0, 0, -np.inf), np.where(theta.high <= 0, 0, np.inf)
    builder.require(sine.value - _chord(np.sin, theta), low, high, 0.1)
    return sine


def _limit_currents(builder: Builder, opf: Opf) -> None:
    c, low = opf.circuit, opf.voltages.low[opf.circuit.conductor_node]
    with_impedance = np.isin(c.conductor_element, c.series_element[c.z.diagonal() != 0])
    for family in opf.limits:
        if isinstance(family, ApparentLimits):
            is_useful = (family.group >= 0) & (family.high == family.size)[family.group] & (low > 0)
            rated = np.flatnonzero(is_useful & with_impedance & (c.conductor_end == 0))
            most = (family.high[family.group[rated]] / c.kva / low[rated]) ** 2
            current = builder.square(opf.layout.local(c.conductor_current[rated]))
            builder.require(current, -np.inf, most, most)


def _lift(enclosure: Enclosure) -> BusInjection:
    return replace(lift_voltages(enclosure, by_links), cuts=_envelopes)


def _notes(opf: Opf) -> list[str]:
    return _acute(opf).notes()


FORMULATION = Formulation("qc-classic", (alternating, single_phase), _lift, notes=_notes)
