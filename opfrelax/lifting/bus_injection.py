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

from opfrelax._arrays import Array, Sparse, diagonal, select, vstack, widen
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
from opfrelax.lifting.cover import Cover
from opfrelax.lifting.free_voltages import FreeVoltages
from opfrelax.lifting.stacked_sets import Coordinates, StackedSets
from opfrelax.network.circuit import Circuit
from opfrelax.network.topology import find_loop
from opfrelax.problem.enclosure import Enclosure
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Builder, Expr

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
    series_flow: Array
    node_voltage: Sparse

    def conductor_power(self, builder: Builder, power: Expr) -> Expr:
        """The power through an ideal element is no function of voltages, so it is a variable."""
        ideal = self.free.ideal
        free = np.full(len(ideal), np.inf)
        through = builder.scalar(-free, free, self.series_flow[ideal])[0]
        if not self.blocks.real:
            through += builder.scalar(-free, free, self.series_flow[ideal])[0] * 1j
        ends = abs(self.circuit.n[ideal]).sign()
        ends = diagonal(1.0 * (ends.sum(axis=1) == 2)) @ ends
        sign = diagonal(np.where(self.circuit.conductor_end == 0, 1.0, -1.0))
        return builder.augment(power, through.mapped(sign @ ends.T))

    def constrain(self, builder: Builder, enclosure: Enclosure) -> slice:
        nodes = self.circuit.nodes
        loose = np.flatnonzero(
            (~nodes.phase | nodes.floating) & (nodes.number > 0) & ~self.free.pruned[: nodes.count]
        )
        builder.require(builder.square(self.node_voltage[loose]), -np.inf, UNLIMITED_VOLTAGE**2)
        if self.circuit.net.kind == "multiphase":
            self._cap_lossless(builder, enclosure)
        if self.blocks.real:  # direct voltages are all positive
            ends = (self.basis[np.flatnonzero(_on_lines(self.circuit, end))] for end in (0, 1))
            builder.require(builder.product(*ends), 0, np.inf)
        return require_same(builder, *self.overlap)

    def _cap_lossless(self, builder: Builder, enclosure: Enclosure) -> None:
        """Where current costs nothing, hold it to what the ports and sources could cause."""
        c, ports = self.circuit, enclosure.opf.ports
        lossless = (resistance(c) < LOSSLESS)[c.series_element] & ~self.free.pruned[c.nodes.count :]
        rows = np.setdiff1d(np.flatnonzero(lossless), self.free.ideal)
        if len(rows):
            most = np.empty(len(rows))
            for k, row in enumerate(rows):
                gain = c.factors.solve(1j * (np.arange(c.size) == c.nodes.count + row), trans="T")
                most[k] = abs(ports.across @ gain) @ enclosure.current
                most[k] += (
                    abs(gain[c.nodes.internal]) @ enclosure.opf.voltages.high[c.nodes.internal]
                )
            cap = CAP_MARGIN * most**2 + 1e-6 * self.series_flow[rows] ** 2
            current = self.basis[len(c.conductor_node) + rows]
            builder.require(
                builder.square(current), -np.inf, cap, np.maximum(cap, self.series_flow[rows] ** 2)
            )

    def _most(self, enclosure: Enclosure) -> Array:
        """The largest magnitude of the unknown at each place."""
        nodes, limits = self.circuit.nodes, enclosure.opf.voltages
        known = (nodes.phase & ~nodes.floating) | (nodes.number < 0)
        gain = abs(diagonal(1.0 * ~self.free.pruned[: nodes.count]) @ self.free.to_nodes).tocoo()
        most = np.full(gain.shape[1], np.inf)
        np.minimum.at(
            most, gain.col, np.where(known, limits.high, UNLIMITED_VOLTAGE)[gain.row] / gain.data
        )
        return np.concatenate([most, enclosure.current[explicit_ports(enclosure)]])[
            self.sets.unknown
        ]

    def least(self, hermitian: Sparse, enclosure: Enclosure) -> float:
        """The trace has one bound in z and another in voltages; each block takes the better."""
        most, block, count = self._most(enclosure), self.blocks.block, len(self.blocks)
        in_z = shortfall(
            self.blocks, hermitian, np.bincount(block, (abs(self.to_z) @ most) ** 2, count)
        )
        plain = (self.to_z.conj().T @ hermitian @ self.to_z).tocsr()
        return float(
            np.maximum(
                in_z, shortfall(self.blocks, plain, np.bincount(block, most**2, count))
            ).sum()
        )

    def recover(self, matrix: Sparse) -> Array:
        """Algorithm 3: V_j = W_ji V_i / tr(v_i), outward from the sources."""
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
                    own = unknowns[block]
                    new = np.isnan(value[own])
                    trace = max(w.diagonal()[~new].real.sum(), 1e-300)
                    value[own[new]] = w[np.ix_(new, ~new)] @ value[own[~new]] / trace
                    queue.extend(own[new].tolist())
        z: Array = self.to_z @ np.nan_to_num(value)[self.sets.unknown]
        return z

    def cycle_error(self, matrix: Sparse, z: Array) -> float:
        """Rank one on every line is not enough: the angles must also add up around each cycle."""
        i, j = self.blocks.pairs
        unknown = self.to_unknowns @ z
        outer = self.to_unknowns @ matrix @ self.to_unknowns.conj().T
        voltages = (self.sets.unknown < len(self.free.site))[[i, j]].all(axis=0)
        return float(abs(outer[i, j] - unknown[i] * unknown[j].conj())[voltages].max())

    def physical(self) -> tuple[Sparse, Blocks, Array]:
        return self.to_unknowns, self.blocks, self.element_block


