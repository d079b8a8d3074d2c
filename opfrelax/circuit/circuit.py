"""The passive network as per-unit sparse matrices.

The *state* is the node voltages V followed by the elements' series currents I. The *local state*
gives every element its own copy of the voltages that it touches, one for each conductor, followed
by the same I. A source's voltage sits on an internal node of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, sparse, widen
from opfrelax.circuit.factors import Factors
from opfrelax.circuit.nodes import Nodes
from opfrelax.circuit.stamps import Passive
from opfrelax.errors import InputError
from opfrelax.network.components import TwoPort
from opfrelax.network.model import Network

LoadElement: TypeAlias = tuple[str, int, int]  # a load's name, and the numbers of two nodes


@dataclass(frozen=True, eq=False)
class Circuit:
    net: Network
    nodes: Nodes
    elements: Sequence[Passive]  # closed branches, then shunts and anchors, then sources
    conductor_node: Array
    conductor_element: Array
    conductor_end: Array
    series_element: Array
    n: Sparse  # series × conductors
    z: Sparse  # series × series
    y: Sparse  # conductors × conductors
    anchors: Mapping[LoadElement, complex]  # in siemens; see `anchoring`

    @property
    def size(self) -> int:
        return self.nodes.count + len(self.series_element)

    @property
    def local_size(self) -> int:
        return len(self.conductor_node) + len(self.series_element)

    @property
    def branch_count(self) -> int:
        return self.first_source - len(self.net.shunts) - len(self.anchors)

    @property
    def first_source(self) -> int:
        return len(self.elements) - len(self.net.sources)

    def column(self, field: str, absent: float = np.nan) -> Array:
        """A number of each element, such as "max_amps"; `absent` where it has none."""
        if field not in self._columns:
            values = [getattr(part, field, None) for part in self.elements]
            self._columns[field] = np.array([np.nan if v is None else v for v in values], float)
        return np.where(np.isnan(self._columns[field]), absent, self._columns[field])

    @cached_property
    def _columns(self) -> dict[str, Array]:
        return {}

    @cached_property
    def kva(self) -> float:
        """The base power of one node."""
        return node_kva(self.net)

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
        return hstack([self.y, self.n.conj().T.tocsr()])

    @cached_property
    def series_current(self) -> Sparse:
        """Series currents × local state."""
        return select(np.arange(len(self.conductor_node), self.local_size), self.local_size)

    @cached_property
    def ideal(self) -> Array:
        """Whether each series current meets no impedance."""
        return np.asarray(abs(self.z).sum(axis=1) == 0)

    @cached_property
    def equations(self) -> Sparse:
        """Current drawn from each node, then N V − Z I, as functions of the state."""
        return self._equations(self.y)

    def _equations(self, y: Sparse) -> Sparse:
        node, n, y, z = self.conductor_node, self.n.tocoo(), y.tocoo(), self.z.tocoo()
        at, first = node[n.col], self.nodes.count
        entries = [
            (y.data, node[y.row], node[y.col]),
            (n.data.conj(), at, first + n.row),
            (n.data, first + n.row, at),
            (-z.data, first + z.row, first + z.col),
        ]
        values, rows, cols = map(np.concatenate, zip(*entries, strict=True))
        equations = sparse(values, rows, cols, (self.size, self.size))
        equations.eliminate_zeros()
        return equations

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
    def factors(self) -> Factors:
        """The factors of `matrix`. On a tree they are the backward and the forward sweep."""
        return self._factorise(self.matrix)

    def _factorise(self, matrix: Sparse) -> Factors:
        try:
            return Factors(matrix.astype(complex, copy=False))
        except RuntimeError as error:
            raise InputError(self._why_singular()) from error

    def _why_singular(self) -> str:
        links = abs(self.n @ self.incidence)[self.ideal].tolil().rows
        group = np.arange(self.nodes.count)
        group[self.nodes.internal] = self.nodes.internal[0]
        for element, nodes in zip(self.series_element[self.ideal], links, strict=True):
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
        """Y without shunts, on one phase: an unloaded grid can resonate with its own charging."""
        if self.net.kind == "multiphase":
            return self.y
        keep = np.array([isinstance(part, TwoPort) for part in self.elements])
        keep = keep[self.conductor_element] | ~self.nodes.live[self.conductor_node]
        return diagonal(keep * 1.0) @ self.y

    @cached_property
    def series_factors(self) -> Factors:
        if (y := self.unloaded_y).nnz == self.y.nnz:
            return self.factors
        return self._factorise(diagonal(self.free) @ self._equations(y) + diagonal(1 - self.free))

    @cached_property
    def stored_state(self) -> Array | None:
        """The voltages that a multiphase network's buses give, if any, with no current."""
        known: dict[tuple[str, int], complex] = {}
        for bus in self.net.buses if self.net.kind == "multiphase" else ():
            if isinstance(bus.start_vm_pu, tuple):
                angles = np.radians(np.resize(bus.start_va_deg, len(bus.start_vm_pu)))
                names = [(bus.name, node) for node in (*bus.phases, *bus.neutrals)]
                known |= dict(zip(names, bus.start_vm_pu * np.exp(1j * angles), strict=False))
        if not known:
            return None
        voltage = [
            known.get(*pair) for pair in zip(self.nodes.names, self.open_circuit, strict=True)
        ]
        return np.append(voltage, np.zeros(len(self.series_element)))

    def on_state(self, on_nodes: Sparse) -> Sparse:
        """A function of node voltages, as a function of the state."""
        return widen(on_nodes, self.size)


def node_kva(net: Network) -> float:
    return 1e3 * net.base_mva / (3 if net.kind == "multiphase" else 1)
