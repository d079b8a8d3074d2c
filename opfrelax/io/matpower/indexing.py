"""Reads, writes and deletes parts of a matrix. Subscripts count from 1; None stands for `:`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.values import shape_of

Subscripts: TypeAlias = Sequence[Array | None]


def extents(array: Array, count: int) -> tuple[int, ...]:
    """What `end` means in each of `count` subscripts."""
    if count not in (1, 2):
        raise InputError(f"a matrix takes one or two subscripts, not {count}")
    return array.shape if count == 2 else (array.size,)


def pick(array: Array, subscripts: Subscripts) -> Array:
    places = _places_within(array, subscripts)
    if len(places) == 2:
        limits.check_shape(*map(len, places))
        return array[np.ix_(*places)]
    picked: Array = array.T.flat[places[0]]
    index = subscripts[0]
    if index is None:
        return picked[:, None]
    if 1 in index.shape:
        by_vector = array if 1 in array.shape and array.size > 1 else index
        return picked[None, :] if by_vector.shape[0] == 1 else picked[:, None]
    return picked[:, None] if index.dtype == bool else picked.reshape(index.shape, order="F")


def put(array: Array, subscripts: Subscripts, value: Array) -> tuple[Array, int]:
    """Write in place where the matrix need not grow. Gives the matrix and the cells written."""
    sizes = value.shape if array.shape == (0, 0) and len(subscripts) == 2 else None
    places = _places(subscripts, sizes or extents(array, len(subscripts)))
    counts = [len(place) for place in places]
    limits.check_shape(counts[0], counts[-1] if len(counts) == 2 else 1)
    cells = int(np.prod(counts))
    same_shape = [n for n in counts if n != 1] == [n for n in value.shape if n != 1]
    if value.size != 1 and not (same_shape or (len(counts) == 1 and value.size == cells)):
        wanted = "×".join(map(str, counts))
        raise InputError(f"cannot put a {shape_of(value)} matrix into {wanted} places")
    target = _grown(array, [int(place.max(initial=-1)) + 1 for place in places])
    target = target.astype(np.result_type(target, value), copy=False)
    if len(places) == 2:
        target[np.ix_(*places)] = value.item() if value.size == 1 else value.reshape(counts)
    else:
        target.T.flat[places[0]] = value.ravel(order="F")
    return target, cells + (0 if target is array else target.size)


def delete(array: Array, subscripts: Subscripts) -> Array:
    places = _places_within(array, subscripts)
    if len(places) == 1 and 1 in array.shape:
        return np.delete(array, places[0], axis=int(array.shape[0] == 1))
    if len(places) == 2 and subscripts[1] is None:
        return np.delete(array, places[0], axis=0)
    if len(places) == 2 and subscripts[0] is None:
        return np.delete(array, places[1], axis=1)
    raise InputError("only whole rows or columns can be deleted")


def _places(subscripts: Subscripts, sizes: Sequence[int]) -> list[Array]:
    return [
        np.arange(size) if subscript is None else _from_zero(subscript.ravel(order="F"))
        for subscript, size in zip(subscripts, sizes, strict=True)
    ]


def _from_zero(subscript: Array) -> Array:
    if subscript.dtype == bool:
        return np.flatnonzero(subscript)
    sound = (subscript >= 1) & (subscript <= limits.MOST_CELLS) & (subscript % 1 == 0)
    if not sound.all():
        raise InputError(
            f"subscript {subscript[~sound][0]:g} is not a whole number "
            f"from 1 to the limit of {limits.MOST_CELLS:,}"
        )
    return subscript.astype(np.int64) - 1


def _places_within(array: Array, subscripts: Subscripts) -> list[Array]:
    sizes = extents(array, len(subscripts))
    places = _places(subscripts, sizes)
    for place, size in zip(places, sizes, strict=True):
        if place.max(initial=-1) >= size:
            raise InputError(f"subscript {place.max() + 1} is outside a {shape_of(array)} matrix")
    return places


def _grown(array: Array, needed: list[int]) -> Array:
    if len(needed) == 1:
        if needed[0] <= array.size:
            return array
        if min(array.shape) > 1:
            raise InputError(f"subscript {needed[0]} is outside a {shape_of(array)} matrix")
        needed = [1, needed[0]] if array.shape[0] <= 1 else [needed[0], 1]
    rows, columns = map(max, array.shape, needed)
    if (rows, columns) == array.shape:
        return array
    limits.check_shape(rows, columns)
    grown = np.zeros((rows, columns), array.dtype)
    grown[: array.shape[0], : array.shape[1]] = array
    return grown
