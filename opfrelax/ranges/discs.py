"""The disc model: a network's currents as linear in the set-points, give or take a known amount.

Write a port's voltage as U = c(1 + ε), where c is the centre of a disc that holds it. Its current
is then linear in ε and in its set-point, but for a remainder that the disc bounds. The network is
linear, U = U₀ − Z·J, so the same goes for every voltage and current. That gives smaller discs.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports

MOST_INPUTS = 400  # a model inverts a dense matrix of twice this size
ROUNDING = 1e-9  # per unit, for the error of the linear solves


class Discs(NamedTuple):
    """Each phasor lies within `radius` of `centre`, and has a magnitude from `low` to `high`."""

    centre: Array
    radius: Array
    low: Array
    high: Array

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high).any())

    def within(self, centre: Array, along: Array, across: Array) -> "Discs":
        """Narrow each to a rectangle, given by its half-widths along and across its centre."""
        along, across = along + ROUNDING, across + ROUNDING
        least, most = abs(centre) - along, abs(centre) + along
        low, high = np.maximum(self.low, least), np.minimum(self.high, np.hypot(most, across))
        floor = np.sqrt(np.maximum(low**2 - across**2, 0))
        least = np.where(least > -floor, np.maximum(least, floor), least)
        most = np.minimum(most, high)
        radii = np.array(
            [self.radius, np.hypot(along, across), np.hypot((most - least) / 2, across)]
        )
        centres = self.centre, centre, np.exp(1j * np.angle(centre)) * (least + most) / 2
        return Discs(np.choose(radii.argmin(axis=0), centres), radii.min(axis=0), low, high)


class Estimate(NamedTuple):
    """Real quantities, each within `doubt` of centre + slope·(x − the middle of the box)."""

    centre: Array
    slope: Array
    doubt: Array


class InputLaws(NamedTuple):
    """Each input is rest + a·(u − centre) + b·conj(u − centre) + t·(x − the middle of the box),
    give or take `remainder`. For a port the input is its current, and u its voltage.
    """

    rest: Array
    a: Array
    b: Array
    centre: Array
    t: Array
    remainder: Array


def port_laws(
    ports: Ports, discs: Discs, box: Array, to_setpoints: Array, offset: Array | float = 0.0
) -> InputLaws:
    """Return the ports' laws, with the devices' set-points at offset + to_setpoints·x.

    A port's power is S + slope·|U|² + δS. The middle term is an admittance, which is linear, and
    (S + δS)/(1 + ε) = S(1 − ε) + δS + (Sε² − δS·ε)/(1 + ε).
    """
    loads, devices, bank = ports.loads, ports.devices, ports.ranges.susceptance
    c, m, half = discs.centre, abs(discs.centre), (box[1] - box[0]) / 2
    setpoints, e = offset + to_setpoints @ box.mean(axis=0), discs.radius / m
    swing = np.hypot(abs(to_setpoints.real) @ half, abs(to_setpoints.imag) @ half)
    ends = discs.low[loads] ** 2, discs.high[loads] ** 2
    chord = ports.laws.chord(*ends)
    least, most = ports.laws.span(*ends, chord)
    power = np.append((least + most) / 2, -setpoints * ~bank)
    slope, gain = np.append(chord, -setpoints * bank), np.where(bank, m[devices] ** 2, 1)
    remainder = (abs(power) * e + np.append(abs(most - least) / 2, gain * swing)) * e
    remainder *= m / np.maximum(discs.low, m - discs.radius)
    remainder[loads] += abs(most - least) / 2
    t = np.zeros((len(c), len(half)), dtype=complex)
    t[devices] = -np.conj((gain / c[devices])[:, None] * to_setpoints)
    rest = np.conj(power / c) + slope.conj() * c
    return InputLaws(rest, slope.conj(), -np.conj(power / c**2), c, t, remainder / m)


class DiscModel:
    """The inputs that obey `laws` while x is in `box`.

    A *response* has a row for each quantity: a constant, and then its slope in each input.
    `outputs` is the response of the laws' own u.
    """

    def __init__(self, laws: InputLaws, outputs: Array, box: Array) -> None:
        self.middle, self.half = box.mean(axis=0), (box[1] - box[0]) / 2
        self.t, self.remainder, count = laws.t, laws.remainder, len(laws.rest)

        def feedback(change: Array) -> Array:
            fed: Array = laws.a[:, None] * change + laws.b[:, None] * change.conj()
            return fed

        loop = _parts(feedback(np.hstack([outputs[:, 1:], 1j * outputs[:, 1:]])))
        inverse = np.linalg.inv(np.eye(2 * count) - loop)
        self.from_t = inverse[:count] + 1j * inverse[count:]
        rest = laws.rest + feedback(outputs[:, :1] - laws.centre[:, None])[:, 0]
        self.centre = self.from_t @ _parts(rest)
        self.moves = self.from_t @ _parts(self.t)  # inputs × x

    def at(self, x: Array) -> Array:
        """Return the inputs at x, without the remainder."""
        inputs: Array = self.centre + self.moves @ (x - self.middle)
        return inputs

    def value(self, response: Array) -> Array:
        value: Array = response[:, 0] + response[:, 1:] @ self.centre
        return value

    def real(self, centre: Array, on_inputs: Array) -> Estimate:
        """Estimate the real part of centre + on_inputs·(the inputs − their centre)."""
        return self._affine(centre.real, (on_inputs @ self.from_t).real)

    def _affine(self, centre: Array, on_t: Array) -> Estimate:
        squares = np.split(on_t**2, 2, axis=1)
        doubt = np.sqrt(squares[0] + squares[1]) @ self.remainder
        return Estimate(centre, on_t @ _parts(self.t), doubt)

    def reach(self, estimate: Estimate) -> Array:
        """Return how far each quantity can be from its centre."""
        reach: Array = abs(estimate.slope) @ self.half + estimate.doubt
        return reach

    def radius(self, on_inputs: Array) -> Array:
        """Return how far each complex sum of the inputs can be from its centre."""
        on_t = on_inputs @ self.from_t
        real, imag = (self.reach(self._affine(self.centre, p)) for p in (on_t.real, on_t.imag))
        return np.asarray(np.hypot(real, imag))

    def rectangles(self, response: Array) -> tuple[Array, Estimate, Array]:
        """Return each complex quantity's centre, its part along that, and the most across."""
        centre = self.value(response)
        on_t = (np.exp(-1j * np.angle(centre))[:, None] * response[:, 1:]) @ self.from_t
        along, across = (self._affine(abs(centre), part) for part in (on_t.real, on_t.imag))
        return centre, along, self.reach(across)

    def narrowed(self, discs: Discs, response: Array, give: Array | float = 0.0) -> Discs:
        """Narrow each disc to what lies within `give` of its response."""
        centre, along, across = self.rectangles(response)
        return discs.within(centre, self.reach(along) + give, across + give)


def _parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])
