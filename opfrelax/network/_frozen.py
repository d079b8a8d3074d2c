"""The base of every component: turns lists and arrays into tuples, so nothing can change."""

from numbers import Integral
from typing import Any

_PLAIN = {str, float, int, bool, complex, type(None)}
_NAME_FIELDS = ("name", "bus", "from_bus", "to_bus")


def _frozen(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if hasattr(value, "tolist"):  # NumPy arrays and scalars
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple([v if type(v) in _PLAIN else _frozen(v) for v in value])
    return value


class Frozen:
    __slots__ = ()

    def __post_init__(self) -> None:
        for field in self.__dataclass_fields__:  # type: ignore[attr-defined]
            value = getattr(self, field)
            if field in _NAME_FIELDS and type(value) is not str and isinstance(value, Integral):
                object.__setattr__(self, field, str(value))  # buses are often numbered
            elif type(value) not in _PLAIN:
                object.__setattr__(self, field, _frozen(value))
