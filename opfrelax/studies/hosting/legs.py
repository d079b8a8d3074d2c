"""A straight way from one set of set-points towards another, as far as it is proved safe."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.studies.safety.moves import TOLERANCE, Crossing, Moves, ramp_to_first_limit
from opfrelax.studies.safety.proof import Prover

_RESOLUTION = 1e-7  # of the output, for the ramp
_SHORTEST = 1e-5  # of the output: a stretch that the proof gives up on
_MOST_STRETCHES = 400
_GROWTH = 1.5  # of a stretch, after one that is proved


class Leg(NamedTuple):
    """Every point up to `flow`, at `kw`, is proved safe. Power flows alone got to `crossing`."""

    kw: float
    flow: Flow
    crossing: Crossing
    limit: str  # the one that is met there, if any


def safe_leg(opf: Opf, start: Flow, kw: float, goal: Setpoints, top: float, first: float) -> Leg:
    """From `start`, where the output is `kw`, towards `goal`, where it is `top`.

    `first` is the first output to try.
    """
    begun, origin = Crossing(np.ones(1), kw, start), start.setpoints
    if kw >= top:
        return Leg(kw, start, begun, "")
    device = (goal.device - origin.device) / (top - kw)
    source = (goal.source - origin.source) / (top - kw)
    at_zero = Setpoints(origin.device - kw * device, origin.source - kw * source)
    moves = Moves(
        opf, at_zero, sp.csr_array(device[:, None]), sp.csr_array(source[:, None]), start.state
    )
    crossing = _ramp(moves, begun, first, top)
    prover, stride = Prover(moves, crossing.flow, TOLERANCE), crossing.low - kw
    flow = start
    for _ in range(_MOST_STRETCHES):
        if kw >= crossing.low:
            break
        end = min(kw + stride, crossing.low)
        verdict, flow = prover.extend(flow, np.array([kw]), np.array([end]))
        if verdict.proved:
            kw, stride = end, _GROWTH * stride
        elif verdict.breaking is not None and not moves.holds(moves.flow(verdict.breaking)):
            broken = float(verdict.breaking[0])  # the ramp strode over it
            crossing = _ramp(moves, begun, broken, broken)
        elif (stride := (end - kw) / 2) < _SHORTEST * end:
            break
    limit = moves.limit_at(crossing.beyond) if crossing.high < np.inf else ""
    if kw >= crossing.low:
        return Leg(crossing.low, crossing.flow, crossing, limit)
    if (confirmed := moves.flow(np.array([kw]))) is None or not moves.holds(confirmed):
        return Leg(begun.low, start, crossing, limit)
    return Leg(kw, confirmed, crossing, limit)


def _ramp(moves: Moves, start: Crossing, first: float, top: float) -> Crossing:
    """Each flow starts from the last. If a cold start then ends elsewhere, each starts cold."""
    crossing = ramp_to_first_limit(moves, start, first, top, _RESOLUTION, warm=True)
    if (cold := moves.flow(crossing.low * start.direction)) and moves.holds(cold):
        return crossing._replace(flow=cold)
    return ramp_to_first_limit(moves, start, first, top, _RESOLUTION)
