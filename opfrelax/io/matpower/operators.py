"""MATLAB's operators on real matrices."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.values import Value, floats, logicals, matrix, shape_of

_ELEMENTWISE: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": lambda a, b: logicals(a) & logicals(b),
    "|": lambda a, b: logicals(a) | logicals(b),
}


def unary(operator: str, value: Value) -> Array:
    if operator == "'":
        return matrix(value).T
    if operator in ("~", "!"):
        return ~logicals(value)
    return -floats(value) if operator == "-" else floats(value)


def binary(operator: str, left: Value, right: Value) -> Array:
    a, b = floats(left), floats(right)
    if operator in ("*", "/", "^"):
        by_scalar = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
        if not by_scalar[operator]:
            raise InputError(
                f"matrix algebra ({shape_of(a)} {operator} {shape_of(b)}) is not supported; "
                f"'.{operator}' works element by element"
            )
        operator = "." + operator
    result = elementwise(_ELEMENTWISE[operator], a, b)
    if operator == ".^" and (np.isnan(result) & (a < 0)).any():
        raise InputError("the power is a complex number")
    return result


def elementwise(function: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    try:
        shape = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise InputError(f"sizes {shape_of(a)} and {shape_of(b)} do not agree") from None
    limits.check_shape(*shape)
    return function(a, b)


def span(start: float, step: float, stop: float) -> Array:
    """start:step:stop, which reaches `stop` despite rounding."""
    steps = (stop - start) / step if step else -1.0
    if steps < 0:
        return np.zeros((1, 0))
    limits.check_shape(1, steps + 1)
    return (start + step * np.arange(math.floor(steps + 1e-10) + 1.0))[None, :]


def join(parts: Sequence[Array], axis: int) -> Array:
    """Stack rows (axis 0) or columns (axis 1). Empty parts vanish."""
    filled = [part for part in parts if part.size]
    if len(filled) <= 1:
        return filled[0] if filled else np.zeros((0, 0))
    across = filled[0].shape[1 - axis]
    for part in filled:
        if part.shape[1 - axis] != across:
            raise InputError(f"cannot join {shape_of(filled[0])} and {shape_of(part)} matrices")
    limits.check_shape(across, sum(part.shape[axis] for part in filled))
    return np.concatenate(filled, axis)
