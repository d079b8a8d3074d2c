"""Contracts a region towards a vertex, with no linear program but the one that found the vertex.

A box for the remainder lets every plant stray as far as it could alone. With hundreds of plants
that costs far more than any one of them is worth, and the ranges stall. But each step away from the
vertex has a price, and they share one allowance: the cut-off less the bound. So here the remainder
is charged to the slacks (`ranges/remainder.py`). If they can pay for it, the vertex is the optimum:

    objective ≥ constant + (prices − charges)·s.

This is Tuy's concavity cut. With the cut-off it confines s to a simplex, over which each quantity's
range is found in closed form. Narrower ranges give lower charges, and so on.
"""

from copy import copy
from typing import Self

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.remainder import Remainder, RemainderBound
from opfrelax.ranges.vertex import Vertex

_PROBE_STEPS = 12
_NEARER = 0.1  # the probe for the bound, over that for the ranges
_WORTH_TRYING = 0.25  # of the gap: what must be left at most, were the remainder to move nothing
_CATCHING_UP = 0.6  # of the gap, in a round
_STALLED = 0.9  # likewise


class Simplex:
    """The slacks s ≥ 0, each at most `most_slack`, at which a form is at most the cut-off."""

    def __init__(self, form: Array, cutoff: float, most_slack: Array) -> None:
        self.prices = form[1:]
        self.room = max(cutoff - form[0] - self.prices.clip(None, 0) @ most_slack, 0.0)
        self._lengths = np.where(self.prices > 0, self.room / self.prices.clip(1e-100), 1e200)
        self.most_slack = np.minimum(most_slack, self._lengths)

    @property
    def size(self) -> float:
        return float(np.log(np.minimum(self._lengths, 1e3 * self.most_slack).clip(1e-300)).mean())

    def most(self, forms: Array) -> Array:
        """Of each form: the cheapest slacks in full, and all the room for the best of the rest."""
        order = np.argsort(self.prices * self.most_slack)
        slopes = forms[:, 1 + order].clip(0)
        best = np.maximum.accumulate((slopes * self._lengths[order])[:, ::-1], axis=1)[:, ::-1]
        cheapest = np.cumsum(slopes * self.most_slack[order], axis=1)
        cheapest[:, :-1] += best[:, 1:]
        most: Array = forms[:, 0] + np.minimum(cheapest.min(axis=1), best[:, 0])
        return most


