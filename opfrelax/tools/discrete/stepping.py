"""The local solve over taps and steps: sequential mixed-integer linear programs.

Power flows give the slope of the objective and of every limit in each control. A small integer
program then takes the best step within a trust region, and a local solver sets the continuous
devices again. Single steps polish the end. With no feasible setting, the worst violation falls.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import highspy
import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.ranges.highs import instance, run
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.search.node import Node
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.tools import local

_FIRST_RADIUS = 0.25  # of a control's range: how far it may move in the first trust region
_MOST_PROGRAMS = 40
_MOST_COLUMNS = 24  # for continuous set-points; more than this move in groups
_PROBE = 0.05  # of a continuous range: the move that measures its slope
_NEARLY = 0.01  # of a limit's size: a local solver is asked to mend a violation up to this
_NEW_ROWS = 40  # that join the integer program at a time
_VIOLATION_PRICE = 1e5  # against the steepest slope of the objective
_MOST_NODES = 500
_ACCURACY = 1e-9


@dataclass(frozen=True)
class Trial:
    """A power flow at a setting. `readings` are the objective, then each side of each limit."""

    setting: Array
    flow: Flow
    readings: Array
    multipliers: Array | None = None  # if a local solver has set the continuous devices

    @cached_property
    def merit(self) -> tuple[float, float]:
        """The worst violation first, and then the objective."""
        worst = float(self.readings[1:].max(initial=0))
        return worst * (worst > FEASIBILITY_TOL), float(self.readings[0])

    def beats(self, other: "Trial") -> bool:
        (worst, value), (other_worst, other_value) = self.merit, other.merit
        if worst or other_worst:
            return worst < other_worst * (1 - 1e-6)
        return value < other_value - 1e-9 * abs(other_value)


@dataclass(frozen=True)
class _Slopes:
    """Of the readings: by one step of each discrete control, then by each of `moves`."""

    matrix: Array
    moves: list[Setpoints]


class Stepper:
    """Tries settings of a node's problem, on circuits that are only scaled to their taps."""

    def __init__(self, node: Node) -> None:
        self._variables, self._search = node.problem.variables, node.search
        self._clock, self._problem = node.search.clock, node.problem
        self._seen: set[bytes] = set()

    def improvements(self, start: Array) -> Iterator[Trial]:
        """Ever better trials, from a setting, until the budget ends or no step helps."""
        if (best := self._first(start)) is None:
            return
        yield best
        if not len(start):
            return
        here, slopes, radius = best, self._slopes(best), _FIRST_RADIUS
        for _ in range(_MOST_PROGRAMS):
            if self._clock.left <= 0:
                return
            self._clock.say("stepping taps and switched devices")
            trial = self._linear_step(here, slopes, radius)
            if trial is None and here is not best:
                here, trial = best, self._linear_step(best, slopes, 0.0)
            if trial is None and (trial := self._single_step(best, slopes)) is None:
                return
            if trial.beats(best):
                yield (best := trial)
            else:
                radius /= 2
            if abs(trial.setting - here.setting).max() > 2 or self._variables.has_continuous:
                slopes = self._slopes(trial)
            here = trial

    def _apart(self, opf: Opf) -> Node:
        """Return a node whose points are not the search's, since its circuit is not exact."""
        problem = Problem(opf, parent=self._problem)
        return Node.root_of(Search(problem, self._search.tolerance, self._clock))

    def _first(self, setting: Array) -> Trial | None:
        """Where the load is too heavy for any power flow, higher settings may carry it."""
        last = self._variables.last
        for share in (0, 0.25, 0.5, 1):
            raised = setting + np.ceil(share * (last - setting)).astype(int)
            if trial := self.trial(raised, self._variables.opf.ports.as_found, None):
                return trial
            if self._variables.has_continuous:
                node = self._apart(self._variables.approximate_opf(raised))
                if not local.polish(node, local.any_start(node.problem)):
                    local.least_violation.propose(node)
                if node.nearest is not None:
                    return self._read(raised, node.nearest.flow)
        return None

    def trial(self, setting: Array, setpoints: Setpoints, start: Array | None) -> Trial | None:
        """The power flow at a setting, with the continuous devices solved for if that may pay."""
        self._seen.add(setting.tobytes())
        opf = self._variables.approximate_opf(setting)
        if (trial := self._flow(opf, setting, setpoints, start)) is None:
            return None
        may_mend = trial.merit[0] < _NEARLY or opf.objective == "shed"
        if self._variables.has_continuous and may_mend:
            local.polish(node := self._apart(opf), trial.flow)
            if node.best and not trial.beats(polished := self._read(setting, node.best.flow)):
                return replace(polished, multipliers=node.best.multipliers)
        return trial

    def _flow(
        self, opf: Opf, setting: Array, setpoints: Setpoints, start: Array | None
    ) -> Trial | None:
        with stage("solve"):
            try:
                flow = solve_flow(opf.ports, opf.clipped(setpoints), start, tolerance=_ACCURACY)
            except ConvergenceError:
                return None
            return self._read(setting, flow)

    def _read(self, setting: Array, flow: Flow) -> Trial:
        opf, sides = self._variables.opf, []
        y = opf.layout.at(flow)
        # Of the limits, only those with a current are written in the circuit's own matrices.
        rated = opf.at_rest or any(family.kind == "current_amps" for family in opf.limits)
        for family in (replace(opf, ports=flow.ports) if rated else opf).limits:
            value = family.measure(flow, y)
            sides += [(value - family.high) / family.size, (family.low - value) / family.size]
        readings = [[opf.value(flow)], *(np.maximum(side, -1) for side in sides)]
        return Trial(setting, flow, np.concatenate(readings))

    def _slopes(self, at: Trial) -> _Slopes:
        variables, columns = self._variables, []

        def change(opf: Opf, setting: Array, setpoints: Setpoints) -> Array:
            moved = self._flow(opf, setting, setpoints, at.flow.state)
            return 0 * at.readings if moved is None else moved.readings - at.readings

        here = replace(variables.opf, ports=replace(variables.opf.ports, circuit=at.flow.circuit))
        for k, unit in enumerate(np.eye(len(at.setting), dtype=int)):
            sign = 1 if at.setting[k] < variables.last[k] else -1
            setting = at.setting + sign * unit
            is_tap = k < len(variables.taps)
            opf = variables.approximate_opf(setting) if is_tap else variables.pinned(here, setting)
            columns.append(sign * change(opf, setting, at.flow.setpoints))
        opf, moves = variables.pinned(here, at.setting), list(self._moves(at.flow.setpoints))
        for move in moves:
            probe = _moved(at.flow.setpoints, [move], np.array([_PROBE]))
            columns.append(change(opf, at.setting, probe) / _PROBE)
        return _Slopes(np.array(columns).T, moves)

    def _moves(self, now: Setpoints) -> Iterator[Setpoints]:
        """The way to either end of its range, for each group of continuous set-points."""
        variables, opf = self._variables, self._variables.opf
        directions = variables.to_setpoints[:, len(variables.steps) :]
        far = 2 * np.minimum(np.diff(variables.box, axis=0)[0], opf.ports.total_size)
        directions = directions * far[len(variables.steps) :]
        count = directions.shape[1]
        for group in np.array_split(np.arange(count), min(count, _MOST_COLUMNS)) if count else ():
            direction, start = directions[:, group].sum(axis=1), opf.clipped(now).device
            for sign in (1, -1):
                end = opf.clipped(replace(now, device=start + sign * direction)).device
                if (move := np.where(direction != 0, end - start, 0)).any():
                    yield Setpoints(move, 0 * now.source)
        for k in opf.free_sources:
            for sign in (1, -1):
                source = now.source + sign * (np.arange(len(now.source)) == k)
                end = opf.clipped(replace(now, source=source)).source
                yield Setpoints(0 * now.device, end - now.source)

    def _linear_step(self, here: Trial, slopes: _Slopes, radius: float) -> Trial | None:
        """None if the best step leads to a setting that has been tried, or has no power flow."""
        last, count = self._variables.last, len(here.setting)
        most = np.maximum(np.round(radius * last), 1)
        low = np.append(-np.minimum(most, here.setting), np.zeros(len(slopes.moves)))
        shares = np.full(len(slopes.moves), min(max(4 * radius, _PROBE), 1))
        high = np.append(np.minimum(most, last - here.setting), shares)
        with stage("solve"):
            step = _best_step(here.readings, slopes.matrix, low, high, count)
        setting = here.setting + np.round(step[:count]).astype(int)
        setpoints = _moved(here.flow.setpoints, slopes.moves, step[count:])
        mends = here.merit[0] > 0 and step[count:].any()
        if setting.tobytes() in self._seen and not (mends and radius > _PROBE / 4):
            return None
        return self.trial(setting, setpoints, here.flow.state)

    def _single_step(self, best: Trial, slopes: _Slopes) -> Trial | None:
        """The first move of one control that helps, among those that come near to it."""
        for k, unit in enumerate(np.eye(len(best.setting), dtype=int)):
            for sign in (1, -1):
                setting = best.setting + sign * unit
                worst = (best.readings + sign * slopes.matrix[:, k])[1:].max(initial=0)
                if (
                    0 <= setting[k] <= self._variables.last[k]
                    and setting.tobytes() not in self._seen
                    and worst < best.merit[0] + _NEARLY
                    and self._clock.left > 0
                    and (trial := self.trial(setting, best.flow.setpoints, best.flow.state))
                    and trial.beats(best)
                ):
                    return trial
        return None


