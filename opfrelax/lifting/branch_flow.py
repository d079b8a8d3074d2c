"""The branch-flow lifting of a radial network: the block [v S; Sᴴ ℓ] for each branch (§4.3).

A block's vector is [ξ; ω]: the voltage at its upper end and the current that it delivers, both
scaled by the range that they can take. So every block is near the identity in size, and none has
a direction without interior, even next to a source whose v has rank one.

When `reduced`, a chain of branches with no load between them shares one block, and a lateral with
no load at all has none. Their voltages and currents are linear in the blocks that are left.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse, adjoint, select, sparse, vstack
from opfrelax.lifting.base import (
    CAP_MARGIN,
    LOSSLESS,
    Lifting,
    explicit_ports,
    port_deviation,
    require_same,
    resistance,
    shortfall,
)
from opfrelax.lifting.blocks import Blocks
from opfrelax.lifting.norton import Norton
from opfrelax.lifting.segments import Segments
from opfrelax.network.circuit import Circuit
from opfrelax.problem.enclosure import Enclosure
from opfrelax.problem.program import Builder

_USELESS_CAP = 1e6  # this far beyond the expected current squared, a cap only hurts the solver
_NO_RANGE = 1e-12  # relative: a voltage direction with less range than this does not move


@dataclass(frozen=True)
class BranchFlow(Lifting):
    """Per-block arrays are padded: `width` slots for ξ, then as many for ω."""

    circuit: Circuit
    segments: Segments
    parent: Array  # of each block; -1 for a source's, which holds only its voltage, as ω
    place: Array  # blocks × slots: the index in z, or -1
    inherit: Array  # ξ = inherit·(the parent block's vector)
    locate: Sparse  # the ξ slots of every block, from the node voltages
    port_scale: Array
    capped: Array  # the blocks whose |ω|² is held to what the loads below could draw

    @property
    def width(self) -> int:
        return self.segments.norton.width

    @cached_property
    def levels(self) -> list[Array]:
        """The blocks at each depth below the sources'."""
        depth = [0] * len(self.parent)
        for block, parent in enumerate(self.parent.tolist()):
            depth[block] = 0 if parent < 0 else depth[parent] + 1
        order = np.argsort(depth, kind="stable")
        return np.split(order, np.cumsum(np.bincount(depth))[:-1])[1:]

    def tightened(self) -> "BranchFlow":
        return replace(self, capped=self.parent >= 0)

    def reach(self, enclosure: Enclosure) -> Array:
        """The most that |ω|² can be in each block."""
        own = explicit_ports(enclosure)
        reach = self.segments.reach(enclosure.current)
        reach[: len(self.root_node)] = enclosure.opf.voltages.high[self.root_node] ** 2
        centre, radius = (values[own] for values in enclosure.admittance)
        deviation = (abs(centre - self.port_scale[0]) + radius) * enclosure.high[own]
        return np.concatenate([reach, (deviation / self.port_scale[1].real) ** 2])

    @cached_property
    def root_node(self) -> Array:
        internal = self.circuit.nodes.internal
        return internal[np.argsort(self.segments.norton.cluster[internal])]

    def constrain(self, builder: Builder, enclosure: Enclosure) -> slice:
        k, size = self.width, len(self.blocks.block)
        cap = self.reach(enclosure) * CAP_MARGIN + 1e-6
        capped = np.flatnonzero(self.capped & (cap < _USELESS_CAP))
        member, slot = np.nonzero(self.place[capped, k:] >= 0)
        square = builder.square(select(self.place[capped[member], k + slot], size))
        builder.require(square.summed(member, len(capped)), -np.inf, cap[capped], 1 + cap[capped])

        block, slot = np.nonzero(self.place[:, :k] >= 0)
        rows = np.arange(len(block))[:, None]
        above = sparse(
            self.inherit[block, slot], rows, self.place[self.parent[block]], (len(block), size)
        )
        sets = Blocks((self.place[:, :k] >= 0).sum(axis=1))
        return require_same(builder, select(self.place[block, slot], size), above, sets)

    def least(self, hermitian: Sparse, enclosure: Enclosure) -> float:
        trace = self.reach(enclosure)
        for level in self.levels:  # `inherit` has orthonormal rows, so |ξ| ≤ |the parent's vector|
            trace[level] += trace[self.parent[level]]
        return float(shortfall(self.blocks, hermitian, trace).sum())

    def padded(self, matrix: Sparse) -> Array:
        """A block-diagonal matrix over z, as padded blocks."""
        slot = np.nonzero(self.place >= 0)[1]
        entries = matrix.tocoo()
        stack = np.zeros((len(self.place), 2 * self.width, 2 * self.width), dtype=complex)
        stack[self.blocks.block[entries.row], slot[entries.row], slot[entries.col]] = entries.data
        return stack

    def recover(self, matrix: Sparse) -> Array:
        """Algorithm 4: I = Sᴴ V / tr(v), from the source outward."""
        k, stack = self.width, self.padded(matrix)
        vector = np.zeros(self.place.shape, dtype=complex)
        vector[self.parent < 0, k] = np.sqrt(abs(stack[self.parent < 0, k, k]))
        trace = np.maximum(np.trace(stack[:, :k, :k], axis1=1, axis2=2).real, 1e-300)
        for level in self.levels:
            upper = self.inherit[level] @ vector[self.parent[level], :, None]
            current = stack[level, k:, :k] @ upper / trace[level, None, None]
            vector[level] = np.concatenate([upper, current], axis=1)[:, :, 0]
        return vector[self.place >= 0]

    def physical(self) -> tuple[Sparse, Blocks, Array]:
        c, norton = self.circuit, self.segments.norton
        home = norton.tree.element_cluster[c.conductor_element]
        upper = np.flatnonzero(norton.cluster[c.conductor_node] != home)
        plain = np.isinf(resistance(c))[c.conductor_element[upper]]
        parts = [c.conductor_voltage[upper], c.series_current, c.conductor_current[upper[plain]]]
        element = np.concatenate(
            [c.conductor_element[upper], c.series_element, c.conductor_element[upper[plain]]]
        )
        vectors = vstack(parts)[np.argsort(element, kind="stable")] @ self.basis[: c.local_size]
        count = len(c.elements)
        return vectors, Blocks(np.bincount(element, minlength=count)), np.arange(count)


