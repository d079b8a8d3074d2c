"""Finds the corner of the customers' limits that breaks a limit of the network first.

On an unbalanced feeder, export on one phase lowers the voltage of another. So each limit has its
own worst corner, with every customer at the end that moves it the wrong way. `shares` has two rows:
each customer's least and most export, as shares of the total. Import is negative export.
"""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.safety.moves import STRIDE, Moves
from opfrelax.studies.safety.ramp import Crossing, Way, ramp_to_first_limit
from opfrelax.studies.safety.slopes import LimitSlopes

_RESOLUTION = 1e-5  # of the total
_TRIED = 8  # corners, of the limits nearest to breaking, after each linearisation
_MOST_ROUNDS = 12
_MOST_CLIMBS = 15
MOST_KW = 1e9


def crossing(moves: Moves, at_none: Flow, direction: Array, guess: float) -> Crossing:
    """The total limit at which exports of `direction` times it first break a limit."""
    way = Way(moves, direction)
    return ramp_to_first_limit(way, way.station(0.0, at_none), guess, MOST_KW, _RESOLUTION)


def climb_to_worst_mix(limits: LimitSlopes, kw: Array, ends: Array) -> Array:
    """Climb from exports that break a limit to those within `ends` that break it by more."""
    moves, stride = limits.moves, 1.0
    flow, (least, most) = moves.flow(kw), ends
    for _ in range(_MOST_CLIMBS):
        if flow is None:
            break
        value, slopes = limits.at(flow)
        row = (excess := moves.excess(flow)).argmax()
        uphill = slopes[row] * (most - least) * (1 if value[row] > limits.high[row] else -1)
        uphill *= np.where(uphill > 0, kw < most, kw > least)
        if not uphill.any():
            break
        tried = np.clip(kw + stride * (most - least) * uphill / abs(uphill).max(), least, most)
        if (found := moves.flow(tried)) and moves.excess(found).max() > excess[row]:
            kw, flow = tried, found
        else:
            stride /= 2
    return kw


def _likely_corners(
    limits: LimitSlopes, shares: Array, flow: Flow, kw: Array
) -> list[tuple[float, Array]]:
    """The corners that fail first by the flow linearised at `kw`, each with its total."""
    value, slopes = limits.at(flow)
    at_none = value - slopes @ kw
    room = np.concatenate([limits.high - at_none, at_none - limits.low]).clip(0)
    up, down = slopes.clip(0) @ shares.T, (-slopes).clip(0) @ shares.T
    rise = np.concatenate([up[:, 1] - down[:, 0], down[:, 1] - up[:, 0]])
    totals = np.divide(room, rise, out=np.full(len(room), np.inf), where=rise > 0)
    found: dict[bytes, tuple[float, Array]] = {}
    for row in np.argsort(totals, kind="stable").tolist():
        if len(found) == _TRIED or totals[row] > MOST_KW:
            break
        corner = (slopes[row] if row < len(slopes) else -slopes[row - len(slopes)]) > 0
        found.setdefault(
            corner.tobytes(), (float(totals[row]), np.where(corner, shares[1], shares[0]))
        )
    return list(found.values())


def first_crossing(limits: LimitSlopes, shares: Array, at_none: Flow) -> Crossing:
    """The first limit that any corner tried breaks. Everyone at once is among those tried."""
    moves, at_once = limits.moves, [end for end in shares if end.any()]
    threats = _likely_corners(limits, shares, at_none, 0 * shares[0]) or [(MOST_KW, at_once[0])]
    # A current that export reverses falls at first, so its limit is not seen from here.
    guess = min(threats[0][0] / STRIDE, at_none.ports.total_size * at_none.circuit.kva)
    first = crossing(moves, at_none, threats[0][1], max(guess, 1e-6))
    for round_ in range(_MOST_ROUNDS):
        before = first
        for corner in (*at_once, *(corner for _, corner in threats)):
            if first.low and not moves.holds(moves.flow(first.low * corner)):
                first = crossing(moves, at_none, corner, first.low)
        if round_ and first is before:
            break
        threats = _likely_corners(limits, shares, first.last.flow, first.low * first.way.direction)
    return first
