"""The table of charging requests, checked against the slots before anything is solved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import counted, listed
from opfrelax.errors import InputError
from opfrelax.io.parsing import headers
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.skipping import skipping_bad_rows
from opfrelax.io.parsing.split_times import with_whole_times
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import Calendar, read_times
from opfrelax.io.parsing.totals import without_totals
from opfrelax.scheduling.columns import ARRIVAL, DEPARTURE, ELAAD, ENERGY, RATE, REQUESTS
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import LARGEST, Slots

COLUMNS = ("id", "arrival", "departure", "energy_kwh", "max_kw")
MOST_RATES = 200_000_000  # requests × slots
_NAMED = 20
_ROUNDING = 1e-12  # of a request


@dataclass(frozen=True)
class Reading:
    """How to read requests. `mapping` has the user's names for columns."""

    calendar: Calendar = field(default_factory=Calendar)
    partial: bool = False
    default_kw: float | None = None
    mapping: Mapping[str, str] = field(default_factory=dict)
    least_kw: float | None = None  # where the table has none; with None, its column is not read


@dataclass(frozen=True)
class Records:
    """The rows of the table as values, before there are any slots."""

    table: Table
    ids: Array
    arrival: pd.DatetimeIndex
    departure: pd.DatetimeIndex
    energy_kwh: Array
    max_kw: Array
    min_kw: Array
    least_kw: Array


@dataclass(frozen=True)
class Requests:
    """`whole` has the windows and energies as asked; `fleet` has what the slots allow of them."""

    table: Table
    ids: list[str]
    energy_kwh: Array
    whole: Fleet
    fleet: Fleet
    least_kw: Array

    @property
    def cut(self) -> Array:
        """Whose window reaches outside the slots."""
        cut: Array = (self.whole.start != self.fleet.start) | (self.whole.stop != self.fleet.stop)
        return cut

    def unused_notes(self, name: str, idle: Mapping[str, str] | None = None) -> list[str]:
        doubts = headers.doubts(self.table, REQUESTS)
        return self.table.unused_notes(name, doubts | dict(idle or {}))


def read_records(
    source: TableSource | None,
    reading: Reading,
    name: str = "requests",
    check: Callable[[Table], object] = len,
) -> Records:
    """With `partial`, a row is skipped if a cell of it is bad, or if `check` refuses it."""
    if source is None:
        source = pd.DataFrame(columns=COLUMNS)
    table = _request_table(source, reading, name)
    if not reading.partial:
        return _records(table, reading)

    def read(table: Table) -> Records:
        check(table)
        return _records(table, reading)

    records, notes = skipping_bad_rows(table, read, f"the {name}")
    return replace(records, table=records.table.noting(notes))


def _request_table(source: TableSource, reading: Reading, name: str) -> Table:
    known = [*headers.spellings(REQUESTS), *reading.mapping.values()]
    table, totals = without_totals(read_table(source, known=known, name=name), f"the {name}")
    chosen = headers.chosen_for(REQUESTS, ELAAD[1] if ELAAD[0] in table else {})
    chosen |= headers.chosen_for(REQUESTS, reading.mapping)
    table = headers.recognised(table.noting(totals), REQUESTS, chosen, f"the {name}")
    for column in (ARRIVAL, DEPARTURE, ENERGY):
        headers.require(table, column)
    if reading.default_kw is None:
        headers.require(table, RATE, "; or give one rate for all, with default_kw or --default-kw")
    return with_whole_times(with_whole_times(table, "arrival"), "departure")


def _records(table: Table, reading: Reading) -> Records:
    """A table without ids names each request by its row."""
    arrival, departure = read_times(table, ("arrival", "departure"), reading.calendar)
    if len(table) and (arrival.tz is None) != (departure.tz is None):
        raise InputError(f"{table.where}: only one of arrival and departure has UTC offsets")
    table.refuse(departure < arrival, "departure", "is before the arrival")
    energy_kwh = table.numbers("energy_kwh", low=0, high=LARGEST)
    max_kw = table.numbers("max_kw", reading.default_kw, low=0, high=LARGEST)
    min_kw = table.numbers("min_kw", 0.0, low=0)
    table.refuse(min_kw > max_kw, "min_kw", "is above max_kw")
    least_kw = _least_rates(table, reading.least_kw, max_kw, energy_kwh)
    min_kw = np.where(min_kw > 0, np.maximum(min_kw, least_kw), 0)  # such a charger is never off
    ids = table.text("id", unique=True) if "id" in table else _row_names(table.rows)
    named = np.array(ids, dtype=object)
    return Records(table, named, arrival, departure, energy_kwh, max_kw, min_kw, least_kw)


