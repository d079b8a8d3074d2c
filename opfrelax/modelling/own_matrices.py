"""Reads the matrices of a user's own program: arrays or solved CVXPY expressions, in any list."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError

Shape = tuple[int, int]


def matrices(
    argument: str, given: Any, names: Sequence[str], *forms: Sequence[Shape]
) -> list[Array]:
    """One for each of `names`, all with the shapes of one of the `forms`."""
    entries = _entries(argument, _value(argument, given), names)
    found = [_matrix(f"{argument}[{k}] ({names[k]})", entry) for k, entry in enumerate(entries)]
    misfits = [[k for k, m in enumerate(found) if not _fits(m, form[k])] for form in forms]
    nearest = min(range(len(forms)), key=lambda form: len(misfits[form]))
    for k in misfits[nearest]:
        wanted = "{} × {}".format(*forms[nearest][k])
        raise InputError(
            f"{argument}[{k}] ({names[k]}) must be {wanted}, and has the shape {found[k].shape}"
        )
    return [matrix.reshape(shape) for matrix, shape in zip(found, forms[nearest], strict=True)]


def _fits(matrix: Array, shape: Shape) -> bool:
    """A row, a column or a number may come with fewer axes."""
    is_flat = matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]
    return is_flat or matrix.shape == shape


def _value(place: str, given: Any) -> Any:
    if (value := getattr(given, "value", given)) is None:
        raise InputError(f"{place} has no value; solve the problem first")
    return value


def _entries(argument: str, given: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(given, Mapping):
        keys = [k if k in given else name for k, name in enumerate(names)]
        for k in (k for k, key in enumerate(keys) if key not in given):
            raise InputError(f"{argument} has no entry {k} ({names[k]})")
        return [given[key] for key in keys]
    try:
        entries = list(given)
    except TypeError:
        entries = [given]
    if len(entries) != len(names):
        each = "buses, with the source's own first" if argument == "v" else "lines"
        raise InputError(
            f"{argument} must have {len(names)} entries, one for each of the view's {each}; "
            f"it has {len(entries)}"
        )
    return entries


def _matrix(place: str, entry: Any) -> Array:
    value = _value(place, entry)
    try:
        matrix = np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"{place} must be a matrix of numbers") from None
    if not np.isfinite(matrix).all():
        raise InputError(f"{place} has an entry that is not finite")
    return matrix
