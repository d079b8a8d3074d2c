"""A linear underestimate of the objective over a box of taps, and ranges for the points near it.

The linear model's remainder would take much from the objective's tangent. So the objective first
gains a priced identity for each port, conj(U)·J = conj(s), and for each tapped conductor, which
passes on all its power. The sum is a quadratic form in the inputs, and the prices leave its tangent
flat along the remainder. Any prices are valid. What the form bends down is taken off the bound.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.ranges.discs import DiscModel, Discs
from opfrelax.tools.discrete.linear_relaxation import LinearRelaxation, SquareLimits

_ROUNDING = 1e-9  # of the objective
_PRICE_STEPS = 4
_STIFF = 0.1  # of the room: along an axis that bends less, the box is the better limit


class Underestimate(NamedTuple):
    """The objective is at least slope·x + least."""

    slope: Array
    least: float


class Lagrangian:
    """Touches the objective near the flow at `x`. It holds any `limits`, at their `prices`."""

    def __init__(
        self,
        relaxation: LinearRelaxation,
        model: DiscModel,
        outputs: Discs,
        x: Array,
        limits: SquareLimits | None = None,
        prices: Array | float = 0.0,
    ) -> None:
        self._relaxation, self._model, self._x = relaxation, model, x
        self.near, variables = relaxation.flow_near(model, x), relaxation.variables
        self._hessian = relaxation.hessian
        if limits is not None:
            weights = limits.sign * prices
            self._hessian = self._hessian + limits.response.conj().T * weights @ limits.response
            self._hessian[0, 0] -= weights @ limits.limit
        ports, count = variables.opf.ports, variables.opf.ports.count
        self._v = np.array([outputs.low, outputs.high])[:, :count] ** 2
        self._setpoints = variables.offset + variables.to_setpoints @ x
        chord = ports.laws.chord(*self._v[:, ports.loads])
        self._on_v = np.append(chord, -self._setpoints * ports.ranges.susceptance)
        taps = len(variables.conductors.index)
        self._series = 1 + count + np.arange(taps)
        self._drawn = np.append(1 + np.arange(count), self._series + taps)
        self._voltages, self._currents = np.split(relaxation.outputs, [count + taps])
        self._prices = self._flattening_prices()

    def _times(self, prices: Array, w: Array) -> Array:
        """Return the form's matrix times `w`, whose columns each hold 1 and then the inputs."""
        count, voltages, drawn, series = len(self._on_v), self._voltages, self._drawn, self._series
        u, half = voltages @ w, prices[:, None] / 2
        on_u = half * w[drawn]
        on_u[:count] -= (prices[:count] * self._on_v.conj()).real[:, None] * u[:count]
        product = self._hessian @ w + voltages.conj().T @ on_u
        product -= self._currents.conj().T @ (half[count:].conj() * w[series])
        product[drawn] += half.conj() * u
        product[series] -= half[count:] * (self._currents @ w)
        return np.asarray(product)

    def _gradient(self, prices: Array) -> Array:
        return np.asarray(2 * self._times(prices, self.near[:, None]).conj().T)

    def _flattening_prices(self) -> Array:
        u = self._voltages @ self.near
        prices = np.zeros(len(u), dtype=complex)
        for _ in range(_PRICE_STEPS):
            real, imaginary = (self._gradient(prices)[:, 1:] @ self._model.from_t).real.reshape(
                2, -1
            )
            prices -= (real - 1j * imaginary)[self._drawn - 1] * u / (abs(u) ** 2 + 1e-6)
        return prices

    @cached_property
    def tangent(self) -> Underestimate:
        """The form's tangent, which is an underestimate but for what the form bends down."""
        model, gradient = self._model, self._gradient(self._prices)
        value, on_inputs = (gradient @ self.near).real / 2, gradient[:, 1:]
        (at_middle,), (slope,), (doubt,) = model.real(
            value + on_inputs @ (model.centre - self.near[1:]), on_inputs
        )
        own, powers = self._relaxation.on_setpoints, self._of_powers()
        least = at_middle - slope @ model.middle - doubt - _ROUNDING * abs(value[0])
        return Underestimate(slope + own[0] + powers.slope, float(least + own[1] + powers.least))

    def _of_powers(self) -> Underestimate:
        """Underestimate the priced powers, but for the part in |U|² that the form holds."""
        variables, model = self._relaxation.variables, self._model
        ports, on_x = variables.opf.ports, variables.to_setpoints
        on_loads, on_devices = self._prices[ports.loads].conj(), self._prices[ports.devices].conj()
        low, high = self._v[:, ports.loads]
        box = np.array(ports.laws.span(low, high, self._on_v[ports.loads]))
        most = (on_loads.real * box.real).max(axis=0) + (-on_loads.imag * box.imag).max(axis=0)
        # A bank's change from x is times its |U|², which is concave: take the secant of the worst.
        bank, slopes = ports.ranges.susceptance, (on_devices[:, None] * on_x).real
        ends = slopes @ (model.middle - self._x) + np.outer([-1, 1], abs(slopes) @ model.half)
        worst = (ends * np.where(bank, self._v[:, None, ports.devices], 1)).min(axis=0)
        gain = np.diff(worst, axis=0)[0] / np.diff(ends, axis=0)[0].clip(1e-300)
        least = (worst[0] - gain * ends[0] + (on_devices * self._setpoints).real * ~bank).sum()
        return Underestimate(gain @ slopes, float(least - gain @ slopes @ self._x - most.sum()))

    @cached_property
    def _matrix(self) -> Array:
        return self._times(self._prices, np.eye(len(self.near)))[1:, 1:]

    @property
    def curvature(self) -> Array:
        """The convex part of the Hessian in x, without the remainder."""
        moves = np.pad(self._model.moves, ((1, 0), (0, 0)))
        values, vectors = np.linalg.eigh(
            2 * (moves.conj().T @ self._times(self._prices, moves)).real
        )
        return np.asarray(vectors * values.clip(0) @ vectors.T)

    def _swing(self, rows: Array) -> Array:
        """Return the most that each of those sums of the inputs can be from its value at x."""
        model = self._model
        return np.asarray(model.radius(rows) + abs(rows @ (model.centre - self.near[1:])))

    @cached_property
    def _axes(self) -> tuple[Array, Array, Array]:
        """The form's eigenvalues and vectors, with each input over its swing; and those swings."""
        swing = self._swing(np.eye(len(self.near) - 1)).clip(_ROUNDING)
        values, vectors = np.linalg.eigh(swing[:, None] * self._matrix * swing)
        return values, vectors, swing

    @cached_property
    def underestimate(self) -> Underestimate:
        values, vectors, swing = self._axes
        down = values < 0
        reach = self._swing(vectors[:, down].conj().T / swing)
        bend = values[down] @ np.minimum(reach, abs(vectors[:, down]).sum(axis=0)) ** 2
        return Underestimate(self.tangent.slope, self.tangent.least + float(bend))

    def outputs_within(self, room: float) -> tuple[Array, Array]:
        """Return each output as a response, and how far from that it can be.

        That is at points where the objective is at most `room` above the underestimate.
        """
        (values, vectors, swing), outputs = self._axes, self._relaxation.outputs
        stiff = values > room * _STIFF
        along = outputs[:, 1:] * swing @ vectors[:, stiff]
        held = along @ (vectors[:, stiff].conj().T / swing)
        response = outputs - np.column_stack([-held @ self.near[1:], held])
        return response, np.sqrt(room * (abs(along) ** 2 @ (1 / values[stiff])))
