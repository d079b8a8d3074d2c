"""A solved operating point, in per unit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, Setpoints


@dataclass(frozen=True)
class Flow:
    ports: Ports
    setpoints: Setpoints
    state: Array
    operable: bool = field(default=False, kw_only=True)  # a cold start is known to reach it

    @property
    def circuit(self) -> Circuit:
        return self.ports.circuit

    @property
    def voltage(self) -> Array:
        return self.state[: self.circuit.nodes.count]

    @cached_property
    def local(self) -> Array:
        local: Array = self.circuit.to_local @ self.state
        return local

    @cached_property
    def across(self) -> Array:
        across: Array = self.ports.across @ self.state
        return across

    @cached_property
    def port_power(self) -> Array:
        return self.ports.power(abs(self.across) ** 2, self.setpoints)

    @cached_property
    def port_current(self) -> Array:
        current: Array = np.conj(self.port_power / np.where(self.across == 0, np.inf, self.across))
        return current

    @cached_property
    def conductor_current(self) -> Array:
        current: Array = self.circuit.conductor_current @ self.local
        return current

    @cached_property
    def conductor_power(self) -> Array:
        power: Array = self.voltage[self.circuit.conductor_node] * self.conductor_current.conj()
        return power

    @cached_property
    def element_loss(self) -> Array:
        """From currents and resistances: the difference of two flows would lose the digits."""
        c = self.circuit
        voltage, current = np.split(self.local, [len(c.conductor_node)])
        series = (current.conj() * (c.z @ current)).real
        shunt = (voltage.conj() * (c.y @ voltage)).real
        count = len(c.elements)
        return np.bincount(c.series_element, series, count) + np.bincount(
            c.conductor_element, shunt, count
        )
