"""The numbering of nodes: every bus's in turn, then one internal node for each source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from opfrelax._arrays import Array, positions
from opfrelax.circuit.stamps import INTERNAL, Terminal
from opfrelax.network.model import Network

GROUND = -1
ABSENT = -2  # a node that is not in the circuit, because nothing reaches it
_KEY = 2**21  # above every node number


@dataclass(frozen=True, eq=False)
class Nodes:
    net: Network
    bus: Array  # the index of the bus, or the number of buses plus the index of the source
    number: Array
    volts: Array  # base voltage
    neutral: Array
    live: Array  # a source energises it
    floating: Array  # ungrounded, or a high-leg delta: its voltage to ground says little
    wired: Array  # labels the nodes that conductors and coils join; those joined to ground have 0
    reached: Array  # closed branches lead from a source to its bus

    @classmethod
    def of(cls, net: Network) -> Self:
        own = [(*bus.phases, *bus.neutrals) for bus in net.buses] + [(INTERNAL,)] * len(net.sources)
        sizes = np.fromiter(map(len, own), np.int64)
        phases = np.array([len(bus.phases) for bus in net.buses] + [1] * len(net.sources))
        index = {bus.name: k for k, bus in enumerate(net.buses)}
        kv = np.array([bus.kv for bus in net.buses], dtype=float)
        kv = np.concatenate([kv, kv[[index[source.bus] for source in net.sources]]])
        bus = np.repeat(np.arange(len(kv)), sizes)
        number = np.fromiter(chain.from_iterable(own), np.int64)
        neutral = positions(sizes) >= phases[bus]
        volts = 1e3 * kv[bus] / (np.sqrt(3) if net.kind == "multiphase" else 1)
        nothing = np.zeros(len(bus), dtype=bool)
        return cls(net, bus, number, volts, neutral, ~nothing, nothing, 0 * bus, ~nothing)

    @property
    def count(self) -> int:
        return len(self.bus)

    @cached_property
    def internal(self) -> Array:
        return np.flatnonzero(self.number == INTERNAL)

    @cached_property
    def phase(self) -> Array:
        """True on the live phases of real buses."""
        phase: Array = self.live & ~self.neutral & (self.number != INTERNAL)
        return phase

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus.name: k for k, bus in enumerate(self.net.buses)}

    @cached_property
    def bus_name(self) -> Array:
        """For each node; an internal node takes its source's name."""
        names = [bus.name for bus in self.net.buses] + [s.name for s in self.net.sources]
        return np.array(names, dtype=object)[self.bus]

    @cached_property
    def names(self) -> list[tuple[str, int]]:
        """The bus and the number of each node."""
        return list(zip(self.bus_name.tolist(), self.number.tolist(), strict=True))

    def find(self, wanted: Sequence[tuple[str, int]]) -> Array:
        """The index of each (bus, node number), or GROUND, or ABSENT."""
        return self.at([(bus, (number,)) for bus, number in wanted])

    def at(self, terminals: Sequence[Terminal]) -> Array:
        """`find`, for each conductor of the terminals."""
        buses, numbers = self.bus_index, [nodes for _, nodes in terminals]
        sources = {s.name: len(buses) + k for k, s in enumerate(self.net.sources)}
        bus = [sources[name] if INTERNAL in nodes else buses[name] for name, nodes in terminals]
        sizes = np.fromiter(map(len, numbers), np.int64)
        number = np.fromiter(chain.from_iterable(numbers), np.int64)
        return self.index_of(np.repeat(np.array(bus, np.int64), sizes), number)

    def index_of(self, bus: Array, number: Array) -> Array:
        """As `find`, given the buses' indices."""
        keys, asked = self.bus * _KEY + self.number, bus * _KEY + number
        order = np.argsort(keys, kind="stable")  # which is quick on what is nearly sorted
        found = order[np.minimum(np.searchsorted(keys[order], asked), self.count - 1)]
        return np.where(number == 0, GROUND, np.where(keys[found] == asked, found, ABSENT))

    def restricted_to(self, used: Array) -> tuple[Self, Array]:
        """Only the nodes in `used`, and `used` in their new numbering."""
        kept, renumbered = np.unique(used, return_inverse=True)
        fields = ("bus", "number", "volts", "neutral", "live", "floating", "wired", "reached")
        return replace(self, **{f: getattr(self, f)[kept] for f in fields}), renumbered
