"""The slots, and the base-load table that gives a value for each."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing import headers
from opfrelax.io.parsing.cells import cell_text, key
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.split_times import with_range_starts, with_whole_times
from opfrelax.io.parsing.table import Alias, Table
from opfrelax.io.parsing.times import ASK_FOR_ZONE, Calendar, read_times
from opfrelax.io.parsing.totals import without_totals
from opfrelax.scheduling.columns import BASE_LOAD, LOAD, PRICE, TARGET, TIME

MOST_SLOTS = 110_000  # a year of five-minute slots
LARGEST = 1e12  # kW or kWh
_HOUR = pd.Timedelta(hours=1)
_NUMBER = re.compile(r"\W?[\d.,][\d.,'\s]*(e[+-]?\d+)?\D{0,4}", re.IGNORECASE)


@dataclass(frozen=True)
class Slots:
    """`count` slots of equal `length`, from the time `first`."""

    first: pd.Timestamp
    length: pd.Timedelta
    count: int

    @classmethod
    def covering(cls, start: pd.Timestamp, stop: pd.Timestamp, length: pd.Timedelta) -> Self:
        """They start a whole number of slots after midnight."""
        clock = start.tz_localize(None)
        first = start - (clock - clock.normalize()) % length
        if (count := max(math.ceil((stop - first) / length), 1)) > MOST_SLOTS:
            raise InputError(
                f"from {first} to {stop} there are {count:,} slots, over the limit of "
                f"{MOST_SLOTS:,}; use longer slots, or a base load that covers less time"
            )
        return cls(first, length, count)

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

    def at(self, places: Array) -> pd.DatetimeIndex:
        """The times so many slots from the first, to the microsecond."""
        elapsed = np.rint(places * (self.length.value / 1000)).astype("timedelta64[us]")
        return pd.DatetimeIndex(self.first + pd.to_timedelta(elapsed), name="time").as_unit("ns")

    def place(self, times: pd.DatetimeIndex, where: str, own: str = "the base load") -> Array:
        """In slots from the first."""
        if not len(times):
            return np.zeros(0)
        if (times.tz is None) != (self.first.tz is None):
            has, lacks = (where, own)[:: 1 if times.tz else -1]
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
    site_kw: float = math.inf  # a limit on every slot, beside the table's own
    network_kw: Array | None = None  # the network's loads, which stand in for a column of kW

    @classmethod
    def bare(cls, slots: Slots) -> Self:
        return cls(slots, Table("base_load", [], [], range(slots.count)), np.arange(slots.count))

    @property
    def has_load(self) -> bool:
        return "kw" in self.table or "kwh" in self.table

    @property
    def kw(self) -> Array:
        if self.network_kw is not None:
            return self.network_kw
        if "kw" not in self.table and "kwh" in self.table:
            return self.column("kwh") / self.slots.hours
        return self.column("kw") if self.has_load else np.zeros(len(self.order))

    @property
    def target_kw(self) -> Array:
        return self.column("target_kw") if "target_kw" in self.table else np.zeros(len(self.order))

    @property
    def max_kw(self) -> Array:
        """Infinite where there is no limit."""
        own = self.table.numbers("max_kw", math.inf, low=-LARGEST, infinite=True)[self.order]
        limit: Array = np.minimum(np.where(own > LARGEST, np.inf, own), self.site_kw)
        return limit

    def column(self, name: str, low: float = -LARGEST, high: float = LARGEST) -> Array:
        values: Array = self.table.numbers(name, low=low, high=high)[self.order]
        return values

    def unused_notes(self, name: str, idle: Mapping[str, str] | None = None) -> list[str]:
        doubts = headers.doubts(self.table, BASE_LOAD[3:])
        return self.table.unused_notes(name, doubts | dict(idle or {}))


def positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= LARGEST:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _base_table(
    source: TableSource | pd.Series, name: str, mapping: Mapping[str, str], parts: Collection[str]
) -> Table:
    if isinstance(source, pd.Series):
        source = source.to_frame("kw")
    if isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex):
        source = source if "time" in Table.of(source) else source.rename_axis("time")
    table = read_table(source, known=[*headers.spellings(BASE_LOAD), *mapping.values()], name=name)
    table, totals = without_totals(table, called := f"the {name.replace('_', ' ')}")
    chosen = headers.chosen_for(BASE_LOAD, mapping)
    table = headers.recognised(table.noting(totals), BASE_LOAD, chosen, called)
    headers.require(table, TIME)
    table = with_whole_times(with_range_starts(table, "time", called), "time")
    # Without a load the base is zero, so no column may be left that could have been one.
    known = {key(table.header(column.name)) for column in BASE_LOAD}
    others = [h for h in table.headers if key(h) not in known and h not in parts]
    if "kwh" not in table and (table.nameless or any(_may_be_load(table, h) for h in others)):
        headers.require(table, LOAD)
    return _with_implied_units(table)


def _may_be_load(table: Table, header: str) -> bool:
    """A column of words cannot be, and nor can a second price."""
    if LOAD.without_unit(table) == header or headers.stated_unit(header):
        return not re.search(r"(?i)(/|per) ?[kmg]wh", header)
    cells = table.columns[list(table.headers).index(header)]
    return any(_NUMBER.fullmatch(cell_text(cell)) for cell in cells)


def _with_implied_units(table: Table) -> Table:
    """A target is in the load's unit. A price is per kWh, but beside MW it may be per MWh."""
    factor = table.aliases.get("kw", table.aliases.get("kwh", Alias("kw"))).factor
    if factor > 1 and "price" in table and "price" not in table.aliases:
        raise InputError(f"{table.where}, column 'price': {PRICE.ask_for_unit('price')}")
    if "kw" in table and (header := TARGET.without_unit(table)):
        return replace(table, aliases={**table.aliases, key(TARGET.name): Alias(header, factor)})
    return table


def read_horizon(
    source: TableSource | pd.Series,
    calendar: Calendar,
    length: pd.Timedelta | None = None,
    name: str = "base_load",
    mapping: Mapping[str, str] | None = None,
    parts: Collection[str] = (),
) -> Horizon:
    """`mapping` has the user's names for columns, and `parts` the network's that may have one."""
    return horizon_of(_base_table(source, name, mapping or {}, parts), calendar, length)


def horizon_of(table: Table, calendar: Calendar, length: pd.Timedelta | None = None) -> Horizon:
    """The slots' length is the spacing of the times, unless it is given."""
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
