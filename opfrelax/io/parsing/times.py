"""Dates and times as people spell them, with time zones and daylight saving.

    [times] = read_times(table, ["time"], Calendar("Europe/Berlin"), ordered=True)

Nothing is guessed: 01/02/2024 is refused unless another cell or `day_first` says which is the day.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import cell_text
from opfrelax.io.parsing.numbers import Ambiguous
from opfrelax.io.parsing.table import Table

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?"
    r" ?(?P<zone>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = "(?P<name>[a-z]{3,9})"
_SPELLINGS = [
    re.compile(rf"{_WEEKDAY}{day}(?:(?:t|,? (?:at |- )?){_CLOCK})?")
    for day in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.]{_DAY}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<first>\d\d?)[-/.] ?(?P<other>\d\d?)[-/.] ?{_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_NAME}\.?,?[-/ ]?{_YEAR}",
        rf"{_NAME}\.? {_DAY},? {_YEAR}",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?|\d{8}T\d{4,6}Z?")
_EXAMPLE = "such as 2024-03-31 18:30"
_YEARS = range(1700, 2250)  # what pandas can hold, in round numbers
_OUT_OF_RANGE = f"is not between the years {_YEARS.start} and {_YEARS.stop}"
ASK_FOR_ZONE = "give the time zone, as in timezone='Europe/Berlin' or --timezone Europe/Berlin"


@dataclass(frozen=True)
class Calendar:
    """`timezone` is for times that state no offset. `day_first` settles dates like 01/02/2024."""

    timezone: str | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise InputError(
                f"unknown time zone {self.timezone!r}; give a name such as 'Europe/Berlin' or 'UTC'"
            ) from None


def read_times(
    table: Table, columns: Sequence[str], calendar: Calendar, *, ordered: bool = False
) -> list[pd.DatetimeIndex]:
    """One index for each column, in the calendar's zone; without one, naive or as the cells say.

    If the rows are `ordered` in time, that tells apart the two passes of an hour that repeats.
    """
    spelled = {name: _distinct(table.cells(name)) for name in columns if not _typed(table, name)}
    day_first = calendar.day_first
    if day_first is None:
        day_first = _evident_order([text for _, texts in spelled.values() for text in texts])
    found = []
    for name in columns:
        clock = (
            _parsed(table, name, *spelled[name], day_first)
            if name in spelled
            else _as_typed(table, name)
        )
        found.append(_in_zone(table, name, clock, calendar, ordered))
    return found


class _Clock(NamedTuple):
    times: pd.DatetimeIndex  # naive: in UTC where the offset is `stated`
    stated: Array
    zone: Any  # to show them in, if the calendar has none


def _typed(table: Table, column: str) -> bool:
    cells = table.cells(column)
    return isinstance(cells, pd.Series) and cells.dtype.kind == "M"


def _as_typed(table: Table, column: str) -> _Clock:
    times = pd.DatetimeIndex(table.cells(column))
    table.refuse(times.isna(), column, "is empty")
    table.refuse((times.year < _YEARS.start) | (times.year >= _YEARS.stop), column, _OUT_OF_RANGE)
    naive = times if times.tz is None else times.tz_convert(None)
    return _Clock(naive.as_unit("ns"), np.full(len(times), times.tz is not None), times.tz)


def _distinct(cells: Any) -> tuple[Array, list[str]]:
    """Each row's place in a list of texts, so that a repeated one is parsed once."""
    texts = [
        c.isoformat() if isinstance(c, date) and not pd.isna(c) else cell_text(c) for c in cells
    ]
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return codes, list(distinct)


def _parsed(
    table: Table, column: str, codes: Array, texts: list[str], day_first: bool | None
) -> _Clock:
    moments, faults = [], {}
    for code, text in enumerate(texts):
        try:
            moments.append(_iso(text) or _spelled(text, day_first))
            if moments[-1].year not in _YEARS:
                raise ValueError(_OUT_OF_RANGE)
        except ValueError as error:
            faults[code] = error
    table.refuse_unparsed(codes, column, faults)
    stated = np.array([moment.tzinfo is not None for moment in moments], dtype=bool)
    naive = [m if m.tzinfo is None else m.astimezone(UTC).replace(tzinfo=None) for m in moments]
    zones = {moment.tzinfo for moment in moments}
    zone = zones.pop() if len(zones) == 1 else UTC
    return _Clock(pd.DatetimeIndex(naive).as_unit("ns")[codes], stated[codes], zone)


def _fields(text: str) -> dict[str, Any] | None:
    plain = " ".join(text.lower().split())
    return next((m.groupdict() for form in _SPELLINGS if (m := form.fullmatch(plain))), None)


