"""The MATLAB functions that a case file may call."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.operators import elementwise
from opfrelax.io.matpower.values import (
    Struct,
    Value,
    floats,
    is_empty,
    logicals,
    matrix,
    number,
    scalar,
)


def call(name: str, arguments: Sequence[Value]) -> Value:
    if name == "struct":
        return _struct(arguments)
    if name not in _NAMES:
        raise InputError(f"{name!r} is neither a variable nor a supported function")
    function = _FUNCTIONS.get((name, len(arguments)))
    if function is None:
        raise InputError(f"{name} with {len(arguments)} arguments is not supported")
    return function(*arguments)


def _struct(arguments: Sequence[Value]) -> Struct:
    names = [name for name in arguments[::2] if isinstance(name, str)]
    if 2 * len(names) != len(arguments):
        raise InputError("struct takes pairs of a name and a value")
    return dict(zip(names, arguments[1::2], strict=True))


def _real(function: Callable[[Array], Array], value: Value) -> Array:
    x = floats(value)
    result = function(x)
    if (np.isnan(result) & ~np.isnan(x)).any():
        raise InputError("the function's result is not a real number")
    return result


def _paired(function: Callable[[Array, Array], Array], a: Value, b: Value) -> Array:
    return elementwise(function, floats(a), floats(b))


def _reduced(function: Callable[..., Any], value: Value, dimension: Value | None = None) -> Array:
    x = floats(value)
    if x.size == 0:
        raise InputError("cannot reduce an empty matrix")
    axis = int(x.shape[0] == 1) if dimension is None else _axis(dimension)
    return np.asarray(function(x, axis=axis, keepdims=True))


def _axis(dimension: Value) -> int:
    if number(dimension) not in (1, 2):
        raise InputError("the dimension must be 1 or 2")
    return int(number(dimension)) - 1


def _filled(fill: float, *sizes: Value) -> Array:
    if sum(matrix(size).size for size in sizes) not in (len(sizes), 2):
        raise InputError("a size is one or two numbers")
    shape = [n for size in sizes for n in floats(size).ravel().tolist()] or [1.0]
    if not all(n >= 0 and n.is_integer() for n in shape):
        raise InputError("a size is a whole number")
    limits.check_shape(shape[0], shape[-1])
    return np.full((int(shape[0]), int(shape[-1])), fill)


def _find(value: Value) -> Array:
    x = matrix(value)
    found = np.flatnonzero(x.T) + 1.0
    return found[None, :] if x.shape[0] == 1 else found[:, None]


def _repmat(value: Value, rows: Value, columns: Value) -> Array:
    x, copies = matrix(value), _filled(0.0, rows, columns).shape
    limits.check_shape(x.shape[0] * copies[0], x.shape[1] * copies[1])
    return np.tile(x, copies)


def _round(x: Array) -> Array:
    """Halves go away from zero, unlike NumPy's."""
    return np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


_OF_ONE: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    "round": _round,
    "double": np.positive,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "isfinite": np.isfinite,
}
_OF_TWO: dict[str, Callable[[Array, Array], Array]] = {
    "min": np.fmin,
    "max": np.fmax,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "mod": lambda a, b: np.where(b == 0, a, np.mod(a, b)),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "any": lambda x, **how: logicals(x).any(**how),
    "all": lambda x, **how: logicals(x).all(**how),
}
_FILLS = {
    **{"zeros": 0.0, "ones": 1.0, "true": True, "false": False},
    **{"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan},
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Value]] = {  # by name and number of arguments
    **{(name, 1): partial(_real, f) for name, f in _OF_ONE.items()},
    **{(name, 2): partial(_paired, f) for name, f in _OF_TWO.items()},
    **{(name, n): partial(_reduced, f) for name, f in _REDUCTIONS.items() for n in (1, 2)},
    **{(name, n): partial(_filled, fill) for name, fill in _FILLS.items() for n in (0, 1, 2)},
    ("min", 1): partial(_reduced, np.fmin.reduce),
    ("max", 1): partial(_reduced, np.fmax.reduce),
    ("pi", 0): lambda: scalar(math.pi),
    ("eps", 0): lambda: scalar(math.ulp(1.0)),
    ("find", 1): _find,
    ("repmat", 3): _repmat,
    ("ismember", 2): lambda x, among: np.isin(floats(x), floats(among)),
    ("isempty", 1): lambda x: np.array([[is_empty(x)]]),
    ("numel", 1): lambda x: scalar(matrix(x).size),
    ("length", 1): lambda x: scalar(max(matrix(x).shape) if matrix(x).size else 0),
    ("size", 1): lambda x: np.array([matrix(x).shape], float),
    ("size", 2): lambda x, dimension: scalar(matrix(x).shape[_axis(dimension)]),
}
_NAMES = {name for name, _ in _FUNCTIONS}
