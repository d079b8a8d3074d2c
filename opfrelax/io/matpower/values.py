"""The values that a case file computes with. Every number is a 2-D matrix, as in MATLAB."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError


@dataclass(frozen=True)
class CellArray:
    """Cell arrays hold labels, row after row. A cell that is not text is kept as empty text."""

    labels: tuple[str, ...]


Struct: TypeAlias = dict[str, "Value"]
Value: TypeAlias = Array | str | CellArray | Struct


def scalar(number: float) -> Array:
    return np.array([[float(number)]])


def matrix(value: Value) -> Array:
    """A matrix of floats or of logicals."""
    if not isinstance(value, np.ndarray):
        found = {str: "text", CellArray: "a cell array"}.get(type(value), "a struct")
        raise InputError(f"expected numbers, found {found}")
    return value


def floats(value: Value) -> Array:
    return matrix(value).astype(float, copy=False)


def logicals(value: Value) -> Array:
    if np.isnan(matrix(value)).any():
        raise InputError("NaN is neither true nor false")
    return matrix(value).astype(bool, copy=False)


def number(value: Value) -> float:
    if matrix(value).size != 1:
        raise InputError(f"expected one number, found a {shape_of(matrix(value))} matrix")
    return float(matrix(value).item())


def is_true(value: Value) -> bool:
    return bool(matrix(value).size and logicals(value).all())


def is_empty(value: Value) -> bool:
    if isinstance(value, CellArray):
        return not value.labels
    return not (value.size if isinstance(value, np.ndarray) else len(value))


def shape_of(array: Array) -> str:
    return "×".join(map(str, array.shape))
