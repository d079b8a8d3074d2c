"""What the modified objective L(x; μ) of §5.2.2 adds to the program's linear objective.

Each term is a function of one or two *readings*: the values of the program's rows. Its derivative
by a reading is the barrier's estimate of that row's multiplier.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf


@dataclass(frozen=True)
class Terms(ABC):
    """A family of terms. The last axis of every field runs over them."""

    rows: Array

    @abstractmethod
    def add(self, readings: Array, mu: float, multipliers: Array) -> float:
        """The sum of the terms. Their derivatives are added to `multipliers`."""

    def only(self, kept: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[..., kept] for f in fields(self)})


@dataclass(frozen=True)
class Barriers(Terms):
    """-μ ln(slack), for limits. A slack is relative to the size of its limit.

    A limit with a `floor` below zero has no barrier, and only keeps its slack above that floor.
    """

    floor: Array

    @abstractmethod
    def slack(self, readings: Array) -> Array: ...

    @abstractmethod
    def press(self, readings: Array, force: Array, multipliers: Array) -> None:
        """Add the derivative of -force·slack to `multipliers`."""

    def add(self, readings: Array, mu: float, multipliers: Array) -> float:
        room, weight = self.slack(readings) - self.floor, mu * (self.floor == 0)
        if not room.min() > 0:
            return math.inf
        self.press(readings, weight / room, multipliers)
        return float(-weight @ np.log(room))


@dataclass(frozen=True)
class RangeBarriers(Barriers):
    """One side of a range, such as v ≥ v̲. `scale` is negative for a lower limit."""

    limit: Array
    scale: Array

    def slack(self, readings: Array) -> Array:
        slack: Array = (self.limit - readings[self.rows]) / self.scale
        return slack

    def press(self, readings: Array, force: Array, multipliers: Array) -> None:
        multipliers += np.bincount(self.rows, force / self.scale, len(multipliers))


@dataclass(frozen=True)
class RatingBarriers(Barriers):
    """A rating in kVA, on a pair of rows."""

    radius: Array

    def slack(self, readings: Array) -> Array:
        slack: Array = 1 - (readings[self.rows] ** 2).sum(axis=0) / self.radius**2
        return slack

    def press(self, readings: Array, force: Array, multipliers: Array) -> None:
        multipliers[self.rows] += 2 * force * readings[self.rows] / self.radius**2


@dataclass(frozen=True)
class Polynomials(Terms):
    """The square in a quadratic cost, or the first slope of a piecewise one."""

    origin: Array
    slope: Array
    curvature: Array

    def add(self, readings: Array, mu: float, multipliers: Array) -> float:
        power = readings[self.rows] - self.origin
        multipliers[self.rows] += self.slope + self.curvature * power
        return float((self.slope + self.curvature * power / 2) @ power)


@dataclass(frozen=True)
class CostCorners(Terms):
    """max(a, 0) where a cost's slope rises by `bend`. A gradient method would jam on it.

    So it is rounded, by the barrier on t ≥ a and t ≥ 0 at the best t.
    """

    at: Array
    bend: Array

    def add(self, readings: Array, mu: float, multipliers: Array) -> float:
        a = self.bend * (readings[self.rows] - self.at)
        near = mu + mu**2 / (np.hypot(mu, a / 2) + abs(a) / 2)  # t - max(a, 0), without cancelling
        share = mu / (near + np.maximum(-a, 0))
        multipliers += np.bincount(self.rows, self.bend * share, len(multipliers))
        return float((np.maximum(a, 0) + near - mu * np.log(near * (near + abs(a)))).sum())


def limit_terms(opf: Opf) -> list[Barriers]:
    """Every limit but those of the set-points, which the projection keeps."""
    p, formulated = opf.program, opf.formulated
    ranged = p.low < p.high
    ranged[formulated.controls.capacitor_rows] = ranged[formulated.source_rows] = False
    upper, lower = (np.flatnonzero(ranged & np.isfinite(limit)) for limit in (p.high, p.low))
    sides = RangeBarriers(
        np.concatenate([upper, lower]),
        np.zeros(len(upper) + len(lower)),
        np.concatenate([p.high[upper], p.low[lower]]),
        np.concatenate([p.scale[upper], -p.scale[lower]]),
    )
    pairs = _row_of_scalar(opf)[p.discs]
    rated = pairs[0] >= 0
    return [sides, RatingBarriers(pairs[:, rated], np.zeros(rated.sum()), p.radius[rated])]


def cost_terms(opf: Opf) -> list[Terms]:
    """The program gives such a cost one scalar, or one for each segment, tied to its power."""
    p, row = opf.program, _row_of_scalar(opf)
    row[p.discs.ravel()] = -1
    own = np.flatnonzero(row >= 0)
    row, slope, width = row[own], p.cost[p.scalars.atom[own]].real, p.scalars.high[own]
    first = np.diff(row, prepend=-1) != 0
    start = p.low[row]
    for k in (later := np.flatnonzero(~first)):
        start[k] = start[k - 1] + width[k - 1]
    return [
        Polynomials(row[first], start[first], slope[first], p.scalars.curvature[own][first]),
        CostCorners(row[later], start[later], slope[later] - slope[later - 1]),
    ]


def _row_of_scalar(opf: Opf) -> Array:
    """The row that ties each scalar to the flow, or -1 for a set-point."""
    entries, controls = opf.program.on_scalars.tocoo(), opf.formulated.controls
    row = np.full(entries.shape[1] + 1, -1)  # index -1 lands in the spare place
    row[entries.col] = entries.row
    row[controls.p_index] = row[controls.q_index] = -1
    return row[:-1]