def _evident_order(cells: Sequence[str]) -> bool | None:
    """Whether the day comes first, if some cell shows it and none shows the opposite."""
    seen = set()
    for cell in cells:
        if not cell[:4].isdigit():
            fields = _fields(cell) or {}
            if "first" in fields and max(int(fields["first"]), int(fields["other"])) > 12:
                seen.add(int(fields["first"]) > 12)
    return seen.pop() if len(seen) == 1 else None


def _iso(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text) if _ISO.fullmatch(text) else None
    except ValueError:  # such as 24:00
        return None


def _spelled(text: str, day_first: bool | None) -> datetime:
    if (fields := _fields(text)) is None:
        serial = "; in a spreadsheet, format it as a date" * bool(re.fullmatch(r"\d{5}\S*", text))
        raise ValueError(f"is not a date and time, {_EXAMPLE}{serial}" if text else "is empty")
    day = _day(fields, day_first)
    try:
        return datetime(*day, tzinfo=_offset(fields)) + _time_of_day(fields)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"is not a real date and time: {error}") from None


def _day(fields: dict[str, Any], day_first: bool | None) -> tuple[int, int, int]:
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if "name" in fields:
        months = [k for k, m in enumerate(_MONTHS.split(), 1) if m.startswith(fields["name"])]
        if not months:
            raise ValueError(f"has no English month's name; write a date {_EXAMPLE}")
        return year, months[0], int(fields["day"])
    if "month" in fields:
        return year, int(fields["month"]), int(fields["day"])
    first, other = int(fields["first"]), int(fields["other"])
    if day_first is None and first != other:
        if max(first, other) > 12:
            raise Ambiguous("is in a table where some dates have the day first and some the month")
        raise Ambiguous(
            "is ambiguous: the day and the month could be swapped. Say which comes first "
            f"(day_first=True or False; --day-first or --month-first), or write dates {_EXAMPLE}"
        )
    return (year, other, first) if day_first else (year, first, other)


def _time_of_day(fields: dict[str, Any]) -> timedelta:
    hour, minute = int(fields["hour"] or 0), int(fields["minute"] or 0)
    second = float((fields["second"] or "0").replace(",", "."))
    if fields["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("the hour must be from 1 to 12 with am or pm")
        hour = hour % 12 + 12 * (fields["half"] == "p")
    if minute >= 60 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError("no such time of day")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _offset(fields: dict[str, Any]) -> timezone | None:
    if not fields["sign"]:
        return UTC if fields["zone"] else None
    offset = timedelta(hours=int(fields["hours"]), minutes=int(fields["minutes"] or 0))
    return timezone(-offset if fields["sign"] == "-" else offset)


def _in_zone(
    table: Table, column: str, read: _Clock, calendar: Calendar, ordered: bool
) -> pd.DatetimeIndex:
    clock, stated, own_zone = read
    if calendar.timezone is None:
        if not stated.any():
            return clock
        if not stated.all():
            doubt = Ambiguous(f"has no UTC offset, though others do; {ASK_FOR_ZONE}")
            table.refuse_unparsed(stated, column, {False: doubt})
        return _from_utc(clock, own_zone)
    zone = ZoneInfo(calendar.timezone)
    passes = [
        clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        for summer in (True, False)
    ]
    table.refuse(
        passes[0].isna() & ~stated, column, f"does not exist in {zone}: the clocks skip it"
    )
    instants = [np.where(stated, clock.to_numpy(), p.tz_convert(None).to_numpy()) for p in passes]
    early, late = np.minimum(*instants), np.maximum(*instants)
    second_pass = np.zeros(len(clock), dtype=bool)
    if not ordered:
        cause = f"happens twice in {zone}, as the clocks go back; add its UTC offset"
        table.refuse(early != late, column, cause)
    if (even := _evenly_spaced(early, late)) is not None:
        return _from_utc(even, zone)
    for row in np.flatnonzero(early != late):
        second_pass[row] = (
            row > 0 and (late if second_pass[row - 1] else early)[row - 1] >= early[row]
        )
    return _from_utc(np.where(second_pass, late, early), zone)


def _evenly_spaced(early: Array, late: Array) -> Array | None:
    """The choice between each row's two instants that spaces the rows evenly, if one does."""
    if len(sure := np.flatnonzero(early == late)) < 2:
        return None
    step = (early[sure[1]] - early[sure[0]]) // (sure[1] - sure[0])
    even: Array = early[sure[0]] + step * (np.arange(len(early)) - sure[0])
    return even if ((even == early) | (even == late)).all() else None


def _from_utc(instants: Any, zone: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.DatetimeIndex(instants).tz_localize(UTC).tz_convert(zone))
