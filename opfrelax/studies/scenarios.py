"""The scenarios of a study: a table of factors and powers, crossed with lists of scales."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import key
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.rows import MOST_CELLS
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import Calendar, read_times
from opfrelax.io.parsing.totals import without_totals

ScenarioSource: TypeAlias = TableSource | Mapping[str, ArrayLike] | pd.Series | None

MOST_ROWS = 2_000_000
_MOST_FACTOR = 1e6
_TIMES = ("time", "timestamp", "datetime", "date")
_LABELS = (*_TIMES, "hour", "step", "scenario", "name", "id")
_FACTOR = re.compile(
    r"(?is)(load(?:_[pq])?|solar|(?:(?:found_)?(?:kw|kvar)|mw|mvar)(?=\s*:))\s*(?::\s*(.+))?"
)
_POWERS = {"kw": ("kw", 1.0), "kvar": ("kvar", 1.0), "mw": ("kw", 1e3), "mvar": ("kvar", 1e3)}
_POWERS |= {kind: (kind, 1.0) for kind in ("found_kw", "found_kvar")}
_MOST_POWER = 1e9


@dataclass(frozen=True)
class Scenarios:
    where: str
    columns: tuple[str, ...]
    factors: Array  # scenarios × columns
    labels: pd.DataFrame  # what the result shows of each scenario
    in_table: tuple[str, ...]  # those of `columns` that no scale made
    notes: tuple[str, ...]
    series_length: int = 0  # of the table, if it is a time series

    def __len__(self) -> int:
        return len(self.factors)

    @classmethod
    def of(cls, source: ScenarioSource, scales: Mapping[str, ArrayLike | None]) -> Self:
        """`scales` holds lists of "load", "solar" and "solar_size", slower than the table."""
        where, factors, labels, notes = _read(source)
        in_table = tuple(factors)
        length = len(labels) * bool({*_TIMES, "hour", "step"} & set(labels))
        labels = labels.assign(**{c: factors[c] for c in ("load", "solar") if c in factors})
        for kind, given in reversed(list(scales.items())):
            if given is None:
                continue
            name = kind if kind == "solar_size" else f"{kind}_scale"
            values, count = _scale(name, given), len(labels)
            refuse_too_many(count * len(values), len(factors) + 1)
            again, scale = np.tile(np.arange(count), len(values)), np.repeat(values, count)
            factors = {column: own[again] for column, own in factors.items()}
            factors[kind] = factors.get(kind, 1.0) * scale
            labels = labels.iloc[again].reset_index(drop=True)
            labels.insert(0, name, scale)
        refuse_too_many(len(labels))
        columns = tuple(sorted(factors))
        stacked = np.array([factors[c] for c in columns]).reshape(len(columns), len(labels))
        return cls(
            where, columns, np.ascontiguousarray(stacked.T), labels, in_table, tuple(notes), length
        )

    def with_clock(self) -> Self:
        """Add the hour of the day as a last column, if the labels give one."""
        for name in filter(self.labels.__contains__, (*_TIMES, "hour")):
            hours = _hours_of_the_day(name, self.labels[name])
            if hours.notna().all() and (name != "date" or hours.any()):  # a bare date has no hour
                factors = np.column_stack([self.factors, hours.to_numpy(dtype=float)])
                return replace(self, columns=(*self.columns, "hour"), factors=factors)
        return self


def _hours_of_the_day(name: str, label: pd.Series) -> pd.Series:
    """From timestamps, from times such as 18:30, or from an hour's number; NaN where none."""
    if pd.api.types.is_datetime64_any_dtype(label):
        label = label.dt.strftime("%H:%M:%S")
    parts = label.astype(str).str.extract(r"^(\d\d?):(\d\d)(?::(\d\d))?$").astype(float)
    hours: pd.Series = parts[0] + parts[1] / 60 + parts[2].fillna(0) / 3600
    return hours.fillna(pd.to_numeric(label, errors="coerce")) if name == "hour" else hours


