"""Inverters' curves in a proof: their slopes, and how far those vary near a flow."""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select
from opfrelax.powerflow.controls.curves import Curves, Offer
from opfrelax.powerflow.flow import Flow

_CELLS = 8  # of a range, beside the curves' own corners: a rating puts in corners of its own
_NUDGE = 1e-7  # pu
_ZERO, _HIGHEST = 1e-6, 10.0
_SINGULAR = 8.0  # times its mean slope: a curve with a stretch so steep is bounded by its values


class CurveSlopes(NamedTuple):
    """A plant's power is within `rough` of a curve whose slope is within `radius` of `slope`."""

    slope: Array
    radius: Array
    rough: Array


class Sensors(NamedTuple):
    """The plants' curves, and the voltages that they sense as `rows` of the unknowns."""

    curves: Curves
    offer: Offer
    rows: Sparse

    def weights(self, volts: Array) -> Array:
        """Each row's part in what its plant senses, at those values of the rows."""
        readings = np.zeros(self.curves.probes.index.max() + 1, complex)
        readings[self.curves.probes.index] = volts
        return self.curves.weights(readings)

    def voltage(self, volts: Array) -> Array:
        return self.curves.probes.total(self.weights(volts) * abs(volts))

    def moved(self, reach: Array) -> Array:
        """How far what each plant senses can move, if the rows move so far along the last axis."""
        c, probes = self.curves, self.curves.probes
        most = np.maximum.reduceat(reach, probes.first, axis=-1)
        mean = probes.total(c.fields["weight"] * reach)
        return np.where(c.fields["extreme"][probes.first], most, mean) / c.volts

    def has_rival(self, volts: Array, spread: Array) -> Array:
        """Whether another phase could become a plant's highest or lowest, if each moves so far."""
        c, probes = self.curves, self.curves.probes
        behind = abs(abs(volts) / c.volts[probes.plant] - self.voltage(volts)[probes.plant])
        near = (behind <= 2 * spread[probes.plant]) & (c.fields["extreme"] != 0)
        return probes.total(near * 1) > 1

    def hull(self, low: Array, high: Array) -> CurveSlopes:
        """The curves' slopes over those voltages. One is infinite where kvar fills a rating."""
        c, (low, high) = self.curves, np.clip([low, high], 0, _HIGHEST)
        corners = [line.start + end * line.width for line in (c.var, c.watt) for end in (0, 1)]
        grid = np.vstack([np.linspace(low, high, _CELLS + 1), *corners]).clip(low, high)
        grid = np.sort(np.vstack([grid - _NUDGE, grid, grid + _NUDGE]), axis=0)
        power, run = c.power(grid, self.offer), np.diff(grid, axis=0)
        mean = (power[-1] - power[0]) / (width := grid[-1] - grid[0])
        slope = np.where(run > _NUDGE / 4, np.diff(power, axis=0) / run.clip(_NUDGE / 4), mean)
        least, most = (pick(slope.real, 0) + 1j * pick(slope.imag, 0) for pick in (np.min, np.max))
        radius, span = abs(most - least) / 2, abs(power - power[0]).max(axis=0)
        smooth = radius * width <= _SINGULAR * span
        rough = ~smooth * (span + abs(mean) * width)
        return CurveSlopes(np.where(smooth, (least + most) / 2, mean), smooth * radius, rough)


class CurveBending(NamedTuple):
    """Bounds on the current of each port of a plant on a curve."""

    moved: Array  # how far its set-point can move
    drift: Array  # of its current's derivative by the sensed voltage
    bow: Array  # of its current, along a chord
    missed: Array  # of its current, by the linearised curve
    step: Array  # and by either, where the curve is rough


class CurveBends:
    """The curves linearised at `flow`, for sensed voltages within `reach` of its `volts`."""

    def __init__(self, sensors: Sensors, flow: Flow, volts: Array, reach: Array) -> None:
        self.sensors, self._weights = sensors, sensors.weights(volts)
        self.ports = flow.ports.devices.start + sensors.curves.members
        self._volts, self._across = volts, flow.across[self.ports]
        at, spread = sensors.voltage(volts), sensors.moved(reach)
        self._slope = sensors.hull(at - spread, at + spread).slope
        self._slope[sensors.has_rival(volts, spread)] = 0

    def derivatives(self, port_count: int) -> tuple[Sparse, Sparse]:
        """The derivatives of the ports' currents, by the unknowns and by their conjugates."""
        c, rows = self.sensors.curves, self.sensors.rows
        by_plant = select(c.ports.plant, len(c)) @ select(c.probes.plant, len(c)).T
        current = -np.conj(c.shared(self._slope) / self._across)
        into = select(self.ports, port_count).T @ diagonal(current) @ by_plant
        along = self._weights * self._volts / abs(self._volts).clip(_ZERO) / 2
        return into @ diagonal(along.conj()) @ rows, into @ diagonal(along) @ rows

    def within(
        self, flow: Flow, volts: Array, reach: Array, margin: Array, near: Array
    ) -> CurveBending:
        """The bending when sensed voltages move by `reach`, and errors add `margin` to each.

        Each port's own U stays within `near` of the flow's.
        """
        sensors, c, size = self.sensors, self.sensors.curves, abs(volts).clip(_ZERO)
        at, spread = sensors.voltage(volts), sensors.moved(reach)
        slope, radius, rough = sensors.hull(at - spread - margin, at + spread + margin)
        steepest, linearised = abs(slope) + radius, abs(self._slope)
        rival = sensors.has_rival(volts, spread + margin)
        changed = c.probes.total(abs(sensors.weights(volts) - self._weights)) > 0
        turn = abs(np.angle(volts * self._volts.conj())) + 2 * reach / size
        turn = np.maximum.reduceat(turn, c.probes.first) + 2 * margin / at.clip(_ZERO)
        off = abs(slope - self._slope) + radius + linearised * (turn + 2 * (rival | changed))
        across, near = flow.across[self.ports], near[self.ports]
        inverse = 1 / (abs(across) - near).clip(_ZERO)
        shift = (abs(across - self._across) + near) / abs(self._across).clip(_ZERO)
        drift = (c.shared(off) + c.shared(linearised) * shift) * inverse
        bow = 2 * (radius + rival * steepest) * spread + 2 * steepest * sensors.moved(
            reach**2 / size
        )
        moved, missed = steepest * (spread + margin) + 2 * rough, drift * spread[c.ports.plant]
        bow, step = c.shared(bow) * inverse, c.shared(2 * rough) * inverse
        return CurveBending(c.shared(moved), drift, bow, missed, step)
