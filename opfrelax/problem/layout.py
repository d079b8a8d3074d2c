"""The vector y that an OPF is written in: each voltage once for every part that touches it.

Those copies are what lets a relaxation give each part a small block of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse, select, times, vstack, widen
from opfrelax.circuit.ports import Ports
from opfrelax.powerflow.flow import Flow


@dataclass(frozen=True, eq=False)
class Layout:
    """y is the circuit's local state, node voltages, and the ports' two voltages and current."""

    ports: Ports

    @property
    def size(self) -> int:
        circuit = self.ports.circuit
        return circuit.local_size + circuit.nodes.count + 3 * self.ports.count

    def local(self, on_local_state: Sparse) -> Sparse:
        return widen(on_local_state, self.size)

    def node(self, nodes: Array) -> Sparse:
        """The voltages of `nodes`; zero for ground."""
        return select(np.where(nodes < 0, -1, self.ports.circuit.local_size + nodes), self.size)

    def _of_ports(self, part: int) -> Sparse:
        count = self.ports.count
        return select(self.size - (3 - part) * count + np.arange(count), self.size)

    @cached_property
    def plus(self) -> Sparse:
        return self._of_ports(0)

    @cached_property
    def minus(self) -> Sparse:
        return self._of_ports(1)

    @cached_property
    def port_current(self) -> Sparse:
        return self._of_ports(2)

    @cached_property
    def across(self) -> Sparse:
        return self.plus - self.minus

    @cached_property
    def from_state(self) -> Sparse:
        """y as a function of the circuit's state followed by the ports' currents."""
        ports, circuit = self.ports, self.ports.circuit
        width = circuit.size + ports.count
        currents = circuit.size + np.arange(ports.count)
        rest = np.concatenate([np.arange(circuit.nodes.count), ports.plus, ports.minus, currents])
        return vstack([widen(circuit.to_local, width), select(rest, width)])

    @cached_property
    def to_state(self) -> Sparse:
        """From a gradient by y to one by the circuit's state, with the ports' currents held."""
        return self.from_state[:, : self.ports.circuit.size].T

    def at(self, flow: Flow) -> Array:
        return times(self.from_state, np.concatenate([flow.state, flow.port_current], axis=-1))
