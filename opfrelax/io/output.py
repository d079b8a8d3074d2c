"""Writes files so that a failure leaves nothing half-written, and text stays text."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from opfrelax.errors import naming

if TYPE_CHECKING:
    import pandas as pd

CANNOT_WRITE = "cannot write: "


def write_text(files: Mapping[Path, str]) -> None:
    """Write every file beside its target first, and only then move them all into place."""
    drafts = {path: path.parent / f".{path.name}.{os.getpid()}.part" for path in files}
    try:
        for path, text in files.items():
            with naming(path, CANNOT_WRITE):
                if path.is_dir():
                    raise IsADirectoryError("it is a folder")
                path.parent.mkdir(parents=True, exist_ok=True)
                drafts[path].write_text(
                    text, encoding="utf-8", errors="backslashreplace", newline=""
                )
        for path, draft in drafts.items():
            with naming(path, CANNOT_WRITE):
                draft.replace(path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def as_text(cell: object) -> object:
    """A cell that a spreadsheet will show, and not run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def to_csv(table: "pd.DataFrame") -> str:
    safe = table.rename(columns=as_text)
    for column in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[column] = safe[column].map(as_text)
    return safe.to_csv(index=False, lineterminator="\n")
