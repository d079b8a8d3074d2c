"""A local solve on a tree by successive linear programs, for limits that bind in their hundreds.

Each step is the optimum of the OPF as linearised at a power flow, over only the limits that matter.
Where as many limits bind as set-points are free, that is Newton's method. Elsewhere a set-point
swings to and fro, and each swing halves how far it may move.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.limit_rows import LimitRows
from opfrelax.ranges.linear_model import LinearModel
from opfrelax.ranges.tree_program import TreeProgram

_MOST_STEPS = 60
_SETTLED = 2e-7  # relative: a step that promises less than this is not worth taking
_WITHIN = 1e-9  # how far outside a limit the last point may be
_LEAST_MARGIN = 1e-10

PowerFlow = Callable[[Setpoints, Array], Flow | None]


@dataclass(frozen=True)
class Iterate:
    flow: Flow
    multipliers: Array | None = None  # of the OPF's rows, at a local optimum


@dataclass(frozen=True)
class _Step:
    x: Array
    setpoints: Setpoints
    gain: float  # in the objective, as promised; NaN for a step that only nears the limits
    multipliers: Array | None


class SuccessiveLinear:
    """`box` is [least, most] × x. `power_flow` takes set-points and a state to start from."""

    def __init__(self, program: TreeProgram, box: Array, power_flow: PowerFlow) -> None:
        self._program, self._box, self._power_flow = program, box, power_flow
        self._width = np.minimum(box[1] - box[0], 10 * program.scale)
        self.rows = np.zeros(0, dtype=int)

    def descend(self, flow: Flow, reach: float, margin: float) -> Iterator[Iterate]:
        """Every iterate, of which only the last few need be within the limits.

        `reach` is the share of its range that a set-point may move in the first step, and `margin`
        the share of each limit's size to stay inside it.
        """
        opf, is_setpoint = self._program.opf, self._program.is_setpoint
        self._reach, last = np.full(len(self._width), reach), 0 * self._width
        excess, ceiling = opf.worst_excess(flow), 1.0
        for count in range(_MOST_STEPS):
            x = self._program.x_at(flow)
            if _deadline.expired() or (step := self._step(flow, x, margin)) is None:
                return
            if (reached := self._power_flow(step.setpoints, flow.state)) is None:
                self._reach /= 4
                continue
            move = (step.x - x) / np.where(is_setpoint & (self._width > 0), self._width, np.inf)
            before, excess, flow = excess, opf.worst_excess(reached), reached
            settled = abs(step.gain) <= _SETTLED * abs(opf.value(flow)) or abs(move).max() < 1e-9
            done = settled and excess <= _WITHIN
            yield Iterate(flow, step.multipliers if done else None)
            if done or (np.isnan(step.gain) and excess > 0.999 * before > 0 and settled):
                return
            # Where a load's law has a step, no linear model is right, so aim inside the limits.
            closing = settled or count > _MOST_STEPS - 8 or ceiling < 1e-3
            margin = 2 * (margin + excess) if closing and excess > 0.3 * before > 0 else margin
            ceiling /= 2 if excess > 0.7 * before > _WITHIN and count > 3 else 1
            self._adapt(move, last, ceiling)
            last = np.where(abs(move) > 1e-12, move, last)

    def _adapt(self, move: Array, last: Array, ceiling: float) -> None:
        held_back = abs(move) > 0.99 * self._reach
        reach = np.where(held_back & (move * last > 0), 1.5 * self._reach, self._reach)
        swung = (move * last < 0) & (abs(move) > 0.3 * abs(last))
        self._reach = np.minimum(np.where(swung, self._reach / 2, reach), ceiling)

    def _step(self, flow: Flow, x: Array, margin: float) -> _Step | None:
        program = self._program
        try:
            model = LinearModel.tangent(program, flow)
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        reach = np.where(program.is_setpoint, self._reach * self._width, np.inf)
        near = np.clip([x - reach, x + reach], *self._box)
        limits = LimitRows(model, near, self.rows, margin + _LEAST_MARGIN)
        objective = limits.objective(x)
        found, gain, multipliers = limits.minimise(objective.slope), np.nan, None
        if found is not None:
            gain = program.opf.value(flow) - objective.least - objective.slope @ found.x
            self.rows = np.union1d(limits.still_needed(), limits.nearly_binding(found.x))
            if not ((found.x == near) & (near != self._box)).any():
                multipliers = limits.priced(found.multipliers)
        elif (found := limits.least_violation()) is None:
            return None
        else:
            self.rows = limits.rows
        return _Step(found.x, model.setpoints(found.x), float(gain), multipliers)