def _least_rates(table: Table, default: float | None, max_kw: Array, energy_kwh: Array) -> Array:
    if default is None:
        return np.zeros(len(table))
    least_kw = table.numbers("least_kw", default, low=0, high=LARGEST)
    too_high = (least_kw > max_kw) & (energy_kwh > 0)
    if "least_kw" in table:
        table.refuse(too_high, "least_kw", "is above max_kw")
    elif "max_kw" in table:
        cause = f"is below least_kw, {default:g}; give each request its own in a column least_kw"
        table.refuse(too_high, "max_kw", cause)
    return np.minimum(least_kw, max_kw)


def _row_names(rows: Sequence[object]) -> list[str]:
    names = list(map(str, rows))
    return names if len(set(names)) == len(names) else list(map(str, range(len(names))))


def only_within(records: Records, slots: Slots) -> Records:
    """Without the requests that are present in no slot, and with a note of them."""
    table = records.table
    start, stop = (slots.place(t, table.where) for t in (records.arrival, records.departure))
    outside = ((stop <= 0) & (start < 0)) | (start >= slots.count)
    if not outside.any():
        return records
    subject = counted(
        int(outside.sum()), "request is skipped, as it", "requests are skipped, as each"
    )
    note = (
        f"{subject} lies outside the slots, from {slots.first} to {slots.end}: "
        f"{listed([repr(name) for name in records.ids[outside]])}."
    )
    kept = np.flatnonzero(~outside)
    columns = (column[kept] for name, column in vars(records).items() if name != "table")
    return Records(table.take(kept.tolist()).noting([note]), *columns)


def place_requests(records: Records, slots: Slots, partial: bool) -> Requests:
    """With `partial`, a request for more than its window allows is cut down, and not refused."""
    table, ids, energy_kwh = records.table, records.ids.tolist(), records.energy_kwh
    refuse_too_many(len(table), slots.count, table.where)
    start, stop = (slots.place(t, table.where) for t in (records.arrival, records.departure))
    whole = Fleet(start, stop, energy_kwh / slots.hours, records.max_kw, records.min_kw)
    fleet = whole.within(0, slots.count)
    least = fleet.min_kw * (fleet.stop - fleet.start)
    too_much = least > fleet.energy * (1 + _ROUNDING)
    raised = ", or least_kw if that is higher," * bool(records.least_kw.any())
    table.refuse(too_much, "min_kw", f"for the whole stay{raised} is more than energy_kwh")
    requests = Requests(
        table,
        ids,
        energy_kwh,
        whole,
        replace(fleet, energy=np.minimum(fleet.energy, fleet.capacity)),
        records.least_kw,
    )
    if not partial:
        _refuse_shortfalls(requests, slots)
    return requests


def refuse_too_many(requests: int, slots: int, where: str) -> None:
    if requests * slots > MOST_RATES:
        raise InputError(
            f"{where}: {requests:,} requests in {slots:,} slots are over the limit of "
            f"{MOST_RATES:,} rates; use longer slots or a shorter horizon"
        )


def _refuse_shortfalls(requests: Requests, slots: Slots) -> None:
    table, fleet, asked = requests.table, requests.fleet, requests.energy_kwh
    possible = fleet.capacity * slots.hours
    short = np.flatnonzero(possible < asked * (1 - _ROUNDING))
    if not len(short):
        return
    lines, cut = [f"{table.where}: {counted(len(short), 'request')} cannot be met:"], requests.cut
    for k in short[:_NAMED]:
        stay = f"{(fleet.stop[k] - fleet.start[k]) * slots.hours:.4g} h"
        stay += f" (its time from {slots.first} to {slots.end}, the horizon)" * bool(cut[k])
        lines.append(
            f"  row {table.rows[k]}, {requests.ids[k]!r}: {asked[k] - possible[k]:.6g} kWh short; "
            f"it asks for {asked[k]:g} kWh, "
            f"and {fleet.max_kw[k]:g} kW for {stay} gives {possible[k]:.6g}"
        )
    lines += [f"  and {len(short) - _NAMED:,} more"] * (len(short) > _NAMED)
    lines.append("To serve as much as possible, use partial=True or --partial.")
    raise InputError("\n".join(lines))
