"""A way on which the local controls act, as under a slow ramp, and every stretch is proved."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import ControlledFlow, ControlState
from opfrelax.powerflow.controls.settling import Hunting, wishes
from opfrelax.studies.safety.chord import chord_errors, chord_region, peak, rounds_at, sag
from opfrelax.studies.safety.formulas import FAR
from opfrelax.studies.safety.linearised import Errors, Excursion, Linearised, Solved
from opfrelax.studies.safety.moves import COLLAPSE, STRICT, TOLERANCE
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.ramp import LATE, Crossing, Station, Way, ramp_to_first_limit

HUNTING = "controls hunt"
_FIRST, _RESOLUTION = 1e-3, 2e-4  # of the largest size, and of the one that is found
_GROWTH, _WARY_GROWTH = 10.0, 1.05  # the second where only samples show when a control acts
_LONGEST = 0.15  # pu that a stretch may move a voltage: a longer one may end past the nose
_SHORT = 1e-3
_FRESH, _STALE = 1, 8  # rounds of amplifying the errors


class Kept(NamedTuple):
    solved: Solved
    controlled: ControlledFlow


class ProvedWay(Way):
    """A way whose stretches are proved. Each flow starts from the last.

    A `linearised` flow of the same circuit saves making one. If the controls have found no rest,
    `hunting` says why.
    """

    proves = True  # or, past where a proof gives out, it only samples

    def __init__(
        self, operated: Operated, direction: Array, linearised: Linearised | None = None
    ) -> None:
        super().__init__(operated.moves, direction)
        self.operated, self.watched, self.linearised = operated, operated.watched, linearised
        self._bands, self.hunting = operated.watched.bands, ""
        self.growth = _GROWTH if self._bands.tell_when_controls_act else _WARY_GROWTH
        self._edges = lru_cache(maxsize=4)(self._edges_at)
        self._linearised_at: Solved | None = None

    def at(self, size: float, near: Station) -> Station | None:
        last = near.kept.controlled
        found = self.operated.flow(size * self.direction, last.state, last)
        return self.controlled(size, found) if found else None

    def controlled(self, size: float, flow: ControlledFlow) -> Station:
        solved, excess = self.watched.seen(flow)
        values = self._bands.sensed(solved.rows[self.watched.of_bands])
        unrest = self._bands.weights @ values - self._edges(flow.state)
        unrest = np.maximum(unrest / self._bands.size, -FAR)
        acts = bool(wishes(flow))
        return Station(size, solved.flow, excess - STRICT, unrest, acts, Kept(solved, flow))

    def _edges_at(self, state: ControlState) -> Array:
        places = self._bands.places(state)
        applies, waived = self._bands.applies(places, places)
        return np.where(
            applies & ~waived & self._bands.acts, self._bands.edges(places, places), np.inf
        )

    def settled(self, station: Station) -> Station | None:
        if not station.acts:
            return station
        self.hunting = ""
        x, near = station.size * self.direction, station.kept.controlled
        try:
            return self.controlled(station.size, self.operated.at_rest(x, None, near))
        except ConvergenceError as error:
            self.hunting = str(error) if isinstance(error, Hunting) else ""
            return None

    def ramp(self, start: Station, top: float, largest: float) -> Crossing:
        """Ramp to the first limit or to `top`. `largest` gives the scale of what is sought."""
        return ramp_to_first_limit(self, start, _FIRST * largest, top, _RESOLUTION)

    def limit_at(self, beyond: Station | None) -> str:
        """What stopped a ramp, given what it found beyond."""
        if beyond is None:
            return HUNTING if self.hunting else COLLAPSE
        return self.watched.limits.named(int(beyond.excess.argmax()))

    def holds_between(self, start: Station, end: Station) -> bool:
        region = chord_region(start.kept.solved, end.kept.solved)
        self.stride = _LONGEST * (end.size - start.size) / float(region.reach.max(initial=1e-30))
        if not self.proves:
            return True
        found = chord_errors(self.linearised, region) if self.linearised else None
        if found and self._keeps(start, end, found.of_rows):
            return True
        if not self._would_gain(region, found):
            return False
        self.linearised, self._linearised_at = self.watched.linearised(region), region.start
        found = chord_errors(self.linearised, region) if self.linearised else None
        return found is not None and self._keeps(start, end, found.of_rows)

    def _would_gain(self, region: Excursion, found: Errors | None) -> bool:
        """Whether to linearise again, which is slow on a large network, and not just shorten."""
        if self.linearised is None or (self.watched.sensors and not found):
            return True  # a curve's slope is linearised for one stretch
        if self._linearised_at is region.start:
            return False
        if region.reach.max() < _SHORT:
            return found is None or found.rounds > _FRESH
        return rounds_at(self.linearised, region.start) > _STALE

    def _keeps(self, start: Station, end: Station, errors: Array) -> bool:
        return self._keeps_limits(start, end, errors) and self._stays_at_rest(start, end, errors)

    def _keeps_limits(self, start: Station, end: Station, errors: Array) -> bool:
        limits = self.watched.limits
        bent = sag(limits, start.kept.solved.rows, end.kept.solved.rows, errors)
        bow = (np.array([bent.bow_up, bent.bow_down]) / limits.size).ravel()
        most = peak(start.excess, end.excess, bow).reshape(2, -1) + bent.step / limits.size
        return bool(((most.ravel() <= TOLERANCE - STRICT) | (start.excess < -FAR / 2)).all())

    def _stays_at_rest(self, start: Station, end: Station, errors: Array) -> bool:
        """Whether no control acts on the way, but for a step in a load."""
        if not len(start.unrest):
            return True
        own, bands = self.watched.of_bands, self._bands
        rows = start.kept.solved.rows[own], end.kept.solved.rows[own]
        bent = sag(bands.quantities, *rows, errors[own] * [1, 0])
        bow = bands.weights.clip(0) @ bent.bow_up - bands.weights.clip(max=0) @ bent.bow_down
        most = peak(start.unrest, end.unrest, bow / bands.size)
        most += abs(bands.weights) @ bent.step / bands.size
        return bool((most <= np.maximum(start.unrest, end.unrest).clip(0) + LATE).all())
