"""A single-phase or DC OPF as the theorems see it: buses, lines, and bounds on injections.

Buses that a branch without impedance joins are one bus here. Everything is per unit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from opfrelax._arrays import Array, sparse
from opfrelax.circuit.tracing import label
from opfrelax.network.components import Shunt
from opfrelax.problem.controls import p_range
from opfrelax.problem.opf import Opf


@dataclass(frozen=True)
class Grid:
    opf: Opf
    bus: Array  # of each of the circuit's nodes
    ends: Array  # lines × 2 buses
    z: Array
    element: Array  # of each line

    @classmethod
    def of(cls, opf: Opf) -> Self:
        c = opf.circuit
        rows = (c.n @ c.incidence).tocsr()
        own = np.flatnonzero(np.diff(rows.indptr) == 2)
        ends, z = rows[own].indices.reshape(-1, 2), c.z.diagonal()[own]
        bus = label(ends[z == 0], c.nodes.count)
        ends = bus[ends].astype(np.int64)
        line = (z != 0) & (ends[:, 0] != ends[:, 1])
        return cls(opf, bus, ends[line], z[line], c.series_element[own][line])

    @cached_property
    def count(self) -> int:
        return int(self.bus.max()) + 1

    @cached_property
    def roots(self) -> Array:
        """The bus of each source's fixed voltage."""
        roots: Array = self.bus[self.opf.circuit.nodes.internal]
        return roots

    @cached_property
    def branch_bus(self) -> Array:
        """True on 𝒩⁺, the buses that no source holds."""
        return ~np.isin(np.arange(self.count), self.roots)

    @cached_property
    def island(self) -> Array:
        return label(self.ends, self.count)

    @cached_property
    def not_lines(self) -> Array:
        """The branches that are more than one impedance between two buses."""
        c = self.opf.circuit
        rows = np.bincount(c.series_element, minlength=len(c.elements))
        ends = np.bincount(c.conductor_element, minlength=len(c.elements))
        odd = np.flatnonzero((ends > 0) & ((rows != 1) | (ends != 2))).tolist()
        return np.array([k for k in odd if not isinstance(c.elements[k], Shunt)], dtype=int)

    def bus_name(self, bus: int) -> str:
        return str(self.opf.circuit.nodes.bus_name[np.argmax(self.bus == bus)])

    def name(self, element: int) -> str:
        return self.opf.circuit.elements[element].name

    @cached_property
    def v_low(self) -> Array:
        """The lower limit on |V|² at each bus."""
        low, limits = np.zeros(self.count), self.opf.voltages
        np.maximum.at(low, self.bus, np.where(limits.limited, limits.low, 0) ** 2)
        return low

    @cached_property
    def v_high(self) -> Array:
        high, limits = np.full(self.count, np.inf), self.opf.voltages
        np.minimum.at(high, self.bus, np.where(limits.limited, limits.high, np.inf) ** 2)
        return high

    @cached_property
    def port_most(self) -> Array:
        """p̄ and q̄ of each load and device port, as two rows. Either may be infinite."""
        ports = self.opf.ports
        r, load = ports.ranges, -ports.laws.nominal
        gain = np.where(r.susceptance, self.opf.voltages.high[ports.plus[ports.devices]] ** 2, 1)
        return np.hstack([[load.real, load.imag], [p_range(r)[1], r.q_max * gain]])

    def by_bus(self, of_ports: Array) -> Array:
        return np.bincount(self.bus[self.opf.ports.plus], of_ports, self.count)

    @cached_property
    def least_supply(self) -> Array:
        """For each source, a floor on its p and its q (two rows): lines only consume."""
        most = [np.bincount(self.island, self.by_bus(row)) for row in self.port_most]
        floor: Array = -np.array(most)[:, self.island[self.roots]]
        return floor


@dataclass(frozen=True)
class RootedFeeder:
    """The lines of a radial grid, each after its parent. Parallel lines are one line."""

    parent: Array  # the next line toward the source, or -1
    z: Array
    v_low: Array  # at the far bus
    fixed: Array  # P̂ and Q̂ toward the source (two rows), of all that can only consume
    scaled: Array  # and of all that can inject, at its most
    element: Array

    @classmethod
    def of(cls, grid: Grid) -> Self | None:
        """None unless the grid is made of lines, and each source feeds a tree of its own."""
        low, high = np.sort(grid.ends, axis=1).T
        pairs = len(np.unique(low * grid.count + high))
        islands = len(np.unique(grid.island))
        if grid.not_lines.size or not islands == len(grid.roots) == grid.count - pairs:
            return None
        top = grid.count  # a vertex above all the sources
        tails, heads = np.append(low, np.full(islands, top)), np.append(high, grid.roots)
        graph = sparse(1.0, tails, heads, (top + 1, top + 1))
        order, above = breadth_first_order(graph, top, directed=False)
        far = order[1 + islands :]
        line_to = np.full(top, -1)
        line_to[far] = np.arange(len(far))
        line = line_to[np.where(above[high] == low, high, low)]
        admittance = np.zeros(len(far), dtype=complex)
        np.add.at(admittance, line, 1 / grid.z)
        first, parent = np.unique(line, return_index=True)[1], line_to[above[far]]
        z = grid.z[first]
        parallel = (np.bincount(line, minlength=len(far)) > 1) & (admittance != 0)
        z[parallel] = 1 / admittance[parallel]
        fixed, scaled = (
            np.array([_downstream(parent, grid.by_bus(row)[far]) for row in part])
            for part in (np.minimum(grid.port_most, 0), np.maximum(grid.port_most, 0))
        )
        return cls(parent, z, grid.v_low[far], fixed, scaled, grid.element[first])

    @cached_property
    def inner(self) -> Array:
        """True on ℰ′, the lines that feed other lines."""
        return np.isin(np.arange(len(self.parent)), self.parent)

    def reverse_flow(self, factor: float = 1.0) -> Array:
        """P̂⁺ and Q̂⁺, with `factor` times as much able to inject."""
        flow: Array = np.maximum(self.fixed + (factor * self.scaled if factor else 0), 0)
        return flow


def _downstream(parent: Array, values: Array) -> list[float]:
    total, above = [*values.tolist(), 0.0], parent.tolist()  # -1 lands in the spare place
    for line in reversed(range(len(above))):
        total[above[line]] += total[line]
    return total[:-1]
