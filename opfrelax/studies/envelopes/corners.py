"""Finds the set of exporting customers that breaks a limit first.

On an unbalanced feeder, export on one phase lowers the voltage of another. So each limit has its
own worst corner: the customers whose export moves it the wrong way.
"""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.safety.moves import STRIDE, Crossing, Moves, ramp_to_first_limit
from opfrelax.studies.safety.slopes import LimitSlopes

_RESOLUTION = 1e-5  # of the total
_TRIED = 8  # corners, of the limits nearest to breaking, after each linearisation
_MOST_ROUNDS = 12
_MOST_CLIMBS = 15
_MOST_KW = 1e9


def crossing(moves: Moves, at_none: Flow, direction: Array, guess: float) -> Crossing:
    """The total limit at which exports of `direction` times it first break a limit."""
    start = Crossing(direction, 0.0, at_none)
    return ramp_to_first_limit(moves, start, guess, _MOST_KW, _RESOLUTION)


def worsened(limits: LimitSlopes, kw: Array, most: Array) -> Array:
    """From exports that break a limit, a climb to those up to `most` that break it by more."""
    moves, stride = limits.sites.moves, 1.0
    flow = moves.flow(kw)
    for _ in range(_MOST_CLIMBS):
        if flow is None:
            break
        value, slopes = limits.at(flow)
        row = (excess := moves.excess(flow)).argmax()
        uphill = slopes[row] * most * (1 if value[row] > limits.high[row] else -1)
        uphill *= np.where(uphill > 0, kw < most, kw > 0)
        if not uphill.any():
            break
        tried = np.clip(kw + stride * most * uphill / abs(uphill).max(), 0, most)
        if (found := moves.flow(tried)) and moves.excess(found).max() > excess[row]:
            kw, flow = tried, found
        else:
            stride /= 2
    return kw


def _threats(
    limits: LimitSlopes, shares: Array, flow: Flow, kw: Array
) -> list[tuple[float, Array]]:
    """By the flow at `kw`, linearised: the corners that fail first, with the total at which."""
    value, slopes = limits.at(flow)
    at_none = value - slopes @ kw
    room = np.concatenate([limits.high - at_none, at_none - limits.low]).clip(0)
    rise = np.concatenate([slopes.clip(0) @ shares, (-slopes).clip(0) @ shares])
    totals = np.divide(room, rise, out=np.full(len(room), np.inf), where=rise > 0)
    found: dict[bytes, tuple[float, Array]] = {}
    for row in np.argsort(totals, kind="stable").tolist():
        if len(found) == _TRIED or totals[row] > _MOST_KW:
            break
        corner = (slopes[row] if row < len(slopes) else -slopes[row - len(slopes)]) > 0
        found.setdefault(corner.tobytes(), (float(totals[row]), corner * shares))
    return list(found.values())


def first_crossing(limits: LimitSlopes, shares: Array, at_none: Flow) -> Crossing:
    """No corner that is tried fails below the one returned. All at once is among those tried."""
    moves = limits.sites.moves
    threats = _threats(limits, shares, at_none, 0 * shares) or [(_MOST_KW, shares)]
    # A current that export reverses falls at first, so its limit is not seen from here.
    guess = min(threats[0][0] / STRIDE, at_none.ports.total_size * at_none.circuit.kva)
    first = crossing(moves, at_none, threats[0][1], max(guess, 1e-6))
    for round_ in range(_MOST_ROUNDS):
        before = first
        for corner in (shares, *(corner for _, corner in threats)):
            if first.low and not moves.holds(moves.flow(first.low * corner)):
                first = crossing(moves, at_none, corner, first.low)
        if round_ and first is before:
            break
        threats = _threats(limits, shares, first.flow, first.low * first.direction)
    return first
