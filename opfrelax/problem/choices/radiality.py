"""Which switches may move, and which of their states leave the network radial and wholly fed.

The graph has a vertex for each set of phase nodes that fixed branches join, with every source in
one. A *configuration* is the set of switches that are closed.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice, pairwise
from typing import TYPE_CHECKING, Self, TypeAlias

from opfrelax.network.components import Branch, Bus, Line, Switch, Transformer
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed, is_plain_line
from opfrelax.network.wiring import coils, series_nodes

if TYPE_CHECKING:  # it is slow to load, and most solves move no switch
    import networkx as nx

Node: TypeAlias = tuple[str, int]
Pair: TypeAlias = tuple[Node, Node]
Configuration: TypeAlias = frozenset[str]

ROOT: Node = ("", 0)
_MOST_LOOKED_AT = 2000


def can_switch(branch: Branch) -> bool:
    is_free = isinstance(branch, Line | Switch) and not branch.locked
    return is_free and (isinstance(branch, Switch) or is_plain_line(branch))


def in_parallel(net: Network) -> list[str]:
    """Closed lines that share a pair of nodes with another closed branch."""
    buses = {bus.name: bus for bus in net.buses}
    pairs = {b.name: [*map(frozenset, _pairs(b, buses))] for b in net.branches if is_closed(b)}
    count = Counter(pair for own in pairs.values() for pair in set(own))
    doubled = {name for name, own in pairs.items() if any(count[pair] > 1 for pair in own)}
    return [b.name for b in net.branches if b.name in doubled and can_switch(b)]


def _pairs(branch: Branch, buses: Mapping[str, Bus]) -> list[Pair]:
    """The phase nodes that a branch joins. A transformer feeds each coil from the first's."""
    if isinstance(branch, Transformer):
        first, *others = (
            [(w.bus, coil) for coil in coils(w, buses[w.bus])] for w in branch.windings
        )
        ends = [
            ((a, coil[0] or coil[1]), (b, node))
            for other in others
            for (a, coil), (b, nodes) in zip(first, other, strict=True)
            for node in (nodes if len(other) == 1 else nodes[:1])
        ]
    else:
        nodes = zip(*series_nodes(branch, buses), strict=False)
        ends = [((branch.from_bus, a), (branch.to_bus, b)) for a, b in nodes]
    return [pair for pair in ends if all(node in buses[bus].phases for bus, node in pair)]


