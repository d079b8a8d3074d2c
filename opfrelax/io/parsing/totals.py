"""The row of totals that a spreadsheet may have under its data."""

import math

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import cell_text, key
from opfrelax.io.parsing.table import Table

_WORDS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale")


def without_totals(table: Table, name: str) -> tuple[Table, list[str]]:
    """A last row goes, with a note, if it is called a total and holds some column's sum."""
    if len(table) < 2:
        return table, []
    cells = [table.rows[-1], *(getattr(column, "iat", column)[-1] for column in table.columns)]
    word = next((cell_text(cell) for cell in cells if key(cell) in _WORDS), None)
    if word is None:
        return table, []
    probe = table.take(range(len(table)))  # a copy, so that no column counts as read
    if not any(_ends_in_its_sum(probe, header) for header in table.headers):
        return table, []
    note = f"The last row of {name}, {word!r}, adds up the others, and is left out."
    return table.take(range(len(table) - 1)), [note]


def _ends_in_its_sum(table: Table, column: str) -> bool:
    try:
        values = table.numbers(column, math.nan)
    except InputError:
        return False
    return math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=1e-2)  # cells may be rounded
