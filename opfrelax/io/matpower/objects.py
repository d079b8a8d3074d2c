"""Turns Python's and NumPy's objects into the values that a case file would have computed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.values import CellArray, Struct, Value

_DEEPEST = 3  # below a case's own structs, all that matters is whether there is something
_SOMETHING = CellArray(("",))


def to_struct(entries: Mapping[Any, Any], depth: int = 0) -> Struct:
    return {str(name): _value(str(name), entry, depth + 1) for name, entry in entries.items()}


def _value(name: str, entry: Any, depth: int) -> Value:
    if isinstance(entry, str):
        return entry
    if entry is None:
        return CellArray(())
    if depth > _DEEPEST:
        return _SOMETHING
    if isinstance(entry, Mapping):
        return to_struct(entry, depth)
    if issparse(entry):  # only a user's constraints and costs are sparse, and neither is read
        return _SOMETHING if entry.shape[0] else CellArray(())
    try:
        array = np.asarray(entry)
    except ValueError:
        raise InputError(f"the rows of {name!r} differ in length") from None
    if array.dtype.names and array.size == 1:
        return to_struct({field: array.flat[0][field] for field in array.dtype.names}, depth)
    if array.dtype.kind == "U" and array.size == 1 and isinstance(entry, np.ndarray):
        return str(array.item())
    if array.dtype.kind in "biufc" and array.ndim <= 2:
        return _matrix(name, np.atleast_2d(array))
    return CellArray(tuple(map(_label, array.flat)))


def _matrix(name: str, array: Array) -> Array:
    limits.check_shape(*array.shape)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name!r} holds complex numbers")
    return array.real.astype(float)


def _label(cell: Any) -> str:
    text = cell.item() if isinstance(cell, np.ndarray) and cell.size == 1 else cell
    return str(text) if isinstance(text, str) else ""
