"""A straight way from one set of set-points towards another, as far as it is proved safe."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.safety.moves import STRIDE
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.proved_way import ProvedWay
from opfrelax.studies.safety.ramp import Way, ramp_to_first_limit

_RESOLUTION = 1e-7  # of the output
_ONWARD = np.ones(1)


class Leg(NamedTuple):
    """Every point up to `flow`, at `kw`, is proved safe. Power flows alone got to `sampled_kw`."""

    kw: float
    flow: Flow
    sampled_kw: float
    limit: str  # the one that is met there, if any


def safe_leg(
    held: Operated, start: Flow, kw: float, goal: Setpoints, top: float, first: float
) -> Leg:
    """Ramp from `start`, at `kw`, towards `goal`, at `top`, as far as is proved safe.

    `first` is the first output to try.
    """
    if kw >= top:
        return Leg(kw, start, kw, "")
    moves = replace(held.moves.through(start.setpoints, kw, goal, top), start=start.state)
    warm, cold = ProvedWay(held := held.with_moves(moves), _ONWARD), Way(moves, _ONWARD)
    warm.stride = max((STRIDE - 1) * kw, first)  # until a stretch has shown how far it may go
    at_start = warm.controlled(kw, held.controlled(kw * _ONWARD, held.controls.as_found, start))
    found = ramp_to_first_limit(warm, at_start, first, top, _RESOLUTION)
    safe = cold.at(found.low, found.last)
    if safe is None or not safe.holds:  # a cold start ends elsewhere, and stops sooner
        found = ramp_to_first_limit(cold, cold.station(kw, start), first, found.low, _RESOLUTION)
        safe = found.last
    elif math.isinf(found.high):
        found = ramp_to_first_limit(cold, safe, first, top, _RESOLUTION)
    return Leg(
        safe.size, safe.flow, found.low, moves.limit_at(found.flow_beyond) * (found.high < math.inf)
    )
