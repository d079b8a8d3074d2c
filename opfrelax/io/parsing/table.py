"""A table's columns as text, numbers or flags, with errors that name the cell.

    table = read_table(path_or_frame, required=("id", "kw"), name="requests")
    ids = table.text("id", unique=True)            # "007" stays "007"
    kw = table.numbers("kw", low=0)                # decimal points or commas
    kvar = table.numbers("kvar", default=0.0)      # the column, or any cell, may be absent
    raise table.error(3, "kw", "is too large")     # names the file, row, column and value

A column is found whatever its case, spaces and brackets: "Energy (kWh)" is `energy_kwh`.
`table.headers` keeps the names as written, and `table.unused_notes` names the columns that no
call has read. `times.read_times` reads a column of dates.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import counted, listed
from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import cell_text, key
from opfrelax.io.parsing.numbers import Ambiguous, decimal_marks, parse_number

_YES, _NO = {"true", "yes", "y", "1", "on"}, {"false", "no", "n", "0", "off"}


class Alias(NamedTuple):
    """What a table calls a column, and the factor from its unit to ours."""

    header: str
    factor: float = 1.0


class BadCells(InputError):
    """A fault of some `rows` alone, so that the others could be read without them."""

    rows: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Table:
    """Raw cells by column. Rows count from 0 in calls, and as in the file in messages."""

    where: str
    headers: Sequence[str]
    columns: Sequence[Any]
    rows: Any  # what each row is called: its line in a file, or its label in a DataFrame
    delimiter: str = ","
    nameless: int = 0  # columns that have values but no header, and are left out
    aliases: Mapping[str, Alias] = field(default_factory=dict)  # by the key of our own name
    notes: Sequence[str] = ()  # on what was assumed in reading it

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str = "the table") -> Self:
        """A named index counts as a column."""
        named = [n for n in frame.index.names if isinstance(n, str) and n not in frame.columns]
        columns = [frame.index.get_level_values(n).to_series() for n in named]
        columns += [frame.iloc[:, k] for k in range(frame.shape[1])]
        return cls(name, [cell_text(h) for h in [*named, *frame.columns]], columns, frame.index)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return key(self.header(column)) in self._places

    def header(self, column: str) -> str:
        return self.aliases.get(key(column), Alias(column)).header

    def take(self, rows: Sequence[int]) -> Self:
        """Only those rows, which keep their numbers in messages."""

        def part(cells: Any) -> Any:
            indexed = isinstance(cells, pd.Series | pd.Index)
            return cells.take(list(rows)) if indexed else [cells[row] for row in rows]

        return self._like(columns=[part(cells) for cells in self.columns], rows=part(self.rows))

    def noting(self, notes: Sequence[str]) -> Self:
        return self._like(notes=(*self.notes, *notes))

    def _like(self, **changes: Any) -> Self:
        """A changed copy, in which the same columns count as read."""
        table = replace(self, **changes)
        table._read.update(self._read)
        return table

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, header in enumerate(self.headers):
            places.setdefault(key(header), []).append(place)
        return places

    @cached_property
    def _read(self) -> set[int]:
        return set()

    def unused_notes(self, name: str, idle: Mapping[str, str] | None = None) -> list[str]:
        """On the columns of the table `name` that have not been read.

        `idle` has the columns that are known but have no effect here, each with the reason.
        """
        reasons = {key(self.header(column)): why for column, why in (idle or {}).items()}
        notes = [
            f"The column {header!r} of {name} is not used: {reasons[key(header)]}."
            for header in self.headers
            if key(header) in reasons
        ]
        unread = [
            repr(_short(header))
            for place, header in enumerate(self.headers)
            if place not in self._read and key(header) not in reasons
        ]
        if unread:
            columns, are = ("column", "is") if len(unread) == 1 else ("columns", "are")
            notes.append(f"The {columns} {listed(unread, 20)} of {name} {are} not used.")
        return notes + self.reading_notes(name)

    def reading_notes(self, name: str) -> list[str]:
        columns = counted(
            self.nameless, "column without a header is", "columns without a header are"
        )
        return [*self.notes, *[f"In {name}, {columns} not used."] * bool(self.nameless)]

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self]:
            found = ", ".join(repr(_short(h)) for h in self.headers[:30]) or "none"
            wanted = ", ".join(map(repr, missing))
            raise InputError(f"{self.where}: no column {wanted}; the columns are {found}")

    def cells(self, column: str) -> Any:
        """As they were read: a sequence, or a DataFrame's Series."""
        self.require(column)
        column = self.header(column)
        places = self._places[key(column)]
        if len(places) > 1 and len({self.headers[p] for p in places}) == len(places):
            places = [p for p in places if self.headers[p] == column] or places
        if len(places) > 1:
            raise InputError(f"{self.where}: the column {column!r} appears {len(places)} times")
        self._read.add(places[0])
        return self.columns[places[0]]

    def error(self, row: int, column: str, cause: str) -> BadCells:
        """`cause` follows the value, as in "is negative"."""
        cells = self.cells(column) if column in self else None
        cell = cells.iloc[row] if isinstance(cells, pd.Series) else cells and cells[row]
        value = repr(_short(text)) if (text := cell_text(cell)) else "the cell"
        place = f"{self.where}, row {self.rows[row]}, column {self.header(column)!r}"
        error = BadCells(f"{place}: {value} {cause}")
        error.rows = [row]
        return error

    def refuse(self, wrong: Any, column: str, cause: str) -> None:
        """Raise for the first row where `wrong` holds, and count the others."""
        if (rows := np.flatnonzero(wrong)).size:
            more = f" (and {len(rows) - 1} more like it)" * (len(rows) > 1)
            error = self.error(int(rows[0]), column, cause + more)
            error.rows = rows.tolist()
            raise error

    def refuse_unparsed(self, codes: Array, column: str, faults: Mapping[int, ValueError]) -> None:
        """`codes` numbers each row's text, and `faults` has those that could not be parsed.

        What could be read two ways is no fault of its row, and must be settled for the table.
        """
        for code, fault in faults.items():
            if isinstance(fault, Ambiguous):
                raise InputError(str(self.error(int((codes == code).argmax()), column, str(fault))))
        if faults:
            self.refuse(np.isin(codes, list(faults)), column, str(faults[min(faults)]))

    def text(self, column: str, default: str | None = None, *, unique: bool = False) -> list[str]:
        """Without a `default`, the column and every cell of it must be there."""
        if default is not None and column not in self:
            return [default] * len(self)
        texts = [cell_text(cell) or default or "" for cell in _listed(self.cells(column))]
        if default is None and not all(texts):
            self.refuse([not text for text in texts], column, "is empty")
        if unique and len(set(texts)) < len(texts):
            self.refuse(pd.Index(texts).duplicated(), column, "is on an earlier row too")
        return texts

    def numbers(
        self,
        column: str,
        default: float | None = None,
        *,
        low: float = -math.inf,
        high: float = math.inf,
        infinite: bool = False,
    ) -> Array:
        """Floats. A `default`, which may be NaN, fills empty cells or an absent column."""
        if default is not None and column not in self:
            return np.full(len(self), default, dtype=float)
        values = self._floats(column) * self.aliases.get(key(column), Alias(column)).factor
        if default is None:
            self.refuse(np.isnan(values), column, "holds no number")
        if not infinite:
            self.refuse(np.isinf(values), column, "is not finite")
        self.refuse(values < low, column, "is negative" if low == 0 else f"is below {low:g}")
        self.refuse(values > high, column, f"is above {high:g}")
        return values if default is None else np.where(np.isnan(values), default, values)

    def flags(self, column: str, default: bool | None = None) -> Array:
        words = [t.lower() for t in self.text(column, None if default is None else str(default))]
        self.refuse([w not in _YES and w not in _NO for w in words], column, "is not true or false")
        return np.array([word in _YES for word in words], dtype=bool)

    def _floats(self, column: str) -> Array:
        cells = self.cells(column)
        if isinstance(cells, pd.Series) and cells.dtype.kind in "iuf":
            return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        cells = _listed(cells)
        typed = np.array([type(cell) in (int, float) for cell in cells], dtype=bool)
        values = np.empty(len(cells))
        values[typed] = [cells[row] for row in np.flatnonzero(typed)]
        spelled = np.flatnonzero(~typed)
        codes, texts = pd.factorize(np.array([cell_text(cells[r]) for r in spelled], dtype=object))
        marks, parsed = decimal_marks(texts), np.empty(len(texts))
        faults: dict[int, ValueError] = {}
        for code, text in enumerate(texts):
            try:
                parsed[code] = parse_number(text, lambda seen: self._decimal_mark(seen, marks))
            except ValueError as error:
                faults[code] = error
        code_of_row = np.full(len(cells), -1)
        code_of_row[spelled] = codes
        self.refuse_unparsed(code_of_row, column, faults)
        values[spelled] = parsed[codes]
        return values

    def _decimal_mark(self, seen: str, marks: set[str]) -> str:
        """For a cell like 1,234: by its column, or else the file's dialect; empty if in doubt."""
        if marks:
            return "".join(marks) if len(marks) == 1 else ""
        if self.delimiter == ",":
            return "." if seen == "." or self._marks == {"."} else ""
        usual = "," if self.delimiter == ";" else "."
        return seen if self._marks == {seen} or (seen == usual and not self._marks) else ""

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks({c for cells in self.columns for c in cells if isinstance(c, str)})


def _listed(cells: Any) -> Any:
    return cells.tolist() if isinstance(cells, pd.Series) else cells


def _short(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."
