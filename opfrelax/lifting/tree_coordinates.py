"""Works out the coordinates [ξ; ω] of each branch-flow block, and y in terms of them.

There is a block for each segment, and then one for each two-node port. Arrays are padded to
`width` slots for ξ and as many for ω.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array, Sparse, adjoint, select, sparse, vstack
from opfrelax.circuit.ports import Ports
from opfrelax.lifting.segments import Segments

_NO_RANGE = 1e-12  # relative: a voltage direction with less range than this does not move


class _SendingEnd(NamedTuple):
    """A block's sending voltages V are scale·ξ. Arrays are blocks × width × (width or 2·width).

    ξ = from_parent·(its parent's vector) = from_voltages·V.
    """

    scale: Array
    from_parent: Array  # its rows are orthonormal
    from_voltages: Array

    @classmethod
    def of(cls, voltage: Array) -> "_SendingEnd":
        u, s, vh = np.linalg.svd(voltage, full_matrices=False)
        moves = s > _NO_RANGE * s[:, :1]
        inverse = adjoint(u) * (moves / np.where(moves, s, 1))[:, :, None]
        return cls(u * (s * moves)[:, None, :], vh * moves[:, :, None], inverse)


@dataclass(frozen=True)
class TreeCoordinates:
    ports: Ports
    segments: Segments
    two_node: Array
    above: Array  # for each cluster, its parent's voltages over its own block
    state: Array  # and its own voltages and currents
    sending: _SendingEnd  # for each block

    @classmethod
    def of(cls, ports: Ports, segments: Segments, two_node: Array) -> Self:
        norton = segments.norton
        above, state, on_segments = _sweep_forward(segments)
        used = np.zeros((len(two_node), norton.width, 1))
        for end in (ports.plus, ports.minus):
            used[np.arange(len(two_node)), norton.slot[end[two_node]]] = 1
        on_ports = _SendingEnd.of(
            state[norton.cluster[ports.plus[two_node]], : norton.width] * used
        )
        sending = _SendingEnd(*map(np.concatenate, zip(on_segments, on_ports, strict=True)))
        return cls(ports, segments, two_node, above, state, sending)

    @cached_property
    def place(self) -> Array:
        """Blocks × slots: the index in z, or -1."""
        ranks = np.concatenate([self.segments.rank, np.ones(len(self.two_node), dtype=int)])
        currents = np.arange(self.segments.norton.width) < ranks[:, None]
        present = np.hstack([self.sending.from_parent.any(axis=2), currents])
        return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)

    @cached_property
    def _feeder(self) -> Array:
        """The cluster that each block takes its sending voltages from, or -1."""
        at_ports = self.segments.norton.cluster[self.ports.plus[self.two_node]]
        return np.concatenate([self.segments.upstream, at_ports])

    @property
    def parent(self) -> Array:
        return np.where(self._feeder < 0, -1, self.segments.block[self._feeder])

    def from_voltages(self) -> Sparse:
        """The ξ slots of every block, from the node voltages."""
        norton, count = self.segments.norton, self.ports.circuit.nodes.count
        node_at = np.full((len(norton.tree) + 1, norton.width), -1)
        node_at[norton.cluster[:count], norton.slot[:count]] = np.arange(count)
        slots = np.arange(len(self.place) * norton.width).reshape(-1, norton.width, 1)
        return sparse(
            self.sending.from_voltages, slots, node_at[self._feeder, None], (slots.size, count)
        )

    def basis(self, port_scale: Array) -> Sparse:
        """The matrix y × z. `port_scale` is [y₀, ρ] × two-node ports."""
        circuit, norton, block = self.ports.circuit, self.segments.norton, self.segments.block
        node, home = circuit.conductor_node, norton.tree.element_cluster[circuit.conductor_element]
        at = home, norton.slot[node]
        conductors = np.where(
            (norton.cluster[node] != home)[:, None], self.above[at], self.state[at]
        )
        state = self._rows(self.state[norton.cluster, norton.slot], block[norton.cluster])
        voltage, series = state[: circuit.nodes.count], state[circuit.nodes.count :]
        on_ports = self._port_rows(voltage, port_scale)
        return vstack([self._rows(conductors, block[home]), series, voltage, *on_ports])

    def _rows(self, values: Array, block: Array) -> Sparse:
        """Each row of `values`, on its block's slots."""
        rows, shape = np.arange(len(block))[:, None], (len(block), int(self.place.max()) + 1)
        return sparse(values, rows, self.place[block, : values.shape[1]], shape)

    def _port_rows(self, voltage: Sparse, scale: Array) -> list[Sparse]:
        """The two voltages and the current. A port to ground needs only its node's voltage."""
        ports, two_node, slot = self.ports, self.two_node, self.segments.norton.slot
        block = len(self.segments.rank) + np.arange(len(two_node))
        plus, minus = (
            self.sending.scale[block, slot[end[two_node]]] for end in (ports.plus, ports.minus)
        )
        current = np.hstack([scale[0][:, None] * (plus - minus), scale[1][:, None]])
        to_ports = select(two_node, ports.count).T
        rows = [(to_ports @ self._rows(part, block)).tocsr() for part in (plus, minus, current)]
        rows[0] += select(np.where(ports.minus < 0, ports.plus, -1), voltage.shape[0]) @ voltage
        return rows


def _sweep_forward(segments: Segments) -> tuple[Array, Array, _SendingEnd]:
    """Ohm's law from the source outward: each cluster's quantities over its block's [ξ; ω].

    Returns its parent's voltages (clusters × width × 2·width), its own voltages and series
    currents (clusters × slots × 2·width), and each block's sending end.
    """
    norton, tree, k = segments.norton, segments.norton.tree, segments.norton.width
    above = np.zeros((len(tree), k, 2 * k), dtype=complex)
    state = np.zeros((len(tree), norton.through.shape[1], 2 * k), dtype=complex)
    state[:, :, k:] = -norton.drop @ segments.current
    state[tree.parent < 0] = 0
    state[tree.parent < 0, 0, k] = 1
    sending = _SendingEnd(
        *(np.zeros((len(segments.rank), k, n), dtype=complex) for n in (k, 2 * k, k))
    )
    for level in tree.levels:
        above[level] = state[tree.parent[level], :k] * norton.used[level, :, None]
        heads = level.start + np.flatnonzero(segments.is_head[level])
        if len(heads):
            block = segments.block[heads]
            sending.scale[block], sending.from_parent[block], sending.from_voltages[block] = (
                _SendingEnd.of(above[heads])
            )
            above[heads, :, :k], above[heads, :, k:] = sending.scale[block], 0
        state[level] += norton.through[level] @ above[level]
    return above, state, sending
