"""The convex hull of what each site can do, within its sector.

A port with voltage U = r·exp(jθ) that draws s has the current J = c·exp(jθ), where c = conj(s)/r.
In one zone of a load's law, or at one corner of a device's range, c is a sum of powers of r. That
curve is a *strand*, and lies within a small disc of its chord. So (U, J, the set-point) lies in the
hull of the arcs that the chords' ends sweep as θ turns, and the most of any linear function of
them has a closed form.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from opfrelax._arrays import Array, positions
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.circuit.ports import Ports
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.hulls.sectors import SIDES, Sectors, most_on_arc

_MOST_TANGENTS = 8  # to a rating's disc
_NEAR_RATING = 1e-4


class Strands(NamedTuple):
    """Each draws Σ coefficient·r^exponent, for r from `low` to `high`, in order of port."""

    port: Array
    low: Array
    high: Array
    coefficient: Array  # strands × terms
    exponent: Array
    setpoint: Array

    @classmethod
    def of(
        cls, ports: Ports, sectors: Sectors, least: Array, most: Array, relief: Relief | None = None
    ) -> Self:
        """`least` and `most` are the corners of a box around each device's set-point."""
        count = len(least) - (len(relief.members) if relief else 0)  # the reliefs are the last
        device, setpoint = _corners(ports, least[:count], most[:count])
        port, terms = len(ports.laws) + device, np.eye(1, ports.laws.exponent.shape[2])
        law = -setpoint[:, None] * terms, 2 * ports.ranges.susceptance[device, None] * terms
        parts = [
            cls._along(ports.laws, sectors, 0),
            cls(port, sectors.low[port], sectors.high[port], *law, setpoint),
        ]
        if relief:
            whole = cls._along(relief.laws, sectors, first := len(ports.laws) + count)
            parts.append(whole._shed(least.real[count:], most.real[count:], relief, first))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def _along(cls, laws: LoadLaws, sectors: Sectors, first: int) -> Self:
        """Return the zones that the sectors reach, of the laws of the ports from `first` on."""
        edges, own = np.sqrt(laws.edges), sectors[first : first + len(laws)]
        low = np.maximum(edges[:, :-1], own.low[:, None])
        high = np.minimum(edges[:, 1:], own.high[:, None])
        live = np.nonzero(low <= high)
        law = laws.coefficient[live], 2 * laws.exponent[live]
        return cls(first + live[0], low[live], high[live], *law, np.zeros(len(live[0])))

    def _shed(self, least: Array, most: Array, relief: Relief, first: int) -> Self:
        """Return each strand twice, giving back the least and the most nameplate power."""
        twice, own = type(self)(*(part.repeat(2, axis=0) for part in self)), self.port - first
        shed = np.column_stack([least, most])[own].ravel()
        share = shed / abs(relief.laws.nominal[own]).repeat(2)
        return twice._replace(coefficient=-share[:, None] * twice.coefficient, setpoint=shed)

    def cut(self, longest: float) -> Self:
        """Return them in equal pieces, none longer than that share of its strand's greatest r."""
        counts = np.ceil((1 - self.low / self.high) / longest).clip(1).astype(int)
        own, place = np.repeat(np.arange(len(counts)), counts), positions(counts)
        low, high = self.low[own] + ((self.high - self.low) / counts)[own] * [place, place + 1]
        return type(self)(*(part[own] for part in self))._replace(low=low, high=high)

    def chords(self, coefficient: Array, exponent: Array) -> tuple[Array, Array]:
        """Return each Σ coefficient·r^exponent at its two ends, and its *sag*.

        At a share τ of the way along, it is within τ(1 − τ)·sag of its chord.
        """
        ends, width = np.array([self.low, self.high])[:, :, None], (self.high - self.low)[:, None]
        slope, bend = exponent * ends ** (exponent - 1), exponent * (exponent - 1)
        sag = np.minimum(
            width * abs(slope[1] - slope[0]),
            width**2 * abs(bend) * (ends ** (exponent - 2)).max(axis=0) / 2,
        )
        return (coefficient * ends**exponent).sum(axis=2), (abs(coefficient) * sag).sum(axis=1)


def _corners(ports: Ports, least: Array, most: Array) -> tuple[Array, Array]:
    """Return the corners of a polygon around each device's set-points, and the device of each."""
    polygons = []
    for a, b, rating, ratio in zip(
        least.tolist(), most.tolist(), ports.ranges.s_max, ports.ranges.q_per_p, strict=False
    ):
        box = [a, complex(b.real, a.imag), b, complex(a.real, b.imag)]
        if not np.isnan(ratio):
            box = [complex(1, ratio) * end.real for end in (a, b)]
        polygon = box
        for _ in range(_MOST_TANGENTS):
            if abs(furthest := max(polygon, key=abs, default=0j)) <= rating * (1 + _NEAR_RATING):
                break
            polygon = _clipped(polygon, abs(furthest) / furthest, rating * (1 + 1e-12))
        polygons.append(list(dict.fromkeys(polygon or box)))
    device = np.repeat(np.arange(len(polygons)), [len(polygon) for polygon in polygons])
    return device, np.array([corner for polygon in polygons for corner in polygon], dtype=complex)


