"""Elements of one class, read a property at a time.

A feeder repeats a few designs thousands of times. What follows from a design is worked out for its
first element, and holds for the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.opendss import library
from opfrelax.io.opendss.engine import Element, Terminal, properties
from opfrelax.io.opendss.library import FFI, LIB

_T = TypeVar("_T")
_Design = TypeVar("_Design", bound=Hashable)
_BUS_PROPERTIES = {"line": ("bus1", "bus2"), "load": ("bus1",)}


class Batch:
    """Each method gives a value for each of `elements`, as that of `Element` gives one."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        self._handles = [element.handle for element in elements]
        self._array = FFI.new("void*[]", self._handles), len(elements)
        self._kind = elements[0].kind if elements else ""

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def first(self) -> Element:
        return self.elements[0]

    def by_design(
        self, designs: Iterable[_Design], convert: Callable[[_Design, "Batch"], Iterable[_T]]
    ) -> list[_T]:
        """What `convert` makes of each element. It gets a design, and all who share it."""
        places = defaultdict(list)
        for place, design in enumerate(designs):
            places[design].append(place)
        results: list[Any] = [None] * len(self)
        for design, own in places.items():
            alike = Batch([self.elements[place] for place in own])
            for place, result in zip(own, convert(design, alike), strict=True):
                results[place] = result
        return results

    def number(self, name: str) -> list[float]:
        return self._column(library.floats, LIB.Batch_GetFloat64, name)

    def integer(self, name: str) -> list[int]:
        return self._column(library.integers, LIB.Batch_GetInt32, name)

    def _column(self, getter: Callable[..., list[_T]], function: Any, name: str) -> list[_T]:
        return getter(function, *self._array, self._index(name)) if self.elements else []

    def _index(self, name: str) -> int:
        return properties(self._kind)[name] if self.elements else 0

    def packed_numbers(self, name: str) -> list[bytes]:
        return library.floats_of_each(LIB.Obj_GetFloat64Array, self._handles, self._index(name))

    def integers(self, name: str) -> list[tuple[int, ...]]:
        return library.integers_of_each(LIB.Obj_GetInt32Array, self._handles, self._index(name))

    def links(self, name: str) -> list[Hashable]:
        """Equal where a property refers to the same object, and false where it refers to none."""
        return list(map(LIB.Obj_GetObject, self._handles, repeat(self._index(name))))

    def order_set(self, name: str) -> list[int]:
        index = self._index(name)
        return [order[index] for order in map(LIB.Obj_GetPropSeqPtr, self._handles)]

    def names(self) -> list[str]:
        own = library.decoded(list(map(LIB.Obj_GetName, self._handles)))
        return [f"{self._kind}.{name.lower()}" for name in own]

    def phases(self) -> list[int]:
        return list(map(LIB.Alt_CE_Get_NumPhases, self._handles))

    def has_open(self, terminal: int) -> list[int]:
        """Whether any conductor of that terminal is open."""
        return list(map(LIB.Alt_CE_IsOpen, self._handles, repeat(terminal + 1), repeat(0)))

    def terminals(self) -> list[list[Terminal]]:
        """The elements keep theirs, so that they are read once."""
        if not all(element.known_terminals for element in self.elements):
            nodes = library.integers_of_each(LIB.Alt_CE_Get_NodeOrder, self._handles)
            for element, buses, own in zip(self.elements, self._buses(), nodes, strict=True):
                element.keep_terminals(buses, own)
        return [element.known_terminals for element in self.elements]

    def _buses(self) -> Iterable[Sequence[str]]:
        if not (names := _BUS_PROPERTIES.get(self._kind)):
            return [element.buses for element in self.elements]
        columns = (self._column(library.texts, LIB.Batch_GetString, name) for name in names)
        return zip(*columns, strict=True)

    def drawn_kva(self) -> Array:
        """The solved power into each element. They may be of any class that has one terminal."""
        kva = library.floats(LIB.Alt_CEBatch_Get_TotalPowers, *self._array) if self.elements else []
        return np.array(kva).view(complex)

    def disable(self) -> None:
        for handle in self._handles:
            LIB.Obj_SetInt32(handle, self._index("enabled"), 0, 0)

    def packed_admittance(self) -> list[bytes]:
        return library.floats_of_each(LIB.Alt_CE_Get_YPrim, self._handles)

    def admittance(self) -> Array:
        """Stacked, so the elements must be of one size. They may not be finite."""
        y, count = np.frombuffer(b"".join(self.packed_admittance()), complex), len(self)
        size = round((len(y) / count) ** 0.5)
        return y.reshape(count, size, size).mT
