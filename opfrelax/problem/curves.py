"""Plants that follow their volt-var and volt-watt curves, as a law."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.curves import Curves, Offer
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.laws import Law
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.program import Expr

_SAMPLES = 200  # of each curve, beside its corners
_PARTS = 4
_STEP = 1e-7  # pu, for the slope
_HIGHEST = 3.0  # pu: no curve changes beyond this


class _Band(NamedTuple):
    """Each plant's p and q, less slope × the voltage that it senses, lie in a box."""

    slope: Array
    below: Array
    above: Array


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

    def _span(self, low: Array, high: Array, slope: Array) -> Array:
        """Return the corners of a box around each plant's power, less slope × its voltage.

        Between two samples, p and q are monotone in the value of each curve. So their extremes are
        among the four pairs of those values.
        """
        turns = np.clip(self._turns, low, high)
        voltage = np.sort(np.vstack([np.linspace(low, high, _SAMPLES), turns]), axis=0)
        ends, watt, sides = np.array([voltage[:-1], voltage[1:]]), self.curves.watt, []
        swapped = watt._replace(first=watt.at(ends[::-1]), slope=0 * watt.slope)
        both = self.curves, replace(self.curves, watt=swapped)
        powers = np.concatenate([curves.power(ends, self.offer) for curves in both])
        for part in (np.real, np.imag):
            line = part(slope) * ends
            least = part(powers).min(axis=0) - line.max(axis=0)
            most = part(powers).max(axis=0) - line.min(axis=0)
            sides.append(np.array([least.min(axis=0), most.max(axis=0)]))
        box: Array = sides[0] + 1j * sides[1]
        return box

    @cached_property
    def _turns(self) -> Array:
        """The voltages at which p or q can turn round.

        Besides the curves' corners, that is where the kvar changes sign, and where a plant of fixed
        power factor meets its rating.
        """
        c = self.curves
        at_rating = np.nan_to_num(c.rating * abs(c.fields["power_factor"]))
        levels = (c.var, 0.0), (c.watt, at_rating / self.offer.watt_base.clip(1e-300))
        turns = []
        for line, level in levels:
            along = (level - line.at(line.start)) / np.where(line.slope, line.slope, np.inf)
            turns += [line.start + x for x in (0, line.width, along.clip(0, line.width))]
        return np.vstack(turns)

    @cached_property
    def _gain(self) -> Array:
        """What each probe adds to its plant's voltage for each per unit across it."""
        volts = abs(self.sensors[self.curves.probes.index]).max(axis=1).toarray().ravel()
        gain: Array = (
            volts * self.curves.fields["weight"] / self.curves.volts[self.curves.probes.plant]
        )
        return gain

    @cached_property
    def _hull(self) -> tuple[Array, list[_Band]]:
        """Each probe's weight on |U|², and bands along the chords of the range and of its parts."""
        curves, total = self.curves, self.curves.probes.total
        is_blind = total(1.0 * ((self.port < 0) | (curves.fields["extreme"] != 0))) > 0
        gain = self._gain * ~is_blind[curves.probes.plant]
        low, high = self.low[self.port], self.high[self.port]
        least, most = total(gain * low), np.where(is_blind, _HIGHEST, total(gain * high))
        ends = curves.power(np.linspace(least, most, _PARTS + 1), self.offer)
        rises = [ends[-1] - ends[0], *(_PARTS * np.diff(ends, axis=0))]
        # |U| is above its chord in |U|², by at most (high − low)² / 4 (high + low).
        weight, bands = gain / (low + high), []
        offset, bend = total(weight * low * high), total(weight * (high - low) ** 2 / 4)
        for slope in rises / np.maximum(most - least, _STEP) * ~is_blind:
            below, above = self._span(least, most, slope) + slope * offset
            for unit in (1, 1j):
                swing = (slope / unit).real * bend
                below, above = below + unit * swing.clip(max=0), above + unit * swing.clip(0)
            bands.append(_Band(slope, below, above))
        return weight, bands

    @property
    def doubt(self) -> tuple[Array, Array]:
        (weight, [chord, *_]), probes = self._hull, self.curves.probes
        width = (self.high - self.low)[self.port] * (weight > 0)
        share = width / probes.total(width).clip(1e-300)[probes.plant]
        is_own = (self.port >= 0) & (self._gain > 0)
        return self.port[is_own], (share * abs(chord.above - chord.below)[probes.plant])[is_own]

    def _tangent(self, flow: Flow) -> tuple[Array, list[_Band]]:
        curves, sensed = self.curves, self.sensors @ flow.state
        voltage, squared = curves.voltage(sensed), abs(flow.across[self.port]) ** 2
        below, at, above = curves.power(voltage + _STEP * np.array([[-1], [0], [1]]), self.offer)
        parts = curves.weights(sensed) * abs(sensed[curves.probes.index])
        weight, slope = parts / (2 * squared) * (self.port >= 0), (above - below) / (2 * _STEP)
        side = at - slope * curves.probes.total(weight * squared)
        return weight, [_Band(slope, side, side)]

    def add_to(self, context: ConstraintContext) -> None:
        weight, bands = self._tangent(self.touching) if self.touching else self._hull
        builder, curves, ports = context.builder, self.curves, context.layout.ports
        squares = builder.square(context.layout.across[self.port.clip(0)]) * weight
        sensed = squares.summed(curves.probes.plant, len(curves))[curves.ports.plant]
        size = np.tile(ports.size[ports.devices][self.members], 2)
        for band in bands:
            slope, *sides = map(curves.shared, band)
            low, high = (np.append(side.real, side.imag) for side in sides)
            builder.require(
                (context.injection[self.members] - sensed * slope).parts(), low, high, size
            )
        unused = np.zeros(len(size) * (_PARTS + 1 - len(bands)))  # so that both forms have as many
        builder.require(Expr.of(unused), -np.inf, np.inf)
        self.keep_within(context)


def _nodes(rows: Sparse) -> list[frozenset[int]]:
    return [frozenset(own.tolist()) for own in np.split(rows.indices, rows.indptr[1:-1])]
