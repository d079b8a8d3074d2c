"""Algorithm 2 as an object that a live system steps, saves and restores."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing import headers
from opfrelax.io.parsing.cells import cell_text
from opfrelax.io.parsing.reading import TableSource
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.text import assuming
from opfrelax.scheduling import controller_state
from opfrelax.scheduling.columns import ID
from opfrelax.scheduling.controller_state import Forecast, Options, State
from opfrelax.scheduling.horizon import LARGEST, Horizon, Slots, read_horizon
from opfrelax.scheduling.realtime import Backlog
from opfrelax.scheduling.requests import (
    Requests,
    place_requests,
    read_records,
    refuse_too_many,
)
from opfrelax.scheduling.valley import TIGHT

_SHORT = 1e-6  # of what is owed: less is the solver's tolerance
_CANNOT_TAKE = {
    "instant": "a controller gives only each slot's mean",
    "least_kw": "a controller gives only each slot's mean, which may be any rate",
    "peak_price": "a controller flattens the load, and knows no prices",
    "fairness": "a controller serves the most energy in all",
}


def _refuse_options(options: Mapping[str, object]) -> None:
    for name, value in options.items():
        if name not in _CANNOT_TAKE:
            raise TypeError(f"Controller got an unexpected keyword argument {name!r}")
        if value:
            raise InputError(f"Controller cannot take {name}: {_CANNOT_TAKE[name]}. Use schedule")


class Controller:
    """Flattens the total load in real time, one slot a `step`.

    Args:
        forecast: A Series of kW by time, or a base-load table. Its times are the slots.
        partial: Whether to skip bad rows, and give requests that cannot be met as much as possible.
            Default: False.
        timezone: The zone of times that have no UTC offset, such as "Europe/Berlin". Default: none.
        day_first: Whether 01/02/2024 is in February. Default: a date that could be either is
            refused.
        max_kw: The site's limit on the total load, in kW. Default: none.
        default_kw: The highest rate of a request that states none, in kW. Default: each must state
            one.
        columns: Which header gives each column, as in {"arrival": "Plugged"}. Default: the usual
            headers.
        encoding: The code page of text that is not Unicode, such as "cp1251". Default: "cp1252".
        **refused: Options of `schedule` that a controller cannot take, such as `instant`,
            `least_kw`, `peak_price` and `fairness`. Each is refused, with the reason.

    Examples:
        >>> import opfrelax as opf
        >>> import pandas as pd
        >>> stay = {"arrival": ["2025-01-15 20:00"], "departure": ["2025-01-16 00:00"]}
        >>> car = pd.DataFrame(stay | {"id": ["car"], "energy_kwh": [20], "max_kw": [11]})
        >>> kw = pd.Series([9, 5, 3, 7], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
        >>> controller = opf.Controller(kw)
        >>> controller.step(car).round(1).tolist()
        [2.0]
    """

    def __init__(
        self,
        forecast: TableSource | pd.Series,
        *,
        partial: bool = False,
        timezone: str | None = None,
        day_first: bool | None = None,
        max_kw: float | None = None,
        default_kw: float | None = None,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        **refused: object,
    ) -> None:
        _refuse_options(refused)
        self._options = Options.of(
            partial, timezone, day_first, max_kw, default_kw, columns, encoding
        )
        horizon = self._read_forecast(forecast, None)
        ahead = Forecast(horizon.kw, horizon.target_kw, horizon.max_kw)
        self._state = State(horizon.slots, ahead, [], Backlog.empty())
        self._notes = horizon.unused_notes("the forecast")

    def _read_forecast(
        self, forecast: TableSource | pd.Series, length: pd.Timedelta | None
    ) -> Horizon:
        reading = self._options.reading
        with assuming(self._options.encoding):
            return read_horizon(forecast, reading.calendar, length, "forecast", reading.mapping)

    @property
    def notes(self) -> tuple[str, ...]:
        """On unused columns, skipped rows and the site limit, since it was made or loaded."""
        return tuple(self._notes)

    @property
    def time(self) -> pd.Timestamp:
        """The start of the slot that the next step decides."""
        return self._state.slots.first

    @property
    def done(self) -> bool:
        """Whether the forecast has run out. A step with a longer one carries on."""
        return self._state.slots.count == 0

    @property
    def remaining_kwh(self) -> pd.Series:
        """What each request that has not left is still owed."""
        owed = self._state.backlog.fleet.energy * self._state.slots.hours
        return pd.Series(owed, pd.Index(self._state.ids, name="id"), name="remaining_kwh")

    @property
    def plan(self) -> pd.DataFrame:
        """Time × id: the kW that the last step foresaw for the slots that are left."""
        plan = self._state.backlog.plan
        return pd.DataFrame(
            plan,
            self._state.slots.times[: len(plan)],
            pd.Index(self._state.ids, name="id"),
            copy=True,
        )

    def step(
        self,
        arrivals: TableSource | None = None,
        forecast: TableSource | pd.Series | Sequence[float] | Array | None = None,
        *,
        expected_kwh: float = 0.0,
        departed: Iterable[str] = (),
    ) -> pd.Series:
        """Decide the slot at `time`, which then moves on. A step that raises changes nothing.

        Args:
            arrivals: Requests not given before. Default: none.
            forecast: A table that replaces or extends the times it covers, or one kW for each slot
                that is left. Default: the last one stands.
            expected_kwh: The energy that requests not yet known will ask for, in kWh. Default: 0.0.
            departed: The ids of those that left early. Default: none.

        Returns:
            The mean kW of each request in that slot.
        """
        if not (isinstance(expected_kwh, Real) and 0 <= expected_kwh <= LARGEST):
            raise InputError(f"expected_kwh must be zero or more, not {expected_kwh!r}")
        ahead, notes = self._updated(forecast)
        if not len(ahead.kw):
            raise InputError(f"the forecast ended at {self.time}; give one that goes on from there")
        slots = replace(self._state.slots, count=len(ahead.kw))
        ids, backlog = earlier = self._without(departed)
        if arrivals is not None:
            new = self._read_arrivals(arrivals, slots, ids)
            ids, backlog = ids + new.ids, backlog.joined(new.whole.within(0, np.inf))
            notes += new.unused_notes("the arrivals", {"least_kw": _CANNOT_TAKE["least_kw"]})
        refuse_too_many(len(ids), slots.count, "the controller")
        rates, short = self._planned(backlog, ahead, expected_kwh / slots.hours)
        if short:
            notes.append("The site limit leaves too little room for some requests.")
        if short and len(ids) > len(earlier[0]) and not self._options.reading.partial:
            self._refuse_arrivals(short, self._planned(earlier[1], ahead, 0.0)[1])
        backlog, stays = backlog.advanced(rates)
        self._state = State(
            Slots(slots.first + slots.length, slots.length, slots.count - 1),
            Forecast(*(column[1:] for column in ahead)),
            list(compress(ids, stays)),
            backlog,
        )
        self._notes += [note for note in notes if note not in self._notes]
        return pd.Series(rates[0].copy(), pd.Index(ids, name="id"), name=slots.first)

    def _read_arrivals(self, arrivals: TableSource, slots: Slots, present: list[str]) -> Requests:
        with assuming(self._options.encoding):
            records = read_records(arrivals, self._options.reading, "arrivals")
        if len(records.table):  # a row's number would name another request in the next table
            headers.require(records.table, ID)
        known = set(present)
        records.table.refuse([name in known for name in records.ids], "id", "has already arrived")
        return place_requests(records, slots, self._options.reading.partial)

    def _planned(self, backlog: Backlog, ahead: Forecast, expected: float) -> tuple[Array, float]:
        """The rates in every slot that is left, and the energy that the site limit holds back."""
        base = ahead.kw - ahead.target_kw
        limit = np.minimum(ahead.max_kw, self._options.max_kw or math.inf) - ahead.target_kw
        rates = backlog.solve(base, expected, TIGHT).rates
        if (base + rates.sum(axis=1) + expected <= limit).all() or not rates.any():
            return rates, 0.0
        from opfrelax.scheduling.site_limit import plan_under  # CVXPY is slow to load

        limited = plan_under(base, backlog.fleet.within(0, len(base)), limit, expected)
        short = float(rates.sum() - limited.sum())
        return limited, short * (short > _SHORT * rates.sum())

    def _refuse_arrivals(self, short: float, short_without_them: float) -> None:
        if (more := short - short_without_them) > _SHORT * short:
            kwh = more * self._state.slots.hours
            raise InputError(
                f"arrivals: the site limit leaves them {kwh:.6g} kWh short. "
                "To serve as much as possible, use partial=True"
            )

    def _without(self, departed: Iterable[str]) -> tuple[list[str], Backlog]:
        gone = {cell_text(name) for name in ([departed] if isinstance(departed, str) else departed)}
        if unknown := gone - set(self._state.ids):
            raise InputError(f"departed: no request {min(unknown)!r} is present")
        stays = np.array([name not in gone for name in self._state.ids], dtype=bool)
        return list(compress(self._state.ids, stays)), self._state.backlog[stays]

    def _updated(self, forecast: Any) -> tuple[Forecast, list[str]]:
        """Also returns notes on the table."""
        old, left = self._state.forecast, self._state.slots.count
        if forecast is None:
            return old, []
        if isinstance(forecast, list | tuple | np.ndarray):
            if len(forecast) != left:
                raise InputError(f"forecast: {len(forecast)} values for {left} slots left")
            table = Table.of(pd.DataFrame({"kw": list(forecast)}), "forecast")
            return old._replace(kw=table.numbers("kw", low=-LARGEST, high=LARGEST)), []
        new = self._read_forecast(forecast, self._state.slots.length)
        first = float(self._state.slots.place(new.slots.times[:1], new.table.where)[0])
        if first % 1 or not -new.slots.count < first <= left:
            raise InputError(
                f"{new.table.where}: the times from {new.slots.first} to {new.slots.end} do not "
                f"continue or overlap the slots from {self.time} to {self._state.slots.end}"
            )
        place = int(first) + np.arange(new.slots.count)
        more, columns = max(place[-1] + 1 - left, 0), []
        for name, values, absent in zip(old._fields, old, (0.0, 0.0, math.inf), strict=True):
            columns.append(np.pad(values, (0, more), constant_values=absent))
            if name in new.table or (name == "kw" and new.has_load):
                columns[-1][place[place >= 0]] = getattr(new, name)[place >= 0]
            elif more and (values != absent).any():
                new.table.require(name)
        return Forecast(*columns), new.unused_notes("the forecast")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON. A controller loaded from it gives the very same rates."""
        controller_state.save(self._options, self._state, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The controller that `save` wrote."""
        controller = cls.__new__(cls)
        controller._options, controller._state = controller_state.load(path)
        controller._notes = []
        return controller
