"""Reads a text file under a size limit, in whichever encoding it was saved."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from opfrelax.errors import InputError

MOST_BYTES = 200 * 10**6

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Windows-1252 is Latin-1 except in this range, where it leaves five bytes undefined.
_WINDOWS_1252 = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0xA0)}
_SAMPLE = 256

_legacy: ContextVar[str | None] = ContextVar("legacy", default=None)


@contextmanager
def assuming(encoding: str | None) -> Iterator[None]:
    """Within this, a file that is not Unicode is in `encoding`. None changes nothing."""
    try:
        if encoding is not None:
            "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}; give one such as 'cp1251'") from None
    token = _legacy.set(encoding or _legacy.get())
    try:
        yield
    finally:
        _legacy.reset(token)


def assumed_encoding() -> str | None:
    """What `assuming` has put in force, to hand on to another process."""
    return _legacy.get()


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """The file's text, with no byte-order mark and every line ending in "\\n"."""
    return decode(_read_bytes(path, most_bytes))


def read_noted_text(path: Path) -> tuple[str, list[str]]:
    """With a note if its encoding had to be assumed."""
    text, assumed = _decoded(_read_bytes(path, MOST_BYTES))
    note = (
        f"{path.name} is not Unicode, and is read as Windows-1252. If its names look wrong, save "
        "it as UTF-8, or name its encoding: --encoding cp1251, or encoding= in read and schedule."
    )
    return text, [note] * assumed


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    too_large = InputError(f"the file is larger than the limit of {most_bytes / 1e6:g} MB")
    if path.stat().st_size > most_bytes:
        raise too_large
    with path.open("rb") as file:
        data = file.read(most_bytes + 1)  # a pipe or a growing file has no size to trust
    if len(data) > most_bytes:
        raise too_large
    return data


def decode(data: bytes) -> str:
    """Decode by the byte-order mark; without one, as UTF-16, UTF-8 or else Windows-1252."""
    return _decoded(data)[0]


def _decoded(data: bytes) -> tuple[str, bool]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding, assumed = encoding or _unmarked_utf16(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"not valid {encoding.upper()} at byte {error.start}: it is damaged or cut off"
            ) from None
        text, assumed = _legacy_text(data), _legacy.get() is None
    if "\0" in text:
        raise InputError("not a text file: it holds NUL bytes")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), assumed


def _legacy_text(data: bytes) -> str:
    if (encoding := _legacy.get()) is None:
        return data.decode("latin-1").translate(_WINDOWS_1252)
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        raise InputError(f"not valid {encoding}: {error}") from None


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 2 * letters.count(0) < len(letters):
            return encoding
    return None
