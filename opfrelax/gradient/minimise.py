"""The gradient projection of the thesis's Chapter 5: Algorithms 5 to 9."""

from collections import deque
from typing import Literal

from opfrelax.errors import InputError, one_of
from opfrelax.gradient.barrier import Barrier
from opfrelax.gradient.central import CentralForm, Gradient
from opfrelax.gradient.descent import descend
from opfrelax.gradient.feeder import obstacle
from opfrelax.gradient.gradients import Gradients
from opfrelax.gradient.variables import Injections
from opfrelax.local.nonlinear import LocalOptimum
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf

_MOST_SWEPT = 2000  # buses × devices: Algorithm 5 has that many derivatives, its adjoint only buses


def minimise(opf: Opf, flow: Flow, derivatives: Literal["exact", "linear"]) -> LocalOptimum:
    """Algorithm 7 on a radial network, from `flow` or from a point strictly inside near it."""
    barrier = Barrier.of(opf, flow)
    plant = central(barrier, derivatives)
    deque(descend(plant, barrier.rules()), maxlen=0)
    return LocalOptimum(plant.flow.setpoints, plant.flow.state, plant.multipliers())


def central(barrier: Barrier, derivatives: str) -> CentralForm:
    variables = Injections(barrier.opf)
    return CentralForm(variables, barrier.start, barrier.at, _gradient(variables, derivatives))


def _gradient(variables: Injections, derivatives: str) -> Gradient:
    one_of("derivatives", derivatives, ("exact", "linear"))
    circuit, gradients = variables.opf.circuit, Gradients(variables)
    if circuit.net.kind == "multiphase":  # the gradient of §5.4 has no losses to minimise
        return gradients.adjoint
    in_the_way = obstacle(circuit)
    if derivatives == "exact":
        small = circuit.nodes.count * len(circuit.net.devices) <= _MOST_SWEPT
        return gradients.swept if small and not in_the_way else gradients.adjoint
    if in_the_way:
        raise InputError(f"the linearised derivatives do not fit: {in_the_way}. Use the exact ones")
    return gradients.linearised
