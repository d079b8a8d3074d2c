"""Finds a network's tables in a folder, a workbook or one file."""

import difflib
from collections.abc import Sequence
from pathlib import Path

from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.parsing.reading import read_table
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.workbook import check_archive, sheet_names
from opfrelax.io.tables.layout import TABLES, table_named
from opfrelax.io.tables.sheet import Sheet


def table_files(folder: Path) -> list[Path]:
    files = (file for file in sorted(folder.iterdir()) if file.suffix.lower() == ".csv")
    return [file for file in files if file.is_file() and not file.name.startswith((".", "~"))]


def find_tables(path: Path) -> tuple[dict[str, Table], list[str]]:
    places: Sequence[tuple[str, Path, str | None]]
    if path.is_dir():
        places = [(file.stem, file, None) for file in table_files(path)]
    elif path.suffix.lower() in (".xlsx", ".xlsm"):
        places = [(title, path, title) for title in sheet_names(path)]
        check_archive(path)
    else:
        places = []
    if not any(table_named(title) for title, _, _ in places):
        if path.is_dir():
            raise InputError(
                "no buses.csv or lines.csv is in it; for an OpenDSS model, give its master file"
            )
        table, unread = _only_table(path, [title for title, _, _ in places])
        return {"lines": table}, _unread(unread)
    tables, others = {}, []
    for title, file, sheet in places:
        if (name := table_named(title)) is None:
            if close := difflib.get_close_matches(title.lower(), TABLES, 1, cutoff=0.8):
                raise InputError(f"unknown table {title!r}; is {close[0]!r} meant?")
            others.append(title)
        elif name in tables:
            raise InputError(f"there are two tables of {name}")
        else:
            required = ("setting", "value") if name == "network" else ()
            tables[name] = read_table(file, sheet=sheet, required=required)
    return tables, _unread(others)


def _unread(titles: Sequence[str]) -> list[str]:
    return [f"These tables are not read: {listed_names(titles)}."] * bool(titles)


def _only_table(path: Path, titles: Sequence[str | None]) -> tuple[Table, list[str]]:
    """Of a workbook's sheets, the one with lines on it; and the titles of the other tables."""
    tables, others, failures = [], [], []
    for title in titles[:50] or [None]:
        try:
            sheet = Sheet(read_table(path, sheet=title))
            if title is not None and not sheet.present(["from_bus"]) and len(sheet):
                others.append(title)
            sheet.table.require(sheet.header("from_bus"))
            tables.append(sheet.table)
        except InputError as error:
            failures.append(error)
    if len(tables) > 1:
        raise InputError("several sheets hold lines; name the one to read 'lines'")
    if not tables:
        raise failures[0]
    return tables[0], others


def listed_names(names: Sequence[str]) -> str:
    return listed([repr(name[:60]) for name in names], 20, last=", ")
