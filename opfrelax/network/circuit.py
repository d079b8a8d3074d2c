"""The passive network as per-unit sparse matrices.

The *state* is the node voltages V followed by the elements' series currents I. The *local state*
gives every element its own copy of the voltages that it touches, one for each conductor, followed
by the same I. A source's voltage sits on an internal node of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, sparse, widen
from opfrelax.errors import InputError
from opfrelax.network.components import Switch, TwoPort
from opfrelax.network.model import Network
from opfrelax.network.nodes import Nodes
from opfrelax.network.stamps import Passive, stamp
from opfrelax.network.tracing import Wiring, chain, label, trace

_HIGH_LEG = 1.5  # a high leg stands √3 times as far from ground as the other two phases
_LEAK = 1e-12  # per-unit conductance that gives a dead conductor a defined voltage


@dataclass(frozen=True)
class Circuit:
    net: Network
    nodes: Nodes
    elements: Sequence[Passive]  # closed branches, then shunts, then sources
    conductor_node: Array
    conductor_element: Array
    conductor_end: Array
    series_element: Array
    n: Sparse  # series × conductors
    z: Sparse  # series × series
    y: Sparse  # conductors × conductors

    @property
    def size(self) -> int:
        return self.nodes.count + len(self.series_element)

    @property
    def local_size(self) -> int:
        return len(self.conductor_node) + len(self.series_element)

    @property
    def branch_count(self) -> int:
        return len(self.elements) - len(self.net.shunts) - len(self.net.sources)

    @property
    def first_source(self) -> int:
        return len(self.elements) - len(self.net.sources)

    @cached_property
    def kva(self) -> float:
        """The base power of one node."""
        return _node_kva(self.net)

    @cached_property
    def conductor_amps(self) -> Array:
        """Base currents. A single-phase model's current is that of one of the three phases."""
        balanced = np.sqrt(3) if self.net.kind == "single-phase" else 1.0
        amps: Array = 1e3 * self.kva / self.nodes.volts[self.conductor_node] / balanced
        return amps

    @cached_property
    def incidence(self) -> Sparse:
        """Conductors × nodes."""
        return select(self.conductor_node, self.nodes.count)

    @cached_property
    def to_local(self) -> Sparse:
        """Local state × state."""
        series = self.nodes.count + np.arange(len(self.series_element))
        return select(np.concatenate([self.conductor_node, series]), self.size)

    @cached_property
    def conductor_voltage(self) -> Sparse:
        """Conductors × local state."""
        return select(np.arange(len(self.conductor_node)), self.local_size)

    @cached_property
    def conductor_current(self) -> Sparse:
        """Conductors × local state: the current into the element."""
        return hstack([self.y, self.n.conj().T])

    @cached_property
    def series_current(self) -> Sparse:
        """Series currents × local state."""
        return select(np.arange(len(self.conductor_node), self.local_size), self.local_size)

    @cached_property
    def equations(self) -> Sparse:
        """Current drawn from each node, then N V − Z I, as functions of the state."""
        return self._equations(self.y)

    def _equations(self, y: Sparse) -> Sparse:
        n = self.n @ self.incidence
        shunt = self.incidence.T @ y @ self.incidence
        return sp.block_array([[shunt, n.conj().T], [n, -self.z]], format="csr", dtype=complex)

    @cached_property
    def free(self) -> Array:
        """1 on the rows of `equations` that must hold, 0 where a source fixes the voltage."""
        free = np.ones(self.size)
        free[self.nodes.internal] = 0
        return free

    @cached_property
    def matrix(self) -> Sparse:
        """`equations`, with each internal node's row replaced by its voltage."""
        return diagonal(self.free) @ self.equations + diagonal(1 - self.free)

    @cached_property
    def factors(self) -> Any:
        """On a tree the two triangular factors are the backward and the forward sweep."""
        return self._factorise(self.matrix)

    def _factorise(self, matrix: Sparse) -> Any:
        try:
            # Supernodes only slow the factors of a tree down.
            return splu(sp.csc_array(matrix), relax=1, panel_size=1)
        except RuntimeError as error:
            raise InputError(self._why_singular()) from error

    def _why_singular(self) -> str:
        ideal = abs(self.z).sum(axis=1) == 0
        links = abs(self.n @ self.incidence)[ideal].tolil().rows
        group = np.arange(self.nodes.count)
        group[self.nodes.internal] = self.nodes.internal[0]
        for element, nodes in zip(self.series_element[ideal], links, strict=True):
            if len(nodes) == 2 and group[nodes[0]] == group[nodes[1]]:
                name = self.elements[element].name
                return f"{name!r} closes a loop without impedance, so its current is undefined"
            group[np.isin(group, group[nodes])] = group[nodes[0]]
        return "some voltages are undefined: a part of the network has no path to ground"

    def excitation(self, source_voltage: Array) -> Array:
        """The right-hand side for `matrix` with nothing connected."""
        rhs = np.zeros(self.size, dtype=complex)
        rhs[self.nodes.internal] = source_voltage
        return rhs

    @cached_property
    def open_circuit(self) -> Array:
        """Node voltages without load: these give each node its nominal angle."""
        rhs = self.excitation(np.array([source.vm_pu for source in self.net.sources]))
        voltage: Array = self.series_factors.solve(rhs)[: self.nodes.count]
        return voltage

    @cached_property
    def unloaded_y(self) -> Sparse:
        """Without shunts on one phase: an unloaded grid can resonate with its own charging."""
        if self.net.kind == "multiphase":
            return self.y
        keep = np.array([isinstance(part, TwoPort) for part in self.elements])
        keep = keep[self.conductor_element] | ~self.nodes.live[self.conductor_node]
        return diagonal(keep * 1.0) @ self.y

    @cached_property
    def series_factors(self) -> Any:
        if (y := self.unloaded_y).nnz == self.y.nnz:
            return self.factors
        return self._factorise(diagonal(self.free) @ self._equations(y) + diagonal(1 - self.free))

    def on_state(self, on_nodes: Sparse) -> Sparse:
        """A function of node voltages, as a function of the state."""
        return widen(on_nodes, self.size)


