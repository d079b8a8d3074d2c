"""The branch-flow lifting of a radial network: the block [v S; Sᴴ ℓ] for each branch (§4.3).

A block's vector is [ξ; ω]: the voltage at its sending end and the current that it delivers, both
scaled by the range that they can take. So every block is near the identity in size, and none has
a direction without interior, even next to a source whose v has rank one.

When `reduced`, a chain of branches with no load between them shares one block, and a lateral with
no load at all has none. Their voltages and currents are linear in the blocks that are left.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse, select, sparse, vstack
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.norton import Norton
from opfrelax.circuit.ports import Ports
from opfrelax.lifting.base import (
    CAP_MARGIN,
    USELESS_CAP,
    Lifting,
    eigenvalue_bound,
    lossless,
    port_deviation,
    require_same_outer_product,
    resistance,
    two_node_ports,
)
from opfrelax.lifting.recovery import continued
from opfrelax.lifting.segments import Segments
from opfrelax.lifting.tree_coordinates import TreeCoordinates
from opfrelax.problem.blocks import Blocks
from opfrelax.problem.program import Builder
from opfrelax.ranges.enclosure import Enclosure


@dataclass(frozen=True)
class BranchFlow(Lifting):
    """Per-block arrays are padded: `width` slots for ξ, then as many for ω."""

    circuit: Circuit
    segments: Segments
    parent: Array  # of each block; -1 for a source's, which holds only its voltage, as ω
    place: Array  # blocks × slots: the index in z, or -1
    from_parent: Array  # blocks × width × 2·width: ξ = from_parent·(the parent's vector)
    from_voltages: Sparse  # the ξ slots of every block, from the node voltages
    port_scale: Array  # [y₀, ρ] × two-node ports; see `port_deviation`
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

    def with_current_caps(self) -> "BranchFlow":
        return replace(self, capped=self.parent >= 0)

    def max_current_squared(self, enclosure: Enclosure) -> Array:
        """The most that |ω|² can be in each block."""
        two_node = two_node_ports(enclosure)
        largest = self.segments.max_current_squared(enclosure.max_current)
        largest[: len(self.root_node)] = enclosure.opf.voltages.high[self.root_node] ** 2
        centre, radius = (values[two_node] for values in enclosure.admittance_disc)
        deviation = (abs(centre - self.port_scale[0]) + radius) * enclosure.high[two_node]
        return np.concatenate([largest, (deviation / self.port_scale[1].real) ** 2])

    @cached_property
    def root_node(self) -> Array:
        internal = self.circuit.nodes.internal
        return internal[np.argsort(self.segments.norton.cluster[internal])]

    def constrain(self, builder: Builder, enclosure: Enclosure) -> slice:
        """Cap ℓ where `capped`, and require (4.10e): ξ ξᴴ is what the parent block makes it."""
        k, size = self.width, len(self.blocks.block)
        cap = self.max_current_squared(enclosure) * CAP_MARGIN + 1e-6
        capped = np.flatnonzero(self.capped & (cap < USELESS_CAP))
        member, slot = np.nonzero(self.place[capped, k:] >= 0)
        square = builder.square(select(self.place[capped[member], k + slot], size))
        builder.require(square.summed(member, len(capped)), -np.inf, cap[capped], 1 + cap[capped])

        block, slot = np.nonzero(self.place[:, :k] >= 0)
        rows = np.arange(len(block))[:, None]
        above = sparse(
            self.from_parent[block, slot], rows, self.place[self.parent[block]], (len(block), size)
        )
        sets = Blocks((self.place[:, :k] >= 0).sum(axis=1))
        return require_same_outer_product(
            builder, select(self.place[block, slot], size), above, sets
        )

    def blockwise_bound(self, hermitian: Sparse, enclosure: Enclosure) -> float:
        trace = self.max_current_squared(enclosure)
        # `from_parent` has orthonormal rows, so |ξ| ≤ |the parent's vector|.
        for level in self.levels:
            trace[level] += trace[self.parent[level]]
        return float(eigenvalue_bound(self.blocks, hermitian, trace).sum())

    def padded(self, matrix: Sparse) -> Array:
        """A block-diagonal matrix over z, as an array of blocks × 2·width × 2·width."""
        slot = np.nonzero(self.place >= 0)[1]
        entries = matrix.tocoo()
        stack = np.zeros((len(self.place), 2 * self.width, 2 * self.width), dtype=complex)
        stack[self.blocks.block[entries.row], slot[entries.row], slot[entries.col]] = entries.data
        return stack

    def recover(self, matrix: Sparse) -> Array:
        """Algorithm 4: I_ij = S_ijᴴ V_i / tr(v_i), then V_j = V_i − z_ij I_ij, from the source out.

        ξ stands for V_i and ω for I_ij, both scaled, and `from_parent` applies Ohm's law. If
        every block has rank one, the result is the power flow behind them (Lemma 4.4).
        """
        k, stack = self.width, self.padded(matrix)
        vector = np.zeros(self.place.shape, dtype=complex)
        vector[self.parent < 0, k] = np.sqrt(abs(stack[self.parent < 0, k, k]))
        for level in self.levels:
            sending = (self.from_parent[level] @ vector[self.parent[level], :, None])[:, :, 0]
            current = continued(stack[level, :k, :k], stack[level, k:, :k], sending)
            vector[level] = np.concatenate([sending, current], axis=1)
        return vector[self.place >= 0]

    def thesis_blocks(self, current: float) -> tuple[Sparse, Blocks, Array]:
        c, norton = self.circuit, self.segments.norton
        home = norton.tree.element_cluster[c.conductor_element]
        sending = np.flatnonzero(norton.cluster[c.conductor_node] != home)
        plain = np.isinf(resistance(c))[c.conductor_element[sending]]
        parts = [
            c.conductor_voltage[sending],
            c.series_current / current,
            c.conductor_current[sending[plain]] / current,
        ]
        element = np.concatenate(
            [c.conductor_element[sending], c.series_element, c.conductor_element[sending[plain]]]
        )
        vectors = vstack(parts)[np.argsort(element, kind="stable")] @ self.basis[: c.local_size]
        count = len(c.elements)
        return vectors, Blocks(np.bincount(element, minlength=count)), np.arange(count)


def lift_tree(enclosure: Enclosure, reduced: bool) -> BranchFlow:
    ports, two_node = enclosure.opf.ports, two_node_ports(enclosure)
    segments = Segments.of(Norton.of(ports.circuit), ports, ports.size / enclosure.high, reduced)
    coordinates = TreeCoordinates.of(ports, segments, two_node)
    port_scale, (balanced, flow) = np.array(port_deviation(enclosure)), segments.balance_nodes()
    return BranchFlow(
        blocks=Blocks((coordinates.place >= 0).sum(axis=1)),
        basis=coordinates.basis(port_scale),
        balance_nodes=balanced,
        balance_scale=flow,
        objective_weight=1.0,
        circuit=ports.circuit,
        segments=segments,
        parent=coordinates.parent,
        place=coordinates.place,
        from_parent=coordinates.sending.from_parent,
        from_voltages=coordinates.from_voltages(),
        port_scale=port_scale,
        capped=np.pad(_needs_cap(ports, segments, reduced), (0, len(two_node))),
    )


def _needs_cap(ports: Ports, segments: Segments, reduced: bool) -> Array:
    """The blocks to cap: where current costs nothing, only that keeps the solutions bounded."""
    lossy = np.zeros(len(segments.rank), dtype=bool)
    home = segments.norton.tree.element_cluster
    counted = np.isfinite(resistance(ports.circuit)) & ~lossless(ports)
    lossy[segments.block[home[counted]]] = True
    capped: Array = (segments.upstream >= 0) & (reduced | ~lossy)
    return capped
