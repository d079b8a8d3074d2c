"""One table of a network: cells as values, and an account of which columns were read."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any, TypeAlias

from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import cell_text, key
from opfrelax.io.parsing.table import Table
from opfrelax.io.tables.layout import SYNONYMS

Grid: TypeAlias = float | list[list[float]]  # a bare number, or rows of numbers
Column: TypeAlias = list[Any]  # None for an empty cell

_COMMENTS = ("comment", "comments", "note", "notes", "description", "remark", "remarks")
_HAS_UNIT = re.compile(r"(pu|perunit|ohms?|ω|[km](w|va|var|v)|siemens|percent|km|amps)$")
_BETWEEN_NUMBERS = re.compile(r",?\s+")
_PHASE_LETTERS = {"a": 1, "b": 2, "c": 3}
_MOST_NUMBERS = 2000  # in one cell


class Sheet:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._keys = dict.fromkeys(map(key, table.headers))
        self._asked = {key(word): word for word in _COMMENTS}

    def __len__(self) -> int:
        return len(self.table)

    def present(self, names: Iterable[str]) -> list[str]:
        """Those of the columns, or of their synonyms, that the table has."""
        spellings = _spellings(tuple(names))
        self._asked |= spellings
        return [spellings[own] for own in self._keys if own in spellings]

    def header(self, *names: str) -> str:
        """What the table calls a column, for messages."""
        return next((found[0] for name in names if (found := self.present([name]))), names[0])

    def one_of(self, names: Iterable[str], read: Callable[[str], Column]) -> Column:
        """A column that may be given in several forms, but each row in only one."""
        merged: Column = [None] * len(self)
        for k, name in enumerate(found := self.present(names)):
            for row, value in enumerate(read(name)):
                if value is not None and merged[row] is not None:
                    raise self.table.error(row, name, f"is given in {' or '.join(found[:k])} too")
                merged[row] = merged[row] if value is None else value
        return merged

    def texts(self, *names: str) -> Column:
        return self.one_of(names, lambda name: [t or None for t in self.table.text(name, "")])

    def numbers(self, factors: str | Mapping[str, float], infinite: bool = False) -> Column:
        """`factors` turns each column's unit into the one that is wanted."""
        scale = {factors: 1.0} if isinstance(factors, str) else factors

        def read(name: str) -> Column:
            values = self.table.numbers(name, math.nan, infinite=infinite).tolist()
            return [None if math.isnan(v) else v * scale.get(name, 1.0) for v in values]

        return self.one_of(scale, read)

    def integers(self, name: str) -> Column:
        values = self.numbers(name)
        self.table.refuse([bool(v and v % 1) for v in values], name, "is not a whole number")
        return [None if value is None else int(value) for value in values]

    def flags(self, *names: str) -> Column:
        def read(name: str) -> Column:
            flags = zip(self.table.text(name, ""), self.table.flags(name, False), strict=True)
            return [bool(flag) if text else None for text, flag in flags]

        return self.one_of(names, read)

    def nodes(self, *names: str) -> Column:
        def read(name: str) -> Column:
            texts = self.table.text(name, "")
            parsed = {text: _nodes(text) for text in set(texts)}
            wrong = [bool(text) and parsed[text] is None for text in texts]
            self.table.refuse(wrong, name, "is not a list of nodes, such as 1 2 3 or ABC")
            return [parsed[text] for text in texts]

        return self.one_of(names, read)

    def grids(self, name: str) -> Column:
        """Each cell as a `Grid`. The table's own rules for numbers apply to every entry."""
        if not self.present([name]):
            return [None] * len(self)
        cells = [_split(cell) for cell in self.table.cells(name)]
        entries = [
            [e for row in cell for e in row] if type(cell) is list else [cell] for cell in cells
        ]
        self.table.refuse([len(own) > _MOST_NUMBERS for own in entries], name, "is too long")
        spread = replace(
            self.table,
            headers=[name],
            # The other columns, unnamed, still show which decimal mark the file uses.
            columns=[[entry for own in entries for entry in own], *self.table.columns],
            rows=[row for row, own in zip(self.table.rows, entries, strict=True) for _ in own],
        )
        values = iter(spread.numbers(name, math.nan).tolist())
        grids: Column = []
        for place, cell in enumerate(cells):
            if type(cell) is not list:
                grids.append(None if math.isnan(value := next(values)) else value)
                continue
            grids.append([list(islice(values, len(row))) for row in cell])
            if any(math.isnan(value) for row in grids[-1] for value in row):
                raise self.table.error(place, name, "has an entry that is not a number")
        return grids

    def require(self, values: Column, *names: str) -> Column:
        if None in values and not self.present(names):
            self.table.require(names[0])
        self.table.refuse(
            [value is None for value in values], self.header(*names), "gives no value"
        )
        return values

    def unread(self) -> list[str]:
        """Columns that were not read. One that looks as if it should have been is an error."""
        headers = [h for h in self.table.headers if key(h) and key(h) not in self._asked]
        for header in headers[:100]:
            close = difflib.get_close_matches(key(header)[:100], self._asked, 1, cutoff=0.8)
            if close or _HAS_UNIT.search(key(header)):
                hint = (
                    f"is {self._asked[close[0]]!r} meant?" if close else "check its name and unit"
                )
                raise InputError(f"{self.table.where}: unknown column {header[:60]!r}; {hint}")
        return headers


@cache
def _spellings(names: tuple[str, ...]) -> Mapping[str, str]:
    return {key(word): word for name in names for word in (*SYNONYMS.get(name, ()), name)}


def _split(cell: Any) -> Any:
    """Rows of entries for a cell such as [1 | 2 3]; any other cell as it is."""
    text = cell_text(cell)
    if not isinstance(cell, str) or not re.search(r"[\s|;\[]", text):
        return cell
    inner = text[1:-1] if text[0] + text[-1] == "[]" else text
    rows = [row.strip() for row in re.split(r"[|;]", inner)]
    return [_BETWEEN_NUMBERS.split(row) for row in rows if row]


def _nodes(text: str) -> tuple[int, ...] | None:
    if re.fullmatch("[abc]+", letters := re.sub(r"[\s,-]", "", text.lower())):
        return tuple(_PHASE_LETTERS[letter] for letter in letters)
    if re.fullmatch("[1-4]{2,}", text):  # phases run together, or one node? [12] is the node
        return None
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", text)  # a whole number saved as a decimal
    entries = re.findall(r"[^\s,.;]+", text.removeprefix("[").removesuffix("]"))
    sound = all(re.fullmatch("[0-9]{1,7}", entry) for entry in entries)
    return tuple(map(int, entries)) if sound and (entries or text == "[]") else None
