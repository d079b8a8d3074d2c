"""What is sent to chargers, and the load that they then draw."""

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import figure
from opfrelax.scheduling.charging import Charging, Grid
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import Slots

_NO_RATE = 1e-7  # of a request's greatest rate: a solver's rounding of zero
_SAME_RATE = 1e-7  # and of a difference


def periods(charging: Charging, energy: Array, slots: Slots, ids: pd.Index) -> pd.DataFrame:
    """Rows of id, start, end and kW. Neighbours of the same rate are one row, of their energy."""
    request, interval = np.nonzero(energy.T)
    (begin, end), given = charging.span(interval, request), energy[interval, request]
    kw, greatest = given / (end - begin), np.zeros(len(ids))
    np.maximum.at(greatest, request, kw)
    kept = kw > _NO_RATE * greatest[request]
    request, begin, end, given, kw = (column[kept] for column in (request, begin, end, given, kw))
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


def on_arrival(fleet: Fleet, energy: Array, slots: int) -> Array:
    """The fleet's mean kW in each slot, if each request took `energy` as soon as it could."""
    extra = fleet.max_kw - fleet.min_kw
    rest = energy - fleet.min_kw * (fleet.stop - fleet.start)
    full = np.clip(fleet.start + rest / np.where(extra > 0, extra, 1), fleet.start, fleet.stop)
    grid = Grid.of(slots).cut_at(fleet.start, full, fleet.stop)
    kw = grid.sum_of_steps(fleet.start, full, extra)
    kw += grid.sum_of_steps(fleet.start, fleet.stop, fleet.min_kw)
    return grid.by_slot(kw * grid.length)


def true_peak_note(kw: float, time: pd.Timestamp, limit_kw: float) -> str:
    return (
        f"The site limit holds only for each slot's mean. The true peak is {figure(kw)} kW, at "
        f"{time}, where the limit is {figure(limit_kw)} kW. To keep it at every moment, use "
        "instant=True or --instant."
    )
