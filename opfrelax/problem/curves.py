"""Plants that follow their volt-var and volt-watt curves, as a law."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.curves import Curves, Offer
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.laws import Law
from opfrelax.problem.limits import ConstraintContext

_SAMPLES = 200  # of each curve, beside its corners
_STEP = 1e-7  # pu, for the slope
_HIGHEST = 3.0  # pu: no curve changes beyond this


@dataclass(frozen=True, eq=False)
class OnCurves(Law):
    curves: Curves
    offer: Offer
    sensors: Sparse  # probes × state, in volts
    port: Array  # for each of the curves' probes, one with the same voltage across it; or -1

    @classmethod
    def of(cls, controls: LocalControls, low: Array, high: Array) -> Self:
        ports, curves, sensors = controls.ports, controls.curves, controls.probes.on_voltages
        own = ports.devices.start + curves.members
        by_nodes = dict(zip(_nodes(ports.across[own]), own.tolist(), strict=True))
        port = [by_nodes.get(nodes, -1) for nodes in _nodes(sensors[curves.probes.index])]
        offer = curves.offer(ports, ports.as_found.device)
        return cls(curves.members, low, high, None, curves, offer, sensors, np.array(port))

    def injections(self, flow: Flow) -> Array:
        voltage = self.curves.voltage(self.sensors @ flow.state)
        return self.curves.shared(self.curves.power(voltage, self.offer))

    def ranges(self, ports: Ports) -> Ranges:
        count, r = len(self.curves), ports.ranges
        corners = self._span(np.zeros(count), np.full(count, _HIGHEST), np.zeros(count))
        least, most = map(self.curves.shared, corners)
        sun = self.curves.shared(self.offer.available)
        new = {"p_min": least.real, "p_max": sun, "q_min": least.imag, "q_max": most.imag}
        columns = {name: getattr(r, name).copy() for name in (*new, "s_max")}
        for name, values in (new | {"s_max": np.inf}).items():
            columns[name][self.members] = values
        return replace(r, **columns)

    def _span(self, low: Array, high: Array, slope: Array) -> tuple[Array, Array]:
        """Return the corners of a box around each plant's power, less slope × its voltage.

        Between two samples, p and q are taken to move no more than they do from one to the other.
        """
        lines = self.curves.var, self.curves.watt
        corners = [np.clip(x, low, high) for c in lines for x in (c.start, c.start + c.width)]
        voltage = np.sort(np.vstack([np.linspace(low, high, _SAMPLES), *corners]), axis=0)
        power, sides = self.curves.power(voltage, self.offer), []
        for part in (np.real, np.imag):
            steps = np.array([part(power)[:-1], part(power)[1:]])
            line = part(slope) * np.array([voltage[:-1], voltage[1:]])
            least, most = steps.min(axis=0) - line.max(axis=0), steps.max(axis=0) - line.min(axis=0)
            sides.append(np.array([least.min(axis=0), most.max(axis=0)]))
        least, most = sides[0] + 1j * sides[1]
        return least, most

    @cached_property
    def _gain(self) -> Array:
        """What each probe adds to its plant's voltage for each per unit across it."""
        volts = abs(self.sensors[self.curves.probes.index]).max(axis=1).toarray().ravel()
        gain: Array = (
            volts * self.curves.fields["weight"] / self.curves.volts[self.curves.probes.plant]
        )
        return gain

    @cached_property
    def _hull(self) -> tuple[Array, ...]:
        """Each probe's weight on |U|², the plant's slope in their sum, and a box on the rest."""
        curves, total = self.curves, self.curves.probes.total
        is_blind = total(1.0 * ((self.port < 0) | (curves.fields["extreme"] != 0))) > 0
        gain, low, high = (
            self._gain * ~is_blind[curves.probes.plant],
            self.low[self.port],
            self.high[self.port],
        )
        least, most = total(gain * low), np.where(is_blind, _HIGHEST, total(gain * high))
        ends = curves.power(np.array([least, most]), self.offer)
        slope = (ends[1] - ends[0]) / np.maximum(most - least, _STEP) * ~is_blind
        below, above = self._span(least, most, slope)
        # |U| is above its chord in |U|², by at most (high − low)² / 4 (high + low).
        weight = gain / (low + high)
        offset, bend = total(weight * low * high), total(weight * (high - low) ** 2 / 4)
        for unit in (1, 1j):
            swing = (slope / unit).real * bend
            below, above = below + unit * np.minimum(swing, 0), above + unit * np.maximum(swing, 0)
        return weight, slope, below + slope * offset, above + slope * offset

    @property
    def doubt(self) -> tuple[Array, Array]:
        (weight, _, below, above), probes = self._hull, self.curves.probes
        width = (self.high - self.low)[self.port] * (weight > 0)
        share = width / probes.total(width).clip(1e-300)[probes.plant]
        is_own = (self.port >= 0) & (self._gain > 0)
        return self.port[is_own], (share * abs(above - below)[probes.plant])[is_own]

    def _tangent(self, flow: Flow) -> tuple[Array, ...]:
        curves, sensed = self.curves, self.sensors @ flow.state
        voltage, across = curves.voltage(sensed), abs(flow.across[self.port])
        below, at, above = curves.power(voltage + _STEP * np.array([[-1], [0], [1]]), self.offer)
        weight = (
            curves.weights(sensed)
            * abs(sensed[curves.probes.index])
            / (2 * across**2)
            * (self.port >= 0)
        )
        slope = (above - below) / (2 * _STEP)
        side = at - slope * curves.probes.total(weight * across**2)
        return weight, slope, side, side

    def add_to(self, context: ConstraintContext) -> None:
        weight, slope, below, above = self._tangent(self.touching) if self.touching else self._hull
        builder, curves, ports = context.builder, self.curves, context.layout.ports
        squares = builder.square(context.layout.across[self.port.clip(0)]) * weight
        line = squares.summed(curves.probes.plant, len(curves))[curves.ports.plant] * curves.shared(
            slope
        )
        low, high = (np.append(side.real, side.imag) for side in map(curves.shared, (below, above)))
        size = np.tile(ports.size[ports.devices][self.members], 2)
        builder.require((context.injection[self.members] - line).parts(), low, high, size)
        self.keep_within(context)


def _nodes(rows: Sparse) -> list[frozenset[int]]:
    return [frozenset(own.tolist()) for own in np.split(rows.indices, rows.indptr[1:-1])]
