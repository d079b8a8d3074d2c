"""A circuit as it is operated: its flows at any moves, with the controls held or at rest."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Self

import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import (
    ControlledFlow,
    ControlState,
    LocalControls,
    Scenario,
)
from opfrelax.powerflow.controls.settling import settle
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.steps import CaughtAtStep
from opfrelax.solving.limit_tables import limit_table
from opfrelax.studies.safety.moves import Moves
from opfrelax.studies.safety.watched import Watched

ACCURACY = 1e-8  # pu, of each flow: a hundredth of what a limit may be missed by


class Operated:
    """Moves under local controls, of which there may be none. `hour` is for banks on a clock."""

    def __init__(
        self,
        moves: Moves,
        controls: LocalControls,
        hour: float | None,
        watched: Watched | None = None,
    ) -> None:
        self.moves, self.controls, self.hour = moves, controls, hour
        self.watched = watched or Watched(moves.opf, controls)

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
        try:
            return self.controls.solve(self.scenario(x), state, near, ACCURACY)
        except CaughtAtStep as caught:
            return self.controlled(x, state, caught.flow) if caught.flow else None
        except ConvergenceError:
            return None

    def controlled(self, x: Array, state: ControlState, flow: Flow) -> ControlledFlow:
        """A flow that was solved elsewhere, as the controls see it."""
        seen = self.controls.response.observed_in(state.taps, flow.state)
        return ControlledFlow(self.controls, self.scenario(x), state, flow.setpoints, *seen, flow)

    def excess(self, x: Array, near: ControlledFlow) -> Array | None:
        """The excess over the limits, with the taps and banks held as they are at `near`."""
        flow = self.flow(x, near.state, near)
        return self.watched.seen(flow)[1] if flow else None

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
