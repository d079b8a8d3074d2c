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
from opfrelax.ranges.enclosure import Enclosure

_ROUNDING = 1e-7  # of a limit's size
_TANGENTS = 64  # to the circle of a device's rating


class Cuts(NamedTuple):
    """matrix·x ≤ limit, where x holds each device port's p, then each one's q."""

    matrix: Array
    limit: Array


class _Affine(NamedTuple):
    """Real quantities, each within `doubt` of centre + slope·(x − the middle of the box)."""

    centre: Array
    slope: Array
    doubt: Array


class Responses:
    """Each entry of the state is state[:, 0] + state[:, 1:]·(the ports' currents)."""

    def __init__(self, opf: Opf) -> None:
        ports, circuit = opf.ports, opf.circuit
        excitation = circuit.excitation(opf.clipped(ports.as_found).source)
        columns = np.column_stack([excitation, -ports.drawn_from.toarray()])
        state = circuit.factors.solve(np.asfortranarray(columns))
        on_state, local = opf.layout.from_state[:, : circuit.size], circuit.to_local @ state
        self.magnitudes = [
            (family, family.linear @ on_state @ state)
            for family in opf.limits
            if isinstance(family, MagnitudeLimits)
        ]
        self.powers = [
            (family, circuit.conductor_voltage[own] @ local, circuit.conductor_current[own] @ local)
            for family in opf.limits
            if isinstance(family, PowerLimits) and len(own := np.flatnonzero(family.group >= 0))
        ]


def cuts(enclosure: Enclosure, box: Array, responses: Responses) -> Cuts:
    """Rows are in units of their limits' sizes. Each disc must lie clear of zero."""
    model = _Model(enclosure, box)
    parts = [_rating_cuts(enclosure.opf)]
    for family, response in responses.magnitudes:
        parts += model.magnitude_cuts(family, response)
    for powers in responses.powers:
        parts += model.power_cuts(*powers)
    matrix, limit = (np.concatenate(own) for own in zip(*parts, strict=True))
    return Cuts(matrix[np.isfinite(limit)], limit[np.isfinite(limit)] + _ROUNDING)


def _rating_cuts(opf: Opf) -> Cuts:
    r = opf.ports.ranges
    port = np.repeat(np.flatnonzero(np.isfinite(r.s_max)), _TANGENTS)
    angle, row = 2 * np.pi * np.arange(len(port)) / _TANGENTS, np.arange(len(port))
    matrix = np.zeros((len(port), 2, len(r.s_max)))
    matrix[row, 0, port], matrix[row, 1, port] = (
        np.array([np.cos(angle), np.sin(angle)]) / r.s_max[port]
    )
    return Cuts(matrix.reshape(len(port), 2 * len(r.s_max)), np.ones(len(port)))


class _Model:
    def __init__(self, enclosure: Enclosure, box: Array) -> None:
        assert enclosure.discs is not None
        ports, thevenin, c = enclosure.opf.ports, enclosure.discs.thevenin, enclosure.discs.centre
        self.middle, self.half = box.mean(axis=0), (box[1] - box[0]) / 2
        tied = np.diag(1 + 1j * np.nan_to_num(ports.ranges.q_per_p))
        to_setpoints = np.hstack([tied, 1j * np.eye(len(tied))])
        swing = np.hypot(abs(to_setpoints.real) @ self.half, abs(to_setpoints.imag) @ self.half)
        power, slope, gain, self.remainder = _port_lines(
            enclosure, to_setpoints @ self.middle, swing
        )

        # J = conj(power/c) + feedback(U − c) + t, and U = open_circuit − impedance·J.
        a, b = slope.conj()[:, None], np.conj((slope * abs(c) ** 2 - power) / c**2)[:, None]

        def feedback(change: Array) -> Array:
            return a * change + b * change.conj()  # type: ignore[no-any-return]

        z = thevenin.impedance
        inverse = np.linalg.inv(np.eye(2 * len(c)) + _parts(feedback(np.hstack([z, 1j * z]))))
        self.from_t = inverse[: len(c)] + 1j * inverse[len(c) :]
        rest = np.conj(power / c) + feedback((thevenin.open_circuit - c)[:, None])[:, 0]
        self.centre = self.from_t @ _parts(rest)
        self.t = np.zeros((len(c), len(self.half)), dtype=complex)
        self.t[ports.devices] = -np.conj((gain / c[ports.devices])[:, None] * to_setpoints)

    def _value(self, response: Array) -> Array:
        value: Array = response[:, 0] + response[:, 1:] @ self.centre
        return value

    def _real(self, centre: Array, on_currents: Array) -> _Affine:
        """The real part of centre + on_currents·(J − its centre)."""
        on_t = (on_currents @ self.from_t).real
        doubt = np.hypot(*np.split(on_t, 2, axis=1)) @ self.remainder
        return _Affine(centre.real, on_t @ _parts(self.t), doubt)

    def _reach(self, on_currents: Array) -> Array:
        """How far the real part can be from its centre."""
        _, slope, doubt = self._real(np.zeros(0), on_currents)
        reach: Array = abs(slope) @ self.half + doubt
        return reach

    def _between(self, value: _Affine, low: Array, high: Array, size: Array) -> Iterator[Cuts]:
        offset = value.centre - value.slope @ self.middle
        yield Cuts(value.slope / size[:, None], (high - offset + value.doubt) / size)
        yield Cuts(-value.slope / size[:, None], (offset - low + value.doubt) / size)

    def magnitude_cuts(self, family: MagnitudeLimits, response: Array) -> Iterator[Cuts]:
        """A magnitude is at least its part along the centre, and little more than that."""
        centre = self._value(response) * family.unit
        turned = (family.unit * np.exp(-1j * np.angle(centre)))[:, None] * response[:, 1:]
        along, floor = self._real(abs(centre), turned), np.maximum(family.low, 0)
        low = np.sqrt(np.maximum(floor**2 - self._reach(1j * turned) ** 2, 0))
        forward = along.centre - abs(along.slope) @ self.half - along.doubt > 0
        return self._between(along, np.where(forward, low, -np.inf), family.high, family.size)

    def power_cuts(self, family: PowerLimits, voltage: Array, current: Array) -> Iterator[Cuts]:
        """V·conj(I) is linear, but for the product of the two changes."""
        group, v, i = family.group[family.group >= 0], self._value(voltage), self._value(current)
        total = select(group, len(family.low)).T
        centre = total @ (family.weight * v * i.conj())
        apparent = isinstance(family, ApparentLimits)
        turn = np.exp(-1j * np.angle(centre) * apparent)
        weight = family.weight * turn[group]
        on_currents = (weight * i.conj())[:, None] * voltage + np.conj(weight * v)[
            :, None
        ] * current
        value = self._real(turn * centre, total @ on_currents[:, 1:])
        dv, di = (
            np.hypot(self._reach(r[:, 1:]), self._reach(1j * r[:, 1:])) for r in (voltage, current)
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
