"""Reads a JSON list of records as a table, such as the charging sessions of ACN-Data."""

import json
from pathlib import Path
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.parsing.rows import MOST_CELLS
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.text import read_noted_text


def read_records(path: Path) -> Table:
    """The list is the whole file, or the one list of records in its top object."""
    text, notes = read_noted_text(path)
    try:
        records = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON, or cut off: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or a number is too long") from None
    if isinstance(records, dict):
        lists = [entry for entry in records.values() if _are_records(entry)]
        records = lists[0] if len(lists) == 1 else None
    if not _are_records(records):
        raise InputError("expected one list of records, each an object with the same keys")
    headers = list(dict.fromkeys(name for record in records for name in record))
    if len(headers) * len(records) > MOST_CELLS:
        raise InputError(f"the table is larger than the limit of {MOST_CELLS:,} cells")
    columns = [[_cell(record.get(name)) for record in records] for name in headers]
    return Table(str(path), headers, columns, range(1, len(records) + 1), notes=notes)


def _are_records(entry: Any) -> bool:
    return isinstance(entry, list) and bool(entry) and all(isinstance(e, dict) for e in entry)


def _cell(value: Any) -> Any:
    """A whole number goes by its digits, since JSON's may be too large for a float."""
    if isinstance(value, list | dict):
        return "(nested)"
    return str(value) if isinstance(value, int) else value
