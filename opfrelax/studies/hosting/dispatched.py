"""Hosting capacity with some devices set to make room, while the other controls act.

The devices move from where they were found to one setting, in step with the new plant or load, and
have arrived by a *knee*. The ramp proves all of that way.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import ControlledFlow
from opfrelax.studies.levers import NUDGE, Levers
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.proved_way import ProvedWay
from opfrelax.studies.safety.ramp import Crossing, Station

_MOST_ROUNDS = 10
_KNEES = (0.3, 0.9)  # of the size that the linear program expects
_PAYS = 1.002


class Dispatched(NamedTuple):
    way: ProvedWay
    crossing: Crossing
    levers: Array
    knee_kw: float


def dispatched_ramp(
    plain: ProvedWay, rest: ControlledFlow, levers: Levers, max_kw: float
) -> Dispatched | None:
    """The ramp with the best levers found; None if none keep the limits with nothing new."""
    y, reach, start = 0 * levers.low, 1.0, plain.controlled(0.0, rest)
    best = _ramp(plain, rest, levers, y, 0.0, max_kw)
    for _ in range(_MOST_ROUNDS if len(levers) else 0):
        at = best.crossing.last if best else start
        if at.size >= max_kw or not (
            plan := _linear_plan(plain.operated, at, levers, y, reach, max_kw)
        ):
            break
        if best and plan[1] <= _PAYS * at.size:
            break
        knees = [share * plan[1] for share in _KNEES] * start.holds + [0.0]
        tried = (_ramp(plain, rest, levers, plan[0], knee, max_kw) for knee in knees)
        found = max(filter(None, tried), key=lambda each: each.crossing.low, default=None)
        if found and (best is None or found.crossing.low > _PAYS * at.size):
            best, y = found, plan[0]
        else:
            reach /= 2
    return best


def _linear_plan(
    operated: Operated, at: Station, levers: Levers, y: Array, reach: float, max_kw: float
) -> tuple[Array, float] | None:
    """The levers and the size that the flow at a station suggests, with its taps held."""
    near, span = at.kept.controlled, max(at.size, 0.05 * max_kw)

    def excess(y: Array, size: float = at.size) -> Array | None:
        return operated.with_moves(levers.moves(y)).excess(np.array([size]), near)

    if (here := excess(y)) is None or (further := excess(y, at.size + NUDGE * span)) is None:
        return None
    margin = NUDGE * (here.max() > 0)  # a start must be well within the limits
    slopes, rise = levers.slopes(excess, y, here), (further - here) / NUDGE
    found = levers.best(y, here + margin, slopes, rise, reach)
    return (found[0], min(at.size + found[1] * span, max_kw)) if found else None


def _ramp(
    plain: ProvedWay, rest: ControlledFlow, levers: Levers, y: Array, knee: float, max_kw: float
) -> Dispatched | None:
    """Ramp with the levers reaching `y` at the size `knee`. None if a leg cannot start."""
    moves, arrived = plain.moves, levers.moves(y)
    legs = [(arrived, max_kw)]
    if knee > 0:
        at_knee = arrived.setpoints(np.array([knee]))
        legs.insert(0, (moves.through(moves.origin, 0, at_knee, knee), knee))
    size, flow = 0.0, rest
    for own, top in legs:
        way = ProvedWay(plain.operated.with_moves(own), plain.direction, plain.linearised)
        try:
            start = way.controlled(size, way.operated.at_rest(np.array([size]), None, flow))
        except ConvergenceError:
            return None
        if not start.holds:
            return None
        if (found := way.ramp(start, top, max_kw)).low < top:
            break
        size, flow = top, found.last.kept.controlled
    return Dispatched(way, found, y, knee)
