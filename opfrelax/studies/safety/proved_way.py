"""A way on which every stretch of a ramp is proved to keep the limits."""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.controls.circuit import ControlledFlow
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.safety.chord import chord_errors, chord_region, peak, rounds_at, sag
from opfrelax.studies.safety.formulas import FAR
from opfrelax.studies.safety.linearised import Errors, Excursion, Linearised, Solved
from opfrelax.studies.safety.moves import STRICT, TOLERANCE, Moves
from opfrelax.studies.safety.ramp import Station, Way
from opfrelax.studies.safety.watched import Watched

_LONGEST = 0.15  # pu that a stretch may move a voltage: a longer one may end past the nose
_SHORT = 1e-3
_FRESH, _STALE = 1, 8  # rounds of amplifying the errors


class Kept(NamedTuple):
    solved: Solved
    controlled: ControlledFlow | None = None


class ProvedWay(Way):
    """A way whose stretches are proved. Each flow starts from the last.

    A `linearised` flow of the same circuit saves making one.
    """

    growth = 10.0
    proves = True  # or, past where a proof gives out, it only samples

    def __init__(
        self, moves: Moves, direction: Array, watched: Watched, linearised: Linearised | None = None
    ) -> None:
        super().__init__(moves, direction)
        self.watched, self.linearised = watched, linearised
        self._linearised_at: Solved | None = None

    def at(self, size: float, near: Station) -> Station | None:
        flow = self.moves.flow(size * self.direction, near.flow)
        return self.station(size, flow) if flow else None

    def station(self, size: float, flow: Flow) -> Station:
        solved = self.watched.solved(flow, np.zeros(0))
        excess = self.watched.limits.excess(solved.rows, lambda: flow)
        return Station(size, flow, excess - STRICT, kept=Kept(solved))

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
        limits = self.watched.limits
        bent = sag(limits, start.kept.solved.rows, end.kept.solved.rows, errors)
        bow = (np.array([bent.bow_up, bent.bow_down]) / limits.size).ravel()
        most = peak(start.excess, end.excess, bow).reshape(2, -1) + bent.step / limits.size
        return bool(((most.ravel() <= TOLERANCE - STRICT) | (start.excess < -FAR / 2)).all())
