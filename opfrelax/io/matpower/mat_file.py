"""Loads a MATLAB `.mat` file. SciPy trusts its tags and can crash on them, so they are checked."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from opfrelax.errors import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.objects import to_struct
from opfrelax.io.matpower.values import Struct

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS, _SPARSE, _OPAQUE = {1, 2, 3, 16, 17}, 5, 17  # classes of array
_COMPLEX = 0x800
_DAMAGED = "the .mat file is damaged or cut off"


def load(path: Path) -> Struct:
    _check_size(path.stat().st_size)
    data = path.read_bytes()
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    if order is None or 0 in data[:4]:
        raise InputError("not a .mat file of MATLAB 5 or later; save it with save(..., '-v7')")
    if struct.unpack_from(f"{order}H", data, _HEADER - 4)[0] >> 8 == 2:
        raise InputError("a version 7.3 .mat file is not read; save it with save(..., '-v7')")
    from scipy.io import loadmat  # slow to load

    try:
        _Checker(order).variables(memoryview(data)[_HEADER:])
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            variables = loadmat(io.BytesIO(data))
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds
        raise InputError(_DAMAGED) from error
    return to_struct({name: v for name, v in variables.items() if not name.startswith("__")})


def _check_size(size: int) -> None:
    if size > limits.MOST_BYTES:
        raise InputError(
            f"its contents are larger than the limit of {limits.MOST_BYTES / 1e6:g} MB"
        )


@dataclass
class _Checker:
    order: str
    unpacked: int = 0
    arrays: int = 0

    def variables(self, data: memoryview) -> None:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                ((kind, body),) = self._elements(self._inflated(body))
            _require(kind == _MATRIX)
            self._array(body, 0)

    def _inflated(self, packed: memoryview) -> memoryview:
        data = zlib.decompressobj().decompress(packed, limits.MOST_BYTES - self.unpacked + 1)
        self.unpacked += len(data)
        _check_size(self.unpacked)
        return memoryview(data)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # up to four bytes are packed into the tag itself
                kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            _require(start + size <= min(end, len(data)))
            yield kind, data[start : start + size]
            at = end

    def _array(self, body: memoryview, depth: int) -> None:
        self.arrays += 1
        if depth > limits.MOST_DEPTH or self.arrays > limits.MOST_ARRAYS:
            raise InputError(
                f"past the limit of {limits.MOST_ARRAYS:,} arrays, nested {limits.MOST_DEPTH} deep"
            )
        if not body:
            return
        plain, inner = list[memoryview](), 0
        for kind, part in self._elements(body):
            if kind == _MATRIX:
                self._array(part, depth + 1)
                inner += 1
            else:
                _require(kind in _PLAIN_TYPES and not inner and len(plain) < 7)
                plain.append(part)
        flags, _ = struct.unpack(f"{self.order}II", plain[0])
        array_class = flags & 0xFF
        if array_class not in _CONTAINERS:  # flags, shape and name, then the numbers
            wanted = 4 + 2 * (array_class == _SPARSE) + bool(flags & _COMPLEX)
            _require(not inner and len(plain) == wanted)
        if array_class not in (_SPARSE, _OPAQUE):
            shape = struct.unpack(f"{self.order}{len(plain[1]) // 4}I", plain[1])
            _require(len(shape) <= limits.MOST_DEPTH and math.prod(shape) <= len(body))


def _require(sound: bool) -> None:
    if not sound:
        raise InputError(_DAMAGED)