def lift_voltages(
    enclosure: Enclosure, cover: Callable[[FreeVoltages], Cover], how: Coordinates = "scaled"
) -> BusInjection:
    opf = enclosure.opf
    circuit, ports, own = opf.circuit, opf.ports, explicit_ports(enclosure)
    free = FreeVoltages.of(ports, prune=circuit.net.kind == "multiphase")
    count, real = len(free.site) + len(own), circuit.net.kind == "dc"
    nodes, series = widen(free.to_nodes, count), widen(free.to_series, count)
    plus, minus = (select(end, circuit.nodes.count) @ nodes for end in (ports.plus, ports.minus))
    column = np.full(ports.count, -1)
    column[own] = len(free.site) + np.arange(len(own))
    current = select(column, count)

    sets, overlaps = _unknown_sets(cover(free), free, abs(plus[own]) + abs(minus[own]))
    blocks, shared = (
        StackedSets.of(sets, count, real),
        StackedSets.of([s for *_, s in overlaps], count, real),
    )
    flow = _expected_current(opf)
    centre, spread = port_deviation(enclosure)
    deviation = diagonal(1 / spread) @ (current[own] - diagonal(centre) @ (plus - minus)[own])
    # On a transmission mesh the relaxed ℓ of a line can grow until it absorbs all that flows.
    absorbs = circuit.net.kind == "single-phase" and find_loop(circuit) is not None
    reach = np.sqrt(flow**2 + absorbs * flow * abs(series).max(axis=1).toarray().ravel())
    stiff = vstack([diagonal(~free.pruned[circuit.nodes.count :] / reach) @ series, deviation])
    to_unknowns, to_z = blocks.transform(stiff, how)
    to_shared = shared.transform(stiff, how)[1] @ select(shared.unknown, count)
    sides = np.array([pair for *pair, _ in overlaps], dtype=int).reshape(-1, 2)[shared.blocks.block]
    first, second = (blocks.placed(to_shared, side) @ to_unknowns for side in sides.T)

    conductors = circuit.incidence @ nodes
    element = blocks.home(
        select(circuit.conductor_element, len(circuit.elements)).T @ abs(conductors)
    )
    site = select(free.node_site, free.node_site.max() + 1)
    port = blocks.home(abs(plus) + abs(minus) + current)
    homes = [element[circuit.conductor_element], element[circuit.series_element]]
    homes += [blocks.home(site.T @ abs(nodes))[free.node_site], port, port, port]
    rows = vstack([conductors, series, nodes, plus, minus, current])
    basis = blocks.placed(rows, np.concatenate(homes)) @ to_unknowns
    balanced = np.flatnonzero((circuit.nodes.number > 0) & ~free.pruned[: circuit.nodes.count])
    node_flow = abs(circuit.n @ circuit.incidence).T @ flow + 1e-3 * ports.size.max(initial=1e-3)
    return BusInjection(
        blocks.blocks,
        basis,
        balanced,
        node_flow[balanced],
        0.01 if absorbs else 1.0,
        circuit,
        free,
        blocks,
        to_unknowns,
        to_z,
        (first, second, shared.blocks),
        element,
        flow,
        basis[circuit.local_size : circuit.local_size + circuit.nodes.count],
    )


def _on_lines(circuit: Circuit, end: int) -> Array:
    two_ended = np.bincount(circuit.conductor_element)[circuit.conductor_element] == 2
    on_end: Array = two_ended & (circuit.conductor_end == end)
    return on_end


def _unknown_sets(
    cover: Cover, free: FreeVoltages, across: Sparse
) -> tuple[list[list[int]], list[tuple[int, int, list[int]]]]:
    """The cover in terms of unknowns, with a further set for each explicit port."""
    at_site = defaultdict(list)
    for unknown, site in enumerate(free.site.tolist()):
        at_site[site].append(unknown)
    sets = [[u for site in sites for u in at_site[site]] for sites in cover.sets]
    overlaps = [(a, b, [u for s in sites for u in at_site[s]]) for a, b, sites in cover.overlaps]
    home = {site: k for k, sites in reversed(list(enumerate(cover.sets))) for site in sites}
    for k, voltages in enumerate(across.tolil().rows):
        overlaps.append((len(sets), home[free.site[voltages[0]]], voltages))
        sets.append([*voltages, len(free.site) + k])
    return sets, overlaps


def _expected_current(opf: Opf) -> Array:
    """For scaling: the series currents if the ports drew their sizes, in a few mixes of signs."""
    circuit, ports = opf.circuit, opf.ports
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (ports.count, 8))
    across = ports.across[:, : circuit.nodes.count] @ circuit.open_circuit
    drawn = ports.drawn_from @ (signs * (ports.size * np.exp(1j * np.angle(across)))[:, None])
    series = circuit.factors.solve(drawn + 0j)[circuit.nodes.count :]
    typical = np.sqrt((abs(series) ** 2).mean(axis=1))
    return np.maximum(typical, 0.1 * np.median(ports.size) if ports.count else 1e-3)  # type: ignore[no-any-return]