def refuse_too_many(rows: int, columns: int = 1) -> None:
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(
            f"the study has {rows:,} rows; the limit is {MOST_ROWS:,} rows and "
            f"{MOST_CELLS:,} factors. Split it"
        )


def _scale(name: str, given: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim > 1 or not len(values) or not ((values >= 0) & (values <= _MOST_FACTOR)).all():
        raise InputError(f"{name} must be one or more numbers from 0 to {_MOST_FACTOR:g}")
    return values


def _read(source: ScenarioSource) -> tuple[str, dict[str, Array], pd.DataFrame, list[str]]:
    if source is None:
        return "the scenarios", {}, pd.DataFrame(index=range(1)), []
    if isinstance(source, Mapping | pd.Series | list):
        source = _frame(source)
    index, notes = pd.DataFrame(), []
    if isinstance(source, pd.DataFrame):
        index, notes = _index_labels(source), list(source.attrs.get("notes", ()))
        source = source.rename_axis([None] * source.index.nlevels)
    table, totals = without_totals(read_table(source, name="the scenarios"), "the scenarios")
    if not len(table):
        raise InputError(f"{table.where}: there are no rows")
    factors: dict[str, Array] = {}
    labels = index.reindex(range(len(table)))
    any_factor = any(map(_FACTOR.fullmatch, table.headers))
    for header in table.headers:
        if match := _FACTOR.fullmatch(header):
            kind, unit = _POWERS.get(match[1].lower(), (match[1].lower(), None))
            column = kind + (f":{match[2]}" if match[2] else "")
            if column in factors:
                raise InputError(f"{table.where}: the column {header!r} appears twice")
            most = _MOST_POWER if unit else _MOST_FACTOR
            least = 0 if kind in ("load", "solar") else -most
            factors[column] = table.numbers(header, low=least, high=most) * (unit or 1)
        elif key(header) in _LABELS:
            labels[key(header)] = _label(table, header)
        elif _is_like_a_factor(header) or not any_factor:
            raise InputError(
                f"{table.where}: unknown column {header!r}. The factors are load, solar, "
                "load_p and load_q, each alone or as in load:NAME; the powers are kw:NAME and "
                f"kvar:NAME; and the labels are {', '.join(_LABELS)}"
            )
    if not factors:
        raise InputError(f"{table.where}: there is no column of load or solar factors")
    return table.where, factors, labels, [*notes, *totals, *table.unused_notes("the scenarios")]


def _is_like_a_factor(header: str) -> bool:
    """Whether it may be a misspelt factor, which would make every row wrong if passed over."""
    kind, kinds = key(header.partition(":")[0])[:100], ("load", "solar")
    return kind.startswith(kinds) or bool(difflib.get_close_matches(kind, kinds, cutoff=0.75))


def _frame(source: Any) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (TypeError, ValueError) as error:
        raise InputError(f"the scenarios must be columns of one length: {error}") from None
    return frame


def _index_labels(frame: pd.DataFrame) -> pd.DataFrame:
    index = frame.index
    if index.names == [None] and index.equals(pd.RangeIndex(len(frame))):
        return pd.DataFrame()
    unnamed = "time" if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else "scenario"
    names = [
        f"{unnamed}{f'_{level}' * (level > 0)}" if name is None else str(name)
        for level, name in enumerate(index.names)
    ]
    return pd.DataFrame({name: index.get_level_values(k) for k, name in enumerate(names)})


def _label(table: Table, header: str) -> Any:
    """Times and whole numbers where the whole column is one or the other; otherwise as written."""
    if isinstance(cells := table.cells(header), pd.Series):
        return cells.reset_index(drop=True)
    texts = table.text(header, "")
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", text) for text in texts):
        return np.array(texts, dtype=np.int64)
    try:
        return read_times(table, [header], Calendar())[0] if key(header) in _TIMES else texts
    except InputError:  # a label changes no result, so one in doubt need not stop the study
        return texts
