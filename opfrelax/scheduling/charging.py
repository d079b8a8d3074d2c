"""The intervals in which chargers hold a rate, and what each request may draw in each.

Time is counted in slots, and energy in kW·slots. So in a whole slot, energy and mean kW are equal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array, select
from opfrelax.scheduling.fleet import Fleet, Freedom


@dataclass(frozen=True)
class TimeGrid:
    """The slots, of which some may be cut into shorter intervals."""

    edges: Array

    @classmethod
    def of(cls, slots: int) -> Self:
        return cls(np.arange(slots + 1.0))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def slots(self) -> int:
        return int(self.edges[-1])

    @property
    def is_cut(self) -> bool:
        return len(self) > self.slots

    @cached_property
    def length(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def slot(self) -> Array:
        """That of each interval."""
        return self.edges[:-1].astype(int)

    def cut_at(self, *times: Array) -> Self:
        return type(self)(np.unique(np.concatenate([self.edges, *times])))

    def holding(self, times: Array) -> Array:
        """The interval that each time lies in."""
        return np.searchsorted(self.edges, times, "right") - 1

    def by_slot(self, values: Array) -> Array:
        """Sum the first axis over each slot."""
        summed: Array = select(self.slot, self.slots).T @ values if self.is_cut else values
        return summed

    def sum_of_steps(self, start: Array, stop: Array, kw: Array) -> Array:
        """The kW in each interval of loads that start and stop on edges."""
        on, off = (np.bincount(self.holding(t), kw, len(self) + 1) for t in (start, stop))
        return np.cumsum(on - off, dtype=float)[:-1]


@dataclass(frozen=True)
class Charging:
    """A request holds one rate for as much of an interval as it is there.

    `least_kw` counts only once `on` (intervals × requests) says when each charger runs.
    """

    fleet: Fleet
    grid: TimeGrid
    least_kw: Array
    on: Array | None = None

    @classmethod
    def of(cls, fleet: Fleet, slots: int, least_kw: Array | None = None) -> Self:
        return cls(
            fleet, TimeGrid.of(slots), np.zeros(len(fleet)) if least_kw is None else least_kw
        )

    @cached_property
    def presence(self) -> Array:
        return self.fleet.presence(self.grid.edges)

    @cached_property
    def freedom(self) -> Freedom:
        return self.freedom_of(np.arange(len(self.fleet)), slice(0, len(self.grid)))

    def freedom_of(self, members: Array, intervals: slice) -> Freedom:
        fleet, edges = self.fleet[members], self.grid.edges[intervals.start : intervals.stop + 1]
        if self.on is None:
            return fleet.freedom_between(edges)
        time = fleet.presence(edges) * self.on[intervals, members]
        least = np.maximum(fleet.min_kw, self.least_kw[members])
        return Freedom.of(time * least, time * (fleet.max_kw - least), fleet.energy)

    def with_energy(self, energy: Array) -> Self:
        return replace(self, fleet=replace(self.fleet, energy=energy))

    @cached_property
    def moments(self) -> TimeGrid:
        """Cut at every arrival and departure, so that nothing changes within an interval."""
        return self.grid.cut_at(self.fleet.start, self.fleet.stop)

    def on_grid(self, finer: TimeGrid) -> Self:
        on = None if self.on is None else self.on[self.grid.holding(finer.edges[:-1])]
        return replace(self, grid=finer, on=on)

    def entries_on(self, grid: TimeGrid) -> int:
        """How many rates there would be to choose."""
        return int(
            (np.searchsorted(grid.edges, self.fleet.stop) - grid.holding(self.fleet.start)).sum()
        )

    def span(self, interval: Array, request: Array) -> tuple[Array, Array]:
        """When each of those requests begins and ends in that interval."""
        edges, fleet = self.grid.edges, self.fleet
        begin = np.maximum(edges[interval], fleet.start[request])
        return begin, np.minimum(edges[interval + 1], fleet.stop[request])

    def drawn(self, energy: Array) -> Array:
        """The fleet's kW in each of the `moments`."""
        grid, fleet = self.grid, self.fleet
        there = np.flatnonzero(fleet.stop > fleet.start)
        first = grid.holding(fleet.start[there])
        last = np.searchsorted(grid.edges, fleet.stop[there]) - 1
        # Only a stay's first and last intervals can be covered in part.
        interval = np.append(first, last[last > first])
        request = np.append(there, there[last > first])
        (begin, end), own = self.span(interval, request), energy[interval, request]
        whole = (energy.sum(axis=1) - np.bincount(interval, own, len(grid))) / grid.length
        in_part = self.moments.sum_of_steps(begin, end, own / (end - begin))
        kw: Array = whole[grid.holding(self.moments.edges[:-1])] + in_part
        return kw

    def rates(self, energy: Array) -> Array:
        """The kW that each request draws while it is there."""
        rates: Array = energy / np.where(self.presence > 0, self.presence, 1)
        return rates
