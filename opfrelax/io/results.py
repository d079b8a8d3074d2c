"""Saves a result as a folder: `result.json` holds all of it, and each table is also a CSV file."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from opfrelax.errors import InputError, naming
from opfrelax.io.output import to_csv, write_text
from opfrelax.result import (
    CHANGE_COLUMNS,
    CONFLICT_COLUMNS,
    PRICE_COLUMNS,
    SHARE_COLUMNS,
    SWITCH_COLUMNS,
    UNSAVED,
    AsFound,
    PowerFlow,
    Result,
    StackResult,
)

FORMAT, VERSION = "opfrelax-result", 3
# By version: what it added. In an older file such a figure is None, and such a table empty.
_NEW_FIGURES = {
    2: ("curtailed_kw", "as_found"),
    3: ("unserved_kw", "controls", "relaxation_bound", "fairness", "fairness_cost"),
}
_NEW_TABLES: dict[int, dict[str, Any]] = {
    2: {"broken_as_found": [], "changes": CHANGE_COLUMNS, "switches": SWITCH_COLUMNS},
    3: {"price_parts": PRICE_COLUMNS, "shares": SHARE_COLUMNS, "conflict": CONFLICT_COLUMNS},
}
_MOST_BYTES = 2**30


def result_files(result: PowerFlow, folder: Path) -> dict[Path, str]:
    whole = {"format": FORMAT, "version": VERSION, **_with_columns(result, result.to_dict())}
    files = {folder / f"{name}.csv": to_csv(table) for name, table in _tables(result).items()}
    return {**files, folder / "result.json": json.dumps(whole, allow_nan=False) + "\n"}


def _tables(result: PowerFlow) -> dict[str, pd.DataFrame]:
    return {k: v for k, v in vars(result).items() if isinstance(v, pd.DataFrame)}


def _with_columns(result: PowerFlow, data: dict[str, Any]) -> dict[str, Any]:
    """Add the tables' columns to a result's plain data, as an empty table's rows lack them."""
    if isinstance(result, StackResult):
        data["scenarios"] = list(map(_with_columns, result.scenarios, data["scenarios"]))
    return {"columns": {name: list(table) for name, table in _tables(result).items()}, **data}


def write_result(result: PowerFlow, folder: str | os.PathLike[str]) -> None:
    """Save the result of `solve` or `power_flow` in `folder`, which is made if need be.

    Args:
        result: A result of `solve` or `power_flow`.
        folder: Gets `result.json`, and each table as CSV.

    Examples:
        >>> import opfrelax as opf
        >>> opf.write_result(opf.power_flow(opf.read("sce56")), "tables")
    """
    write_text(result_files(result, Path(folder)))


def read_result(path: str | os.PathLike[str]) -> PowerFlow:
    """Open a saved result, given its folder or its `result.json`.

    Args:
        path: What `write_result` or `--out` wrote.

    Returns:
        The result, without its network.

    Examples:
        >>> import opfrelax as opf
        >>> opf.write_result(opf.power_flow(opf.read("sce56")), "tables")
        >>> len(opf.read_result("tables").buses)
        56
    """
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    with naming(file):
        try:
            if file.stat().st_size > _MOST_BYTES:
                raise InputError(f"it is larger than {_MOST_BYTES} bytes")
            return _restored(json.loads(file.read_bytes()))
        except KeyError as error:
            raise InputError(f"the key {error} is missing") from error
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"not a result that can be read: {error}") from error


def _restored(saved: Any) -> PowerFlow:
    if not isinstance(saved, Mapping) or saved.get("format") != FORMAT:
        raise InputError(f"its format is not {FORMAT!r}")
    if type(saved["version"]) is not int:
        raise InputError('"version" must be a whole number')
    if not 1 <= saved["version"] <= VERSION:
        raise InputError(f"it has version {saved['version']!r}; upgrade opfrelax")
    if saved["version"] < 3:
        saved = {"assumptions": (), **saved}
    for later in range(saved["version"] + 1, VERSION + 1):
        tables = {name: pd.DataFrame(columns=c) for name, c in _NEW_TABLES[later].items()}
        saved = {**dict.fromkeys(_NEW_FIGURES[later]), **tables, **saved}
    return _record(saved)


def _record(saved: Any) -> PowerFlow:
    kind = StackResult if "scenarios" in saved else Result if "status" in saved else PowerFlow
    values: Any = {f.name: saved[f.name] for f in fields(kind) if f.name not in UNSAVED}
    for name, columns in saved["columns"].items():
        rows = [
            [float("nan") if row[c] is None else row[c] for c in columns] for row in values[name]
        ]
        values[name] = pd.DataFrame(rows, columns=columns)
    if values.get("as_found") is not None:
        values["as_found"] = AsFound(**values["as_found"])
    if "scenarios" in values:
        values["scenarios"] = tuple(map(_record, values["scenarios"]))
    texts = {name: tuple(values[name]) for name in ("notes", "assumptions") if name in values}
    return kind(**{**values, **texts})
