"""Traces the wiring, to find the nodes that are dead and the ones that are not grounded."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from opfrelax._arrays import Array, Sparse
from opfrelax.circuit.nodes import Nodes

_STRAY = 1e-4  # of a two-port's own admittance: anything less is charging or anti-float
_COUPLED = 0.05  # likewise, between two conductors: anything less carries no power


@dataclass(frozen=True, eq=False)
class Wiring:
    """For each conductor its node, element, end and class name, with the elements' N and Y."""

    node: Array
    element: Array
    end: Array
    kind: Array
    n: Sparse
    y: Sparse

    @cached_property
    def conducts(self) -> Array:
        """The conductors of two-ports, but for those that are nothing but charging."""
        own = self.y.diagonal()
        wires = self.element[(self.kind == "TwoPort") & (own.imag < abs(own.real))]
        return np.isin(self.element, wires)


def label(links: Array, size: int) -> Array:
    """The connected component of each vertex, given links as rows of two."""
    start, end = links[(links >= 0).all(axis=1)].astype(np.int32).T
    first = np.append(0, np.bincount(start, minlength=size).cumsum()).astype(np.int32)
    graph = csr_array((np.ones(len(end)), end[start.argsort(kind="stable")], first), (size, size))
    labels: Array = connected_components(graph, directed=False)[1]
    return labels


def chain(group: Array, vertex: Array) -> Array:
    """Links that join the vertices of each run of equal `group`."""
    same = group[1:] == group[:-1]
    return np.column_stack([vertex[:-1][same], vertex[1:][same]])


def trace(nodes: Nodes, wiring: Wiring) -> Nodes:
    energy, on_node = label(_energy_links(wiring), nodes.count), wiring.node >= 0
    ends = chain(wiring.element[on_node], nodes.bus[wiring.node[on_node]])
    buses = label(ends, nodes.bus.max() + 1)
    live = np.isin(energy, energy[nodes.internal])
    feeding = nodes.internal[[source.amps is None for source in nodes.net.sources]]
    reached = np.isin(buses, buses[nodes.bus[feeding]])[nodes.bus] | (nodes.number < 0)
    if nodes.net.kind != "multiphase":
        return replace(nodes, live=live, reached=reached)
    groups = label(_wires(nodes, wiring), nodes.count + 1)
    wired = np.where(groups == groups[-1], 0, groups + 1)[:-1]
    return replace(nodes, live=live, floating=live & (wired > 0), wired=wired, reached=reached)


def _energy_links(w: Wiring) -> Array:
    """Power passes along a conductor and between the coils of a transformer."""
    series, shunt = w.n.tocoo(), w.y.tocoo()
    on_node = w.node[series.col] >= 0
    own = abs(w.y.diagonal())
    strong = abs(shunt.data) > _COUPLED * np.sqrt(own[shunt.row] * own[shunt.col])
    coupled = w.conducts[shunt.row] & strong
    return np.concatenate(
        [
            chain(series.row[on_node], w.node[series.col[on_node]]),
            np.column_stack([w.node[shunt.row[coupled]], w.node[shunt.col[coupled]]]),
        ]
    )


def _wires(nodes: Nodes, w: Wiring) -> Array:
    """A ground passes along a conductor or a coil, but not between coils. Ground is last."""
    ground = nodes.count
    node = np.where(w.node < 0, ground, w.node)
    series = w.n.tocoo()
    plain = w.kind[series.col] != "Transformer"
    earthed = node[(w.kind == "Shunt") & (w.y.diagonal() != 0) & nodes.neutral[w.node]]
    to_ground = [source.grounded and not source.returns for source in nodes.net.sources]
    earthed = np.concatenate([earthed, nodes.internal[to_ground]])
    links = [
        chain(series.row[plain], node[series.col[plain]]),
        node[w.kind == "Transformer"].reshape(-1, 2),
        np.column_stack([earthed, np.full(len(earthed), ground)]),
    ]
    for element in np.unique(w.element[w.conducts]):
        own = np.flatnonzero((w.element == element) & (w.node >= 0))
        links += _two_port_wires(node[own], w.end[own], w.y[own][:, own].toarray(), ground)
    return np.concatenate(links)


def _two_port_wires(node: Array, end: Array, y: Array, ground: int) -> list[Array]:
    """Read the wiring off the current that a common voltage on one end, or on both, draws."""

    def draws(side: Array) -> bool:
        scale = abs(y[:, side]).max(initial=0)
        return bool(abs(y[:, side].sum(axis=1)).max(initial=0) > _STRAY * scale)

    links = [chain(end, node)]
    ends = [end == k for k in np.unique(end) if draws(end == k)]
    if len(ends) == 2 and not draws(end >= 0):
        return [chain(np.zeros(len(node)), node)]
    return links + [np.array([[node[side][0], ground]]) for side in ends]
