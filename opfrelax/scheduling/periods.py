"""What is sent to chargers, and the load that they then draw."""

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import figure
from opfrelax.scheduling.charging import Charging, TimeGrid
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import Slots
from opfrelax.scheduling.patterns import keeps_least_rates

_NO_RATE = 1e-7  # of a request's greatest rate: a solver's rounding of zero
_SAME_RATE = 1e-7  # and of a difference


def periods(charging: Charging, energy: Array, slots: Slots, ids: pd.Index) -> pd.DataFrame:
    """Rows of id, start, end and kW. Neighbours of the same rate are one row, of their energy."""
    request, begin, end, given = _spans(charging, energy)
    kw = given / (end - begin)
    greatest = _greatest(kw, request, len(ids))
    goes_on = (np.diff(request) == 0) & (begin[1:] == end[:-1])
    goes_on &= abs(np.diff(kw)) <= _SAME_RATE * greatest[request[1:]]
    first, last = (
        np.flatnonzero(np.pad(~goes_on, pad, constant_values=True)[: len(kw)])
        for pad in ((1, 0), (0, 1))
    )
    request, begin, end = request[first], begin[first], end[last]
    kw = np.add.reduceat(given, first) / (end - begin)
    least = np.maximum(charging.least_kw, charging.fleet.min_kw)[request]
    kw = kw.clip(least, charging.fleet.max_kw[request])  # rounding must not pass a charger's range
    return pd.DataFrame(
        {"id": ids[request], "start": slots.at(begin), "end": slots.at(end), "kw": kw}
    )


def _spans(charging: Charging, energy: Array) -> tuple[Array, Array, Array, Array]:
    """Return the request, begin, end and energy of each time that a charger holds one rate.

    A rate under the least becomes a burst at the least. Bursts lie at alternate ends of their
    intervals, so that a charger's join in pairs, and only half the chargers begin at once.
    """
    request, interval = np.nonzero(energy.T)
    (begin, end), given = charging.span(interval, request), energy[interval, request]
    kw = given / (end - begin)
    kept = kw > _NO_RATE * _greatest(kw, request, energy.shape[1])[request]
    least, is_late = charging.least_kw[request], (request + interval) % 2 == 1
    is_burst = kw < least * (1 - _SAME_RATE)
    length = given / np.where(is_burst, least, 1)
    begin = np.where(is_burst & is_late, end - length, begin)
    end = np.where(is_burst & ~is_late, begin + length, end)
    return request[kept], begin[kept], end[kept], given[kept]


def _greatest(kw: Array, request: Array, count: int) -> Array:
    np.maximum.at(greatest := np.zeros(count), request, kw)
    return greatest


def at_every_moment(charging: Charging, energy: Array) -> tuple[TimeGrid, Array]:
    """Return the intervals in which no charger changes its rate, and the fleet's kW in each."""
    if keeps_least_rates(charging, energy):  # which needs no pass over each rate
        return charging.moments, charging.drawn(energy)
    _, begin, end, given = _spans(charging, energy)
    moments = charging.grid.cut_at(begin, end)
    return moments, moments.sum_of_steps(begin, end, given / (end - begin))


def on_arrival(fleet: Fleet, energy: Array, slots: int) -> Array:
    """The fleet's mean kW in each slot, if each request took `energy` as soon as it could."""
    extra = fleet.max_kw - fleet.min_kw
    rest = energy - fleet.min_kw * (fleet.stop - fleet.start)
    full = np.clip(fleet.start + rest / np.where(extra > 0, extra, 1), fleet.start, fleet.stop)
    grid = TimeGrid.of(slots).cut_at(fleet.start, full, fleet.stop)
    kw = grid.sum_of_steps(fleet.start, full, extra)
    kw += grid.sum_of_steps(fleet.start, fleet.stop, fleet.min_kw)
    return grid.by_slot(kw * grid.length)


def true_peak_note(kw: float, time: pd.Timestamp, limit_kw: float) -> str:
    return (
        f"The site limit holds only for each slot's mean. The true peak is {figure(kw)} kW, at "
        f"{time}, where the limit is {figure(limit_kw)} kW. To keep it at every moment, use "
        "instant=True or --instant."
    )