def _clipped(polygon: list[complex], side: complex, limit: float) -> list[complex]:
    """Return the part of a polygon in which Re(side·z) ≤ limit."""
    kept = []
    for a, b in pairwise(polygon + polygon[:1]):
        first, second = (side * a).real - limit, (side * b).real - limit
        if first <= 0:
            kept.append(a)
        if first * second < 0:
            kept.append(a + (b - a) * first / (first - second))
    return kept


class Corners(NamedTuple):
    """Corners in the space of the sites, in order of site."""

    site: Array
    voltage: Array
    input: Array
    setpoint: Array


def site_prices(a: ArrayLike, nu: ArrayLike, sigma: ArrayLike) -> Array:
    """Sites × 6 × functions: the real prices that stand for Re(a·input + ν·U + σ·set-point)."""
    prices = np.broadcast_arrays(a, nu, sigma)
    return np.stack([part(each) for each in prices for part in (np.real, np.imag)], axis=1)


class Rectangles(NamedTuple):
    centre: Array
    direction: Array
    half: Array  # half the side along that direction, and half that across it


class _Group(NamedTuple):
    """Sites with as many strands as each other, as stacks of matrices on their prices."""

    sites: Array
    parts: Array  # the real and imaginary parts of a·input + ν·U: at first ends, then at last
    setpoints: Array | None
    sag: Array


@dataclass(frozen=True)
class Hull:
    """Each corner stands for the arc that it sweeps, turning up to `half` either way.

    Corners come in pairs, the ends of a strand. `sag` is by strand, and the rest by site.
    """

    corners: Corners
    direction: Array
    half: Array
    sag: Array

    @classmethod
    def of(cls, strands: Strands, sectors: Sectors, sources: slice) -> Self:
        """`sectors` are by site."""
        currents, sag = strands.chords(strands.coefficient.conj(), strands.exponent - 1)
        others = np.arange(sources.start, len(sectors.low))
        ends = np.array([sectors.low, sectors.high])[:, others]
        site = np.append(strands.port, others).repeat(2)
        magnitude = np.hstack([[strands.low, strands.high], ends]).T.ravel()
        inputs = np.hstack([currents, ends * (others < sources.stop)]).T.ravel()
        setpoint = np.append(strands.setpoint, 0 * others).repeat(2)
        turn = sectors.turn.conj()[site]
        corners = Corners(site, magnitude * turn, inputs * turn, setpoint)
        return cls(corners, sectors.turn.conj(), sectors.half, np.pad(sag, (0, len(others))))

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.corners.site, np.arange(len(self.half)))

    @cached_property
    def largest_input(self) -> Array:
        return np.asarray(
            np.maximum.reduceat(abs(self.corners.input) + self.sag.repeat(2) / 4, self._starts)
        )

    @cached_property
    def inputs(self) -> Rectangles:
        """A rectangle around each site's inputs, with its sides along and across its voltage."""
        turned = np.outer(SIDES, self.corners.input / self.direction[self.corners.site])
        most = most_on_arc(turned.real, turned.imag, self.half[self.corners.site])
        most = np.maximum.reduceat(most + self.sag.repeat(2) / 4, self._starts, axis=1)
        centre = ([1, 1j] @ (most[:2] - most[2:]) / 2) * self.direction
        return Rectangles(centre, self.direction, (most[:2] + most[2:]) / 2)

    @cached_property
    def _groups(self) -> list[_Group]:
        c, groups = self.corners, []
        kind = np.bincount(c.site) + (np.maximum.reduceat(abs(c.setpoint), self._starts) > 0)
        for count, has_setpoint in (divmod(each, 2) for each in np.unique(kind)):
            sites = np.flatnonzero(kind == 2 * count + has_setpoint)
            first = self._starts[sites, None] + 2 * np.arange(count)
            j, u = (part[np.hstack([first, first + 1])] for part in (c.input, c.voltage))
            real, imaginary = [j.real, -j.imag, u.real, -u.imag], [j.imag, j.real, u.imag, u.real]
            parts = np.array([np.stack(real, axis=2), np.stack(imaginary, axis=2)])
            setpoints = c.setpoint[first, None].conj().view(float) if has_setpoint else None
            groups.append(_Group(sites, parts, setpoints, self.sag[first // 2, None]))
        return groups

    def most(self, prices: Array) -> Array:
        """Sites × functions: the most of each site's term, for those `site_prices`."""
        most = np.empty((len(prices), prices.shape[2]))
        for sites, parts, setpoints, sag in self._groups:
            own = prices[sites]
            x, y = parts @ own[:, :4]
            first, last = np.split(most_on_arc(x, y, self.half[sites, None, None]), 2, axis=1)
            # The most over τ of (1 − τ)·first + τ·last + τ(1 − τ)·bulge.
            bulge = np.sqrt(own[:, :1] ** 2 + own[:, 1:2] ** 2) * sag + 1e-300
            values = np.maximum(first, last) + (bulge - abs(first - last)).clip(0) ** 2 / (
                4 * bulge
            )
            if setpoints is not None:
                values += setpoints @ own[:, 4:]
            most[sites] = values.max(axis=1)
        return most
