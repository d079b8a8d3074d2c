"""One row of a study's table, and the table that fills as rows arrive in any order."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError

Row: TypeAlias = dict[str, float | str]  # a cell without a value is left out

TOTALS = ("loss_kw", "source_kw", "vmin_pu", "vmax_pu")
SOLVE_COLUMNS = ("status", "method", "objective", "lower_bound", "gap", *TOTALS, "message")
HOSTING_COLUMNS = ("status", "hosting_kw", "upper_bound_kw", "gap", "limit", "message")
_TEXT = (
    "status",
    "method",
    "limit",
    "message",
    "relaxation",
    "guaranteed",
    "firm_limit",
    "undispatched_limit",
)
_BEFORE_MESSAGE = ("unserved_kw", "tap_steps", "bank_steps")  # columns that only some studies have


def failure(reason: str | Exception) -> Row:
    if isinstance(reason, Exception) and not isinstance(reason, InputError):
        reason = f"{type(reason).__name__}: {reason}"
    return {"status": "failed", "message": str(reason)}


def with_notes(row: Row, notes: Sequence[str]) -> Row:
    """The row with the notes added to its message."""
    message = " ".join([str(row.get("message", "")), *notes]).lstrip()
    return row | {"message": message} if notes else row


def setpoint_cells(names: Sequence[str], phases: Iterable[int], powers: Iterable[complex]) -> Row:
    """Each device's kW and kvar; with its phase, if it has several."""
    cells: Row = {}
    several = pd.Index(names).duplicated(keep=False)
    for name, phase, power, split in zip(names, phases, powers, several, strict=True):
        label = f"{name}:{phase}" if split else name
        cells[f"kw:{label}"], cells[f"kvar:{label}"] = float(power.real), float(power.imag)
    return cells


def with_places(table: pd.DataFrame, places: Sequence[Sequence[float] | None]) -> pd.DataFrame:
    """Add the columns x and y, from each row's bus, if any has coordinates."""
    if not any(places) or {"x", "y"} & set(table):
        return table
    x, y = np.array([place or (np.nan, np.nan) for place in places], dtype=float).T
    return table.assign(x=x, y=y)


class RowTable:
    """The rows so far, by column, so that one takes no more memory than in the DataFrame."""

    def __init__(self, count: int, columns: Sequence[str]) -> None:
        self.known = np.zeros(count, dtype=bool)
        self.done = 0
        self._columns = {name: self._empty(name) for name in columns}
        self._rank = {name: (-1, k) for k, name in enumerate(columns)}

    def _empty(self, name: str) -> Array:
        count = len(self.known)
        return np.full(count, "", dtype=object) if name in _TEXT else np.full(count, np.nan)

    def add(self, rows: Mapping[int, Row]) -> None:
        for index, row in rows.items():
            for place, (name, value) in enumerate(row.items()):
                if name not in self._columns:
                    self._columns[name] = self._empty(name)
                self._rank[name] = min(self._rank.get(name, (index, place)), (index, place))
                cell: Any = value
                self._columns[name][index] = sys.intern(cell) if name in _TEXT else float(cell)
            self.done += not self.known[index]
            self.known[index] = True

    def frame(self) -> pd.DataFrame:
        names = sorted(self._columns, key=self._rank.__getitem__)
        for name in filter(names.__contains__, _BEFORE_MESSAGE):
            names.remove(name)
            names.insert(names.index("message"), name)
        table = pd.DataFrame({name: self._columns[name] for name in names})
        if "unserved_kw" in table:
            table.loc[table["unserved_kw"].isna() & table["loss_kw"].notna(), "unserved_kw"] = 0.0
        return table.astype({"exact": "boolean"}) if "exact" in table else table
