"""Runs settings through a period, and judges them by the worst of the ways that it may go."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

from opfrelax.errors import ConvergenceError
from opfrelax.network.controls import Control, RegulatorControl
from opfrelax.powerflow.controls.circuit import (
    TOLERANCE,
    ControlledFlow,
    ControlState,
    LocalControls,
    Scenario,
)
from opfrelax.powerflow.controls.settling import FOR_MOVES, settle
from opfrelax.studies.settings.period import FAILED, UNKNOWN, Merit, Period

_SENSING_ERROR = 2e-5  # of a regulator's voltage: what OpenDSS's default tolerance leaves
_MEMORY = 2e8  # bytes of flows that are kept
_BYTES_A_PORT, _BYTES_A_FLOW = 48, 3000


class SettledRow(NamedTuple):
    state: ControlState
    merit: Merit


class _Remembering(LocalControls):
    """The flow at a row and a state does not depend on the settings that led there."""

    flows: OrderedDict[Hashable, ControlledFlow]
    shapes: int  # stands for the curves

    def key(self, scenario: Scenario, state: ControlState) -> Hashable:
        return id(scenario), state.taps, state.settings, self.shapes

    def retuned(self, controls: Sequence[Any]) -> Self:
        other = super().retuned(controls)
        other.shapes = hash(tuple(other.curves.controls))
        return other

    def solve(
        self,
        scenario: Scenario,
        state: ControlState,
        near: ControlledFlow | None = None,
        tolerance: float = TOLERANCE,
    ) -> ControlledFlow:
        if (known := self.flows.get(key := self.key(scenario, state))) is None:
            near = self.flows.get(id(scenario), near)  # the same row is nearer than the last one
            known = super().solve(scenario, state, near, tolerance)
            self.flows[key] = self.flows[id(scenario)] = known
            if len(self.flows) * (_BYTES_A_FLOW + _BYTES_A_PORT * self.ports.count) > _MEMORY:
                self.flows.popitem(last=False)
        return ControlledFlow(
            self, scenario, state, known.setpoints, known.observed, known.injections, known.solved
        )


class Trials:
    def __init__(self, period: Period) -> None:
        self._period, self._controls = period, _Remembering(period.opf.ports)
        self._controls.flows = OrderedDict()
        self._snapshot = self._controls.scenario()
        self._scores: dict[Hashable, Merit] = {}

    def merit(self, settings: Sequence[Control], is_hopeless: Callable[[Merit], bool]) -> Merit:
        """The worst of each figure over all the runs. It may stop as soon as that is hopeless."""
        merit = UNKNOWN
        try:
            for run in self._runs(self._controls.retuned(settings), is_hopeless):
                states, rows = zip(*run, strict=True)
                excess, _, close, value = map(sum, zip(*rows, strict=True))
                own = excess, self._period.extra_steps(self._controls, states), close, value
                merit = Merit._make(map(max, merit, own))
                if is_hopeless(merit):
                    break
        except ConvergenceError:
            return FAILED
        return merit

    def _runs(
        self, controls: _Remembering, is_hopeless: Callable[[Merit], bool]
    ) -> Iterator[list[SettledRow]]:
        """From the taps as found; from others that a period may begin with; and sensing amiss.

        Settings that keep the limits only by the luck of one start are of no use in the field.
        """
        found = controls.as_found
        yield (first := self._run(controls, found, [], is_hopeless))
        neutral = ControlState(
            tuple(float(r.positions[abs(r.positions - 1).argmin()]) for r in controls.regulators),
            tuple(bank.levels[-1] for bank in controls.banks),
            (False,) * len(controls.regulators),
        )
        for start in dict.fromkeys((first[-1].state, neutral)):
            yield self._run(controls, start, first)
        for start in dict.fromkeys((found, neutral)):
            snapshot = settle(controls, self._snapshot, start, tolerance=FOR_MOVES)
            yield self._run(controls, snapshot.state, first)
        for error in (_SENSING_ERROR, -_SENSING_ERROR) if controls.regulators else ():
            amiss = [_amiss(control, error) for control in controls.controls]
            yield self._run(controls.retuned(amiss), found, [])

    def _run(
        self,
        controls: _Remembering,
        state: ControlState,
        like: Sequence[SettledRow],
        is_hopeless: Callable[[Merit], bool] = lambda merit: False,
    ) -> list[SettledRow]:
        """Once it meets the run `like`, the rest is the same."""
        run, flow, excess = list[SettledRow](), None, 0.0
        for row, scenario in enumerate(self._period.scenarios):
            flow = settle(controls, scenario, state, flow, FOR_MOVES)
            if like and (state := flow.state) == like[row].state:
                return [*run, *like[row:]]
            if (key := controls.key(scenario, state := flow.state)) not in self._scores:
                self._scores[key] = self._period.score(row, flow)
            run.append(SettledRow(state, self._scores[key]))
            excess += run[-1].merit.excess
            if excess and is_hopeless(UNKNOWN._replace(excess=excess)):
                raise ConvergenceError("given up")
        return run


def _amiss(control: Any, error: float) -> Control:
    if not isinstance(control, RegulatorControl):
        return control  # type: ignore[no-any-return]
    return replace(control, volts=control.volts * (1 + error))


def run_through(period: Period, controls: LocalControls) -> list[ControlledFlow]:
    """Each row in turn, from the taps and banks that the last one left, to the full tolerance."""
    flows: list[ControlledFlow] = []
    for row, scenario in enumerate(period.scenarios, 1):
        try:
            flows.append(settle(controls, scenario, near=flows[-1] if flows else None))
        except ConvergenceError as error:
            raise type(error)(f"in row {row}, {error}" if len(period) > 1 else error) from None
    return flows
