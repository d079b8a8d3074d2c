"""Load models as arrays, to evaluate and bound thousands of loads at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array, Scenarios
from opfrelax.network.load_model import LoadModel, Terms

KINK_WIDTH = 4e-5  # of v, on each side of a kink
_CELLS = 16  # samples a zone when bounding; the margin covers what lies between them


@dataclass(frozen=True, eq=False)
class LoadLaws:
    """The power that each load element draws, as a function of v, its voltage squared.

    In zone k, edges[k] < v ≤ edges[k + 1], the power is Σ coefficient·v^exponent. In a batch,
    `nominal` and `coefficient` have a first axis for the scenarios.
    """

    nominal: Array
    edges: Array  # elements × (zones + 1)
    coefficient: Array  # elements × zones × terms
    exponent: Array

    @classmethod
    def of(cls, power: Array, rated: Array, model: Array, models: Sequence[LoadModel]) -> Self:
        """`rated` is each element's rated voltage, and `model` its index in `models`."""
        tables = [_zones(m) for m in models]
        zones = max((len(table) for table in tables), default=1)
        terms = max((len(t) for table in tables for _, t in table), default=1)
        edges = np.full((len(models), zones + 1), np.inf)
        share = np.zeros((len(models), zones, max(terms, 1)), dtype=complex)
        exponent = np.zeros(share.shape)
        for m, table in enumerate(tables):
            for k, (start, merged) in enumerate(table):
                edges[m, k] = start
                exponent[m, k, : len(merged)] = np.array(list(merged)) / 2
                share[m, k, : len(merged)] = list(merged.values())
        share, exponent, p = share[model], exponent[model], power[:, None, None]
        coefficient = share.real * p.real + 1j * share.imag * p.imag
        coefficient /= rated[:, None, None] ** (2 * exponent)
        return cls(power, (edges[model] * rated[:, None]) ** 2, coefficient, exponent)

    @classmethod
    def constant(cls, power: Array) -> Self:
        count = len(power)
        return cls.of(power, np.ones(count), np.zeros(count, dtype=int), [LoadModel()])

    def __len__(self) -> int:
        return len(self.edges)

    def __getitem__(self, which: Array) -> Self:
        fields = (self.nominal, self.edges, self.coefficient, self.exponent)
        return type(self)(*(field[which] for field in fields))

    def pick(self, which: Scenarios) -> Self:
        return type(self)(self.nominal[which], self.edges, self.coefficient[which], self.exponent)

    def scaled(self, by: float) -> Self:
        return type(self)(by * self.nominal, self.edges, by * self.coefficient, self.exponent)

    def less_admittance(self, admittance: Array) -> Self:
        """Without what each element would draw as that per-unit admittance."""
        term = np.ones((*self.coefficient.shape[:2], 1))
        coefficient = np.concatenate(
            [self.coefficient, -admittance.conj()[:, None, None] * term], 2
        )
        exponent = np.concatenate([self.exponent, term], 2)
        return type(self)(self.nominal, self.edges, coefficient, exponent)

    def plus_constant(self, power: Array) -> Self:
        """With a further `power`, which is by element and zone."""
        term = np.zeros((*self.coefficient.shape[:2], 1))
        coefficient = np.concatenate([self.coefficient, power[:, :, None] + term], 2)
        return type(self)(self.nominal, self.edges, coefficient, np.dstack([self.exponent, term]))

    def per_volt_squared(self) -> Self:
        """The laws divided by v: the conjugate of each element's admittance."""
        return type(self)(self.nominal, self.edges, self.coefficient, self.exponent - 1)

    @cached_property
    def _all_constant(self) -> Array | None:
        return None if self.varies.any() else self.coefficient[..., 0, :].sum(axis=-1)

    @cached_property
    def varies(self) -> Array:
        stepped = np.isfinite(self.edges[:, 1])
        curved = ((self.exponent != 0) & (self.coefficient != 0)).any(axis=(-2, -1))
        varies: Array = stepped | curved
        return varies

    @property
    def passive_near_zero(self) -> Array:
        """Whether the admittance stays bounded as the voltage falls to zero."""
        bounded: Array = ((self.exponent[:, 0] >= 1) | (self.coefficient[:, 0] == 0)).all(axis=1)
        return bounded

    def power(self, v: Array, derivative: int = 0) -> Array:
        """The power or a derivative at `v`, which is by element, or scenarios × elements."""
        if self._all_constant is not None:
            return self._all_constant * (derivative == 0)
        (coefficient, exponent), safe = self._terms_at(v), np.maximum(v, 1e-12)
        for _ in range(derivative):
            coefficient, exponent = coefficient * exponent, exponent - 1
        total: Array = (coefficient * safe**exponent).sum(axis=0)
        return total + self.rounding(v, derivative) if derivative else total

    def _terms_at(self, v: Array) -> tuple[Array, Array]:
        """Coefficients and exponents in the zones of `v`. Those seldom change between sweeps."""
        edges, first, coefficients, exponents = self._by_term
        above = v[..., None, :] > edges
        if (terms := self._latest_terms.get(zones := (v.shape, above.tobytes()))) is None:
            cell = first + above.sum(axis=-2)
            terms = coefficients.take(cell, axis=1), exponents.take(cell, axis=1)
            vars(self)["_latest_terms"] = {zones: terms}
        return terms

    @cached_property
    def _latest_terms(self) -> dict[object, tuple[Array, Array]]:
        return {}

    def rounding(self, v: Array, derivative: int = 1) -> Array:
        """What is added to a derivative beside a kink, so that the slope turns through it evenly.

        An optimum often lies on a kink. A descent can then settle there, at the slope that makes
        it stationary. The power itself is never rounded.
        """
        edges, turn = self.kinks
        x = (v[..., None, :] / edges - 1) / KINK_WIDTH
        if not (near := abs(x) < 1).any():
            return np.zeros(v.shape)
        share = (x + 1) / 2 - (x > 0) if derivative == 1 else 1 / (2 * KINK_WIDTH * edges)
        added: Array = (near * share * turn).sum(axis=-2)
        return added

    @cached_property
    def kinks(self) -> tuple[Array, Array]:
        """Inner edges × elements: each edge, and how much the slope rises there."""
        edges = np.maximum(self.edges[:, 1:-1], 1e-12)
        at = np.where(np.isfinite(edges), edges, 1)[:, :, None]
        c, exponent = self.coefficient, self.exponent
        below, above = (
            (c[..., k, :] * (exponent[:, k] * at ** (exponent[:, k] - 1))).sum(axis=-1)
            for k in (slice(-1), slice(1, None))
        )
        return edges.T.copy(), (above - below).mT.copy()

    @cached_property
    def _by_term(self) -> tuple[Array, Array, Array, Array]:
        """The inner edges, each element's first zone, and the terms, with the long axis last."""
        _, zones, terms = self.exponent.shape
        both = np.broadcast_arrays(self.coefficient, self.exponent)
        tables = (a.reshape(-1, terms).T.copy() for a in both)
        first = np.arange(self.nominal.size).reshape(self.nominal.shape) * zones
        return self.edges[:, 1:-1].T.copy(), first, next(tables), next(tables)

    def chord(self, low: Array, high: Array) -> Array:
        """The slope from v = `low` to v = `high`."""
        high = np.maximum(high, low * (1 + 1e-6))
        slope: Array = (self.power(high) - self.power(low)) / (high - low)
        return slope

    def span(self, low: Array, high: Array, slope: Array | float = 0.0) -> tuple[Array, Array]:
        """Corners of a box that holds power(v) − slope·v for every v from `low` to `high` > 0."""
        if self._all_constant is not None and not np.any(slope):
            return self._all_constant, self._all_constant
        start = np.maximum(self.edges[:, :-1], low[:, None])
        stop = np.minimum(self.edges[:, 1:], high[:, None])
        element, zone = np.nonzero(start <= stop)
        v = np.geomspace(start[element, zone], stop[element, zone], _CELLS + 1, axis=1)
        c = self.coefficient[element, zone][:, None, :]
        e = self.exponent[element, zone][:, None, :]
        value = (c * v[:, :, None] ** e).sum(axis=2)
        value -= np.broadcast_to(slope, len(self))[element, None] * v
        # Within a cell a function leaves its chord by at most width²/8 times its curvature.
        bend = abs(e * (e - 1)) * v[:, :, None] ** (e - 2)
        bend = np.maximum(bend[:, 1:], bend[:, :-1]) * np.diff(v, axis=1)[:, :, None] ** 2 / 8
        corners = np.empty((2, 2, len(self)))
        for k, part in enumerate((np.real, np.imag)):
            margin, samples = (abs(part(c)) * bend).sum(axis=2), part(value)
            corners[:, k] = [[np.inf], [-np.inf]]
            least = np.minimum(samples[:, 1:], samples[:, :-1]) - margin
            most = np.maximum(samples[:, 1:], samples[:, :-1]) + margin
            np.minimum.at(corners[0, k], element, least.min(axis=1))
            np.maximum.at(corners[1, k], element, most.max(axis=1))
        return corners[0, 0] + 1j * corners[0, 1], corners[1, 0] + 1j * corners[1, 1]


def _zones(model: LoadModel) -> list[tuple[float, dict[float, complex]]]:
    """(lower edge, {exponent: P share + j·Q share}) for ranges that cover every voltage."""
    zones = []
    reached: float | None = 0.0
    for piece in sorted(model.pieces, key=lambda piece: piece.vmin):
        if reached is not None and piece.vmin > reached:
            zones.append((reached, _merged(model.p, model.q)))
        zones.append((piece.vmin, _merged(piece.p, piece.q)))
        reached = piece.vmax
    if reached is not None:
        zones.append((reached, _merged(model.p, model.q)))
    return zones


def _merged(p: Terms, q: Terms) -> dict[float, complex]:
    merged: dict[float, complex] = {}
    for terms, unit in ((p, 1), (q, 1j)):
        for share, exponent in terms:
            if share:
                merged[exponent] = merged.get(exponent, 0) + unit * share
    return merged
