"""The bus-injection lifting: a block V Vᴴ for each set of a cover (§4.2). Meshes are allowed.

The thesis finds this ill-conditioned, since flows are small differences of large voltages. So each
block may be written in other coordinates, V = T z, which leaves the relaxation what it was:

- "plain": T = I, the thesis's variables v and W.
- "flows": the first voltage and the currents after it, the stable variables of §7.6.1.
- "scaled": each direction by the range that it can take.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select
from opfrelax.circuit.circuit import Circuit
from opfrelax.errors import TooLarge
from opfrelax.lifting.base import (
    CAP_MARGIN,
    USELESS_CAP,
    Lifting,
    eigenvalue_bound,
    lossless,
    require_same_outer_product,
    two_node_ports,
)
from opfrelax.lifting.cover import Cover
from opfrelax.lifting.free_voltages import FreeVoltages
from opfrelax.lifting.polar_cuts import angle_limit_cuts
from opfrelax.lifting.recovery import continued
from opfrelax.lifting.stacked_sets import Coordinates, StackedSets
from opfrelax.lifting.unknowns import Unknowns
from opfrelax.problem.blocks import Blocks
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Builder, Expr
from opfrelax.ranges.enclosure import Enclosure

UNLIMITED_VOLTAGE = 2.0  # per unit: taken as the ceiling of neutrals and ungrounded nodes


@dataclass(frozen=True)
class BusInjection(Lifting):
    circuit: Circuit
    free: FreeVoltages
    sets: StackedSets
    to_unknowns: Sparse  # T
    to_z: Sparse
    overlap: tuple[Sparse, Sparse, Blocks]
    element_block: Array
    typical_current: Array
    cuts: Callable[[Builder, Enclosure], None]

    def add_cuts(self, builder: Builder, enclosure: Enclosure) -> None:
        if not self.blocks.real:
            self.cuts(builder, enclosure)

    def conductor_power(self, builder: Builder, power: Expr) -> Expr:
        """Add a variable for the power through each ideal element, which voltages do not give."""
        ideal = self.free.ideal
        free = np.full(len(ideal), np.inf)
        through = builder.scalar(-free, free, self.typical_current[ideal])[0]
        if not self.blocks.real:
            through += builder.scalar(-free, free, self.typical_current[ideal])[0] * 1j
        ends = abs(self.circuit.n[ideal]).sign()
        ends = diagonal(1.0 * (ends.sum(axis=1) == 2)) @ ends
        sign = diagonal(np.where(self.circuit.conductor_end == 0, 1.0, -1.0))
        return builder.augment(power, through.mapped(sign @ ends.T))

    def constrain(self, builder: Builder, enclosure: Enclosure) -> slice:
        """Make overlapping blocks agree, and bound the voltages and currents that have no limit."""
        nodes = self.circuit.nodes
        loose = np.flatnonzero(_unlimited(self.circuit) & ~self.free.pruned[: nodes.count])
        squares = builder.square(self.basis[self.circuit.local_size + loose])
        builder.require(squares, -np.inf, UNLIMITED_VOLTAGE**2)
        if self.circuit.net.kind == "multiphase":
            self._cap_lossless(builder, enclosure)
        if self.blocks.real:  # direct voltages are all positive
            ends = (self.basis[np.flatnonzero(_on_lines(self.circuit, end))] for end in (0, 1))
            builder.require(builder.product(*ends), 0, np.inf)
        return require_same_outer_product(builder, *self.overlap)

    def _cap_lossless(self, builder: Builder, enclosure: Enclosure) -> None:
        """Where current costs nothing, hold it to what the ports and sources could cause."""
        c, ports = self.circuit, enclosure.opf.ports
        free = lossless(ports)[c.series_element] & ~self.free.pruned[c.nodes.count :]
        rows = np.setdiff1d(np.flatnonzero(free), self.free.ideal)
        if len(rows):
            most = np.empty(len(rows))
            for k, row in enumerate(rows):
                gain = c.factors.solve(1j * (np.arange(c.size) == c.nodes.count + row), trans="T")
                most[k] = abs(ports.across @ gain) @ enclosure.max_current
                most[k] += (
                    abs(gain[c.nodes.internal]) @ enclosure.opf.voltages.high[c.nodes.internal]
                )
            cap = CAP_MARGIN * most**2 + 1e-6 * self.typical_current[rows] ** 2
            useful = cap < USELESS_CAP * self.typical_current[rows] ** 2
            rows, cap = rows[useful], cap[useful]
            current = self.basis[len(c.conductor_node) + rows]
            scale = np.maximum(cap, self.typical_current[rows] ** 2)
            builder.require(builder.square(current), -np.inf, cap, scale)

    def _max_magnitude(self, enclosure: Enclosure) -> Array:
        """The largest magnitude of the unknown at each place."""
        nodes, limits = self.circuit.nodes, enclosure.opf.voltages
        known = (nodes.phase & ~nodes.floating) | (nodes.number < 0)
        gain = abs(diagonal(1.0 * ~self.free.pruned[: nodes.count]) @ self.free.to_nodes).tocoo()
        most = np.full(gain.shape[1], np.inf)
        np.minimum.at(
            most, gain.col, np.where(known, limits.high, UNLIMITED_VOLTAGE)[gain.row] / gain.data
        )
        most = np.concatenate([most, enclosure.max_current[two_node_ports(enclosure)]])
        return np.asarray(most[self.sets.unknown])

    def blockwise_bound(self, hermitian: Sparse, enclosure: Enclosure) -> float:
        """The trace has one bound in z and another in voltages; each block takes the better."""
        most, block, count = self._max_magnitude(enclosure), self.blocks.block, len(self.blocks)
        trace = np.bincount(block, (abs(self.to_z) @ most) ** 2, count)
        in_z = eigenvalue_bound(self.blocks, hermitian, trace)
        plain = (self.to_z.conj().T @ hermitian @ self.to_z).tocsr()
        in_voltages = eigenvalue_bound(self.blocks, plain, np.bincount(block, most**2, count))
        return float(np.maximum(in_z, in_voltages).sum())

    def recover(self, matrix: Sparse) -> Array:
        """Algorithm 3: V_j = W_ji V_i / tr(v_i), outward from the sources.

        i stands for the unknowns of a block that have a value already, and j for the rest. On a
        tree of rank-one blocks, the result is the voltages behind them (Lemma 4.1).
        """
        outer = self.to_unknowns @ matrix @ self.to_unknowns.conj().T
        dense = {
            b: m
            for members, s in self.blocks.stacks(outer)
            for b, m in zip(members, s, strict=True)
        }
        unknowns = np.split(self.sets.unknown, self.blocks.start[1:])
        holders = defaultdict(list)
        for unknown, block in zip(
            self.sets.unknown.tolist(), self.blocks.block.tolist(), strict=True
        ):
            holders[unknown].append(block)
        value = np.full(self.sets.count, np.nan, dtype=complex)
        queue = deque(self.free.to_nodes[self.circuit.nodes.internal].indices.tolist())
        for source in queue:
            place = np.argmax(self.sets.unknown == source)
            value[source] = np.sqrt(abs(outer[place, place]))
        while queue:
            for block in holders[queue.popleft()]:
                if (w := dense.pop(block, None)) is not None:
                    in_block = unknowns[block]
                    new = np.isnan(value[in_block])
                    square, cross = w[np.ix_(~new, ~new)], w[np.ix_(new, ~new)]
                    value[in_block[new]] = continued(square, cross, value[in_block[~new]])
                    queue.extend(in_block[new].tolist())
        z: Array = self.to_z @ np.nan_to_num(value)[self.sets.unknown]
        return z

    def has_current(self, circuit: Circuit, element: int) -> bool:
        return element not in circuit.series_element[self.free.ideal]

    def thesis_blocks(self, current: float) -> tuple[Sparse, Blocks, Array]:
        return self.to_unknowns, self.blocks, self.element_block


def _unlimited(circuit: Circuit) -> Array:
    """The nodes with no limit on their voltage to ground: neutrals and ungrounded phases."""
    nodes = circuit.nodes
    return np.asarray((~nodes.phase | nodes.floating) & (nodes.number > 0))


def ceiling_notes(opf: Opf) -> list[str]:
    """Say so if some node has no voltage limit, and so gets the assumed ceiling."""
    return [
        f"The bound takes neutrals and ungrounded nodes to be within {UNLIMITED_VOLTAGE:g} pu "
        "of ground."
    ] * bool(_unlimited(opf.circuit).any())


def most_block_nodes(circuit: Circuit) -> int:
    """An interior-point step takes memory like n⁴ and time like n⁶."""
    return 120 if circuit.net.kind == "dc" else 60


def lift_voltages(
    enclosure: Enclosure, cover: Callable[[FreeVoltages], Cover], how: Coordinates = "scaled"
) -> BusInjection:
    circuit, ports = enclosure.opf.circuit, enclosure.opf.ports
    free = FreeVoltages.of(ports, prune=circuit.net.kind == "multiphase")
    unknowns = Unknowns(enclosure, free)
    (sets, shared, sides), small_terms = unknowns.sets(cover(free)), unknowns.small_terms()
    if (largest := sets.blocks.sizes.max()) > most_block_nodes(circuit) + len(circuit.net.sources):
        raise TooLarge(f"a block would have {largest} nodes, which is too many; use socp or auto")
    to_unknowns, to_z = sets.transform(small_terms, how)
    to_shared = shared.transform(small_terms, how)[1] @ select(shared.unknown, unknowns.count)
    first, second = (sets.placed(to_shared, s) @ to_unknowns for s in sides[shared.blocks.block].T)
    y, element_block = unknowns.y_on(sets)
    balanced = np.flatnonzero((circuit.nodes.number > 0) & ~free.pruned[: circuit.nodes.count])
    flow = abs(circuit.n @ circuit.incidence).T @ unknowns.typical_current
    return BusInjection(
        blocks=sets.blocks,
        basis=y @ to_unknowns,
        balance_nodes=balanced,
        balance_scale=flow[balanced] + 1e-3 * ports.size.max(initial=1e-3),
        objective_weight=0.01 if unknowns.transmission else 1.0,
        circuit=circuit,
        free=free,
        sets=sets,
        to_unknowns=to_unknowns,
        to_z=to_z,
        overlap=(first, second, shared.blocks),
        element_block=element_block,
        typical_current=unknowns.typical_current,
        cuts=angle_limit_cuts,
    )


def _on_lines(circuit: Circuit, end: int) -> Array:
    two_ended = np.bincount(circuit.conductor_element)[circuit.conductor_element] == 2
    on_end: Array = two_ended & (circuit.conductor_end == end)
    return on_end