def compile_circuit(net: Network) -> Circuit:
    closed = [b for b in net.branches if not isinstance(b, Switch) or b.closed]
    elements: list[Passive] = [*closed, *net.shunts, *net.sources]
    stamps = stamp(elements, {bus.name: bus for bus in net.buses}, net.kind == "multiphase")
    nodes = Nodes.of(net)
    node = nodes.find([conductor for group in stamps for conductor in group.conductors])
    element = np.concatenate([np.repeat(g.members, len(g.end)) for g in stamps])
    end = np.concatenate([np.tile(g.end, len(g.members)) for g in stamps])
    series_element = np.concatenate([np.repeat(g.members, g.z.shape[1]) for g in stamps])
    n, z, y = (_block_diagonal([getattr(g, name) for g in stamps]) for name in "nzy")

    kind = np.array([type(part).__name__ for part in elements])[element]
    nodes = trace(nodes, Wiring(node, element, end, kind, n, y))
    # Conductors on ground carry no unknown, and nor does anything on a wholly dead bus.
    keep = (node >= 0) & nodes.on_live_bus[node]
    n, y, node, element, end = n[:, keep], y[keep][:, keep], node[keep], element[keep], end[keep]
    rows = np.diff(n.indptr) > 0
    n, z, series_element = n[rows], z[rows][:, rows], series_element[rows]
    nodes, node = nodes.restricted_to(node)

    n, z, y = _per_unit(n, z, y, nodes.volts[node], end, 1e3 * _node_kva(net))
    y = y + diagonal(_LEAK * ~nodes.live[node])
    circuit = Circuit(net, nodes, elements, node, element, end, series_element, n, z, y)
    return _with_high_legs(circuit, kind[keep]) if net.kind == "multiphase" else circuit


def _with_high_legs(circuit: Circuit, kind: Array) -> Circuit:
    """A delta grounded at a centre tap or a corner counts as ungrounded, lines and all.

    Its phases stand at unlike voltages to ground, so only line-to-line limits make sense.
    """
    nodes, magnitude = circuit.nodes, abs(circuit.open_circuit)
    own, buses = nodes.phase & ~nodes.floating, nodes.bus.max() + 1
    least, most = np.full(buses, np.inf), np.zeros(buses)
    np.minimum.at(least, nodes.bus[own], magnitude[own])
    np.maximum.at(most, nodes.bus[own], magnitude[own])
    if not (uneven := most > _HIGH_LEG * least).any():
        return circuit
    wired = ~np.isin(kind, ["Transformer", "Source"])
    bus = nodes.bus[circuit.conductor_node[wired]]
    zone = label(chain(circuit.conductor_element[wired], bus), buses)
    floating = nodes.floating | (nodes.live & np.isin(zone, zone[uneven])[nodes.bus])
    return replace(circuit, nodes=replace(nodes, floating=floating))


def _node_kva(net: Network) -> float:
    return 1e3 * net.base_mva / (3 if net.kind == "multiphase" else 1)


def _block_diagonal(stacks: list[Array]) -> Sparse:
    parts = []
    for stack in stacks:
        count, height, width = stack.shape
        block, row, col = np.nonzero(stack)
        shape = (count * height, count * width)
        parts.append(
            sparse(stack[block, row, col], block * height + row, block * width + col, shape)
        )
    return sp.csr_array(sp.block_diag(parts, format="csr"), dtype=complex)


def _per_unit(
    n: Sparse, z: Sparse, y: Sparse, volts: Array, end: Array, va: float
) -> tuple[Sparse, Sparse, Sparse]:
    """A series current takes its base from the element's to end (or the from end, if grounded)."""
    n = n @ diagonal(volts)
    to_end = (abs(n) @ diagonal(1.0 * (end > 0))).max(axis=1).toarray().ravel()
    base = diagonal(1 / np.where(to_end > 0, to_end, abs(n).max(axis=1).toarray().ravel()))
    return base @ n, base @ z @ base * va, diagonal(volts) @ y @ diagonal(volts) / va
