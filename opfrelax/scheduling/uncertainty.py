"""Chapter 3's forecast models, its four controllers, and the load variance that theory expects.

Time is in slots, and energy in kW·slots. A matrix of forecasts has T + 1 rows: row 0 is known
before the first slot, row t is known in slot t, and so the last row is what comes to pass.
"""

from typing import Literal, TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import one_of
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.realtime import Backlog
from opfrelax.scheduling.valley import TIGHT, fill_valley

Control: TypeAlias = Literal["offline", "static", "known-arrivals", "real-time"]
CONTROLS: tuple[Control, ...] = ("offline", "static", "known-arrivals", "real-time")


def filtered_forecasts(
    mean: Array, response: Array, sigma: float, random: np.random.Generator
) -> Array:
    """(3.1): white noise through a causal filter, whose impulse response is f(0), ..., f(T − 1)."""
    slot = np.arange(len(mean))
    lag = slot - slot[:, None]
    news = random.normal(0, sigma, (len(mean), 1)) * np.where(lag >= 0, response[lag], 0)
    return np.cumsum(np.vstack([mean, news]), axis=0)


def martingale_forecasts(actual: Array, error: float, random: np.random.Generator) -> Array:
    """§3.4.1: forecasts of `actual` whose root-mean-square error T slots ahead is `error`."""
    slot = np.arange(len(actual))
    lag = slot - slot[:, None]
    variance = np.where(lag >= 0, 1 / (abs(lag) + 1), 0) * error**2 / (1 / (slot + 1)).sum()
    unknown = np.cumsum(random.normal(0, np.sqrt(variance))[::-1], axis=0)[::-1]
    return np.vstack([actual + unknown, actual])


def total_load(
    control: Control,
    forecasts: Array,
    fleet: Fleet,
    expected: Array | None = None,
    gap: float = TIGHT,
) -> Array:
    """The total load under one of §3.4.1's controllers, (i) to (iv) in the order of CONTROLS.

    Under "real-time" a load is known from its first slot, and `expected[t]` is the energy that is
    expected to arrive after slot t.
    """
    one_of("control", control, CONTROLS)
    total: Array = forecasts[-1].copy()
    slots = len(total)
    if control in ("offline", "static"):
        base = forecasts[-1 if control == "offline" else 0]
        total += fill_valley(base, fleet.within(0, slots), gap).rates.sum(axis=1)
    else:
        blind = control == "real-time"
        known_from = np.floor(fleet.start).clip(0) * blind
        backlog = Backlog.empty()
        for t in range(slots):
            backlog = backlog.joined(fleet[known_from == t].within(t, slots))
            pseudo = expected[t] if blind and expected is not None else 0.0
            rates = backlog.solve(forecasts[t + 1, t:], pseudo, gap).rates
            total[t] += rates[0].sum()
            backlog = backlog.advanced(rates)[0]
    return total


def real_time_variance(response: Array, sigma: float, arrival_deviation: float = 0.0) -> float:
    """Theorem 3.3: the expected load variance under Algorithm 2, over len(response) slots."""
    slots, t = len(response), np.arange(len(response))
    from_arrivals = arrival_deviation**2 / slots * (1 / (t[1:] + 1)).sum()
    from_base = (sigma / slots) ** 2 * np.cumsum(response) ** 2 @ ((slots - t - 1) / (t + 1))
    return float(from_arrivals + from_base)


def static_variance(response: Array, sigma: float) -> float:
    """Lemma 3.8: the expected load variance under the best static control."""
    slots, t = len(response), np.arange(len(response))
    terms = slots * (slots - t) * response**2 - np.cumsum(response) ** 2
    return float((sigma / slots) ** 2 * terms.sum())
