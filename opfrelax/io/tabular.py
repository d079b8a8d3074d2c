"""Tables as people save them: CSV in any common encoding and dialect, xlsx, or a DataFrame.

    table = read_table(path_or_frame, required=("id", "kw"), name="requests")
    ids = table.text("id", unique=True)            # "007" stays "007"
    kw = table.numbers("kw", low=0)                # decimal points or commas
    kvar = table.numbers("kvar", default=0.0)      # the column, or any cell, may be absent
    raise table.error(3, "kw", "is too large")     # names the file, row, column and value

A column is found whatever its case, spaces and brackets: "Energy (kWh)" is `energy_kwh`.
`table.headers` keeps the names as written, and `table.unused_notes` names the columns that no
call has read. `io.times.read_times` reads a column of dates.
"""

import csv
import io
import math
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, zip_longest
from pathlib import Path
from statistics import median_low
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import counted, listed
from opfrelax.errors import InputError
from opfrelax.io.output import as_text
from opfrelax.io.text import MOST_BYTES, read_text

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_Row: TypeAlias = tuple[int, Sequence[Any]]  # its number in the file, and its cells

MOST_CELLS = 20_000_000
_HEAD = 50  # rows among which the header is looked for
_DELIMITERS = ",;\t|"
_NO_VALUE = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-"}
_YES, _NO = {"true", "yes", "y", "1", "on"}, {"false", "no", "n", "0", "off"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal, or thousands


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def key(header: object) -> str:
    """A column's name without its case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(header)).casefold())


def cell_text(cell: Any) -> str:
    """Trimmed, and without the apostrophe that `output.as_text` adds."""
    if isinstance(cell, str):
        text = cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip()
        return text[1:] if text[:1] == "'" and as_text(text[1:]) == text else text
    if cell is None or pd.isna(cell) is True:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


@dataclass(frozen=True, eq=False)
class Table:
    """Raw cells by column. Rows count from 0 in calls, and as in the file in messages."""

    where: str
    headers: Sequence[str]
    columns: Sequence[Any]
    rows: Any  # what each row is called: its line in a file, or its label in a DataFrame
    delimiter: str = ","
    nameless: int = 0  # columns that have values but no header, and are left out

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
        return key(column) in self._places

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
        reasons = {key(column): why for column, why in (idle or {}).items()}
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
        return notes + self.nameless_notes(name)

    def nameless_notes(self, name: str) -> list[str]:
        columns = counted(
            self.nameless, "column without a header is", "columns without a header are"
        )
        return [f"In {name}, {columns} not used."] * bool(self.nameless)

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self]:
            found = ", ".join(repr(_short(h)) for h in self.headers[:30]) or "none"
            wanted = ", ".join(map(repr, missing))
            raise InputError(f"{self.where}: no column {wanted}; the columns are {found}")

    def cells(self, column: str) -> Any:
        """As they were read: a sequence, or a DataFrame's Series."""
        self.require(column)
        places = self._places[key(column)]
        if len(places) > 1 and len({self.headers[p] for p in places}) == len(places):
            places = [p for p in places if self.headers[p] == column] or places
        if len(places) > 1:
            raise InputError(f"{self.where}: the column {column!r} appears {len(places)} times")
        self._read.add(places[0])
        return self.columns[places[0]]

    def error(self, row: int, column: str, cause: str) -> InputError:
        """`cause` follows the value, as in "is negative"."""
        cells = self.cells(column) if column in self else None
        cell = cells.iloc[row] if isinstance(cells, pd.Series) else cells and cells[row]
        value = repr(_short(text)) if (text := cell_text(cell)) else "the cell"
        return InputError(f"{self.where}, row {self.rows[row]}, column {column!r}: {value} {cause}")

    def refuse(self, wrong: Any, column: str, cause: str) -> None:
        """Raise for the first row where `wrong` holds, and count the others."""
        if (rows := np.flatnonzero(wrong)).size:
            more = f" (and {len(rows) - 1} more like it)" * (len(rows) > 1)
            raise self.error(int(rows[0]), column, cause + more)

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
        values = self._floats(column)
        if default is None:
            self.refuse(np.isnan(values), column, "holds no number")
        if not infinite:
            self.refuse(np.isinf(values), column, "is not finite")
        self.refuse(values < low, column, "is negative" if low == 0 else f"is below {low:g}")
        self.refuse(values > high, column, f"is above {high:g}")
        return values if default is None else np.where(np.isnan(values), default, values)

    def integers(self, column: str, default: int | None = None) -> Array:
        values = self.numbers(column, default, low=-(2.0**53), high=2.0**53)
        self.refuse(values % 1 != 0, column, "is not a whole number")
        return values.astype(np.int64)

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
        marks, parsed = _decimal_marks(texts), np.empty(len(texts))
        for code, text in enumerate(texts):
            try:
                parsed[code] = self._number(_plain(text), marks)
            except ValueError as error:
                raise self.error(
                    int(spelled[(codes == code).argmax()]), column, str(error)
                ) from None
        values[spelled] = parsed[codes]
        return values

    def _number(self, text: str, marks: set[str]) -> float:
        if text.lower() in _NO_VALUE:
            return math.nan
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            return -math.inf if text[0] == "-" else math.inf
        either = _EITHER.fullmatch(text)
        for mark in self._decimal_mark(either[1], marks) if either else ".,":
            if _NUMBER[mark].fullmatch(text):
                return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        if not either:
            raise ValueError("is not a number")
        whole = text.replace(either[1], "")
        raise ValueError(f"could be a decimal or thousands; write {text}0 or {whole}")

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
        return _decimal_marks({c for cells in self.columns for c in cells if isinstance(c, str)})


def _listed(cells: Any) -> Any:
    return cells.tolist() if isinstance(cells, pd.Series) else cells


def _short(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def _plain(text: str) -> str:
    """With ordinary digits, spaces and minus signs."""
    return text if text.isascii() else re.sub(r"\s", " ", text).replace("−", "-")


def _decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells leave in no doubt."""
    fits = ([m for m in ".," if _NUMBER[m].fullmatch(t)] for t in map(_plain, texts))
    return {marks[0] for marks in fits if len(marks) == 1}


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    required: Sequence[str] = (),
    name: str = "the table",
) -> Table:
    """Read a file, or wrap a DataFrame, which messages call `name`.

    `required` columns also mark the header row, and without `sheet` a workbook's sheet.
    """
    if isinstance(source, pd.DataFrame):
        table = Table.of(source, name)
    elif isinstance(source, str | os.PathLike):
        with _naming(path := Path(source)):
            if _is_workbook(path):
                table = _read_workbook(path, sheet, required)
            else:
                table = _read_delimited(path, required)
    else:
        raise InputError(f"{name}: expected a DataFrame or a path, not a {type(source).__name__}")
    table.require(*required)
    return table


def sheet_names(source: str | os.PathLike[str]) -> list[str]:
    with _naming(path := Path(source)), _workbook(path) as book:
        return [sheet.title for sheet in book.worksheets]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def _is_workbook(path: Path) -> bool:
    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError("this format is not read; save the table as .xlsx or .csv")
    return path.suffix.lower() in (".xlsx", ".xlsm")


def _filled(cells: Sequence[Any]) -> int:
    return sum(bool(cell_text(cell)) for cell in cells)


def _width(cells: Sequence[Any]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell_text(cell)), default=0)


def _header(head: Sequence[_Row], required: Sequence[str]) -> tuple[tuple[int, bool], int]:
    """How well the likeliest header row fits, and its place. Titles are narrower than it."""
    if not head:
        return (-1, False), 0
    wanted, usual = set(map(key, required)), median_low(_width(cells) for _, cells in head)
    least = min(_filled(head[-1][1]), 2)
    fits = [
        (len(wanted & set(map(key, cells))), _width(cells) >= usual and _filled(cells) >= least)
        for _, cells in head
    ]
    return max(fits), fits.index(max(fits))


def _assembled(where: str, rows: Iterator[_Row], required: Sequence[str], delimiter: str) -> Table:
    head = list(islice(rows, _HEAD))
    if not head:
        raise InputError("the table is empty")
    place = _header(head, required)[1]
    headers = [cell_text(cell) for cell in head[place][1]]
    width = _width(headers)
    complete = set(map(key, required)) <= set(map(key, headers))
    numbers, body = [], []
    for number, cells in chain(head[place + 1 :], rows) if complete else ():
        if len(cells) > width and _filled(cells[width:]):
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


def _read_delimited(path: Path, required: Sequence[str]) -> Table:
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(_DELIMITERS, key=lambda d: _fit(text[:1_000_000], d, required))
    return _assembled(str(path), _delimited_rows(text, delimiter), required, delimiter)


def _fit(text: str, delimiter: str, required: Sequence[str]) -> tuple[int, int]:
    """The right delimiter shows the required columns, and gives rows as wide as the header."""
    try:
        head = list(islice(_delimited_rows(text, delimiter), _HEAD))
    except InputError:
        return -1, 0
    (found, _), place = _header(head, required)
    widths = [len(cells) for _, cells in head[place:]]
    return found, widths.count(widths[0]) if widths and widths[0] > 1 else 0


def _delimited_rows(text: str, delimiter: str) -> Iterator[_Row]:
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


@contextmanager
def _workbook(path: Path, values: bool = True) -> Iterator[Any]:
    import openpyxl  # type: ignore[import-untyped,unused-ignore]

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        try:
            # zipfile reads no more of a member than its stated size, so the sum can be trusted.
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MOST_BYTES:
                raise InputError(f"unpacked, it is over the limit of {MOST_BYTES / 1e6:g} MB")
            yield openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise InputError(f"not a readable xlsx workbook: {error}") from error


def _read_workbook(path: Path, name: str | None, required: Sequence[str]) -> Table:
    with _workbook(path) as book, _workbook(path, values=False) as formulas:
        sheets = [s for s in book.worksheets if name is None or key(s.title) == key(name)]
        if not sheets:
            raise InputError(f"no sheet {name!r}; the sheets are {', '.join(book.sheetnames)}")

        def fit(sheet: Any) -> tuple[int, bool]:
            found = _header(list(islice(_sheet_rows(sheet), _HEAD)), required)[0][0]
            return found, sheet.sheet_state == "visible"

        sheet = max(sheets, key=fit)
        rows = _sheet_rows(sheet, formulas[sheet.title])
        return _assembled(f"{path}, sheet {sheet.title!r}", rows, required, "\t")


def _sheet_rows(sheet: Any, formulas: Any = None) -> Iterator[_Row]:
    for view in filter(None, (sheet, formulas)):
        view.reset_dimensions()  # some programs state them wrongly
    written = enumerate(formulas.iter_rows(values_only=True), 1) if formulas else None
    count = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if (count := count + len(cells) + 1) > MOST_CELLS:
            raise InputError(f"the sheet is larger than the limit of {MOST_CELLS:,} cells")
        blank = [k for k, c in enumerate(cells) if c.value is None and c.data_type == "n"]
        if blank and written:
            row = next(row for at, row in written if at == number)
            if unsaved := [cells[k].coordinate for k in blank if row[k] is not None]:
                raise InputError(
                    f"sheet {sheet.title!r}, cell {unsaved[0]}: the formula has no saved value; "
                    "open and save the workbook in a spreadsheet program"
                )
        if _filled(values := [_shown(cell) for cell in cells]):
            yield number, values


def _shown(cell: Any) -> Any:
    """An id such as 007 may be the number 7 with the format 000."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
