"""A pandapower net as rows of plain values, whose errors name the element and the column."""

import json
import math
import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, Self, TypeVar

from opfrelax.errors import InputError
from opfrelax.io.parsing.table import Table

T = TypeVar("T")
_LARGEST = 1e15


@dataclass(frozen=True, slots=True)
class Row:
    """An empty cell (None, NaN, NA) is left out of `cells`."""

    table: str
    index: int | str
    cells: Mapping[str, Any]

    @property
    def name(self) -> str:
        """pandapower's own names are optional and may repeat, so its indices name things."""
        return f"{self.table}{self.index}"

    def __str__(self) -> str:
        label = self.cells.get("name")
        shown = f" ({label[:60]!r})" if isinstance(label, str) and label else ""
        return f"{self.table} {self.index}".rstrip() + shown

    def refuse(self, column: str, cause: str) -> NoReturn:
        raise InputError(f"{self}, {column}: {cause}")

    def _wrong(self, column: str, wanted: str) -> NoReturn:
        if column not in self.cells:
            self.refuse(column, "is missing")
        self.refuse(column, f"must be {wanted}, not {reprlib.repr(self.cells[column])}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column, default)
        if not isinstance(value, int | float) or not abs(value) < _LARGEST:
            self._wrong(column, "a finite number")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value < 1 / _LARGEST:
            self._wrong(column, "positive")
        return value

    def limit(self, column: str, scale: float = 1.0) -> float | None:
        """None where the cell is empty or infinite."""
        value = self.cells.get(column, math.inf)
        if isinstance(value, int | float) and abs(value) >= _LARGEST:
            return None
        return 0.0 + scale * self.number(column)

    def reference(self, column: str) -> int:
        """The index of another element."""
        value = self.number(column)
        if not value.is_integer():
            self._wrong(column, "a whole number")
        return int(value)

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells.get(column, default)
        if value not in (True, False):
            self._wrong(column, "true or false")
        return bool(value)

    def choice(self, column: str, choices: tuple[str, ...], default: str | None = None) -> str:
        value = self.cells.get(column, default)
        if value != default and value in ("", "nan", "None", "<NA>"):  # empty cells cast to text
            value = default
        if not isinstance(value, str) or value not in (*choices, default):
            self._wrong(column, f"one of {', '.join(choices)}")
        return value

    def built(self, build: Callable[[Self], T]) -> T:
        try:
            return build(self)
        except ArithmeticError:
            raise InputError(f"{self}: its values give a zero or infinite impedance") from None


def is_net(value: object) -> bool:
    return isinstance(value, Mapping) and any(
        kind.__name__ == "pandapowerNet" for kind in type(value).__mro__
    )


class Net:
    """The entries of a net: DataFrames, or their JSON form. A table is decoded when asked for."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries, self._rows = entries, dict[str, list[Row]]()
        self.settings = row_of("net", "", {k: entries.get(k) for k in ("sn_mva", "f_hz")})
        options, name = entries.get("user_pf_options"), entries.get("name")
        self.options = row_of("user_pf_options", "", options if isinstance(options, dict) else {})
        self.name = name if isinstance(name, str) else ""
        self._is_version_2 = str(entries.get("version")).startswith("2.")

    @classmethod
    def from_json(cls, text: str) -> Self | None:
        """None if the text is not a pandapower net.

        pandapower's own loader imports the modules that a file names. Here those names are only
        compared, and whatever is not a table is ignored.
        """
        if '"_class"' not in text:
            return None
        try:
            document = json.loads(text)
        except (ValueError, RecursionError):
            return None
        if _class_of(document) == "pandapowerNet":
            entries = _unwrapped(document, "the net")
            if isinstance(entries, dict):
                return cls(entries)
            raise InputError("the pandapower net holds no tables")
        bare = isinstance(document, dict) and _class_of(document.get("bus")) == "DataFrame"
        return cls(document) if bare else None

    def tables(self) -> Iterator[str]:
        for name, entry in self._entries.items():
            if hasattr(entry, "columns") or _class_of(entry) in ("DataFrame", "GeoDataFrame"):
                yield str(name)

    def tables_in(self, name: str) -> dict[str, Table]:
        """Of an entry that is a dictionary of tables."""
        entry, tables = self._entries.get(name), {}
        for own, frame in entry.items() if isinstance(entry, Mapping) else ():
            where = f"net.{name}[{own!r}]"
            if hasattr(frame, "columns"):
                tables[own] = Table.of(frame, where)
            else:
                columns, index, data = _split(where, frame)
                tables[own] = Table(where, [*map(str, columns)], [*zip(*data, strict=True)], index)
        return tables

    def rows(self, table: str) -> list[Row]:
        if table not in self._rows:
            rows = _rows(table, self._entries.get(table))
            if self._is_version_2 and table in ("trafo", "trafo3w"):
                untyped = "tap_changer_type" not in self.columns(table)
                rows = [_with_changer_types(row) for row in rows] if untyped else rows
            self._rows[table] = rows
        return self._rows[table]

    def in_service(self, table: str) -> list[Row]:
        return [row for row in self.rows(table) if row.flag("in_service", True)]

    def holds(self, name: str) -> bool:
        """Whether there is such an entry, and it is not empty."""
        entry: Any = self._entries.get(name)
        if _class_of(entry) != "DataFrame":
            return hasattr(entry, "__len__") and len(entry) > 0
        try:
            return bool(_split(name, entry)[1])
        except InputError:
            return True

    def columns(self, table: str) -> list[Any]:
        """Empty for a table in a form that is not read."""
        entry: Any = self._entries.get(table)
        try:
            return list(entry.columns) if hasattr(entry, "columns") else _split(table, entry)[0]
        except InputError:
            return []


def _with_changer_types(row: Row) -> Row:
    """In version 2 every tap acts. One without `tap_phase_shifter` is typed by its step."""
    types = {}
    for tap in ("tap", "tap2"):
        angle_alone = row.cells.get(f"{tap}_step_degree") and not row.cells.get(
            f"{tap}_step_percent"
        )
        if f"{tap}_phase_shifter" not in row.cells:
            types[f"{tap}_changer_type"] = "Ideal" if angle_alone else "Ratio"
    return Row(row.table, row.index, {**row.cells, **types})


def _class_of(entry: Any) -> Any:
    return entry.get("_class") if isinstance(entry, dict) else None


def _unwrapped(entry: dict[str, Any], place: str) -> Any:
    content = entry.get("_object")
    try:
        return json.loads(content) if isinstance(content, str) else content
    except (ValueError, RecursionError):
        raise InputError(f"{place} is not valid JSON: it is damaged or encrypted") from None


def _split(table: str, entry: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """Columns, index and rows."""
    if entry is None or getattr(entry, "empty", False):
        return [], [], []
    if hasattr(entry, "columns"):
        data = entry.astype(object).where(entry.notna(), None).to_numpy().tolist()
        return list(entry.columns), entry.index.tolist(), data
    content = _unwrapped(entry, f"table {table!r}") if _class_of(entry) == "DataFrame" else None
    if isinstance(content, dict):
        columns, index, data = (content.get(key) for key in ("columns", "index", "data"))
        if (
            isinstance(columns, list)
            and isinstance(index, list)
            and isinstance(data, list)
            and len(index) == len(data)
            and all(isinstance(row, list) and len(row) == len(columns) for row in data)
        ):
            return columns, index, data
    raise InputError(f"table {table!r} is not a DataFrame as pandapower.to_json writes one")


def _rows(table: str, entry: Any) -> list[Row]:
    columns, index, data = _split(table, entry)
    index = [int(k) if isinstance(k, float) and k.is_integer() else k for k in index]
    if not all(type(k) is int and abs(k) < 2**63 for k in index) or len(set(index)) < len(index):
        raise InputError(f"table {table!r}: the index must be whole numbers that do not repeat")
    names = [str(column) for column in columns]
    return [
        row_of(table, k, dict(zip(names, cells, strict=True)))
        for k, cells in zip(index, data, strict=True)
    ]


def row_of(table: str, index: int | str, cells: Mapping[str, Any]) -> Row:
    plain = ((key, _plain(value)) for key, value in cells.items())
    return Row(table, index, {k: v for k, v in plain if v is not None and v == v})


def _plain(value: Any) -> Any:
    """A Python value for one of NumPy's, which JSON holds as {"_class": ..., "_object": ...}."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
        if isinstance(value, str):
            return {"true": True, "false": False}.get(value, value)
    return value.tolist() if hasattr(value, "tolist") else value
