"""Linear inequalities on the set-points that hold at every feasible point of an enclosure.

Write a port's voltage as U = c(1 + ε), where c is the centre of its disc. Its current is then
linear in ε and in its set-point, but for a remainder that the disc bounds. The network is linear,
so every voltage and current is linear in the set-points, give or take a known amount.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, select
from opfrelax.problem.limits import ApparentLimits, MagnitudeLimits, PowerLimits
from opfrelax.problem.opf import Opf
from opfrelax.problem.unbalance import UnbalanceLimits
from opfrelax.ranges.enclosure import Enclosure

_ROUNDING = 1e-7  # of a limit's size


class Cuts(NamedTuple):
    """matrix·x ≤ limit, where x holds each device port's p, then each one's q."""

    matrix: Array
    limit: Array


class Estimate(NamedTuple):
    """Real quantities, each within `doubt` of centre + slope·(x − the middle of the box)."""

    centre: Array
    slope: Array
    doubt: Array


class Laws(NamedTuple):
    """Each input is rest + a·(u − centre) + b·conj(u − centre) + t·(x − the middle of the box),
    give or take `remainder`. For a port the input is its current, and u its voltage.
    """

    rest: Array
    a: Array
    b: Array
    centre: Array
    t: Array
    remainder: Array


class Responses:
    """Each entry of the layout is y[:, 0] + y[:, 1:]·inputs: by default, the ports' currents."""

    def __init__(self, opf: Opf, y: Array | None = None) -> None:
        ports, circuit = opf.ports, opf.circuit
        if y is None:
            excitation = circuit.excitation(opf.clipped(ports.as_found).source)
            columns = np.column_stack([excitation, -ports.drawn_from.toarray()])
            state = circuit.factors.solve(np.asfortranarray(columns))
            y = opf.layout.from_state[:, : circuit.size] @ state
        local = y[: circuit.local_size]
        self.magnitudes = [
            (family, family.linear @ y)
            for family in opf.limits
            if isinstance(family, MagnitudeLimits)
        ]
        self.powers = [
            (family, circuit.conductor_voltage[own] @ local, circuit.conductor_current[own] @ local)
            for family in opf.limits
            if isinstance(family, PowerLimits) and len(own := np.flatnonzero(family.group >= 0))
        ]
        self.unbalances = [
            (family, family.positive @ y, family.negative @ y)
            for family in opf.limits
            if isinstance(family, UnbalanceLimits)
        ]


def joined(parts: list[Cuts]) -> Cuts:
    matrix, limit = (np.concatenate(own) for own in zip(*parts, strict=True))
    return Cuts(matrix[np.isfinite(limit)], limit[np.isfinite(limit)] + _ROUNDING)


def port_laws(
    enclosure: Enclosure, box: Array, to_setpoints: Array, offset: Array | float = 0.0
) -> Laws:
    """With the devices' set-points at offset + to_setpoints·x."""
    assert enclosure.discs is not None
    devices, c = enclosure.opf.ports.devices, enclosure.discs.centre
    middle, half = box.mean(axis=0), (box[1] - box[0]) / 2
    swing = np.hypot(abs(to_setpoints.real) @ half, abs(to_setpoints.imag) @ half)
    power, slope, gain, remainder = _port_lines(enclosure, offset + to_setpoints @ middle, swing)
    t = np.zeros((len(c), len(half)), dtype=complex)
    t[devices] = -np.conj((gain / c[devices])[:, None] * to_setpoints)
    b = np.conj((slope * abs(c) ** 2 - power) / c**2)
    return Laws(np.conj(power / c), slope.conj(), b, c, t, remainder)


