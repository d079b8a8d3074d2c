"""One of a case's tables, read by column name. Errors name the row as the file numbers it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.errors import InputError


@dataclass(frozen=True, eq=False)
class CaseTable:
    name: str
    columns: Mapping[str, int]
    cells: Array
    rows: Array  # the place of each row in the file, from 1

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> Array:
        """A column of finite numbers."""
        values = self.limit(column)
        self.require(np.isfinite(values), column, "must be finite")
        return values

    def limit(self, column: str) -> Array:
        """A column that may hold Inf. Optional columns that the file leaves out are zero."""
        index = self.columns[column] - 1
        if index >= self.cells.shape[1]:
            return np.zeros(len(self))
        self.require(~np.isnan(self.cells[:, index]), column, "must be a number")
        return self.cells[:, index]

    def where(self, keep: Array) -> Self:
        return replace(self, cells=self.cells[keep], rows=self.rows[keep])

    def require(self, sound: Array, column: str, cause: str) -> None:
        if not sound.all():
            first = np.flatnonzero(~sound)[0]
            value = self.cells[first, self.columns[column] - 1]
            raise InputError(
                f"{self.name} row {self.rows[first]}, {column} = {value:.15g}: {cause}"
            )


def bus_names(numbers: Array) -> list[str]:
    return [str(number) for number in numbers.astype(np.int64).tolist()]


def optional(values: Array, absent: Array) -> list[float | None]:
    return [None if gone else v for v, gone in zip(values.tolist(), absent.tolist(), strict=True)]


def by_row(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def note_on(notes: list[str], subject: str, names: Sequence[object] | Array, remark: str) -> None:
    """Add one note for all of `names`, if there are any."""
    if len(names):
        shown = listed([str(name) for name in names], last=", ")
        notes.append(f"{subject} {shown}: {remark}")
