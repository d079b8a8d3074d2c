"""Reads a table from a CSV or JSON file, an xlsx workbook or a DataFrame."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from opfrelax.errors import InputError, naming
from opfrelax.io.parsing.delimited import read_delimited
from opfrelax.io.parsing.records import read_records
from opfrelax.io.parsing.rows import Wanted
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.workbook import is_workbook, read_workbook

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    required: Sequence[str] = (),
    known: Sequence[str] = (),
    name: str = "the table",
) -> Table:
    """Read a file, or wrap a DataFrame, which messages call `name`.

    `required` and `known` columns mark the header row, and without `sheet` a workbook's sheet.
    """
    if isinstance(source, pd.DataFrame):
        table = Table.of(source, name)
    elif isinstance(source, str | os.PathLike):
        with naming(path := Path(source)):
            if is_workbook(path):
                table = read_workbook(path, sheet, Wanted(required, known))
            elif path.suffix.lower() == ".json":
                table = read_records(path)
            else:
                table = read_delimited(path, Wanted(required, known))
    else:
        raise InputError(f"{name}: expected a DataFrame or a path, not a {type(source).__name__}")
    table.require(*required)
    return table
