"""Finds the header among the rows of a file, and makes a `Table` of what lies under it."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from statistics import median_low
from typing import Any, NamedTuple, TypeAlias

from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import cell_text, key
from opfrelax.io.parsing.table import Table

Row: TypeAlias = tuple[int, Sequence[Any]]  # its number in the file, and its cells

MOST_CELLS = 20_000_000
HEAD_ROWS = 50  # rows among which the header is looked for


class Wanted(NamedTuple):
    """The columns that mark the header: those that a table must have, and those that it may."""

    required: Sequence[str]
    known: Sequence[str]


def filled(cells: Sequence[Any]) -> int:
    return sum(bool(cell_text(cell)) for cell in cells)


def _width(cells: Sequence[Any]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell_text(cell)), default=0)


def find_header(head: Sequence[Row], wanted: Wanted) -> tuple[tuple[int, bool], int]:
    """How well the likeliest header row fits, and its place. Titles are narrower than it."""
    if not head:
        return (-1, False), 0
    marks = set(map(key, chain(*wanted)))
    usual = median_low(_width(cells) for _, cells in head)
    least = min(filled(head[-1][1]), 2)
    fits = [
        (len(marks & set(map(key, cells))), _width(cells) >= usual and filled(cells) >= least)
        for _, cells in head
    ]
    return max(fits), fits.index(max(fits))


def assemble(where: str, rows: Iterator[Row], wanted: Wanted, delimiter: str) -> Table:
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise InputError("the table is empty")
    place = find_header(head, wanted)[1]
    headers = [cell_text(cell) for cell in head[place][1]]
    width = _width(headers)
    complete = set(map(key, wanted.required)) <= set(map(key, headers))
    numbers, body = [], []
    for number, cells in chain(head[place + 1 :], rows) if complete else ():
        if len(cells) > width and filled(cells[width:]):
            hint = "; a comma inside a value needs quotes" * (delimiter == ",")
            raise InputError(f"row {number} has more cells than the header's {width}{hint}")
        numbers.append(number)
        body.append(cells[:width])
        if len(body) * width > MOST_CELLS:
            raise InputError(f"the table is larger than the limit of {MOST_CELLS:,} cells")
    columns = list(zip_longest(*body))
    columns += [(None,) * len(body)] * (width - len(columns))
    kept = [k for k in range(width) if headers[k]]
    nameless = sum(any(map(cell_text, columns[k])) for k in range(width) if not headers[k])
    headers, columns = [headers[k] for k in kept], [columns[k] for k in kept]
    return Table(where, headers, columns, numbers, delimiter, nameless)
