"""Ranges of phasors in magnitude and angle."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array

ROUNDING = 1e-10
SIDES = np.array([1, -1j, -1, 1j])  # a *box* is the most of Re(side·z), for each of these


def most_on_arc(x: Array, y: Array, half: Array) -> Array:
    """Return the most of Re((x + jy)·exp(jφ)) over |φ| ≤ `half` ≤ π."""
    length, cosine = np.sqrt(x * x + y * y), np.cos(half)
    most: Array = np.where(x >= length * cosine, length, x * cosine + abs(y) * np.sin(half))
    return most


@dataclass(frozen=True)
class Sectors:
    """Each phasor has a magnitude from `low` to `high`, and an angle within `half` of `middle`."""

    low: Array
    high: Array
    middle: Array
    half: Array

    @classmethod
    def rings(cls, low: Array, high: Array, middle: Array) -> Self:
        return cls(low, high, middle, np.full(len(low), np.pi))

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(self.low[which], self.high[which], self.middle[which], self.half[which])

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high).any() or (self.half < 0).any())

    @property
    def width(self) -> float:
        """The sum of the sectors' two sides, each over its largest magnitude."""
        return float((2 * self.half + 1 - self.low / self.high).sum())

    @property
    def turn(self) -> Array:
        """The factor that turns each middle onto the real axis."""
        return np.exp(-1j * self.middle)

    def holds(self, phasors: Array, slack: float = 1e-9) -> bool:
        length, off_middle = abs(phasors), abs(np.angle(phasors * self.turn))
        inside = (self.low <= length + slack) & (length <= self.high + slack)
        return bool((inside & ((off_middle - self.half) * length <= slack)).all())

    def with_magnitudes(self, low: Array, high: Array) -> Self:
        low, high = np.fmax(self.low, low - ROUNDING), np.fmin(self.high, high + ROUNDING)
        return replace(self, low=low, high=high)

    def within(self, box: Array) -> Self:
        """Narrow each to the phasors z for which z·turn is in its box."""
        right, top, left, bottom = box
        reach = np.hypot(np.maximum(right, left), np.maximum(top, bottom))
        ring = self.with_magnitudes(-left, reach)
        first, last = -ring._last_angle(left, bottom), ring._last_angle(left, top)
        furthest = np.cos(np.maximum(-first, last))
        nearest = np.cos(np.maximum(first, -last).clip(0))
        with np.errstate(all="ignore"):
            low = np.where(nearest > 0, -left / nearest, 0)
            high = np.where(furthest > 0, right / furthest, np.inf)
        turned = replace(ring, middle=self.middle + (first + last) / 2, half=(last - first) / 2)
        return turned.with_magnitudes(low, high)

    def _last_angle(self, left: Array, top: Array) -> Array:
        """Return the most φ ≤ `half` with r·cos φ ≥ −`left` and r·sin φ ≤ `top`, for some r."""

        def over_magnitude(value: Array) -> Array:
            magnitude = np.where(value > 0, self.low, self.high).clip(1e-100)
            return np.asarray((value / magnitude + ROUNDING).clip(-1, 1))

        last = np.fmin(self.half, np.arccos(-over_magnitude(left)) + ROUNDING)
        rising = np.arcsin(over_magnitude(top))
        # Past π − rising the sine is low enough again.
        return np.where(last < np.pi - rising - ROUNDING, np.fmin(last, rising), last)

    def quotients(self, box: Array) -> Array:
        """Return a box that holds n/z, for z in the sector and n·turn in `box`."""
        right, top, left, bottom = box
        corners = np.array([x + 1j * y for x in (right, -left) for y in (top, -bottom)])
        turned = SIDES[:, None, None] * corners
        most = most_on_arc(turned.real, turned.imag, self.half).max(axis=1)
        return np.asarray(most / np.where(most > 0, self.low.clip(1e-100), self.high))

    def half_arcs(self, which: int) -> list[Self]:
        """Return the two halves of that one's angles."""
        quarter = (np.arange(len(self.low)) == which) * self.half / 2
        return [
            replace(self, middle=self.middle + side * quarter, half=self.half - quarter)
            for side in (-1, 1)
        ]

    def halves(self, which: int, between: float) -> list[Self]:
        """Return the two parts of that one's magnitudes, below and above `between`."""
        own = np.arange(len(self.low)) == which
        return [
            replace(self, high=np.where(own, between, self.high)),
            replace(self, low=np.where(own, between, self.low)),
        ]
