"""Chapter 3 of the thesis: how forecast errors and unknown arrivals spoil a flat load.

A table of forecasts has a column for each slot, and one more row than that. Row 0 is known before
the first slot, and row t in slot t, so the last row is what comes to pass. A Series adds to every
row: `load - wind_forecasts` is the forecasts of a base load.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import default_rng
from numpy.typing import ArrayLike

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing.reading import TableSource
from opfrelax.io.parsing.times import Calendar
from opfrelax.scheduling import uncertainty as models
from opfrelax.scheduling.columns import checked
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import LARGEST, positive, read_horizon
from opfrelax.scheduling.requests import Reading, place_requests, read_records

__all__ = ["compare_controllers", "expected_variance", "filtered_forecasts", "martingale_forecasts"]

_MOST_SLOTS = 2_000  # forecasts are slots × slots, and each slot is a solve


def filtered_forecasts(
    mean: pd.Series, response: ArrayLike, sigma: float, seed: Any = None
) -> pd.DataFrame:
    """(3.1): forecasts of a mean plus white noise through a causal filter.

    Args:
        mean: kW by time.
        response: The filter's f(0), f(1), ..., which is zero from where it ends.
        sigma: The deviation of the white noise, in kW.
        seed: Seeds the random numbers. Default: different ones each time.

    Examples:
        >>> import opfrelax as opf
        >>> import pandas as pd
        >>> kw = pd.Series([9, 5, 3, 7], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
        >>> opf.uncertainty.filtered_forecasts(kw, [1, 0.5], sigma=1).shape
        (5, 4)
    """
    kw = _series("mean", mean)
    filtered = _response(response, len(kw))
    rows = models.filtered_forecasts(kw, filtered, _deviation("sigma", sigma), default_rng(seed))
    return pd.DataFrame(rows, columns=mean.index)


def martingale_forecasts(actual: pd.Series, error: float, seed: Any = None) -> pd.DataFrame:
    """§3.4.1: forecasts that improve as their slot nears.

    Args:
        actual: kW by time.
        error: The root mean square error a whole horizon ahead, in kW.
        seed: Seeds the random numbers. Default: different ones each time.

    Examples:
        >>> import opfrelax as opf
        >>> import pandas as pd
        >>> kw = pd.Series([9, 5, 3, 7], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
        >>> opf.uncertainty.martingale_forecasts(kw, error=1).shape
        (5, 4)
    """
    kw = _series("actual", actual)
    rows = models.martingale_forecasts(kw, _deviation("error", error), default_rng(seed))
    return pd.DataFrame(rows, columns=actual.index)


def compare_controllers(
    requests: TableSource,
    forecasts: pd.DataFrame,
    expected_kwh: ArrayLike | None = None,
    *,
    default_kw: float | None = None,
    columns: dict[str, str] | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Time × controller: the total kW under each of §3.4.1's four.

    "offline" knows everything. "static" plans once, on the first forecast. "known-arrivals" plans
    again in every slot. "real-time" also learns of each request only as it arrives.

    Args:
        requests: A DataFrame, or a CSV, xlsx or JSON file, with arrival, departure, energy_kwh and
            max_kw. It may have id, min_kw, bus and phase.
        forecasts: The base load in kW: a column for each slot, and a row for each moment at which
            it is forecast.
        expected_kwh: For each slot, the kWh that "real-time" expects to arrive after it. Default:
            it knows the mean rate of arrival, and when arrivals begin and end.
        default_kw: The highest rate of a request that states none, in kW. Default: each must state
            one.
        columns: Which header gives each column, as in {"arrival": "Plugged"}. Default: the usual
            headers.
        timezone: The zone of times that have no UTC offset, such as "Europe/Berlin". Default: none.
        day_first: Whether 01/02/2024 is in February. Default: a date that could be either is
            refused.

    Examples:
        >>> import opfrelax as opf
        >>> import pandas as pd
        >>> stay = {"arrival": ["2025-01-15 20:00"], "departure": ["2025-01-16 00:00"]}
        >>> car = pd.DataFrame(stay | {"id": ["car"], "energy_kwh": [20], "max_kw": [11]})
        >>> kw = pd.Series([9, 5, 3, 7], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
        >>> forecasts = opf.uncertainty.martingale_forecasts(kw, error=1, seed=0)
        >>> totals = opf.uncertainty.compare_controllers(car, forecasts)
        >>> totals["offline"].round(1).tolist()
        [11.0, 11.0, 11.0, 11.0]
    """
    if not isinstance(forecasts, pd.DataFrame) or len(forecasts) != forecasts.shape[1] + 1:
        raise InputError("forecasts must be a DataFrame with a column a slot, and one more row")
    calendar = Calendar(timezone, day_first)
    _series("forecasts", actual := forecasts.iloc[-1])
    horizon = read_horizon(actual.to_frame("kw").rename_axis("time"), calendar, name="forecasts")
    if (horizon.order != np.arange(len(actual))).any():
        raise InputError("forecasts: the columns must be in the order of time")
    slots, kw = horizon.slots, _finite("forecasts", forecasts, 2)
    reading = Reading(calendar, False, positive("default_kw", default_kw), checked(columns))
    asked = place_requests(read_records(requests, reading), slots, partial=False)
    expected = _even_arrivals(asked.fleet, slots.count)
    if expected_kwh is not None:
        expected = _finite("expected_kwh", expected_kwh) / slots.hours
        if len(expected) != slots.count or expected.min() < 0:
            raise InputError(f"expected_kwh must be {slots.count} energies, none of them negative")
    totals = {c: models.total_load(c, kw, asked.fleet, expected) for c in models.CONTROLS}
    table = pd.DataFrame(totals, slots.times)
    table.attrs["notes"] = tuple(asked.unused_notes("the requests"))
    return table


def expected_variance(
    slots: int, response: ArrayLike, sigma: float, arrival_deviation: float = 0.0
) -> pd.Series:
    """The load variance in kW² that Lemma 3.8 and Theorem 3.3 expect of each controller.

    They hold for `filtered_forecasts`, where the requests can fill every valley.

    Args:
        slots: How many there are.
        response: The filter's f(0), f(1), ..., which is zero from where it ends.
        sigma: The deviation of the white noise, in kW.
        arrival_deviation: The deviation of the energy arriving in one slot, in kWh per hour of the
            slot. Default: 0.0.

    Examples:
        >>> import opfrelax as opf
        >>> variance = opf.uncertainty.expected_variance(24, [1], sigma=10)
        >>> round(float(variance["static"]), 1)
        95.8
    """
    if not isinstance(slots, int | np.integer) or not 0 < slots <= _MOST_SLOTS:
        raise InputError(f"slots must be a whole number from 1 to {_MOST_SLOTS:,}, not {slots!r}")
    filtered, sigma = _response(response, slots), _deviation("sigma", sigma)
    deviations = 0.0, _deviation("arrival_deviation", arrival_deviation)
    real_time = (models.real_time_variance(filtered, sigma, s) for s in deviations)
    return pd.Series([0.0, models.static_variance(filtered, sigma), *real_time], models.CONTROLS)


def _even_arrivals(fleet: Fleet, slots: int) -> Array:
    """The energy still to come after each slot, if what is not there at first comes evenly."""
    if not (later := fleet.start >= 1).any():
        return np.zeros(slots)
    first, last = np.floor([fleet.start[later].min(), fleet.start[later].max()])
    share: Array = ((last - np.arange(slots)) / (last - first + 1)).clip(0, 1)
    return share * float(fleet.energy[later].sum())


def _finite(name: str, given: Any, dimensions: int = 1) -> Array:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != dimensions or not values.size or not (abs(values) <= LARGEST).all():
        raise InputError(f"{name} must hold finite numbers")
    return values


def _series(name: str, given: pd.Series) -> Array:
    if not isinstance(given, pd.Series) or len(given) > _MOST_SLOTS:
        raise InputError(f"{name} must be a Series of kW by time, of at most {_MOST_SLOTS:,} slots")
    return _finite(name, given)


def _response(given: ArrayLike, slots: int) -> Array:
    return np.pad(_finite("response", given), (0, slots))[:slots]


def _deviation(name: str, value: float) -> float:
    if (deviation := float(_finite(name, value, 0))) < 0:
        raise InputError(f"{name} must not be negative")
    return deviation
