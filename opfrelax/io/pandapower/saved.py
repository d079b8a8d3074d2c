"""The files that pandapower saves a net in: `to_json`'s, and `to_excel`'s."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from opfrelax.io.pandapower.net import Net
from opfrelax.io.parsing.text import read_text
from opfrelax.io.parsing.workbook import check_archive, read_sheets, sheet_names

_INFINITE = {"inf": float("inf"), "-inf": -float("inf")}  # a workbook has no such numbers


def saved_net(path: Path) -> Net | None:
    """None if the file is not pandapower's."""
    if (suffix := path.suffix.lower()) == ".json":
        return Net.from_json(read_text(path))
    titles = sheet_names(path) if suffix in (".xlsx", ".xlsm") and path.is_file() else []
    if not {"bus", "dtypes", "parameters"} <= set(titles):
        return None
    check_archive(path)
    wanted = [
        t for t in titles if not (t.startswith("res_") or t.endswith(("_std_types", "dtypes")))
    ]
    frames = {title: _frame(rows) for title, rows in read_sheets(path, wanted).items()}
    settings = _settings(frames.pop("parameters"))
    settings["user_pf_options"] = _settings(frames.pop("user_pf_options", pd.DataFrame()))
    profiles = [title for title in frames if title.endswith("_profiles")]
    settings["profiles"] = {t.removesuffix("_profiles"): frames.pop(t) for t in profiles}
    return Net(settings | frames)


def _frame(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """The first row has the columns' names, and the first column the index."""
    header, *body = rows or [[None]]
    cells = [[_value(*pair) for pair in zip(header[1:], row[1:], strict=False)] for row in body]
    padded = [row + [None] * (len(header) - 1 - len(row)) for row in cells]
    return pd.DataFrame(padded, [row[0] for row in body], list(header[1:]), dtype=object)


def _value(column: Any, cell: Any) -> Any:
    if not isinstance(cell, str) or column == "name":
        return cell
    if column in ("points", "geo"):
        with suppress(ValueError, RecursionError):
            return json.loads(cell)
    return _INFINITE.get(cell, cell or None)


def _settings(frame: pd.DataFrame) -> dict[str, Any]:
    """One row of them; in early versions, one column."""
    pairs: Any = frame["parameter"] if "parameter" in frame else frame.iloc[0] if len(frame) else {}
    return {str(name): value for name, value in pairs.items()}
