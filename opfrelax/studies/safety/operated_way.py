"""A proved way on which the local controls act, as they would under a slow ramp."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import (
    ControlledFlow,
    ControlState,
    LocalControls,
    Scenario,
)
from opfrelax.powerflow.controls.settling import Hunting, settle, wishes
from opfrelax.powerflow.steps import CaughtAtStep
from opfrelax.solving.limit_tables import limit_table
from opfrelax.studies.safety.chord import peak, sag
from opfrelax.studies.safety.formulas import FAR
from opfrelax.studies.safety.linearised import Linearised
from opfrelax.studies.safety.moves import COLLAPSE, STRICT, Moves
from opfrelax.studies.safety.proved_way import Kept, ProvedWay
from opfrelax.studies.safety.ramp import LATE, Crossing, Station, ramp_to_first_limit
from opfrelax.studies.safety.watched import WatchedControls

ACCURACY = 1e-8  # pu, of each flow: a hundredth of what a limit may be missed by
HUNTING = "controls hunt"
_FIRST, _RESOLUTION = 1e-3, 2e-4  # of the largest size, and of the one that is found
_WARY_GROWTH = 1.05  # where only samples show when a control acts


class Operated:
    """Moves under local controls. `hour` is for banks on a clock."""

    def __init__(
        self,
        moves: Moves,
        controls: LocalControls,
        hour: float | None,
        watched: WatchedControls | None = None,
    ) -> None:
        self.moves, self.controls, self.hour = moves, controls, hour
        self.watched = watched or WatchedControls(moves.opf, controls)

    def with_moves(self, moves: Moves) -> Self:
        other = copy(self)
        other.moves = moves
        return other

    def scenario(self, x: Array) -> Scenario:
        return Scenario(self.moves.opf.ports, self.moves.setpoints(x), self.hour)

    def flow(
        self, x: Array, state: ControlState, near: ControlledFlow | None
    ) -> ControlledFlow | None:
        """The flow with the taps and banks held, if any. A load may rest on a step in its law."""
        scenario = self.scenario(x)
        try:
            return self.controls.solve(scenario, state, near, ACCURACY)
        except CaughtAtStep as caught:
            if (flow := caught.flow) is None:
                return None
            seen = self.controls.response.observed_in(state.taps, flow.state)
            return ControlledFlow(self.controls, scenario, state, flow.setpoints, *seen, flow)
        except ConvergenceError:
            return None

    def reached(self, x: Array, near: ControlledFlow) -> ControlledFlow | None:
        """Where the controls come to rest from `near`, if they do."""
        with suppress(ConvergenceError):
            return self.at_rest(x, None, near)
        return None

    def broken(self, controlled: ControlledFlow) -> pd.DataFrame:
        """The limits that it breaks, on the circuit at its own taps."""
        flow = controlled.flow
        return limit_table(replace(self.moves.opf, ports=flow.ports), flow, None, 0)

    def at_rest(
        self, x: Array, state: ControlState | None, near: ControlledFlow | None
    ) -> ControlledFlow:
        """The flow at which the controls come to rest. Raises `ConvergenceError`."""
        return settle(self.controls, self.scenario(x), state, near, ACCURACY)


class OperatedWay(ProvedWay):
    """A proved way with the controls acting. If they have found no rest, `hunting` says why."""

    def __init__(self, operated: Operated, direction: Array, linearised: Linearised | None) -> None:
        super().__init__(operated.moves, direction, operated.watched, linearised)
        self.operated, self._bands = operated, operated.watched.bands
        self.growth = ProvedWay.growth if self._bands.tell_when_controls_act else _WARY_GROWTH
        self.hunting = ""
        self._edges = lru_cache(maxsize=4)(self._edges_at)

    def at(self, size: float, near: Station) -> Station | None:
        last = near.kept.controlled
        found = self.operated.flow(size * self.direction, last.state, last)
        return self.controlled(size, found) if found else None

    def controlled(self, size: float, flow: ControlledFlow) -> Station:
        watched = self.operated.watched
        solved, excess = watched.seen(flow)
        values = self._bands.sensed(solved.rows[watched.of_bands])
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

    def _keeps(self, start: Station, end: Station, errors: Array) -> bool:
        """Whether the limits hold and no control acts on the way, but for a step in a load."""
        if not super()._keeps(start, end, errors):
            return False
        if not len(start.unrest):
            return True
        own, bands = self.operated.watched.of_bands, self._bands
        rows = start.kept.solved.rows[own], end.kept.solved.rows[own]
        bent = sag(bands.quantities, *rows, errors[own] * [1, 0])
        bow = bands.weights.clip(0) @ bent.bow_up - bands.weights.clip(max=0) @ bent.bow_down
        most = peak(start.unrest, end.unrest, bow / bands.size)
        most += abs(bands.weights) @ bent.step / bands.size
        return bool((most <= np.maximum(start.unrest, end.unrest).clip(0) + LATE).all())
