"""The journal of a study: JSON Lines, with a header and then one line for each finished task.

A line counts once it is whole, so a crash in the middle of a write loses that line and no more.
"""

import json
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from opfrelax.errors import InputError, naming
from opfrelax.studies.tasks import TaskOutput

FORMAT, VERSION = "opfrelax-study", 3  # each version fingerprints that version of network JSON
_MOST_HEADER = 1000
_LOCKED_BYTE = 2**31 - 2  # far past the text, since on Windows a lock stops readers too
_START_AGAIN = "Delete it to start again, or name another journal"
_naming = partial(naming, os_error="cannot keep the journal: ")

Fingerprint: TypeAlias = Callable[[int], str]


class Journal:
    def __init__(self, path: Path, file: BinaryIO, fingerprint: Fingerprint, rows: int) -> None:
        self._path, self._file, self._fingerprint, self._rows = path, file, fingerprint, rows

    def _header(self, version: int) -> dict[str, Any]:
        study = self._fingerprint(version)
        return {"format": FORMAT, "version": version, "study": study, "rows": self._rows}

    def replay(self, take: Callable[[TaskOutput], None]) -> None:
        """Hand over what is recorded, and leave the file ready for more."""
        with _naming(self._path):
            self._file.seek(0)
            first, header = self._file.readline(_MOST_HEADER), _line(self._header(VERSION))
            torn = not first.endswith(b"\n") and any(
                _line(self._header(version)).startswith(first) for version in range(VERSION, 0, -1)
            )
            if torn:  # or new
                self._file.truncate(0)
                self._write(header)
                return
            self._check(first)
            self._file.truncate(self._replay_lines(take, len(first)))

    def _check(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not (isinstance(header, dict) and header.get("format") == FORMAT and line[-1:] == b"\n"):
            raise InputError("this is not a study's journal, and is left as it is")
        if header.get("version") not in range(1, VERSION + 1):
            raise InputError(
                f"the journal has version {header.get('version')!r}, and this release reads "
                f"up to {VERSION}; upgrade opfrelax"
            )
        if header != self._header(header["version"]):
            raise InputError(
                "this is the journal of a different study: the networks, scenarios or options "
                f"have changed. {_START_AGAIN}"
            )

    def _replay_lines(self, take: Callable[[TaskOutput], None], end: int) -> int:
        """Hand over each whole line's output, and return where those lines end."""
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                take(self._outcome(json.loads(line)))
            except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
                raise InputError(f"line {number} is damaged. {_START_AGAIN}") from None
            end += len(line)
        return end

    def _outcome(self, entry: Any) -> TaskOutput:
        outcome = TaskOutput({k: dict(row) for k, row in entry["rows"]}, list(entry["deferred"]))
        if (carried := entry.get("carried")) is not None:
            taps, settings, in_reverse = ([float(value) for value in own] for own in carried)
            outcome = replace(outcome, carried=(taps, settings, [bool(on) for on in in_reverse]))
        indices = (*outcome.rows, *outcome.deferred)
        placed = all(type(index) is int and 0 <= index < self._rows for index in indices)
        if not placed or not all("status" in row for row in outcome.rows.values()):
            raise ValueError
        return outcome

    def record(self, outcome: TaskOutput) -> None:
        rows = [
            [index, {name: "inf" if cell == math.inf else cell for name, cell in row.items()}]
            for index, row in outcome.rows.items()
        ]
        with _naming(self._path):
            carried = {"carried": outcome.carried} if outcome.carried else {}
            self._write(_line({"rows": rows, "deferred": list(outcome.deferred), **carried}))

    def _write(self, line: bytes) -> None:
        self._file.write(line)
        self._file.flush()
        os.fsync(self._file.fileno())


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


@contextmanager
def open_journal(
    path: str | os.PathLike[str], fingerprint: Fingerprint, rows: int
) -> Iterator[Journal]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"journal must be a path, not a {type(path).__name__}")
    with _naming(target := Path(path)):
        if target.exists() and not target.is_file():
            raise InputError("the journal must be a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        file = target.open("a+b")
    try:
        with _naming(target):
            _lock(file)
        yield Journal(target, file, fingerprint, rows)
    finally:
        with _naming(target):
            file.close()


def _lock(file: BinaryIO) -> None:
    """Lock the file until it is closed, or the process ends in any way."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError("another study is writing to this journal") from None
    except OSError:
        pass  # some network file systems have no locks