class LinearInputs:
    """The inputs that obey `laws`, where u = open_circuit − impedance·inputs, and x is in `box`."""

    def __init__(self, laws: Laws, open_circuit: Array, impedance: Array, box: Array) -> None:
        self.middle, self.half = box.mean(axis=0), (box[1] - box[0]) / 2
        self.t, self.remainder, count = laws.t, laws.remainder, len(laws.rest)

        def feedback(change: Array) -> Array:
            fed: Array = laws.a[:, None] * change + laws.b[:, None] * change.conj()
            return fed

        loop = _parts(feedback(np.hstack([impedance, 1j * impedance])))
        inverse = np.linalg.inv(np.eye(2 * count) + loop)
        self.from_t = inverse[:count] + 1j * inverse[count:]
        rest = laws.rest + feedback((open_circuit - laws.centre)[:, None])[:, 0]
        self.centre = self.from_t @ _parts(rest)
        self.moves = self.from_t @ _parts(self.t)  # inputs × x

    def at(self, x: Array) -> Array:
        """Without the remainder."""
        inputs: Array = self.centre + self.moves @ (x - self.middle)
        return inputs

    def limit_cuts(self, responses: Responses) -> Iterator[Cuts]:
        for family, response in responses.magnitudes:
            yield from self.magnitude_cuts(family, response)
        for powers in responses.powers:
            yield from self.power_cuts(*powers)
        for sequences in responses.unbalances:
            yield from self.unbalance_cuts(*sequences)

    def value(self, response: Array) -> Array:
        value: Array = response[:, 0] + response[:, 1:] @ self.centre
        return value

    def real(self, centre: Array, on_currents: Array) -> Estimate:
        """The real part of centre + on_currents·(J − its centre)."""
        return self._affine(centre.real, (on_currents @ self.from_t).real)

    def _affine(self, centre: Array, on_t: Array) -> Estimate:
        squares = np.split(on_t**2, 2, axis=1)
        doubt = np.sqrt(squares[0] + squares[1]) @ self.remainder
        return Estimate(centre, on_t @ _parts(self.t), doubt)

    def reach(self, on_currents: Array) -> Array:
        """How far the real part can be from its centre."""
        _, slope, doubt = self.real(np.zeros(0), on_currents)
        reach: Array = abs(slope) @ self.half + doubt
        return reach

    def rectangles(self, response: Array) -> tuple[Array, Estimate, Array]:
        """Each complex quantity's centre, its part along that, and the most that it has across."""
        centre = self.value(response)
        on_t = (np.exp(-1j * np.angle(centre))[:, None] * response[:, 1:]) @ self.from_t
        along, across = (self._affine(abs(centre), part) for part in (on_t.real, on_t.imag))
        return centre, along, abs(across.slope) @ self.half + across.doubt

    def _between(self, value: Estimate, low: Array, high: Array, size: Array) -> Iterator[Cuts]:
        offset = value.centre - value.slope @ self.middle
        yield Cuts(value.slope / size[:, None], (high - offset + value.doubt) / size)
        yield Cuts(-value.slope / size[:, None], (offset - low + value.doubt) / size)

    def magnitude_cuts(self, family: MagnitudeLimits, response: Array) -> Iterator[Cuts]:
        """A magnitude is at least its part along the centre, and little more than that."""
        _, along, across = self.rectangles(response * family.unit[:, None])
        low = np.sqrt(np.maximum(np.maximum(family.low, 0) ** 2 - across**2, 0))
        forward = along.centre - abs(along.slope) @ self.half - along.doubt > 0
        return self._between(along, np.where(forward, low, -np.inf), family.high, family.size)

    def unbalance_cuts(
        self, family: UnbalanceLimits, positive: Array, negative: Array
    ) -> Iterator[Cuts]:
        """The negative sequence is within its share of the most that the positive can be."""
        _, along, across = self.rectangles(positive)
        most = np.hypot(along.centre + abs(along.slope) @ self.half + along.doubt, across)
        high = family.high / family.size * most
        return self._between(self.rectangles(negative)[1], -high, high, np.ones(len(high)))

    def power_cuts(self, family: PowerLimits, voltage: Array, current: Array) -> Iterator[Cuts]:
        """V·conj(I) is linear, but for the product of the two changes."""
        group, v, i = family.group[family.group >= 0], self.value(voltage), self.value(current)
        total = select(group, len(family.low)).T
        centre = total @ (family.weight * v * i.conj())
        apparent = isinstance(family, ApparentLimits)
        turn = np.exp(-1j * np.angle(centre) * apparent)
        weight = family.weight * turn[group]
        on_currents = (weight * i.conj())[:, None] * voltage + np.conj(weight * v)[
            :, None
        ] * current
        value = self.real(turn * centre, total @ on_currents[:, 1:])
        dv, di = (
            np.hypot(self.reach(r[:, 1:]), self.reach(1j * r[:, 1:])) for r in (voltage, current)
        )
        value = value._replace(doubt=value.doubt + total @ (abs(weight) * dv * di))
        return self._between(value, family.low, family.high, family.size)


def _port_lines(
    enclosure: Enclosure, setpoints: Array, swing: Array
) -> tuple[Array, Array, Array, Array]:
    """Each port's power at its centre, and its slope in v = |U|²; each device's gain from its
    set-point, which moves by `swing` at most; and the most that its current leaves that model by.
    """
    assert enclosure.discs is not None
    ports, m = enclosure.opf.ports, abs(enclosure.discs.centre)
    loads, devices, bank = ports.loads, ports.devices, ports.ranges.susceptance
    low, high, e = enclosure.low**2, enclosure.high**2, enclosure.discs.radius / m
    dv = np.maximum(abs(high - m**2), abs(low - m**2))
    chord = ports.laws.chord(low[loads], high[loads])
    least, most = ports.laws.span(low[loads], high[loads], chord)
    gain, slope = np.where(bank, m[devices] ** 2, 1), np.concatenate([chord, -setpoints * bank])
    power = np.concatenate([(least + most) / 2 + chord * m[loads] ** 2, -setpoints * gain])
    off_line = np.concatenate([abs(most - least) / 2, bank * swing * dv[devices]])
    change = off_line + abs(slope) * dv
    change[devices] += gain * swing
    # (S + δS)/(1 + ε) = S(1 − ε) + δS + (Sε² − δS·ε)/(1 + ε), and v = m²(1 + 2 Re ε + |ε|²).
    remainder = (abs(power) * e + change) * e / (1 - e) + abs(slope) * (m * e) ** 2 + off_line
    return power, slope, gain, remainder / m


def _parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])
