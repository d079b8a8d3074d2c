"""How far the ports' currents can bend away from a straight line, near a flow.

A load's term c·|U|^2e draws the current conj(c)·U^e·conj(U)^(e−1), whose second derivative along
any line is at most |c|·(3|e(e−1)| + |(e−1)(e−2)|)·|U|^(2e−3). Between zones its law has kinks, and
may have steps.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.circuit.ports import Ports
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.steps import Steps

_ZERO = 1e-6  # per unit: the least voltage that a range reaches down to


class Bending(NamedTuple):
    """Bounds on each port's current, over a range of its voltage and of its set-point."""

    curvature: Array  # the second derivative by U, at the flow's set-point
    twist: Array  # how far the set-point moves the first derivative
    taper: Array  # of a constant power, the least |U| over the flow's: it bends most only there
    kinks: Array  # edges × ports: how far the first derivative jumps, at those within the range
    step: Array  # how far the current itself jumps
    curve_bow: Array  # what an inverter's curve adds along a chord, and beside its tangent
    curve_missed: Array


class Bends:
    """Bounds how the currents of the loads of `flow` bend, and those of any devices."""

    def __init__(self, flow: Flow) -> None:
        ports = flow.ports
        laws, self._loads = ports.laws, ports.loads
        self._usual = abs(flow.across[ports.loads]).clip(_ZERO)
        e = laws.exponent
        size = abs(laws.coefficient) * (3 * abs(e * (e - 1)) + abs((e - 1) * (e - 2)))
        power = np.where(size > 0, 2 * e - 3, 0)
        terms = size * self._usual[:, None, None] ** power
        self._curvature = terms.sum(axis=2).max(axis=1, initial=0)
        self._powers = power.min(axis=(1, 2), initial=0), power.max(axis=(1, 2), initial=0)
        self._most_curvature = _most(size, power, laws.edges)
        first = abs(laws.coefficient) * (abs(e) + abs(e - 1))
        self.steepest = _most(first, 2 * e - 2, laws.edges)  # of any first derivative
        squared, turn = laws.kinks
        steps, self.edges = Steps.of(ports), np.sqrt(squared)
        self._steps = np.zeros(squared.shape)
        self._steps[steps.zone, steps.port] = abs(steps.jump) / np.sqrt(steps.at)
        self._kinks = 2 * abs(turn) + self._steps / self.edges

    def within(self, flow: Flow, low: Array, high: Array, moved: Array, left: Array) -> Bending:
        """The bending with each |U| from `low` to `high`, and set-points moving by `moved`.

        Of each port's power, the share `left` is not cancelled by another's.
        """
        loads, ports, low = self._loads, flow.ports, low.clip(_ZERO)
        curvature, twist, step, *of_curves = np.zeros((5, ports.count))
        least, most = low[loads], high[loads]
        growth = (least / self._usual) ** self._powers[0], (most / self._usual) ** self._powers[1]
        curvature[loads] = np.minimum(self._curvature * np.maximum(*growth), self._most_curvature)
        linear, inverse = ports.ranges.susceptance, 1 / low[ports.devices]
        curvature[ports.devices] = ~linear * 2 * abs(flow.setpoints.device) * inverse**3
        curvature *= left
        twist[ports.devices] = moved * np.where(linear, 1, inverse**2)
        # Derivatives are rounded near a kink, so it counts from a little further off.
        met = (least * (1 - KINK_WIDTH) <= self.edges) & (self.edges <= most * (1 + KINK_WIDTH))
        kinks = np.zeros((len(met), ports.count))
        kinks[:, loads] = met * self._kinks
        step[loads] = (((least <= self.edges) & (self.edges <= most)) * self._steps).sum(axis=0)
        taper = np.where(is_constant(ports), low / abs(flow.across).clip(_ZERO), 1)
        return Bending(curvature, twist, taper, kinks, step, *of_curves)


def is_constant(ports: Ports) -> Array:
    """Whether each port's power is the same at every voltage."""
    return ~np.append(ports.laws.varies, ports.ranges.susceptance)


def _most(size: Array, power: Array, edges: Array) -> Array:
    """The most of Σ size·|U|^power over all voltages, where each zone has its own terms."""
    ends = np.sqrt(edges).clip(_ZERO, 1 / _ZERO)[:, :, None]
    terms = size * np.maximum(ends[:, :-1] ** power, ends[:, 1:] ** power)
    return np.asarray(terms.sum(axis=2).max(axis=1, initial=0))
