"""Reads what can be read of a table, and counts the rows that cannot."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from opfrelax._words import counted
from opfrelax.io.parsing.table import BadCells, Table

T = TypeVar("T")


def skipping_bad_rows(table: Table, read: Callable[[Table], T], name: str) -> tuple[T, list[str]]:
    """What `read` makes of the good rows, and a note for each fault. Some row must be good."""
    notes: list[str] = []
    while True:
        try:
            return read(table), notes
        except BadCells as error:
            good = np.setdiff1d(np.arange(len(table)), error.rows).tolist()
            if not good:
                raise
            rows = counted(len(table) - len(good), f"row of {name} is", f"rows of {name} are")
            notes.append(f"{rows} skipped: {str(error).removeprefix(f'{table.where}, ')}.")
            table = table.take(good)
