"""Finds where steep curves meet the network's response to them.

Giving each plant what its curve says at the last voltage overshoots, and swings. So between two
sweeps the curves are solved against the network's linear response, by Newton's method.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from opfrelax._arrays import Array
from opfrelax.powerflow.controls.curves import Curves, Offer

_NUDGE = 1e-8  # pu, for a curve's slope
_MOST_STEPS = 30
_SHORTEST_STEP = 1 / 64
_ENOUGH = 0.05  # of the first mismatch; the linear response is no better than this
_ROUNDING = 1e-14


class Balance:
    """`voltage` is where each plant stands on its curves, and `power` what it gives there."""

    def __init__(self, curves: Curves, offer: Offer, voltage: Array) -> None:
        self._curves, self._offer = curves, offer
        self.voltage, self.power = voltage, curves.power(voltage, offer)
        self._response = np.zeros((0, 0), complex)
        self._factored: tuple[Array, Array, tuple[Array, Array]] | None = None

    def linearise(self, impedance: Array, readings: Array, across: Array) -> None:
        """`impedance` is volts at the plants' probes for a current into each of their ports."""
        c = self._curves
        volts = readings[c.probes.index]
        toward = c.weights(readings) * volts.conj() / np.maximum(abs(volts), 1e-30)
        current = 1 / (across.conj() * c.ports.count[c.ports.plant])
        self._response = c.probes.total(c.ports.total(toward[:, None] * impedance * current).T).T
        self._factored = None

    def advance(self, sensed: Array) -> float:
        """Move on, given the voltages that `power` led to. Returns how far off they were."""
        start, mismatch = self.power, sensed - self.voltage
        first = abs(mismatch).max()
        for _ in range(_MOST_STEPS):
            if abs(mismatch).max() <= max(_ENOUGH * first, _ROUNDING):
                break
            step, length, size = self._newton_step(mismatch), 1.0, mismatch @ mismatch
            while True:
                voltage = self.voltage + length * step
                power = self._curves.power(voltage, self._offer)
                mismatch = sensed + (self._response @ (power - start).conj()).real - voltage
                if mismatch @ mismatch < size or length <= _SHORTEST_STEP:
                    break
                length /= 2
            self.voltage, self.power = voltage, power
        return float(first)

    def loop_gains(self) -> Array:
        """The most that a change of voltage comes back by, through the kvar and through the kW."""
        c, gains = self._curves, []
        var_base = np.where(c.fields["of_spare_kvar"], c.rating, c.fields["var_base"].max(axis=0))
        for response, curves, base in (
            (self._response.imag, c.var, var_base),
            (self._response.real, c.watt, self._offer.watt_base),
        ):
            gains.append((abs(response) @ (base * abs(curves.slope).max(axis=0))).max())
        return np.array(gains)

    def _newton_step(self, mismatch: Array) -> Array:
        """Only the plants on a slope take part in the solve."""
        slope = (self._curves.power(self.voltage + _NUDGE, self._offer) - self.power) / _NUDGE
        if not len(on := np.flatnonzero(slope)):
            return mismatch
        if self._factored is None or not np.allclose(slope, self._factored[0], 0.01, 0):
            gain = (self._response[:, on] * slope[on].conj()).real
            self._factored = slope, gain, lu_factor(np.eye(len(on)) - gain[on], check_finite=False)
        _, gain, factors = self._factored
        step: Array = mismatch + gain @ lu_solve(factors, mismatch[on], check_finite=False)
        return step