@dataclass(frozen=True)
class SwitchGraph:
    """`ends` has the vertices that each switch joins, by conductor."""

    switches: Mapping[str, Line | Switch]
    ends: Mapping[str, Sequence[Pair]]
    vertex: Mapping[Node, Node]

    @classmethod
    def of(cls, net: Network, names: Collection[str]) -> Self:
        from networkx.utils import UnionFind

        buses = {bus.name: bus for bus in net.buses}
        joined: UnionFind[Node] = UnionFind()
        for source in (source for source in net.sources if source.amps is None):
            joined.union(
                ROOT, *((source.bus, n) for n in source.phases or buses[source.bus].phases)
            )
        pairs = {branch.name: _pairs(branch, buses) for branch in net.branches}
        switches = {
            b.name: b
            for b in net.branches
            if b.name in names and isinstance(b, Line | Switch) and pairs[b.name]
        }
        for branch in net.branches:
            for pair in pairs[branch.name] * (branch.name not in switches and is_closed(branch)):
                joined.union(*pair)
        nodes = [(bus.name, node) for bus in net.buses for node in bus.phases]
        vertex = {node: ROOT if joined[node] == joined[ROOT] else joined[node] for node in nodes}
        ends = {name: [(vertex[a], vertex[b]) for a, b in pairs[name]] for name in switches}
        return cls(switches, ends, vertex)

    @cached_property
    def as_found(self) -> Configuration:
        return frozenset(name for name, branch in self.switches.items() if is_closed(branch))

    def _graph(self, closed: Iterable[str]) -> "nx.MultiGraph[Node]":
        import networkx as nx

        graph: nx.MultiGraph[Node] = nx.MultiGraph()
        graph.add_node(ROOT)
        for name in sorted(closed):
            for a, b in self.ends[name]:
                graph.add_edge(a, b, name)
        return graph

    def fed(self, closed: Iterable[str]) -> set[Node]:
        import networkx as nx

        return set(nx.node_connected_component(self._graph(closed), ROOT))

    @cached_property
    def in_loops(self) -> list[str]:
        """The switches that have a choice: with all closed, a source feeds either end."""
        import networkx as nx

        whole = self._graph(self.switches)
        bridges, fed = {frozenset(pair) for pair in nx.bridges(whole)}, self.fed(self.switches)
        return [
            name
            for name, ends in self.ends.items()
            if all(a in fed and frozenset((a, b)) not in bridges for a, b in ends)
        ]

    def spanning(self, order: Iterable[str]) -> Configuration:
        """Close each switch in turn unless it makes a loop, as Kruskal does."""
        from networkx.utils import UnionFind

        joined: UnionFind[Node] = UnionFind()
        closed = set()
        for name in order:
            if all(joined[a] != joined[b] for a, b in self.ends[name]):
                closed.add(name)
                for pair in self.ends[name]:
                    joined.union(*pair)
        return frozenset(closed)

    def start(self, flow_kva: Mapping[str, float]) -> Configuration:
        """As found, but with loops opened where least flows, and with all that can be fed."""
        fed = self.fed(self.switches)
        reached = [name for name in self.switches if self.ends[name][0][0] in fed]
        order = sorted(
            reached, key=lambda name: (name not in self.as_found, -flow_kva.get(name, 0))
        )
        return self.spanning(order) | (self.as_found - set(reached))

    def is_sound(self, closed: Configuration, required: set[Node]) -> bool:
        fed = self.fed(closed)
        live = [name for name in sorted(closed) if self.ends[name][0][0] in fed]
        return fed >= required and len(self.spanning(live)) == len(live)

    def loop(self, closed: Configuration, tie: str) -> list[str]:
        """The closed switches on the loop that a tie would close, from one end to the other."""
        import networkx as nx

        graph = self._graph(closed)
        try:
            path = nx.shortest_path(graph, *self.ends[tie][0])
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return []
        return [min(graph[a][b]) for a, b in pairwise(path)]

    def every(self, start: Configuration, most: int) -> Iterator[Configuration] | None:
        """Each sound configuration; None if more than `most` states would have to be looked at."""
        free, required = self.in_loops, self.fed(start)
        counts: Iterable[int] = range(len(free) + 1)
        if all(len(self.ends[name]) == 1 for name in free):  # then all trees have as many edges
            counts = [len(start.intersection(free))]
        if sum(math.comb(len(free), count) for count in counts) > most:
            return None
        rest = start.difference(free)
        states = (rest.union(some) for count in counts for some in combinations(free, count))
        return (closed for closed in states if self.is_sound(closed, required))

    def nearer(self, moved: Collection[str]) -> Iterator[Configuration]:
        """The radial configurations with fewer moves, fewest first. Ties and loops may move too."""
        ties = self.switches.keys() - self.as_found
        names = list(dict.fromkeys([*sorted(moved), *sorted(ties), *self.in_loops]))
        states = (
            self.as_found ^ set(s)
            for count in range(len(moved))
            for s in combinations(names, count)
        )
        return (
            closed for closed in islice(states, _MOST_LOOKED_AT) if self.is_sound(closed, set())
        )

    def feeding(self, closed: Configuration, bus: str) -> list[str]:
        """The closed switches on the way from that bus to the source."""
        import networkx as nx

        graph = self._graph(closed)
        own = [
            vertex for (name, _), vertex in self.vertex.items() if name == bus and vertex in graph
        ]
        if not own or not nx.has_path(graph, own[0], ROOT):
            return []
        return [min(graph[a][b]) for a, b in pairwise(nx.shortest_path(graph, own[0], ROOT))]
