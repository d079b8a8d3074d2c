"""Times that a table gives in two columns, as ranges, or under a header that says UTC."""

import re
from dataclasses import replace
from datetime import date

import pandas as pd

from opfrelax.io.parsing.cells import cell_text, key
from opfrelax.io.parsing.table import Table

_TIME_OF_DAY = re.compile(r"(?i)\d\d?([:.h]\d\d([:.]\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?| ?[ap]m)")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
_STATES_OFFSET = re.compile(r"(?i)(z|utc|gmt|:\d\d(\.\d+)? ?[+-]\d\d?:?(\d\d)?)$")
# A bare hyphen between a date's clock and another clock is left to be a UTC offset.
_RANGE = re.compile(
    r"(?i)(?P<start>.{0,40}?\d:\d\d(?: ?[ap]m|z| utc)?)(?: \([a-z]{3,4}\))?"
    r"(?: (?:-|to) | ?[\u2013\u2014] ?|/(?=\d{4}-)|(?<=^\d\d:\d\d)-).{0,40}\d:\d\d.{0,12}"
)


def with_range_starts(table: Table, column: str, name: str) -> Table:
    """With the start of each cell such as "15.01.2025 00:00 - 15.01.2025 01:00"."""
    cells = replace(table).cells(column)  # of a copy, so that it does not count as read
    ranges = [_RANGE.fullmatch(cell_text(c)) if isinstance(c, str) else None for c in cells]
    if not any(ranges):
        return table
    starts = [found["start"] if found else c for found, c in zip(ranges, cells, strict=True)]
    note = f"In {name}, the times are ranges. Each slot lasts from one's start to the next one's."
    columns = [starts if own is cells else own for own in table.columns]
    return replace(table, columns=columns).noting([note])


def with_whole_times(table: Table, column: str) -> Table:
    """With each cell of `column` saying all that the table says of its time."""
    header = table.header(column)
    day = re.sub("time(?=(utc)?$)", "date", key(header))
    days = [h for h in table.headers if key(h) in (day, "date") and key(h) != key(header)]
    in_utc = re.search(r"^utc(?!\d)|utc$", key(header))  # "UTC+1" is not
    if not days and not in_utc:
        return table
    probe = replace(table)  # so that no column counts as read
    cells = probe.cells(column)
    if isinstance(cells, pd.Series) and isinstance(cells.dtype, pd.DatetimeTZDtype):
        return table
    texts, gone = [cell_text(cell) for cell in cells], None
    if days and any(map(_TIME_OF_DAY.fullmatch, texts)):
        gone = min(days, key=lambda h: key(h) != day)
        dates = (c.isoformat() if isinstance(c, date) else cell_text(c) for c in probe.cells(gone))
        texts = [t and f"{_MIDNIGHT.sub('', d)} {t}" for d, t in zip(dates, texts, strict=True)]
    if in_utc:
        texts = [f"{t} UTC" if t and not _STATES_OFFSET.search(t) else t for t in texts]
    elif gone is None:
        return table
    kept = [(h, own) for h, own in zip(table.headers, table.columns, strict=True) if h != gone]
    columns = [texts if key(h) == key(header) else own for h, own in kept]
    return replace(table, headers=[h for h, _ in kept], columns=columns)
