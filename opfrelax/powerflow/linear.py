"""LPF, the linear power flow of the thesis (§4.4): no series loss, and nominal phase angles.

Currents drawn at the no-load voltages V⁰ give a first-order change δV. On plain lines,
|V|² = |V⁰|² + 2 Re(conj(V⁰) δV) is then (4.12); the same formula carries it across transformers.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses


@dataclass(frozen=True)
class LinearFlow(Flow):
    """`state` is V⁰ + δV and the currents; `base` is the state without load."""

    base: Array

    @cached_property
    def squared(self) -> Array:
        count = self.circuit.nodes.count
        base, first_order = self.base[:count], self.state[:count]
        squared: Array = 2 * (base.conj() * first_order).real - abs(base) ** 2
        return squared

    @property
    def voltage(self) -> Array:
        voltage, phase = self.state[: self.circuit.nodes.count].copy(), self.circuit.nodes.phase
        base = self.base[: len(phase)][phase]
        angle = np.angle(base) + (voltage[phase] / base).imag
        voltage[phase] = np.sqrt(self.squared[phase]) * np.exp(1j * angle)
        return voltage

    @cached_property
    def across(self) -> Array:
        across: Array = self.ports.across @ self.base
        return across

    @cached_property
    def conductor_power(self) -> Array:
        power: Array = self.base[self.circuit.conductor_node] * self.conductor_current.conj()
        return power

    @cached_property
    def element_loss(self) -> Array:
        return Flow(self.ports, self.setpoints, self.base).element_loss


def linear_flow(ports: Ports, setpoints: Setpoints, held: HeldBuses | None = None) -> LinearFlow:
    circuit = ports.circuit
    base = circuit.factors.solve(circuit.excitation(setpoints.source))
    across = ports.across @ base

    def at(point: Setpoints) -> LinearFlow:
        drawn = ports.drawn_from @ ports.current(across, point)
        return LinearFlow(ports, point, base - circuit.factors.solve(drawn), base)

    flow = at(setpoints)
    if held is not None:
        unit = held.control(ports)
        current = np.conj(unit / across[ports.devices])[:, None] * held.share.toarray()
        change = circuit.factors.solve(ports.drawn_from[:, ports.devices] @ current)[held.node]
        gain = 2 * (base[held.node, None].conj() * change).real
        extra = np.linalg.lstsq(gain, held.magnitude**2 - flow.squared[held.node])[0]
        flow = at(replace(setpoints, device=setpoints.device + unit * (held.share @ extra)))
    if not (flow.squared[circuit.nodes.phase] > 0).all():
        raise ConvergenceError("the linear power flow gives a negative |V|²: the load is too large")
    return flow
