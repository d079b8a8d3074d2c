"""Which voltage each node's current is measured against.

A grounded phase is its own *frame*: with σ = V·conj(w), its power balance is linear. A neutral or
a dead node has no voltage to speak of, so it borrows a phase of its cluster. An ungrounded system's
voltages to ground say little, so there every node but the last stands for its voltage from the
last, and the last node's current for the sum of them all, which is next to nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.norton import Norton
from opfrelax.problem.network_limits import line_base
from opfrelax.problem.opf import Opf

_LEAST_FRAME = 0.3  # per unit, without load


@dataclass(frozen=True)
class Frames:
    """Arrays are clusters × width, over the slots of `norton`. Voltages are per unit."""

    norton: Norton
    floating: Array
    to_framed: Array  # × width: V' = to_framed·V, and w = to_framedᴴ·w'
    is_frame: Array
    low: Array  # the limits on |V'|: 0 and inf where there are none
    high: Array

    @classmethod
    def of(cls, opf: Opf) -> Self:
        circuit, nodes, limits = opf.circuit, opf.circuit.nodes, opf.voltages
        norton = Norton.of(circuit)
        width, at = norton.width, (norton.cluster[: nodes.count], norton.slot[: nodes.count])

        def padded(values: Any, fill: Any = 0) -> Array:
            array = np.full((len(norton.tree), width), fill, dtype=values.dtype)
            array[at] = values
            return array

        # Buses that a loop ties into one cluster may float apart, so only one bus's nodes count.
        floating, bus = padded(nodes.floating & limits.limited), padded(nodes.bus, -1)
        last = width - 1 - floating[:, ::-1].argmax(axis=1)
        floating &= bus == bus[np.arange(len(bus)), last, None]
        cluster, slot = np.nonzero(floating & (np.arange(width) != last[:, None]))
        to_framed = np.tile(np.eye(width), (len(bus), 1, 1))
        to_framed[cluster, slot, last[cluster]] = -1
        no_load = (to_framed @ padded(circuit.open_circuit)[:, :, None])[:, :, 0]

        is_frame = padded((nodes.phase & ~nodes.floating) | (nodes.number < 0))
        is_frame[cluster, slot] = True
        is_frame &= (abs(no_load) > _LEAST_FRAME) & (padded(limits.low) > 0)
        base, node = np.ones(is_frame.shape), padded(np.arange(nodes.count), -1)
        base[cluster, slot] = line_base(circuit, node[cluster, slot], node[cluster, last[cluster]])
        low = np.where(is_frame, base * padded(limits.low), 0)
        high = np.where(is_frame, base * padded(limits.high), np.inf)
        return cls(norton, floating, to_framed, is_frame, low, high)

    @cached_property
    def from_framed(self) -> Array:
        inverse: Array = np.linalg.inv(self.to_framed)
        return inverse

    @cached_property
    def frame(self) -> Array:
        """The slot of each node's frame."""
        first = self.is_frame.argmax(axis=1)[:, None]
        return np.where(self.is_frame, np.arange(self.norton.width), first)

    def whole(self, nodes: Array, clusters: Array | slice) -> Array:
        """A mask over those clusters' nodes, with all of an ungrounded system if it has any."""
        floating = self.floating[clusters]
        whole: Array = nodes | (floating & (nodes & floating).any(axis=1, keepdims=True))
        return whole

    def with_frames(self, nodes: Array, clusters: Array) -> Array:
        """Likewise, and with the frames that they borrow."""
        nodes = self.whole(nodes, clusters)
        row, slot = np.nonzero(nodes)
        nodes[row, self.frame[clusters[row], slot]] = True
        return nodes
