"""The base of every component: turns lists and arrays into tuples, so nothing can change."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import MISSING
from functools import cache
from itertools import repeat
from numbers import Integral
from operator import attrgetter
from typing import Any, TypeVar

_Part = TypeVar("_Part", bound="Frozen")

_PLAIN = frozenset({str, float, int, bool, complex, type(None)})
NAME_FIELDS = ("name", "bus", "from_bus", "to_bus", "branch", "capacitor", "inverter")


def _frozen(value: Any) -> Any:
    if type(value) is not tuple and type(value) is not list:
        if hasattr(value, "tolist"):  # NumPy arrays and scalars
            value = value.tolist()
        if not isinstance(value, list | tuple | range):
            return value
    if _PLAIN.issuperset(map(type, value)):
        return tuple(value)
    return tuple(map(_frozen, value))


@cache
def _fields(kind: Any) -> tuple[tuple[str, ...], Callable[[Any], Any], tuple[str, ...]]:
    """The fields, a getter of all their values, and those that hold names."""
    fields = tuple(kind.__dataclass_fields__)
    names = tuple(field for field in fields if field in NAME_FIELDS)
    return fields, attrgetter(*fields, "__class__"), names  # a tuple, even of one field


class Frozen:
    __slots__ = ()

    def __post_init__(self) -> None:
        kind: type = type(self)
        fields, values, names = _fields(kind)
        for field in names:
            if type(name := getattr(self, field)) is not str and isinstance(name, Integral):
                object.__setattr__(self, field, str(name))  # buses are often numbered
        for field, value in zip(fields, values(self), strict=False):
            if type(value) not in _PLAIN:
                object.__setattr__(self, field, _frozen(value))

    def __reduce__(self) -> tuple[Any, ...]:
        """Networks are pickled between processes, and a dataclass's own way is slow."""
        kind: type = type(self)
        fields, values, _ = _fields(kind)
        return _unpickled, (fields, *values(self))


def _unpickled(fields: tuple[str, ...], *values: Any) -> Any:
    """The last value is the class."""
    part = object.__new__(values[-1])
    deque(map(object.__setattr__, repeat(part), fields, values), 0)
    return part


def from_columns(
    kind: type[_Part], like: _Part | None = None, /, **columns: Sequence[Any]
) -> list[_Part]:
    """A component for each row, several times quicker than one by one.

    The values must be frozen already: tuples, and Python's own numbers. A field without a column
    is that of `like`, or else its default.
    """
    [count] = set(map(len, columns.values()))
    parts = list(map(object.__new__, repeat(kind, count)))
    for name, field in vars(kind)["__dataclass_fields__"].items():
        shared = field.default if like is None else getattr(like, name)
        assert name in columns or shared is not MISSING, name
        deque(map(getattr(kind, name).__set__, parts, columns.pop(name, repeat(shared))), 0)
    assert not columns, list(columns)
    return parts
