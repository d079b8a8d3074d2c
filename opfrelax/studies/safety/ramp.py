"""The one ramp: from a point within the limits, along a straight way, to the first limit.

The way may have any signs. It solves the flows, proves what lies between them if it can, and lets
the controls act. The ramp only chooses where to look next.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.safety.moves import STRIDE, Moves

LATE = 4e-5  # of what a control senses: how far past the edge of its band it may act
_SMALLEST = 1e-3  # of a ramp's first stride: the size that its resolution is taken on, at least
_SECANT_TRIALS = 5  # after so many within one bracket, every other trial halves it
_MOST_TRIALS = 5000


@dataclass(frozen=True)
class Station:
    """A flow on the way. `excess` is positive at a broken limit, and `unrest` past a band."""

    size: float
    flow: Flow
    excess: Array
    unrest: Array = field(default_factory=lambda: np.zeros(0))
    acts: bool = False  # whether a control would move
    kept: Any = None  # by the way, for itself

    @property
    def is_late(self) -> bool:
        """Whether a control may have acted well before."""
        return self.acts and not 0 < self.unrest.max(initial=0) <= LATE

    @property
    def holds(self) -> bool:
        return bool((self.excess <= 0).all())


class Way:
    """Moves in proportion to `direction`, which are only sampled, and from cold."""

    growth = STRIDE  # the most that the size grows between two flows
    stride = math.inf  # and the most that is added to it

    def __init__(self, moves: Moves, direction: Array) -> None:
        self.moves, self.direction = moves, direction

    def at(self, size: float, near: Station) -> Station | None:
        """The station at that size, with the controls as at `near`. None if there is no flow."""
        flow = self.moves.flow(size * self.direction)
        return self.station(size, flow) if flow else None

    def station(self, size: float, flow: Flow) -> Station:
        return Station(size, flow, self.moves.excess(flow))

    def holds_between(self, start: Station, end: Station) -> bool:
        return True

    def settled(self, station: Station) -> Station | None:
        """The station once the controls have acted. None if they find no rest."""
        return station


class Crossing(NamedTuple):
    """The way is clear up to `last`, and not at `high`, which is infinite if no limit was met.

    `beyond` is what was found there, if anything.
    """

    way: Way
    last: Station
    high: float = math.inf
    beyond: Station | None = None

    @property
    def flow_beyond(self) -> Flow | None:
        return self.beyond.flow if self.beyond else None

    @property
    def low(self) -> float:
        return self.last.size


def ramp_to_first_limit(
    way: Way, start: Station, first: float, top: float, resolution: float
) -> Crossing:
    """Go on from `start`, by way of `first`, to a limit, to `top`, or until a proof gives out.

    Each trial aims where secants say that the next limit or band is met.
    """
    found, secant = Crossing(way, start), _Secant(start)
    reach, trials = math.inf, 0
    for _ in range(_MOST_TRIALS):
        low, step = found.low, resolution * max(found.low, _SMALLEST * first)
        if low >= top or found.high - low <= step:
            break
        size, trials = secant.aim(), trials + (found.high < math.inf)
        if not low - step < size < found.high + step or (trials > _SECANT_TRIALS and trials % 2):
            size = (low + found.high) / 2
        size = min(
            size, max(way.growth * low, first), low + min(reach, way.stride), found.high - step / 2
        )
        size = min(max(size, low + step / 2), top)
        if (station := way.at(size, found.last)) is not None:
            secant.add(station)
        if station is None or not station.holds:
            found = found._replace(high=size, beyond=station)
        elif station.is_late and size - low > step:
            reach = (size - low) / (2 if size - low > 0.9 * reach else 1.01)
        elif not way.holds_between(found.last, station):
            if (reach := (size - low) / 2) < step / 2:
                return Crossing(way, found.last)
        elif (rested := way.settled(station)) is station:
            found, reach = found._replace(last=station), 2 * reach
        elif rested is None or not rested.holds:
            found = found._replace(high=size, beyond=rested)
        else:  # what was found further on was for the old settings
            found, secant.last, reach, trials = Crossing(way, rested), rested, 2 * reach, 0
    return found


class _Secant:
    def __init__(self, start: Station) -> None:
        self.last, self._rates = start, 0 * _margins(start)

    def add(self, station: Station) -> None:
        if run := station.size - self.last.size:
            self._rates = (_margins(station) - _margins(self.last)) / run
        self.last = station

    def aim(self) -> float:
        rising = self._rates > 0
        return self.last.size + float(
            (-_margins(self.last)[rising] / self._rates[rising]).min(initial=math.inf)
        )


def _margins(station: Station) -> Array:
    return np.concatenate([station.excess, station.unrest - LATE / 2])
