"""Impedances and admittances: numbers or matrices, whole or per length, or from a line code."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import Any, NamedTuple

import pandas as pd

from opfrelax.io.tables.layout import IMPEDANCE_WORDS
from opfrelax.io.tables.sheet import Column, Grid, Sheet
from opfrelax.network.components import Matrix

KM = {
    "km": Fraction(1),
    "m": Fraction(1, 1000),
    "ft": Fraction(3048, 10**7),
    "kft": Fraction(3048, 10**4),
    "mi": Fraction(1609344, 10**6),
    "mile": Fraction(1609344, 10**6),
}
_OHMS = ("ohm", "ohms", "Ω")
_SIEMENS = {"siemens": 1.0, "microsiemens": 1e-6, "µs": 1e-6, "us": 1e-6}
_MOST_ROWS = 24


class _Given(NamedTuple):
    grid: Grid
    factor: float | None  # to ohms or siemens; None for a capacitance without a frequency
    per: str  # the unit of length, if any
    sheet: Sheet
    row: int
    column: str


class _Length(NamedTuple):
    value: float
    unit: str

    def measured_in(self, unit: str) -> float:
        return self.value / _ratio(unit, self.unit)


@cache
def _ratio(unit: str, other: str) -> float:
    return float(KM[unit] / KM[other])


@dataclass(frozen=True)
class Impedances:
    """What the impedance columns of any table need from the rest of the network."""

    frequency_hz: float | None
    codes: Sheet | None
    direct_current: bool

    def read(self, sheet: Sheet, field: str, is_line: bool) -> Column:
        """The column of `z_ohm` or `y_siemens`."""
        lengths = read_lengths(sheet) if is_line else [None] * len(sheet)
        parts = []
        for letter in "rx" if field == "z_ohm" else "gb":
            given = self._of_line(sheet, letter) if is_line else self._given(sheet, letter, False)
            if is_line and (letter == "r" or (letter == "x" and not self.direct_current)):
                sheet.require(given, *self._forms(letter, True), "code")
            grids = zip(given, lengths, strict=True)
            parts.append(
                [g and _scaled(g, length, sheet, k) for k, (g, length) in enumerate(grids)]
            )
        return [
            _complex(sheet, row, field, *pair) for row, pair in enumerate(zip(*parts, strict=True))
        ]

    def _of_line(self, lines: Sheet, letter: str) -> Column:
        read = partial(self._given, letter=letter, per_length=True)
        return self.or_of_code(lines, read(lines), read)

    def _forms(self, letter: str, per_length: bool) -> dict[str, tuple[float | None, str]]:
        units: dict[str, float | None] = {
            f"{word}_{unit}": factor
            for word in (letter, IMPEDANCE_WORDS.get(letter, letter))
            for unit, factor in (dict.fromkeys(_OHMS, 1.0) if letter in "rx" else _SIEMENS).items()
        }
        if letter == "b":
            units["c_nf"] = self.frequency_hz and 2 * math.pi * self.frequency_hz * 1e-9
        # Headers are matched without their punctuation, and b_us would match "bus".
        forms = {name: (factor, "") for name, factor in units.items() if name != "b_us"}
        for per in KM if per_length else ():
            for link in ("_per_", "/"):
                forms |= {f"{name}{link}{per}": (factor, per) for name, factor in units.items()}
        return forms | ({letter: (1.0, "")} if letter in "rx" else {})

    def _given(self, sheet: Sheet, letter: str, per_length: bool) -> Column:
        forms = self._forms(letter, per_length)

        def read(name: str) -> Column:
            return [
                None if grid is None else _Given(grid, *forms[name], sheet, row, name)
                for row, grid in enumerate(sheet.grids(name))
            ]

        return sheet.one_of(forms, read)

    def or_of_code(self, lines: Sheet, own: Column, read: Callable[[Sheet], Column]) -> Column:
        """Fill a line's empty cells with what `read` finds in the row of its code."""
        names, by_code = [name and name.casefold() for name in lines.texts("code")], {}
        if self.codes is not None:
            codes = self.codes.require(self.codes.texts("code", "name"), "code", "name")
            folded = pd.Index([code.casefold() for code in codes])
            header = self.codes.header("code", "name")
            self.codes.table.refuse(folded.duplicated(), header, "is on an earlier row too")
            by_code = dict(zip(folded, read(self.codes), strict=True))
        unknown = [name is not None and name not in by_code for name in names]
        lines.table.refuse(unknown, lines.header("code"), "is not in the table linecodes")
        return [by_code.get(n) if v is None else v for v, n in zip(own, names, strict=True)]


def read_lengths(sheet: Sheet) -> Column:
    def read(name: str) -> Column:
        values = sheet.numbers(name)
        sheet.table.refuse([v is not None and v < 0 for v in values], name, "is negative")
        return [None if v is None else _Length(v, name.removeprefix("length_")) for v in values]

    return sheet.one_of([f"length_{unit}" for unit in KM], read)


def _scaled(given: _Given, length: _Length | None, user: Sheet, row: int) -> Grid:
    def fault(cause: str) -> Exception:
        return given.sheet.table.error(given.row, given.column, cause)

    if given.factor is None:
        raise fault("needs frequency_hz in the table network")
    if given.per and length is None:
        raise user.table.error(row, "length_km", f"is needed for {given.column}")
    factor = (length.measured_in(given.per) if length and given.per else 1.0) * given.factor
    rows = given.grid
    if not isinstance(rows, list):
        return factor * rows
    size, widths = len(rows), [len(entries) for entries in rows]
    if not 0 < size <= _MOST_ROWS or widths not in ([size] * size, list(range(1, size + 1))):
        raise fault("is not a square matrix or its lower triangle, with | between the rows")
    return [
        [factor * (rows[i][j] if j < widths[i] else rows[j][i]) for j in range(size)]
        for i in range(size)
    ]


def _complex(sheet: Sheet, row: int, field: str, real: Any, imag: Any) -> Matrix | None:
    sizes = {len(part) for part in (real, imag) if isinstance(part, list)}
    if not sizes:
        return None if real is imag is None else complex(real or 0, imag or 0)
    if len(sizes) > 1:
        raise sheet.table.error(row, field, "has real and imaginary parts of different sizes")
    nodes = range(sizes.pop())
    re, im = (
        part if isinstance(part, list) else [[(part or 0) * (i == j) for j in nodes] for i in nodes]
        for part in (real, imag)
    )
    return [[complex(re[i][j], im[i][j]) for j in nodes] for i in nodes]
