"""Whether a circuit is radial, and its tree if so."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from opfrelax._arrays import Array, rank_in_group, sparse
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.tracing import chain, label
from opfrelax.network.components import TwoPort


class _Sets:
    """Disjoint sets of integers."""

    def __init__(self) -> None:
        self._leader: dict[int, int] = {}

    def find(self, item: int) -> int:
        while (leader := self._leader.get(item, item)) != item:
            self._leader[item] = self._leader.get(leader, leader)
            item = leader
        return item

    def join(self, a: int, b: int) -> bool:
        """Join two sets. False if they were one already."""
        a, b = self.find(a), self.find(b)
        self._leader[a] = b
        return a != b


def bus_links(circuit: Circuit) -> Array:
    """The pairs of buses (and sources' internal buses) that share an element, each once."""
    bus, element = circuit.nodes.bus[circuit.conductor_node], circuit.conductor_element
    starts = np.flatnonzero(np.diff(element, prepend=-1))
    first = np.repeat(bus[starts], np.diff(starts, append=len(bus)))
    links = [np.column_stack([first, bus])]
    third = circuit.conductor_end > 0  # the later windings of a transformer meet each other too
    links.append(chain(element[third], bus[third]))
    low, high = np.sort(np.concatenate(links), axis=1).T
    size = circuit.nodes.bus.max() + 1
    return np.column_stack(np.divmod(np.unique((low * size + high)[low != high]), size))


def find_loop(circuit: Circuit) -> str | None:
    """An element that closes a loop, or a path between two sources; None if there is none.

    Parallel branches are no loop, and nor is a bus whose phases arrive by different routes.
    """
    nodes, links = circuit.nodes, bus_links(circuit)
    buses = np.unique(nodes.bus)
    islands = label(links, nodes.bus.max() + 1)
    if len(np.unique(islands[nodes.bus[nodes.internal]])) < len(nodes.internal):
        island = islands[nodes.bus[nodes.internal]]
        return circuit.net.sources[int(np.flatnonzero(rank_in_group(island))[0])].name
    if len(links) == len(buses) - len(nodes.internal):
        return None
    whole, parallel = _Sets(), dict[tuple[int, int], _Sets]()
    bus = nodes.bus.tolist()
    for element, a, b in sorted(_conductor_paths(circuit)):
        pair = parallel.setdefault((min(bus[a], bus[b]), max(bus[a], bus[b])), _Sets())
        if pair.join(a, b) and not whole.join(a, b):
            return circuit.elements[element].name
    return None


def _conductor_paths(circuit: Circuit) -> list[tuple[int, int, int]]:
    """(element, node, node) for each path of power; a coil stands for its first live node."""
    node, end = circuit.conductor_node.tolist(), circuit.conductor_end.tolist()
    paths = []
    for element, row in zip(circuit.series_element.tolist(), circuit.n.tolil().rows, strict=True):
        first = {end[k]: node[k] for k in reversed(row)}
        if len(first) == 2:
            paths.append((element, *first.values()))
    for element, part in enumerate(circuit.elements):
        if isinstance(part, TwoPort):
            own = circuit.conductor_element == element
            ends = (circuit.conductor_node[own & (circuit.conductor_end == k)] for k in (0, 1))
            paths += [(element, a, b) for a, b in zip(*(e.tolist() for e in ends), strict=False)]
    return paths


@dataclass(frozen=True, eq=False)
class Tree:
    """Clusters of nodes, numbered level by level, the sources' first.

    A cluster is one bus, or several where an element or a split route ties them together. An
    element belongs to the deepest cluster that it touches.
    """

    parent: Array
    depth: Array
    node_cluster: Array
    element_cluster: Array

    @classmethod
    def of(cls, circuit: Circuit) -> Self:
        nodes, links = circuit.nodes, bus_links(circuit)
        top = nodes.bus.max() + 1  # a vertex above all the sources
        sources = np.column_stack([np.full(len(nodes.internal), top), nodes.bus[nodes.internal]])
        graph = sparse(1.0, *np.concatenate([links, sources]).T, (top + 1, top + 1))  # type: ignore[call-arg]
        order, above = breadth_first_order(graph, top, directed=False)
        order, parent, depth = order[1:], above.tolist(), [-1] * (top + 1)
        for bus in order.tolist():
            depth[bus] = depth[parent[bus]] + 1
        extra = links[(above[links[:, 0]] != links[:, 1]) & (above[links[:, 1]] != links[:, 0])]
        leader = _merge(extra, parent, depth, top + 1)
        heads = order[leader[order] == order]
        number = np.full(top + 1, -1)
        number[heads] = np.arange(len(heads))
        cluster = number[leader]
        node_cluster = cluster[nodes.bus]
        element_cluster = np.full(len(circuit.elements), -1)
        np.maximum.at(
            element_cluster, circuit.conductor_element, node_cluster[circuit.conductor_node]
        )
        return cls(cluster[above[heads]], np.array(depth)[heads], node_cluster, element_cluster)

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def levels(self) -> list[slice]:
        """The clusters at each depth below the sources."""
        starts = (np.flatnonzero(np.diff(self.depth)) + 1).tolist()
        return [slice(a, b) for a, b in zip(starts, [*starts[1:], len(self)], strict=True)]

    def below(self, values: Array) -> Array:
        """The sum of `values` over each cluster and all that it feeds."""
        total, parent = values.tolist(), self.parent.tolist()
        for cluster in range(len(parent) - 1, self.levels[0].start - 1, -1):
            total[parent[cluster]] += total[cluster]
        return np.array(total)


def _merge(extra: Array, parent: list[int], depth: list[int], size: int) -> Array:
    """Zip the two sides of each extra link together, so that what is left is a tree."""
    sets, leader = _Sets(), np.arange(size)
    touched = set()
    for a, b in extra.tolist():
        if depth[a] != depth[b]:
            a, b = (parent[a], b) if depth[a] > depth[b] else (a, parent[b])
        while sets.join(a, b):
            touched |= {a, b}
            a, b = parent[a], parent[b]
    for bus in touched:
        leader[bus] = sets.find(bus)
    return leader


def cut_into_segments(parent: Array, here: Array, count: Array) -> tuple[Array, Array, Array]:
    """Which clusters are feet, the block of each, and which are heads.

    A segment runs down from its head to its foot, the next cluster with a port or a fork. `here`
    counts the ports at each cluster, and `count` those at and below it.
    """
    live = (count > 0) & (parent >= 0)
    is_foot = (parent < 0) | (here > 0) | (np.bincount(parent[live], minlength=len(parent)) > 1)
    is_head = live & is_foot[parent]
    block, above = (np.cumsum(is_foot) - 1).tolist(), parent.tolist()
    for cluster in np.flatnonzero(live & ~is_head)[::-1].tolist():
        block[above[cluster]] = block[cluster]
    for cluster in np.flatnonzero(~live & (parent >= 0)).tolist():
        block[cluster] = block[above[cluster]]
    return is_foot, np.array(block), is_head
