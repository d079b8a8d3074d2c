"""The text of a cell, and the name by which a column is found."""

import re
import unicodedata
from typing import Any

import pandas as pd

from opfrelax.io.output import as_text

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def key(header: object) -> str:
    """A column's name without its case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(header)).casefold())


def cell_text(cell: Any) -> str:
    """Trimmed, and without the apostrophe that `output.as_text` adds."""
    if isinstance(cell, str):
        text = cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip()
        return text[1:] if text[:1] == "'" and as_text(text[1:]) == text else text
    if cell is None or pd.isna(cell) is True:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
