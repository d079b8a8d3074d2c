"""A solved operating point, in per unit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Scenarios, times
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, Setpoints


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow. In a batch, the state and set-points have a first axis of scenarios.

    So have the voltages and the ports' quantities. Those of the elements are for one scenario.
    """

    ports: Ports
    setpoints: Setpoints
    state: Array
    operable: bool = field(default=False, kw_only=True)  # a cold start is known to reach it

    def pick(self, which: Scenarios) -> "Flow":
        """Those scenarios of a batch. With None, one scenario as a batch of one."""
        parts = self.ports.pick(which), self.setpoints.pick(which), self.state[which]
        flow = Flow(*parts, operable=self.operable)
        vars(flow).update(across=self.across[which], port_power=self.port_power[which])
        return flow

    def each(self) -> Iterator["Flow"]:
        """The scenarios of a batch."""
        return map(self.pick, range(len(self.state)))

    @property
    def circuit(self) -> Circuit:
        return self.ports.circuit

    @property
    def voltage(self) -> Array:
        return self.state[..., : self.circuit.nodes.count]

    @cached_property
    def local(self) -> Array:
        local: Array = self.circuit.to_local @ self.state
        return local

    @cached_property
    def across(self) -> Array:
        return times(self.ports.across, self.state)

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
        """Each element's loss, from its currents: the difference of two flows would lose digits."""
        c = self.circuit
        voltage, current = self.local[: len(c.conductor_node)], self.local[len(c.conductor_node) :]
        series = (current.conj() * (c.z @ current)).real
        shunt = (voltage.conj() * (c.y @ voltage)).real
        count = len(c.elements)
        return np.bincount(c.series_element, series, count) + np.bincount(
            c.conductor_element, shunt, count
        )
