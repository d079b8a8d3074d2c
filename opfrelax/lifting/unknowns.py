"""What a bus-injection lifting is over: the free voltages, then the two-node ports' currents."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select, vstack, widen
from opfrelax.circuit.topology import find_loop
from opfrelax.lifting.base import port_deviation, two_node_ports
from opfrelax.lifting.cover import Cover
from opfrelax.lifting.free_voltages import FreeVoltages
from opfrelax.lifting.stacked_sets import StackedSets
from opfrelax.ranges.enclosure import Enclosure


@dataclass(frozen=True)
class Unknowns:
    enclosure: Enclosure
    free: FreeVoltages

    @property
    def count(self) -> int:
        return len(self.free.site) + len(two_node_ports(self.enclosure))

    @cached_property
    def _nodes(self) -> Sparse:
        return widen(self.free.to_nodes, self.count)

    @cached_property
    def _ports(self) -> tuple[Sparse, Sparse, Sparse]:
        """Each port's two voltages and its current."""
        ports, two_node = self.enclosure.opf.ports, two_node_ports(self.enclosure)
        column = np.full(ports.count, -1)
        column[two_node] = len(self.free.site) + np.arange(len(two_node))
        plus, minus = (
            select(e, self._nodes.shape[0]) @ self._nodes for e in (ports.plus, ports.minus)
        )
        return plus, minus, select(column, self.count)

    def sets(self, cover: Cover) -> tuple[StackedSets, StackedSets, Array]:
        """The blocks' sets, the overlaps' sets, and each overlap's two blocks.

        Each two-node port gets a further block, which overlaps that of its bus.
        """
        site, at_site = self.free.site, defaultdict(list)
        for unknown, its_site in enumerate(site.tolist()):
            at_site[its_site].append(unknown)
        blocks = [[u for s in sites for u in at_site[s]] for sites in cover.sets]
        shared = [[u for s in sites for u in at_site[s]] for *_, sites in cover.overlaps]
        sides = [(a, b) for a, b, _ in cover.overlaps]
        home = {s: k for k, sites in reversed(list(enumerate(cover.sets))) for s in sites}
        across = (abs(self._ports[0]) + abs(self._ports[1]))[two_node_ports(self.enclosure)]
        for k, voltages in enumerate(across.tolil().rows):
            sides.append((len(blocks), home[site[voltages[0]]]))
            shared.append(voltages)
            blocks.append([*voltages, len(site) + k])
        real = self.enclosure.opf.circuit.net.kind == "dc"
        first, second = (StackedSets.of(sets, self.count, real) for sets in (blocks, shared))
        return first, second, np.array(sides, dtype=int).reshape(-1, 2)

    def y_on(self, blocks: StackedSets) -> tuple[Sparse, Array]:
        """y from the blocks' copies of the unknowns, and the block of each element."""
        c, free = self.enclosure.opf.circuit, self.free
        conductors, (plus, minus, current) = c.incidence @ self._nodes, self._ports
        element = blocks.home(select(c.conductor_element, len(c.elements)).T @ abs(conductors))
        site = blocks.home(select(free.node_site, free.node_site.max() + 1).T @ abs(self._nodes))
        port = blocks.home(abs(plus) + abs(minus) + current)
        homes = [element[c.conductor_element], element[c.series_element], site[free.node_site]]
        rows = vstack([conductors, widen(free.to_series, self.count), self._nodes, *self._ports])
        return blocks.placed(rows, np.concatenate([*homes, port, port, port])), element

    @cached_property
    def transmission(self) -> bool:
        circuit = self.enclosure.opf.circuit
        return circuit.net.kind == "single-phase" and find_loop(circuit) is not None

    @cached_property
    def typical_current(self) -> Array:
        """For scaling: the series currents if the ports drew their sizes, with mixed signs."""
        circuit, ports = self.enclosure.opf.circuit, self.enclosure.opf.ports
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (ports.count, 8))
        across = ports.across[:, : circuit.nodes.count] @ circuit.open_circuit
        drawn = ports.drawn_from @ (signs * (ports.size * np.exp(1j * np.angle(across)))[:, None])
        series = circuit.factors.solve(drawn + 0j)[circuit.nodes.count :]
        typical: Array = np.sqrt((abs(series) ** 2).mean(axis=1))
        return typical.clip(0.1 * float(np.median(ports.size)) if ports.count else 1e-3)

    def small_terms(self) -> Sparse:
        """The combinations of unknowns that stay small, each over the size that it can reach."""
        series, two_node = widen(self.free.to_series, self.count), two_node_ports(self.enclosure)
        (plus, minus, current), (centre, radius) = self._ports, port_deviation(self.enclosure)
        deviation = diagonal(1 / radius) @ (
            current[two_node] - diagonal(centre) @ (plus - minus)[two_node]
        )
        # On a transmission mesh the relaxed ℓ of a line can grow until it absorbs all that flows.
        absorbed = (
            self.transmission * self.typical_current * abs(series).max(axis=1).toarray().ravel()
        )
        kept = ~self.free.pruned[self._nodes.shape[0] :]
        return vstack(
            [diagonal(kept / np.sqrt(self.typical_current**2 + absorbed)) @ series, deviation]
        )
