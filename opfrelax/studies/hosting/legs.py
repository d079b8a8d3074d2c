"""A straight way from one set of set-points towards another, as far as it is proved safe."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.studies.safety.moves import Moves
from opfrelax.studies.safety.proved_way import ProvedWay
from opfrelax.studies.safety.ramp import Way, ramp_to_first_limit
from opfrelax.studies.safety.watched import Watched

_RESOLUTION = 1e-7  # of the output
_ONWARD = np.ones(1)


class Leg(NamedTuple):
    """Every point up to `flow`, at `kw`, is proved safe. Power flows alone got to `sampled_kw`."""

    kw: float
    flow: Flow
    sampled_kw: float
    limit: str  # the one that is met there, if any


def moves_towards(opf: Opf, start: Flow, kw: float, goal: Setpoints, top: float) -> Moves:
    """A straight way whose one move is the output: `kw` at `start`, and `top` at `goal`."""
    origin = start.setpoints
    device = (goal.device - origin.device) / (top - kw)
    source = (goal.source - origin.source) / (top - kw)
    at_zero = Setpoints(origin.device - kw * device, origin.source - kw * source)
    columns = (sp.csr_array(rate[:, None]) for rate in (device, source))
    return Moves(opf, at_zero, next(columns), next(columns), start.state)


def safe_leg(opf: Opf, start: Flow, kw: float, goal: Setpoints, top: float, first: float) -> Leg:
    """Ramp from `start`, at `kw`, towards `goal`, at `top`, as far as is proved safe.

    `first` is the first output to try.
    """
    if kw >= top:
        return Leg(kw, start, kw, "")
    moves = moves_towards(opf, start, kw, goal, top)
    warm, cold = ProvedWay(moves, _ONWARD, Watched(opf)), Way(moves, _ONWARD)
    found = ramp_to_first_limit(warm, warm.station(kw, start), first, top, _RESOLUTION)
    safe = cold.at(found.low, found.last)
    if safe is None or not safe.holds:  # a cold start ends elsewhere, and stops sooner
        found = ramp_to_first_limit(cold, cold.station(kw, start), first, found.low, _RESOLUTION)
        safe = found.last
    elif math.isinf(found.high):
        found = ramp_to_first_limit(cold, safe, first, top, _RESOLUTION)
    return Leg(
        safe.size, safe.flow, found.low, moves.limit_at(found.flow_beyond) * (found.high < math.inf)
    )
