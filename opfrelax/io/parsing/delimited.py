"""Reads a CSV file, whichever delimiter it has."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from opfrelax.errors import InputError
from opfrelax.io.parsing.rows import HEAD_ROWS, Row, Wanted, assemble, find_header
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.text import read_noted_text

_DELIMITERS = ",;\t|"


def read_delimited(path: Path, wanted: Wanted) -> Table:
    text, notes = read_noted_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(_DELIMITERS, key=lambda d: _fit(text[:1_000_000], d, wanted))
    table = assemble(str(path), _delimited_rows(text, delimiter), wanted, delimiter)
    return replace(table, notes=notes)


def _fit(text: str, delimiter: str, wanted: Wanted) -> tuple[int, int]:
    """The right delimiter shows the required columns, and gives rows as wide as the header."""
    try:
        head = list(islice(_delimited_rows(text, delimiter), HEAD_ROWS))
    except InputError:
        return -1, 0
    (found, _), place = find_header(head, wanted)
    widths = [len(cells) for _, cells in head[place:]]
    return found, widths.count(widths[0]) if widths and widths[0] > 1 else 0


def _delimited_rows(text: str, delimiter: str) -> Iterator[Row]:
    end = "\0"  # no text holds it, so it is a row of its own unless a quote is left open
    reader = csv.reader(io.StringIO(f"{text}\n{end}"), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells == [end]:
                return
            if cells and cells[-1].endswith(end):
                raise csv.Error("a quote is never closed")
            if "".join(cells).strip():
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: {error}") from None
