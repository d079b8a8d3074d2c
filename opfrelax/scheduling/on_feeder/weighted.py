"""The loss over copies of the feeder that last for unequal times."""

from dataclasses import dataclass

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports
from opfrelax.network.copies import copy_of
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.objectives import _elements_in_loss, element_loss_expressions
from opfrelax.problem.terms import Term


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