def lift_tree(enclosure: Enclosure, reduced: bool) -> BranchFlow:
    opf = enclosure.opf
    circuit, ports = opf.circuit, opf.ports
    norton = Norton.of(circuit)
    segments = Segments.of(norton, ports, opf.ports.size / enclosure.high, reduced)
    k, own = norton.width, explicit_ports(enclosure)
    node_slot, node_cluster = norton.slot, norton.cluster

    port_cluster = node_cluster[ports.plus[own]]
    port_used = np.zeros((len(own), k), dtype=bool)
    for end in (ports.plus, ports.minus):
        port_used[np.arange(len(own)), node_slot[end[own]]] = True
    upper, state, inherit, locate = _sweep_forward(segments)
    port_upper, port_inherit, port_locate = _whiten(state[port_cluster, :k] * port_used[:, :, None])

    inherit = np.concatenate([inherit, port_inherit])
    ranks = np.concatenate([segments.rank, np.ones(len(own), dtype=int)])
    present = np.hstack([inherit.any(axis=2), np.arange(k) < ranks[:, None]])
    place = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
    size = int(present.sum())

    def rows(values: Array, block: Array, at: Array | None = None, count: int = 0) -> Sparse:
        index = np.arange(len(block)) if at is None else at
        shape = (len(block) if at is None else count, size)
        return sparse(values, index[:, None], place[block, : values.shape[1]], shape)

    node, home = circuit.conductor_node, norton.tree.element_cluster[circuit.conductor_element]
    is_above = (node_cluster[node] != home)[:, None]
    conductors = np.where(is_above, upper[home, node_slot[node]], state[home, node_slot[node]])
    whole = rows(state[node_cluster, node_slot], segments.block[node_cluster])
    voltage, series = whole[: circuit.nodes.count], whole[circuit.nodes.count :]

    port_block, scale = (
        len(segments.rank) + np.arange(len(own)),
        np.array(port_deviation(enclosure)),
    )
    plus, minus = (
        port_upper[np.arange(len(own)), node_slot[e[own]]] for e in (ports.plus, ports.minus)
    )
    current = np.hstack([scale[0][:, None] * (plus - minus), scale[1][:, None]])
    to_ground = select(np.where(ports.minus < 0, ports.plus, -1), circuit.nodes.count) @ voltage
    on_ports = [rows(part, port_block, own, ports.count) for part in (plus, minus, current)]
    on_ports[0] += to_ground

    source_cluster = np.concatenate([segments.source, port_cluster])
    node_at = np.full((len(norton.tree) + 1, k), -1)
    node_at[norton.tree.node_cluster, node_slot[: circuit.nodes.count]] = range(circuit.nodes.count)
    slots = np.arange(len(place) * k).reshape(-1, k, 1)
    locator = np.concatenate([locate, port_locate])
    return BranchFlow(
        Blocks(present.sum(axis=1)),
        vstack([rows(conductors, segments.block[home]), series, voltage, *on_ports]),
        *segments.balanced(),
        1.0,
        circuit,
        segments,
        np.where(source_cluster < 0, -1, segments.block[source_cluster]),
        place,
        inherit,
        sparse(locator, slots, node_at[source_cluster, None], (slots.size, circuit.nodes.count)),
        scale,
        np.concatenate([_needs_cap(circuit, segments, reduced), np.zeros(len(own), dtype=bool)]),
    )