def _moved(setpoints: Setpoints, moves: list[Setpoints], shares: Array) -> Setpoints:
    device, source = setpoints.device, setpoints.source
    for move, share in zip(moves, shares, strict=True):
        device, source = device + share * move.device, source + share * move.source
    return Setpoints(device, source)


def _best_step(readings: Array, slopes: Array, low: Array, high: Array, whole: int) -> Array:
    """The first `whole` entries are integers. The worst excess is a last, dear variable.

    A feeder has thousands of limits that say much the same, so they join as they are broken.
    """
    excess, matrix, count = readings[1:], slopes[1:], len(low) + 1
    cost = np.append(slopes[0] / max(abs(slopes[0]).max(), 1e-300), _VIOLATION_PRICE)
    highs, columns = instance(mip_max_nodes=_MOST_NODES), np.arange(count, dtype=np.int32)
    highs.addVars(count, np.append(low, 0.0), np.append(high, math.inf))
    highs.changeColsCost(count, columns, cost)
    step, joined = np.zeros(len(low)), np.zeros(len(excess), dtype=bool)
    for integers in (0, whole):
        highs.changeColsIntegrality(integers, columns[:integers], np.ones(integers, np.uint8))
        while (found := _optimum(highs)) is not None:
            step, beyond = found[:-1], excess + matrix @ found[:-1] - found[-1]
            if not len(broken := np.flatnonzero((beyond > FEASIBILITY_TOL / 10) & ~joined)):
                break
            for row in broken[np.argsort(-beyond[broken])][:: math.ceil(len(broken) / _NEW_ROWS)]:
                highs.addRow(-math.inf, -excess[row], count, columns, np.append(matrix[row], -1))
                joined[row] = True
    return step


def _optimum(highs: highspy.Highs) -> Array | None:
    run(highs)
    solution = highs.getSolution()
    return np.array(solution.col_value) if solution.value_valid else None
