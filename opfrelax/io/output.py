"""Writes files so that a failure leaves nothing half-written."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from opfrelax.errors import InputError


def write_text(files: Mapping[Path, str]) -> None:
    """Write every file beside its target first, and only then move them all into place."""
    drafts = {path: path.parent / f".{path.name}.{os.getpid()}.part" for path in files}
    try:
        for path, text in files.items():
            if path.is_dir():
                raise IsADirectoryError("it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path].write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
