"""The gradient by x of the program's Lagrangian at given multipliers, in three ways."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.gradient import derivatives
from opfrelax.gradient.feeder import BusTree, Meters
from opfrelax.gradient.variables import Injections
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.prices import prices


def output_per_setpoint(flow: Flow) -> Array:
    ports = flow.ports
    return np.where(ports.ranges.susceptance, abs(flow.across[ports.devices]) ** 2, 1)


@dataclass(frozen=True)
class Gradients:
    """`adjoint` suits any network. The other two need one that (5.1) describes."""

    variables: Injections

    @cached_property
    def feeder(self) -> BusTree:
        return BusTree.of(self.variables.opf)

    def adjoint(self, flow: Flow, multipliers: Array) -> Array:
        known = prices(self.variables.opf, flow, multipliers)
        by_voltage = -known.adjoint[flow.circuit.nodes.internal].real
        return self._joined(flow, known.device, by_voltage)

    def swept(self, flow: Flow, multipliers: Array) -> Array:
        """By Algorithm 5, or by the adjoint where its sweeps do not settle."""
        weight, own = self._weights(multipliers)
        try:
            change = derivatives.exact(self.feeder, flow, *self._directions)
        except ConvergenceError:
            return self.adjoint(flow, multipliers)
        total = np.concatenate(weight) @ np.vstack(change)
        p, q, by_u = np.split(total, [len(own), 2 * len(own)])
        return self._joined(flow, own + p + 1j * q, self._by_voltage(flow, by_u))

    def linearised(self, flow: Flow, multipliers: Array) -> Array:
        weight, own = self._weights(multipliers)
        by_bus, by_u = derivatives.linearised(self.feeder, flow, weight)
        by_voltage = self._by_voltage(flow, by_u[self.feeder.source_bus])
        return self._joined(flow, own + by_bus[flow.ports.plus[flow.ports.devices]], by_voltage)

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """Each device's p, each device's q, and each source's u."""
        ports, buses = self.variables.opf.ports, np.arange(len(self.feeder))[:, None]
        device, source = buses == ports.plus[ports.devices], buses == self.feeder.source_bus
        return np.hstack([device, 1j * device, 0 * source]), np.hstack([0 * device] * 2 + [source])

    def _weights(self, multipliers: Array) -> tuple[Meters, Array]:
        """On the meters, and on the devices' own output."""
        weights, count = self.feeder.rows.T @ np.append(multipliers, 1), 5 * len(self.feeder)
        p, q = weights[count:].reshape(2, -1)
        return Meters(*weights[:count].reshape(5, -1)), p + 1j * q

    def _by_voltage(self, flow: Flow, by_u: Array) -> Array:
        gradient: Array = 2 * flow.setpoints.source * by_u
        return gradient

    def _joined(self, flow: Flow, by_output: Array, by_voltage: Array) -> Array:
        by_setpoint = by_output * output_per_setpoint(flow)
        return np.concatenate([by_setpoint, by_voltage / self.variables.per_volt])
