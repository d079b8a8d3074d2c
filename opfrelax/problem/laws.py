"""Devices whose injection follows a law of the voltage, as terms.

Such a law is not convex. A bound takes its hull over the ranges of the voltages, which tightens as
they narrow. A local solver takes its tangent, again and again.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.terms import Term


@dataclass(frozen=True, eq=False)
class Law(Term):
    members: Array  # the device ports that follow it
    low: Array  # the range of |U| across every port
    high: Array
    touching: Flow | None  # with a flow, the rows are the tangent there and not the hull

    @abstractmethod
    def injections(self, flow: Flow) -> Array:
        """Return what the law asks of the members at the flow's voltages."""

    @property
    @abstractmethod
    def doubt(self) -> tuple[Array, Array]:
        """The ports whose voltages it follows, and the power that each one's range leaves open."""

    def blame(self, output: Array) -> Array:
        """Return what each of those ports leaves open, at that real power of each device port."""
        return self.doubt[1]

    def keep_within(self, context: ConstraintContext) -> None:
        """Write the ranges of those voltages, since a search may have halved them."""
        port = self.doubt[0]
        sides = (-np.inf, np.inf) if self.touching else (self.low[port] ** 2, self.high[port] ** 2)
        context.builder.require(context.builder.square(context.layout.across[port]), *sides)

    @abstractmethod
    def ranges(self, ports: Ports) -> Ranges:
        """Return the devices' ranges, with the members free to give whatever the law asks."""

    def hull_multipliers(self, tangent: Array) -> Array:
        """Return multipliers for the hull's rows, given those of the tangent's."""
        return tangent

    def widened(self, pu: float) -> Self:
        # Twice, for a port between two phases.
        return replace(
            self, low=np.maximum(self.low - 2 * pu, self.low / 2), high=self.high + 2 * pu
        )

    def within(self, low: Array, high: Array) -> Self:
        low = np.maximum(self.low, low)
        return replace(self, low=low, high=np.maximum(np.minimum(self.high, high), low))

    def excess(self, flow: Flow) -> float:
        error = flow.setpoints.device[self.members] - self.injections(flow)
        return float((abs(error) / flow.ports.size[flow.ports.devices][self.members]).max())
