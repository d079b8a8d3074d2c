"""Finds the set of exporting customers that breaks a limit first.

On an unbalanced feeder, export on one phase lowers the voltage of another. So each limit has its
own worst corner: the customers whose export moves it the wrong way.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian
from opfrelax.studies.envelopes.exports import Exports

_RESOLUTION = 1e-5  # of the total
_STRIDE = 1.25  # a voltage rises with export and then falls, so a leap could pass over its limit
_NUDGE = 1e-6  # per unit of the state, for a difference quotient
_TRIED = 8  # corners, of the limits nearest to breaking, after each linearisation
_MOST_ROUNDS = 12
_MOST_KW = 1e9


@dataclass(frozen=True)
class Crossing:
    """Where `corner` (each customer's part of its limit) first fails, as the total limit rises.

    It holds at `low` and not at `high`. `beyond` is the flow there, if there is one.
    """

    corner: Array
    low: float
    high: float
    beyond: Flow | None

    @classmethod
    def along(cls, exports: Exports, corner: Array, guess: float) -> Self:
        from scipy.optimize import brentq  # slow to load

        flows: dict[float, Flow | None] = {}

        def excess(total: float) -> float:
            if total not in flows:
                flows[total] = exports.flow(total * corner * exports.shares)
            return 1.0 if (flow := flows[total]) is None else exports.excess(flow)

        low, high = 0.0, guess
        while excess(high) <= 0:
            if high > _MOST_KW:
                return cls(corner, high, math.inf, None)
            low, high = high, _STRIDE * high
        brentq(excess, low, high, xtol=1e-9, rtol=_RESOLUTION, disp=False)
        high = min(total for total in flows if excess(total) > 0)
        low = max(total for total in flows if total < high)
        if high > low * (1 + _RESOLUTION) + 1e-8:  # it hit the limit exactly, and stopped
            high = near if excess(near := low * (1 + _RESOLUTION) + 1e-8) > 0 else high
        return cls(corner, low, high, flows[high])


def sensitivities(exports: Exports, flow: Flow) -> Array:
    """Limits × customers: the change in each limit's value for each kW exported."""
    ports, size, value = flow.ports, len(flow.state), exports.measured(flow)
    if (jacobian := Jacobian.at(flow, None)) is None:
        raise ConvergenceError("the power flow is at its point of collapse")
    slopes = np.empty((len(value), len(exports.shares)))
    drawn_from, across = ports.drawn_from[:, ports.devices], flow.across[ports.devices]
    for customer in range(len(exports.shares)):
        power = exports.per_kw @ (np.arange(len(exports.shares)) == customer)
        current = drawn_from @ np.divide(power, across.conj(), out=0 * across, where=power != 0)
        parts = jacobian.factors.solve(np.concatenate([current.real, current.imag]))
        change = parts[:size] + 1j * parts[size:]
        kw = _NUDGE / (abs(change).max() or 1.0)
        setpoints = replace(flow.setpoints, device=flow.setpoints.device + kw * power)
        nudged = Flow(ports, setpoints, flow.state + kw * change)
        slopes[:, customer] = (exports.measured(nudged) - value) / kw
    return slopes


def _threats(exports: Exports, flow: Flow, kw: Array) -> list[tuple[float, Array]]:
    """By the flow at `kw`, linearised: the corners that fail first, with the total at which."""
    slopes = sensitivities(exports, flow)
    at_none = exports.measured(flow) - slopes @ kw
    room = np.concatenate([exports.high - at_none, at_none - exports.low]).clip(0)
    rise = np.concatenate([slopes.clip(0) @ exports.shares, (-slopes).clip(0) @ exports.shares])
    totals = np.divide(room, rise, out=np.full(len(room), np.inf), where=rise > 0)
    found: dict[bytes, tuple[float, Array]] = {}
    for row in np.argsort(totals, kind="stable").tolist():
        if len(found) == _TRIED or totals[row] > _MOST_KW:
            break
        corner = (slopes[row] if row < len(slopes) else -slopes[row - len(slopes)]) > 0
        found.setdefault(corner.tobytes(), (float(totals[row]), 1.0 * corner))
    return list(found.values())


def first_crossing(exports: Exports, at_none: Flow) -> Crossing:
    """No corner that is tried fails below the one returned. All at once is among those tried."""
    everyone = np.ones(len(exports.shares))
    threats = _threats(exports, at_none, 0 * everyone) or [(_MOST_KW, everyone)]
    # A current that export reverses falls at first, so its limit is not seen from here.
    start = min(threats[0][0] / _STRIDE, at_none.ports.total_size * at_none.circuit.kva)
    first = Crossing.along(exports, threats[0][1], max(start, 1e-6))
    corners = [everyone, *(corner for _, corner in threats)]
    for round_ in range(_MOST_ROUNDS):
        before = first
        for corner in corners:
            flow = exports.flow(first.low * corner * exports.shares)
            if flow is None or exports.excess(flow) > 0:
                first = Crossing.along(exports, corner, first.low)
        kw = first.low * first.corner * exports.shares
        if (round_ and first is before) or (flow := exports.flow(kw)) is None:
            break
        corners = [everyone, *(corner for _, corner in _threats(exports, flow, kw))]
    return first
