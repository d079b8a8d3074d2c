"""Deferrable loads as arrays. Time is counted in slots, and energy in kW·slots."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from opfrelax._arrays import Array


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

    def presence(self, slots: range) -> Array:
        """Slots × loads: the share of each slot that lies in each window."""
        t = np.arange(slots.start, slots.stop, dtype=float)[:, None]
        share: Array = np.maximum(np.minimum(self.stop, t + 1) - np.maximum(self.start, t), 0)
        return share

    def freedom(self, slots: range) -> tuple[Array, Array, Array]:
        """The least rates, the room above them, and the energy to place in that room.

        An energy beyond the window's reach is taken as the nearest that is within it.
        """
        share = self.presence(slots)
        low, room = share * self.min_kw, share * (self.max_kw - self.min_kw)
        return low, room, np.clip(self.energy - low.sum(axis=0), 0, room.sum(axis=0))
