"""Results as the plain data that strict JSON can hold."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def plain(value: Any) -> Any:
    """A table becomes a list of rows, a time its ISO text, and a number that is not finite None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, pd.DataFrame):
        rows = zip(*plain_columns(value).values(), strict=True)
        return [dict(zip(value.columns, row, strict=True)) for row in rows]
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return None if value is pd.NA or value is pd.NaT else value


def plain_columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {name: [plain(cell) for cell in table[name].tolist()] for name in table.columns}
