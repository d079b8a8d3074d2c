"""Loss and curtailment over copies of the feeder that last for unequal times."""

from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports
from opfrelax.network.copies import copy_of
from opfrelax.powerflow.flow import Flow
from opfrelax.problem import curtailment
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.objectives import _elements_in_loss, element_loss_expressions
from opfrelax.problem.terms import Term


def device_weights(ports: Ports, length: Array) -> Array:
    """How long the copy of each device port lasts, in slots."""
    weights: Array = length[copy_of(ports.circuit.net.devices)[ports.owner[ports.devices]]]
    return weights


@dataclass(frozen=True, eq=False)
class WeightedLoss(Term):
    elements: Array
    weights: Array

    @classmethod
    def of(cls, ports: Ports, length: Array) -> Term:
        c, own = ports.circuit, _elements_in_loss(ports.circuit)
        return cls(own, length[copy_of(c.elements)[own]] * c.kva)

    def add_to(self, context: ConstraintContext) -> None:
        if not context.soft:
            losses = element_loss_expressions(context.builder, context.layout)
            context.builder.minimise(losses[self.elements] * self.weights)

    def cost(self, flow: Flow) -> float:
        return float(flow.element_loss[self.elements] @ self.weights)


@dataclass(frozen=True, eq=False)
class WeightedCurtailment(Term):
    solar: Array
    available: Array
    weights: Array

    @classmethod
    def of(cls, ports: Ports, length: Array) -> Term:
        available = curtailment.available(ports)
        solar = np.flatnonzero(np.isfinite(available))
        return cls(
            solar, available[solar], device_weights(ports, length)[solar] * ports.circuit.kva
        )

    def add_to(self, context: ConstraintContext) -> None:
        if not context.soft:
            context.builder.minimise(
                (context.injection[self.solar] + -self.available) * -self.weights
            )

    def cost(self, flow: Flow) -> float:
        return float((self.available - flow.setpoints.device.real[self.solar]) @ self.weights)
