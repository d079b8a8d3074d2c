"""Reads a sheet of an xlsx workbook, under a size limit."""

import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from opfrelax.errors import InputError, naming
from opfrelax.io.parsing.cells import key
from opfrelax.io.parsing.rows import (
    HEAD_ROWS,
    MOST_CELLS,
    Row,
    Wanted,
    assemble,
    filled,
    find_header,
)
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.text import MOST_BYTES


def is_workbook(path: Path) -> bool:
    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError("this format is not read; save the table as .xlsx or .csv")
    return path.suffix.lower() in (".xlsx", ".xlsm")


def check_archive(path: Path) -> None:
    """openpyxl passes over a sheet that it cannot find, which would lose a whole table."""
    try:
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()
    except Exception as error:  # each decompressor has errors of its own
        damaged = str(error)
    if damaged is not None:
        raise InputError(f"the workbook is damaged: {damaged[:200]!r}")


def sheet_names(source: str | os.PathLike[str]) -> list[str]:
    with naming(path := Path(source)), _workbook(path) as book:
        return [sheet.title for sheet in book.worksheets]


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


def read_workbook(path: Path, name: str | None, wanted: Wanted) -> Table:
    with _workbook(path) as book, _workbook(path, values=False) as formulas:
        sheets = [s for s in book.worksheets if name is None or key(s.title) == key(name)]
        if not sheets:
            raise InputError(f"no sheet {name!r}; the sheets are {', '.join(book.sheetnames)}")

        def fit(sheet: Any) -> tuple[int, bool]:
            found = find_header(list(islice(_sheet_rows(sheet), HEAD_ROWS)), wanted)[0][0]
            return found, sheet.sheet_state == "visible"

        sheet = max(sheets, key=fit)
        rows = _sheet_rows(sheet, formulas[sheet.title])
        return assemble(f"{path}, sheet {sheet.title!r}", rows, wanted, "\t")


def read_sheets(path: Path, titles: Iterable[str]) -> dict[str, list[Sequence[Any]]]:
    """The rows of each, as they are."""
    with _workbook(path) as book, _workbook(path, values=False) as formulas:
        return {t: [cells for _, cells in _sheet_rows(book[t], formulas[t])] for t in titles}


def _sheet_rows(sheet: Any, formulas: Any = None) -> Iterator[Row]:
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
        if filled(values := [_shown(cell) for cell in cells]):
            yield number, values


def _shown(cell: Any) -> Any:
    """An id such as 007 may be the number 7 with the format 000."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
