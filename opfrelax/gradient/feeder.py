"""A single-phase tree in the variables of (5.1): v at each bus, and S and ℓ on the branch into it.

A source is the branch into its bus. A branch may start with an ideal transformer, after which the
squared voltage is u = `gain`·v; for a plain line, u is the v of the bus above.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from opfrelax._arrays import (
    Array,
    Sparse,
    add_by,
    diagonal,
    hstack,
    select,
    sparse,
    sparse_lu,
    vstack,
)
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.topology import Tree
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf


class Meters(NamedTuple):
    """For each bus: a value of these variables, or a weight on them."""

    v: Array
    u: Array
    p: Array
    q: Array
    ell: Array

    @property
    def s(self) -> Array:
        return self.p + 1j * self.q


def obstacle(circuit: Circuit) -> str | None:
    """What keeps (5.1) from describing a radial circuit."""
    if circuit.net.kind == "multiphase":
        return "the network is multiphase"
    count, element = len(circuit.elements), circuit.conductor_element
    conductors, series = np.bincount(element, minlength=count), circuit.series_element
    coupled = (circuit.y - diagonal(circuit.y.diagonal())).tocoo()
    odd = (conductors > 2) | (np.bincount(series, minlength=count) != (conductors == 2))
    odd[element[coupled.row[coupled.data != 0]]] = True
    if odd.any():
        return (
            f"{circuit.elements[odd.argmax()].name!r} is not a series impedance between two buses"
        )
    below = Tree.of(circuit).element_cluster[series]
    if (twice := np.bincount(below)[below] > 1).any():
        return f"{circuit.elements[series[twice.argmax()]].name!r} has a branch in parallel"
    return None


@dataclass(frozen=True)
class BusTree:
    """Buses are numbered as the circuit's nodes are."""

    opf: Opf
    above: Array  # the node that feeds each bus; past the buses come the sources' internal nodes
    series: Array  # the circuit's series current in that branch
    ratio: Array  # U over the voltage above
    turns: Array  # the current into the bus, over that series current
    z: Array

    @classmethod
    def of(cls, opf: Opf) -> Self:
        """The circuit must have no `obstacle`."""
        c = opf.circuit
        law = (c.n @ c.incidence).tocsr()
        ends, factors = law.indices.reshape(-1, 2), law.data.reshape(-1, 2)
        lower = Tree.of(c).node_cluster[ends].argmax(axis=1)
        series = np.argsort(ends[np.arange(len(ends)), lower])
        down, up = (series, lower[series]), (series, 1 - lower[series])
        own = factors[down]
        z = c.z.diagonal()[series] / abs(own) ** 2
        return cls(opf, ends[up], series, -factors[up] / own, -own.conj(), z)

    def __len__(self) -> int:
        return len(self.above)

    @cached_property
    def gain(self) -> Array:
        gain: Array = abs(self.ratio) ** 2
        return gain

    @cached_property
    def parent(self) -> Array:
        """The bus above each, or -1 for a source's bus."""
        return np.where(self.above < len(self), self.above, -1)

    @cached_property
    def to_u(self) -> Sparse:
        """u from v, at fixed source voltages."""
        return diagonal(self.gain) @ select(self.parent, len(self))

    @cached_property
    def source_bus(self) -> Array:
        return np.argsort(self.above)[-len(self.opf.circuit.net.sources) :]

    @cached_property
    def paths(self) -> Any:
        """Solving sums over the path from the source; transposed, over all that is downstream."""
        return sweep(len(self), (1.0, np.arange(len(self)), self.parent))

    @cached_property
    def voltage_paths(self) -> Any:
        """The same, with each transformer's gain."""
        return sweep(len(self), (self.gain, np.arange(len(self)), self.parent))

    def measure(self, flow: Flow) -> Meters:
        upper = self.ratio * flow.voltage[self.above]
        current = self.turns * flow.state[len(flow.voltage) + self.series]
        s, v = upper * current.conj(), abs(flow.voltage[: len(self)]) ** 2
        return Meters(v, abs(upper) ** 2, s.real, s.imag, abs(current) ** 2)

    def draw_slope(self, flow: Flow) -> Array:
        """How the power drawn at each bus rises with its v. Zero in the thesis's model."""
        ports, c = flow.ports, flow.circuit
        slope = ports.power(abs(flow.across) ** 2, flow.setpoints, derivative=1)
        nodes = np.concatenate([ports.plus, c.conductor_node])
        slopes = np.concatenate([slope, c.y.diagonal().conj()])
        return add_by(nodes, slopes, c.nodes.count)[: len(self)]

    @cached_property
    def forms(self) -> Sparse:
        """The program's atoms, as linear in the meters and then the devices' p and q."""
        p, controls = self.opf.program, self.opf.formulated.controls
        (v, u, i), (v2, u2, i2) = (
            [side @ part for part in self._parts()] for side in (p.left, p.right)
        )
        s, conj_s = u.multiply(i2.conj()), i.multiply(u2.conj())
        products = [v.multiply(v2.conj()), u.multiply(u2.conj()), s + conj_s, 1j * (s - conj_s)]
        on_meters = hstack([*products, i.multiply(i2.conj())])
        atom = np.append(p.scalars.atom, -1)[np.concatenate([controls.p_index, controls.q_index])]
        return hstack(
            [select(p.product_atom, len(p.cost)).T @ on_meters, select(atom, len(p.cost)).T]
        )

    def _parts(self) -> list[Sparse]:
        """The layout's y, as linear in each bus's voltage, and in its branch's U and current."""
        c, ports, count = self.opf.circuit, self.opf.ports, len(self)
        bus = np.full(len(c.elements), -1)
        bus[c.series_element[self.series]] = np.arange(count)
        bus, node, size = bus[c.conductor_element], c.conductor_node, self.opf.layout.size
        rows, lower = np.arange(len(node)), node == bus
        on_u = sparse(np.where(lower, 1, 1 / self.ratio[bus]), rows, bus, (size, count))
        on_current = sparse(-self.z[bus] * lower, rows, bus, (size, count))
        on_current += sparse(
            1 / self.turns, len(node) + self.series, np.arange(count), (size, count)
        )
        nodes = [
            np.where(bus < 0, node, -1),
            np.full(count, -1),
            np.arange(c.nodes.count),
            ports.plus,
        ]
        picked = np.concatenate([*nodes, np.full(2 * ports.count, -1)])
        return [select(np.where(picked < count, picked, -1), count), on_u, on_current]

    @cached_property
    def rows(self) -> Sparse:
        """The program's rows and then its linear objective, on the columns of `forms`."""
        p = self.opf.program
        rows = (vstack([p.rows, sp.csr_array(p.cost[None])]) @ self.forms).real.tocsr()
        rows.eliminate_zeros()
        return rows


def sweep(size: int, *steps: tuple[ArrayLike, Array, Array]) -> Any:
    """The factors of x = step·x + b along a tree. `steps` are its values, rows and columns."""
    own = np.arange(size)
    parts = [np.broadcast_arrays(*step) for step in ((-1.0, own, own), *steps)]
    values, rows, cols = (np.concatenate(part, axis=None) for part in zip(*parts, strict=True))
    return sparse_lu(sparse(-values, rows, cols, (size, size)), relax=1, panel_size=1)
