"""The base-load table, whose times are the slots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import ASK_FOR_ZONE, Calendar, read_times

MOST_SLOTS = 110_000  # a year of five-minute slots
LARGEST = 1e12  # kW or kWh
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Slots:
    """`count` slots of equal `length`, from the time `first`."""

    first: pd.Timestamp
    length: pd.Timedelta
    count: int

    @property
    def hours(self) -> float:
        return self.length / _HOUR

    @property
    def end(self) -> pd.Timestamp:
        return self.first + self.count * self.length

    @property
    def times(self) -> pd.DatetimeIndex:
        elapsed = pd.to_timedelta(np.arange(self.count) * self.length.value)
        return pd.DatetimeIndex(self.first + elapsed, name="time")

    def place(self, times: pd.DatetimeIndex, where: str) -> Array:
        """In slots from the first."""
        if not len(times):
            return np.zeros(0)
        if (times.tz is None) != (self.first.tz is None):
            has, lacks = (where, "the base load")[:: 1 if times.tz else -1]
            raise InputError(
                f"the times in {has} have a UTC offset, "
                f"and those in {lacks} have none; {ASK_FOR_ZONE}"
            )
        return np.asarray((times - self.first) / self.length, dtype=float)


@dataclass(frozen=True)
class Horizon:
    """`table` may have further columns, which `column` gives in the order of time."""

    slots: Slots
    table: Table
    order: Array

    @property
    def kw(self) -> Array:
        return self.column("kw")

    @property
    def target_kw(self) -> Array:
        return self.column("target_kw") if "target_kw" in self.table else np.zeros(len(self.order))

    def column(self, name: str, low: float = -LARGEST, high: float = LARGEST) -> Array:
        values: Array = self.table.numbers(name, low=low, high=high)[self.order]
        return values


def read_horizon(
    source: TableSource | pd.Series,
    calendar: Calendar,
    length: pd.Timedelta | None = None,
    name: str = "base_load",
) -> Horizon:
    """The slots' length is the spacing of the times, unless it is given."""
    if isinstance(source, pd.Series):
        source = source.to_frame("kw")
    if isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex):
        source = source if "time" in Table.of(source) else source.rename_axis("time")
    table = read_table(source, required=("time", "kw"), name=name)
    if len(table) > MOST_SLOTS:
        raise InputError(
            f"{table.where}: {len(table):,} slots are over the limit of {MOST_SLOTS:,}"
        )
    if len(table) < (1 if length else 2):
        raise InputError(
            f"{table.where}: too few rows; the spacing of the times is the slot length"
        )
    [times] = read_times(table, ["time"], calendar, ordered=True)
    hint = f". If the clocks change here, {ASK_FOR_ZONE}" * (times.tz is None)
    table.refuse(times.duplicated(), "time", f"is on an earlier row too{hint}")
    order = times.argsort()
    steps = pd.Series(times[order][1:] - times[order][:-1])
    length = length or steps.mode()[0]
    if (uneven := np.flatnonzero(steps != length)).size:
        step = steps[uneven[0]]
        cause = f"comes {_minutes(step)} after the time before it, but a slot is {_minutes(length)}"
        raise table.error(
            order[uneven[0] + 1], "time", cause + hint * (abs(step - length) <= _HOUR)
        )
    return Horizon(Slots(times[order[0]], length, len(times)), table, order)


def _minutes(length: pd.Timedelta) -> str:
    return f"{length.total_seconds() / 60:g} min"
