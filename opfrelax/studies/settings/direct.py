"""A direct schedule of taps and banks under a limit on their moves, by sequential integer programs.

Power flows give each row's slopes by each tap and bank. One integer program then moves all the rows
together within a trust region, and power flows judge the outcome.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import ControlledFlow, ControlState, LocalControls
from opfrelax.ranges.highs import instance, run
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.studies.settings.period import Merit, Period, excess_of

_FIRST_RADIUS = 8  # steps
_MOST_PROGRAMS = 20
_MOST_NODES = 50
_NEW_LIMITS = 12  # that join the program at a time, for each row
_MOST_JOINS, _MOST_INTEGER_JOINS = 20, 6
_MOST_FREE_INTEGERS = 200
_VIOLATION_PRICE = 1e5  # against the steepest slope of the objective
_MOVE_PRICE = 1e-4  # likewise: so that nothing moves in vain
_NEARBY = 2  # steps: slopes serve as far as this from where they were taken
_ACCURACY = 1e-8


@dataclass(frozen=True)
class StepSchedule:
    """`readings` are rows × (the objective, then each side of each limit)."""

    steps: Array  # rows × controls: the place of each among its positions
    flows: list[ControlledFlow]
    readings: Array
    merit: Merit


class Scheduler:
    def __init__(self, period: Period, controls: LocalControls) -> None:
        self._period, self._controls = period, controls
        self._positions = [
            *(
                np.linspace(*r.tap_range[:2], r.tap_range[2] + 1).round(12)
                for r in controls.regulators
            ),
            *(np.array(bank.levels) for bank in controls.banks),
        ]
        self._last = np.array([len(own) - 1 for own in self._positions])
        self._slopes: dict[int, tuple[Array, Array]] = {}  # by row: where taken, and what

    def improvements(self) -> Iterator[StepSchedule]:
        """Ever better schedules, from one in which nothing moves, until no step helps."""
        found = self._controls.as_found
        now = zip(self._positions, (*found.taps, *found.settings), strict=True)
        still = [abs(own - value).argmin() for own, value in now]
        here = best = self._tried(np.tile(still, (len(self._period), 1)), None)
        yield best
        radius, seen = _FIRST_RADIUS, {best.steps.tobytes()}
        for _ in range(_MOST_PROGRAMS if self._positions else 0):  # all may be in dark parts
            if _deadline.expired() or (steps := self._best_step(here, radius)).tobytes() in seen:
                return
            seen.add(steps.tobytes())
            with suppress(ConvergenceError):
                here = self._tried(steps, here)
            if here.merit < best.merit:
                yield (best := here)
            else:
                radius = max(radius // 2, 1)

    def _state(self, steps: Array) -> ControlState:
        values = [float(own[k]) for own, k in zip(self._positions, steps, strict=True)]
        taps = len(self._controls.regulators)
        return ControlState(tuple(values[:taps]), tuple(values[taps:]), (False,) * taps)

    def _read(
        self, row: int, steps: Array, near: ControlledFlow | None
    ) -> tuple[ControlledFlow, Array]:
        flow = self._controls.solve(
            self._period.scenarios[row], self._state(steps), near, _ACCURACY
        )
        return flow, np.append(*self._period.readings(row, flow))

    def _tried(self, steps: Array, near: StepSchedule | None) -> StepSchedule:
        read = [self._read(k, own, near.flows[k] if near else None) for k, own in enumerate(steps)]
        flows, readings = [flow for flow, _ in read], np.array([own for _, own in read])
        extra = self._period.extra_steps(self._controls, [flow.state for flow in flows])
        merit = Merit(excess_of(readings[:, 1:]), extra, 0, float(readings[:, 0].sum()))
        return StepSchedule(steps, flows, readings, merit)

    def _slopes_at(self, here: StepSchedule, row: int) -> Array:
        """Readings × controls, by one step of each."""
        steps = here.steps[row]
        if row not in self._slopes or abs(self._slopes[row][0] - steps).max() > _NEARBY:
            slopes = np.zeros((here.readings.shape[1], len(steps)), np.float32)
            for k, unit in enumerate(np.eye(len(steps), dtype=int)):
                sign = 1 if steps[k] < self._last[k] else -1
                with suppress(ConvergenceError):
                    moved = self._read(row, steps + sign * unit, here.flows[row])[1]
                    slopes[:, k] = sign * (moved - here.readings[row])
            self._slopes[row] = steps, slopes
        return self._slopes[row][1]

    def _best_step(self, here: StepSchedule, radius: int) -> Array:
        slopes = []
        for row in range(len(self._period)):
            if _deadline.expired():
                return here.steps
            slopes.append(self._slopes_at(here, row))
        low, high = np.maximum(here.steps - radius, 0), np.minimum(here.steps + radius, self._last)
        program = _StepProgram(here, slopes, low, high)
        program.limit_moves(len(self._controls.regulators), self._period.most_steps)
        return program.solve()


class _StepProgram:
    """Its first columns are the steps. Limits are soft, and join as they are broken."""

    def __init__(
        self, here: StepSchedule, slopes: Sequence[Array], low: Array, high: Array
    ) -> None:
        self._here, self._slopes = here, slopes
        self._highs = instance(mip_max_nodes=_MOST_NODES)
        self._columns = np.arange(low.size, dtype=np.int32).reshape(low.shape)
        self._joined = np.zeros(here.readings.shape, bool)
        self._joined[:, 0] = True
        cost = np.array([own[0] for own in slopes], float)
        self._highs.addVars(low.size, low.ravel().astype(float), high.ravel().astype(float))
        cost /= max(abs(cost).max(), 1e-300)
        self._highs.changeColsCost(low.size, self._columns.ravel(), cost.ravel())

    def _column(self, cost: float) -> int:
        self._highs.addCol(cost, 0, math.inf, 0, np.zeros(0, np.int32), np.zeros(0))
        return int(self._highs.getNumCol()) - 1

    def _at_most(self, most: float, columns: Sequence[Any], values: Sequence[float]) -> None:
        entries = np.array(columns, np.int32), np.array(values, float)
        self._highs.addRow(-math.inf, most, len(columns), *entries)

    def limit_moves(self, taps: int, most: Sequence[int | None]) -> None:
        for own, limit in zip(np.split(self._columns, [taps], axis=1), most, strict=True):
            moves = []
            for before, after in zip(own[:-1].ravel(), own[1:].ravel(), strict=True):
                moves.append(move := self._column(_MOVE_PRICE))
                self._at_most(0, [before, after, move], [1, -1, -1])
                self._at_most(0, [before, after, move], [-1, 1, -1])
            if limit is not None and moves:
                self._at_most(limit, moves, [1] * len(moves))

    def solve(self) -> Array:
        """First without whole numbers, which finds most of the limits that matter."""
        if (relaxed := self._optimum(_MOST_JOINS)) is None:
            return self._here.steps
        columns, joins = self._columns.ravel(), _MOST_INTEGER_JOINS
        if (count := len(columns)) > _MOST_FREE_INTEGERS:  # then it only chooses how to round
            ends = np.floor(relaxed.ravel() + 1e-6), np.ceil(relaxed.ravel() - 1e-6)
            self._highs.changeColsBounds(count, columns, *ends)
            joins //= 2
        self._highs.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
        whole = self._optimum(joins)
        return self._here.steps if whole is None else whole.round().astype(int)

    def _optimum(self, most_joins: int) -> Array | None:
        found = None
        for _ in range(most_joins):
            run(self._highs)
            if not (solution := self._highs.getSolution()).value_valid or _deadline.expired():
                break
            found = np.array(solution.col_value)[self._columns]
            if not sum(self._join(row, own) for row, own in enumerate(found)):
                break
        return found

    def _join(self, row: int, steps: Array) -> int:
        """Some of the limits that a row breaks, from the worst down. Returns how many."""
        slopes, readings, start = self._slopes[row], self._here.readings[row], self._here.steps[row]
        excess = readings + slopes @ (steps - start)
        broken = np.flatnonzero((excess > FEASIBILITY_TOL / 10) & ~self._joined[row])
        broken = broken[np.argsort(-excess[broken])][:: math.ceil(len(broken) / _NEW_LIMITS) or 1]
        for k in broken.tolist():
            columns = [*self._columns[row], self._column(_VIOLATION_PRICE)]
            self._at_most(slopes[k] @ start - readings[k], columns, [*slopes[k], -1])
        self._joined[row, broken] = True
        return len(broken)
