"""How far the angles of a relaxed solution are from adding up around the loops."""

import networkx as nx
import numpy as np

from opfrelax.ranges.polar import PolarRanges
from opfrelax.relaxations.solution import Solution


def loop_residual(solution: Solution) -> float:
    """The worst sum of the angles of W_ij, in degrees, over the loops of one spanning tree."""
    links, basis = PolarRanges.of(solution.relaxed.enclosure.opf), solution.relaxed.lifting.basis
    first, second = (basis[end] for end in links.ends)
    w = ((first @ solution.matrix) * second.conj()).sum(axis=1)
    across = dict(zip(map(tuple, links.nodes.T.tolist()), np.angle(w).tolist(), strict=True))
    graph: nx.Graph[int] = nx.Graph(list(across))
    angle = np.zeros(links.node_count)
    for part in nx.connected_components(graph):
        for i, j in nx.bfs_edges(graph, min(part)):
            angle[j] = angle[i] - (across[i, j] if i < j else -across[j, i])
    left = w * np.exp(-1j * (angle[links.nodes[0]] - angle[links.nodes[1]]))
    return float(abs(np.angle(left, deg=True)).max(initial=0))
