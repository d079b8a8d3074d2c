"""OpenDSSDirect.py's low-level library, and the arrays that its functions fill.

Its wrapped contexts are never freed, and its getters leave out many properties or round them to
text. Everything here is only for use under `LOCK`.
"""

import locale
import threading
from collections.abc import Iterable
from typing import Any

_LOCALE = locale.setlocale(locale.LC_ALL)
from opendssdirect import dss  # noqa: E402

locale.setlocale(locale.LC_ALL, _LOCALE)  # loading the engine sets the environment's

FFI, LIB = dss.dss_ffi, dss._api_util.lib_unpatched
LOCK = threading.RLock()  # the buffers and the permissions belong to the process, not to a context

# The library refills these, and grows them as needed.
_FLOATS, _FLOAT_COUNT = FFI.new("double**"), FFI.new("int32_t[4]")
_INTEGERS, _INTEGER_COUNT = FFI.new("int32_t**"), FFI.new("int32_t[4]")
_TEXTS = FFI.typeof("char***"), FFI.typeof("int32_t[4]")


def text(pointer: Any) -> str:
    return str(FFI.string(pointer).decode(errors="replace")) if pointer else ""


def decoded(pointers: list[Any]) -> list[str]:
    """`text` of each, in one pass."""
    if not pointers or not all(pointers):
        return list(map(text, pointers))
    return b"\0".join(map(FFI.string, pointers)).decode(errors="replace").split("\0")


def texts(function: Any, *args: Any) -> list[str]:
    data, size = map(FFI.new, _TEXTS)
    function(data, size, *args)
    values = decoded(FFI.unpack(data[0], size[0])) if size[0] else []
    LIB.DSS_Dispose_PPAnsiChar(data, size[1])
    return values


def floats(function: Any, *args: Any) -> list[float]:
    _FLOAT_COUNT[0] = 0
    function(_FLOATS, _FLOAT_COUNT, *args)
    values: list[float] = FFI.unpack(_FLOATS[0], _FLOAT_COUNT[0]) if _FLOAT_COUNT[0] else []
    return values


def integers(function: Any, *args: Any) -> list[int]:
    _INTEGER_COUNT[0] = 0
    function(_INTEGERS, _INTEGER_COUNT, *args)
    count = _INTEGER_COUNT[0]
    values: list[int] = FFI.unpack(_INTEGERS[0], count) if count else []
    return values


def floats_of_each(function: Any, handles: Iterable[Any], *args: Any) -> list[bytes]:
    """`floats` for each handle, left as bytes: those are quick to compare and to join."""
    found, data, count, buffer = [], _FLOATS, _FLOAT_COUNT, FFI.buffer
    for handle in handles:
        count[0] = 0
        function(data, count, handle, *args)
        found.append(buffer(data[0], 8 * count[0])[:])
    return found


def integers_of_each(function: Any, handles: Iterable[Any], *args: Any) -> list[tuple[int, ...]]:
    found, data, count, unpack = [], _INTEGERS, _INTEGER_COUNT, FFI.unpack
    for handle in handles:
        count[0] = 0
        function(data, count, handle, *args)
        found.append(tuple(unpack(data[0], count[0])) if count[0] else ())
    return found
