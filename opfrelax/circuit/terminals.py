"""The nodes that the elements of loads and devices are across, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.nodes import ABSENT, Nodes
from opfrelax.network.devices import Connected
from opfrelax.network.wiring import elements


@dataclass(frozen=True, eq=False)
class Terminals:
    """One entry an element. `plus` and `minus` are node indices, or GROUND, or ABSENT."""

    plus: Array
    minus: Array
    owner: Array  # the index of its load or device
    share: Array  # of its owner's power
    rated: Array  # the rated voltage across it, per unit

    @classmethod
    def of(cls, nodes: Nodes, parts: Sequence[Connected]) -> Self:
        buses, index = nodes.net.buses, nodes.bus_index
        bus = [index[part.bus] for part in parts]
        pairs = [elements(part, buses[k]) for part, k in zip(parts, bus, strict=True)]
        size = np.fromiter(map(len, pairs), int)
        owner = np.repeat(np.arange(len(parts)), size)
        ends = np.fromiter(chain.from_iterable(chain.from_iterable(pairs)), np.int64)
        plus, minus = nodes.index_of(np.array(bus, np.int64)[owner], ends.reshape(-1, 2).T)
        kv = np.array([getattr(part, "kv", None) or np.nan for part in parts], dtype=float)[owner]
        delta = np.array([part.connection == "delta" for part in parts], dtype=bool)[owner]
        nominal = np.where(delta, np.sqrt(3), 1)
        rated = np.where(np.isnan(kv), nominal, 1e3 * kv / nodes.volts[plus.clip(0)])
        return cls(plus, minus, owner, 1 / size[owner], rated)

    def __getitem__(self, which: Array) -> Self:
        fields = self.plus, self.minus, self.owner, self.share, self.rated
        return type(self)(*(field[which] for field in fields))

    @property
    def present(self) -> Array:
        """Whether both of its nodes are in the circuit."""
        present: Array = (self.plus != ABSENT) & (self.minus != ABSENT)
        return present

    def unwired(self, nodes: Nodes) -> Array:
        """Whether no conductor or coil joins its two ends."""
        wired = np.append(nodes.wired, [-1, 0])
        unwired: Array = wired[self.plus] != wired[self.minus]
        return unwired

    def renumbered(self, old: Nodes, new: Nodes) -> Self:
        plus, minus = (
            np.where(end < 0, end, new.index_of(old.bus[end], old.number[end]))
            for end in (self.plus, self.minus)
        )
        return replace(self, plus=plus, minus=minus)
