"""Sequential quadratic programming, for many networks side by side with few set-points in each.

Every iterate is a power flow started cold. A step is dense in one network's set-points, so where
those are in their hundreds the interior-point method is quicker.
"""

import logging
import math
from collections.abc import Iterator

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array, rank_in_group
from opfrelax.errors import ConvergenceError
from opfrelax.local.nonlinear import Nonlinear
from opfrelax.local.sqp_step import Reduced, Step
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import marginal_costs

_MOST_STEPS = 25
_WITHIN = 1e-9  # how far outside a limit the last point may be
_NEW_LIMITS = 8  # for each network, at first: neighbouring voltages say much the same
_FAR_OUTSIDE = 1e-2  # a step that breaks a limit by more is taken again with that limit in it

log = logging.getLogger("opfrelax")


def minimise(opf: Opf, flow: Flow, gap: float) -> Iterator[tuple[Flow, Array]]:
    """The flows that it passes from `flow` on, each with the multipliers of the OPF's rows."""
    nlp, multipliers = Nonlinear(opf), marginal_costs(opf, flow)
    kept, damping, length = np.array(False), 0.0, math.inf
    value, excess = opf.value(flow), _excess(opf, flow)
    for count in _deadline.in_time(range(_MOST_STEPS)):
        log.info("solving by quadratic programs: step %d, objective %.8g", count + 1, value)
        try:
            reduced = Reduced(nlp, flow, multipliers)
        except RuntimeError:  # a singular power flow
            return
        kept = kept | (reduced.row_block < 0) | (reduced.low == reduced.high)
        if (taken := _advance(reduced, kept, damping)) is None:
            return
        step, flow = taken
        assert step.optimum.multipliers is not None
        multipliers = step.optimum.multipliers
        yield flow, multipliers
        gain, worst = value - opf.value(flow), _excess(opf, flow)
        # Damped steps creep along a corner of a load's model, and never gain much again.
        if abs(gain) <= gap * (1 if damping else 0.01) * abs(value) and worst <= _WITHIN:
            return
        if gain < 0 and worst >= 0.5 * excess and step.length > 0.5 * length:  # it is circling
            damping = max(10 * damping, 1e-3)
        value, excess, length = value - gain, worst, step.length


def _excess(opf: Opf, flow: Flow) -> float:
    return 0.0 if opf.objective == "violation" else float(opf.excess(flow).max(initial=0))


def _advance(reduced: Reduced, kept: Array, damping: float) -> tuple[Step, Flow] | None:
    """A step that leads to a power flow. The limits that come into play are added to `kept`."""
    _keep_worst(reduced, reduced.rows, kept, _NEW_LIMITS)
    for attempt in range(12):
        if (step := reduced.step(np.flatnonzero(kept), damping)) is None:
            return None
        if (
            _keep_worst(reduced, step.rows, kept, _NEW_LIMITS << attempt) > _FAR_OUTSIDE
            and attempt < 3
        ):
            continue
        try:
            return step, solve_flow(reduced.nlp.opf.ports, step.optimum.setpoints)
        except ConvergenceError:
            damping = max(10 * damping, 1e-1)
    return None


def _keep_worst(reduced: Reduced, rows: Array, kept: Array, most: int) -> float:
    """Keep the rows that are furthest outside their limits. Returns how far that is."""
    outside = np.where(kept, -np.inf, np.maximum(rows - reduced.high, reduced.low - rows))
    broken = np.flatnonzero(outside > (-_FAR_OUTSIDE if most > _NEW_LIMITS else 0))
    broken = broken[np.argsort(-outside[broken])]
    kept[broken[rank_in_group(reduced.row_block[broken]) < most]] = True
    return float(outside.max())
