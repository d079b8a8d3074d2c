"""Deferrable loads as arrays. Time is counted in slots, and energy in kW·slots."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from opfrelax._arrays import Array


class Freedom(NamedTuple):
    """Intervals × loads: the least energy and the room above it; and what each must place there."""

    low: Array
    room: Array
    need: Array

    @classmethod
    def of(cls, low: Array, room: Array, energy: Array) -> Self:
        """An energy that is out of reach is taken as the nearest that is within it."""
        return cls(low, room, np.clip(energy - low.sum(axis=0), 0, room.sum(axis=0)))


@dataclass(frozen=True)
class Fleet:
    """Each load draws from `min_kw` to `max_kw` between `start` and `stop`, and `energy` in all."""

    start: Array
    stop: Array
    energy: Array
    max_kw: Array
    min_kw: Array

    @classmethod
    def of(
        cls,
        start: ArrayLike,
        stop: ArrayLike,
        energy: ArrayLike,
        max_kw: ArrayLike,
        min_kw: ArrayLike = 0.0,
    ) -> Self:
        columns = np.broadcast_arrays(start, stop, energy, max_kw, min_kw)
        return cls(*(np.array(column, dtype=float, ndmin=1) for column in columns))

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def joined(self, other: Self) -> Self:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return type(self)(*map(np.concatenate, pairs))

    @cached_property
    def capacity(self) -> Array:
        capacity: Array = self.max_kw * (self.stop - self.start)
        return capacity

    def within(self, first: float, last: float) -> Self:
        """The part of each window from `first` to `last`, with time counted from `first`."""
        start, stop = (np.clip(edge, first, last) - first for edge in (self.start, self.stop))
        return type(self)(start, stop, self.energy, self.max_kw, self.min_kw)

    def presence(self, edges: Array) -> Array:
        """Intervals × loads: how much of each interval between `edges` lies in each window."""
        first, last = edges[:-1, None], edges[1:, None]
        time: Array = np.maximum(np.minimum(self.stop, last) - np.maximum(self.start, first), 0)
        return time

    def freedom(self, slots: range) -> Freedom:
        return self.freedom_between(np.arange(slots.start, slots.stop + 1.0))

    def freedom_between(self, edges: Array) -> Freedom:
        time = self.presence(edges)
        return Freedom.of(time * self.min_kw, time * (self.max_kw - self.min_kw), self.energy)