class VertexRounds:
    """The rounds so far. No point within `ranges` and under the cut-off is below `bound`."""

    def __init__(self, vertex: Vertex, ranges: FlowRanges, cutoff: float) -> None:
        self.vertex, self.ranges, self._cutoff = vertex, ranges, cutoff
        self._remainder = Remainder(vertex, ranges)
        self._reach = self._remainder.reach(ranges)
        self._deviations = np.zeros((len(self._reach), len(vertex.objective)))
        self._deviations[:, 0] = self._reach
        self._limits = up, down = self._remainder.limits(self._reach, 0 * self._reach, self._reach)
        most = vertex.most_slack(*_centre_and_half(up.constant, down.constant))
        form = self._charged(self._limits, self._deviations)
        self._simplex = Simplex(form, cutoff, most)
        self._probe = self._simplex.most_slack / len(most)
        self.bound = self._least(form)

    def _least(self, form: Array) -> float:
        return float(-self._simplex.most(-form[None])[0])

    def resumed(self, ranges: FlowRanges, cutoff: float) -> Self:
        """Return a copy for a part of these points: in narrower ranges, or a lower cut-off."""
        part = copy(self)
        part.ranges, part._cutoff, part._reach = ranges, cutoff, self._remainder.reach(ranges)
        if ranges is not self.ranges or cutoff != self._cutoff:
            part._price()
        return part

    def promises(self, known: float) -> bool:
        """Whether the next round would be well above the `known` bound, if G were zero."""
        forms = self.vertex.forms
        deviations = self._remainder.deviations(forms, -forms, self.ranges)
        hoped = max(self._least(form) for form, _, _ in self._objectives(deviations, _NEARER))
        return self._cutoff - hoped < _WORTH_TRYING * (self._cutoff - known)

    def run(self, known: float, enough: float) -> None:
        """Run rounds while they pay, or until the bound is above `enough`.

        Until the `known` bound is passed, they must gain fast.
        """
        before = np.inf
        while 0 < (gap := self._cutoff - self.bound) < before and self.advance():
            if self.bound > enough:
                return
            before = gap * (_CATCHING_UP if self.bound < known else _STALLED)

    def advance(self) -> bool:
        """Run a round, or return false if time ran out first."""
        vertex = self.vertex
        centre, half = _centre_and_half(*(limit.forms(self._deviations) for limit in self._limits))
        swings = []
        for swing in vertex.swings(half):
            swings.append(swing)
            if _deadline.expired():
                return False
        moved, swing = vertex.forms + vertex.moved(centre), np.vstack(swings)
        if _deadline.expired():
            return False
        above, below = swing + moved, swing - moved
        self._narrow(above, below)
        if self.ranges.empty:
            self.bound = np.inf
            return True
        if _deadline.expired():
            return False
        self._deviations = self._remainder.deviations(above, below, self.ranges)
        self._price()
        return True

    def _narrow(self, above: Array, below: Array) -> None:
        vertex, count = self.vertex, 2 * len(self.vertex.ratios)
        most, least = self._simplex.most(above), -self._simplex.most(below)
        low, high = np.full((2, *self.ranges.low.shape), np.nan)
        low[2, vertex.loads] = vertex.load_voltage + least[count:]
        high[2, vertex.loads] = vertex.load_voltage + most[count:]
        ranges = self.ranges.within(low, high)
        squared = np.array([ranges.low[2], ranges.high[2]])[:, None, vertex.ratios]
        anchor = vertex.anchor.low[:2, vertex.ratios]
        low[:2, vertex.ratios] = anchor + (least[:count].reshape(2, -1) / squared).min(axis=0)
        high[:2, vertex.ratios] = anchor + (most[:count].reshape(2, -1) / squared).max(axis=0)
        self.ranges = ranges.within(low, high)
        self._reach = self._remainder.reach(self.ranges)

    def _price(self) -> None:
        """The smallest simplex, and then the highest bound, that the probes lead to."""
        most = self._simplex.most_slack
        tried = self._objectives(self._deviations, 1.0)
        simplices = [Simplex(form, self._cutoff, most) for form, _, _ in tried]
        best = int(np.argmin([simplex.size for simplex in simplices]))
        _, self._limits, self._probe = tried[best]
        self._simplex = min(self._simplex, simplices[best], key=lambda simplex: simplex.size)
        forms = [form for form, _, _ in tried + self._objectives(self._deviations, _NEARER)]
        self.bound = max(self.bound, *map(self._least, forms))

    def _objectives(
        self, deviations: Array, share: float
    ) -> list[tuple[Array, list[RemainderBound], Array]]:
        """Forms below the objective, as the probe moves towards the centre of its own simplex."""
        tried, probe, prices = [], self._probe, self.vertex.objective[1:]
        most, room = self._simplex.most_slack, self._simplex.room
        last, damping = np.zeros(len(probe)), np.ones(len(probe))
        for _ in range(_PROBE_STEPS):
            limits = self._remainder.limits(
                deviations[:, 0], deviations[:, 1:] @ probe, self._reach
            )
            form = self._charged(limits, deviations)
            tried.append((form, limits, probe))
            if _deadline.expired():
                break
            room = min(room, max(self._cutoff - form[0], 0.25 * room))
            wanted = share * room / len(probe) / probe.clip(1e-100)
            step = (wanted - form[1:]) / (wanted + 0.5 * abs(prices - form[1:]) + 1e-100)
            damping = np.where(step * last < 0, damping / 2, damping)  # where it swings to and fro
            probe, last = np.minimum(probe * np.exp(damping * step.clip(-1, 1)), most), step
        return tried

    def _charged(self, limits: list[RemainderBound], deviations: Array) -> Array:
        """The objective's form, less the most that the remainder can take off it."""
        on_e, (up, down) = self.vertex.objective_on_e, limits
        rise, fall = (-on_e).clip(0), on_e.clip(0)
        count = len(deviations)
        charges = (up.weighted_slopes(rise, count) + down.weighted_slopes(fall, count)) @ deviations
        charges[0] = rise @ up.constant + fall @ down.constant
        form: Array = self.vertex.objective - charges
        return form


def _centre_and_half(up: Array, down: Array) -> tuple[Array, Array]:
    return (up - down) / 2, (up + down) / 2