def _needs_cap(circuit: Circuit, segments: Segments, reduced: bool) -> Array:
    """Where current costs nothing, only a cap keeps the set of solutions bounded."""
    lossy = np.zeros(len(segments.rank), dtype=bool)
    home = segments.norton.tree.element_cluster
    counted = np.isfinite(r := resistance(circuit)) & (r >= LOSSLESS)
    lossy[segments.block[home[counted]]] = True
    capped: Array = (segments.source >= 0) & (reduced | ~lossy)
    return capped


def _whiten(voltage: Array) -> tuple[Array, Array, Array]:
    """Split voltage = scale·inherit, where `inherit` has orthonormal rows. Also scale's inverse."""
    u, s, vh = np.linalg.svd(voltage, full_matrices=False)
    moves = s > _NO_RANGE * s[:, :1]
    inverse = adjoint(u) * (moves / np.where(moves, s, 1))[:, :, None]
    return u * (s * moves)[:, None, :], vh * moves[:, :, None], inverse


def _sweep_forward(segments: Segments) -> tuple[Array, Array, Array, Array]:
    """Each cluster's parent voltages and own state over its block; and each block's ξ."""
    norton, tree, k = segments.norton, segments.norton.tree, segments.norton.width
    upper = np.zeros((len(tree), k, 2 * k), dtype=complex)
    state = np.zeros((len(tree), norton.through.shape[1], 2 * k), dtype=complex)
    state[:, :, k:] = -norton.drop @ segments.current
    state[tree.parent < 0] = 0
    state[tree.parent < 0, 0, k] = 1
    inherit = np.zeros((len(segments.rank), k, 2 * k), dtype=complex)
    locate = np.zeros((len(segments.rank), k, k), dtype=complex)
    for level in tree.levels:
        upper[level] = state[tree.parent[level], :k] * norton.used[level, :, None]
        heads = level.start + np.flatnonzero(segments.is_head[level])
        if len(heads):
            block = segments.block[heads]
            upper[heads, :, :k], inherit[block], locate[block] = _whiten(upper[heads])
            upper[heads, :, k:] = 0
        state[level] += norton.through[level] @ upper[level]
    return upper, state, inherit, locate
