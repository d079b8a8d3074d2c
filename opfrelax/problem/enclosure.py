"""Ranges that hold at every feasible point: the voltage across each port, and what it draws.

The relaxation of a delta or voltage-dependent load is as tight as these are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf

ASSUMED = (0.5, 1.5)  # of nominal, across a port whose voltage no limit bounds
MOST_PORTS = 4000  # for tightening, which keeps a dense ports × ports matrix
_ROUNDS = 60
_ROUNDING = 1e-9  # per unit, allowed for the error of the linear solves


def _disc(low: Array, high: Array) -> tuple[Array, Array]:
    return (low + high) / 2, abs(high - low) / 2


@dataclass(frozen=True)
class Enclosure:
    """`low` ≤ |U| ≤ `high` for each port. `assumed` marks those that rest on ASSUMED."""

    opf: Opf
    low: Array
    high: Array
    assumed: Array
    empty: bool = False  # the ranges contradict the limits, so there is no feasible point

    @classmethod
    def of(cls, opf: Opf) -> Self:
        """From the voltage limits alone."""
        ports, nodes, limits = opf.ports, opf.circuit.nodes, opf.voltages
        plus, minus = ports.plus, ports.minus
        to_ground = (minus < 0) & nodes.phase[plus] & ~nodes.floating[plus]
        to_line = (minus >= 0) & (nodes.floating & limits.limited)[[plus, minus]].all(axis=0)
        assumed = ~to_ground & ~to_line
        factor = np.where(to_line, np.sqrt(3), 1)
        low, high = factor * np.maximum(limits.low[plus], 1e-6), factor * limits.high[plus]
        if assumed.any():
            nominal = abs(ports.across[:, : nodes.count] @ opf.circuit.open_circuit)[assumed]
            low[assumed], high[assumed] = np.outer(ASSUMED, np.maximum(nominal, 1e-6))
        return cls(opf, low, np.maximum(high, low), assumed)

    @classmethod
    def for_relaxing(cls, opf: Opf) -> Self:
        """Tightened only if that makes a relaxation tighter."""
        enclosure = cls.of(opf)
        return enclosure.tightened() if enclosure.matters else enclosure

    def of_opf(self, opf: Opf) -> Self:
        """The same ranges, for an OPF with the same feasible points or fewer."""
        return self if opf is self.opf else replace(self, opf=opf)

    @property
    def matters(self) -> bool:
        """Whether any port is relaxed by its range, and not exactly."""
        ports = self.opf.ports
        return bool(ports.laws.varies.any() or (ports.minus >= 0).any())

    def _device_box(self, per_volt_squared: bool) -> tuple[Array, Array]:
        """Corners of a box around what each device draws (over |U|², if asked)."""
        ports = self.opf.ports
        r, v = ports.ranges, np.array([self.low, self.high])[:, ports.devices] ** 2
        gain = v ** (r.susceptance * 1 - per_volt_squared)
        p = -np.array([r.p_min, r.p_max])[:, None] * gain
        q = -np.array([r.q_min, r.q_max])[:, None] * gain
        low, high = np.empty((2, len(r.p_min)), dtype=complex)
        low.real, low.imag = p.min(axis=(0, 1)), q.min(axis=(0, 1))
        high.real, high.imag = p.max(axis=(0, 1)), q.max(axis=(0, 1))
        return low, high

    def _box(self, per_volt_squared: bool) -> tuple[Array, Array]:
        ports = self.opf.ports
        laws = ports.laws.per_volt_squared() if per_volt_squared else ports.laws
        loads = laws.span(self.low[ports.loads] ** 2, self.high[ports.loads] ** 2)
        low, high = zip(loads, self._device_box(per_volt_squared), strict=True)
        return np.concatenate(low), np.concatenate(high)

    @cached_property
    def power(self) -> tuple[Array, Array]:
        """The centre and radius of a disc around each port's power."""
        return self._finite_disc(*self._box(False))

    @cached_property
    def admittance(self) -> tuple[Array, Array]:
        """The centre and radius of a disc around each port's current over its voltage."""
        centre, radius = self._finite_disc(*self._box(True))
        return centre.conj(), radius

    @staticmethod
    def _finite_disc(low: Array, high: Array) -> tuple[Array, Array]:
        finite = np.isfinite(low) & np.isfinite(high)
        centre, radius = _disc(np.where(finite, low, 0), np.where(finite, high, 0))
        return centre, np.where(finite, radius, np.inf)

    @cached_property
    def current(self) -> Array:
        """The most current that each port can draw."""
        ports = self.opf.ports
        rating = np.concatenate([np.full(len(ports.laws), np.inf), ports.ranges.s_max])
        most: Array = np.minimum(abs(self.power[0]) + self.power[1], rating) / self.low
        if ports.laws.varies.any() or ports.ranges.susceptance.any():
            most = np.minimum(most, (abs(self.admittance[0]) + self.admittance[1]) * self.high)
        return most

    def tightened(self, transfer: "Transfer | None" = None) -> Self:
        """Pass discs around the currents through the network and back, while they shrink."""
        ports = self.opf.ports
        if not 0 < ports.count <= MOST_PORTS or not np.isfinite(self.current).all():
            return self
        transfer = transfer or Transfer.of(self.opf)
        best, centre, radius = self, np.zeros(ports.count, dtype=complex), self.current
        for _ in range(_ROUNDS):
            u = transfer.open_circuit - transfer.impedance @ centre
            spread = transfer.spread + transfer.magnitude @ radius + _ROUNDING
            low, high = (
                np.maximum(best.low, abs(u) - spread),
                np.minimum(best.high, abs(u) + spread),
            )
            if (low > high + 1e-6).any():
                return replace(self, empty=True)
            if (low > high).any():
                break
            best, before = replace(best, low=low, high=high), radius.sum()
            centre, radius = best._currents(u, spread, centre, radius)
            if radius.sum() > 0.995 * before:
                break
        return best

    def _currents(self, u: Array, spread: Array, *known: Array) -> tuple[Array, Array]:
        """The smallest of three discs around each current, given a disc around each voltage."""
        (y, y_radius), (s, s_radius) = self.admittance, self.power
        room = abs(u) ** 2 - spread**2
        safe = np.where(room > 0, room, 1)
        inverse, inverse_radius = u.conj() / safe, spread / safe  # the disc of 1/U
        by_power = abs(s) * inverse_radius + s_radius * (abs(inverse) + inverse_radius)
        by_admittance = abs(y) * spread + y_radius * np.minimum(abs(u) + spread, self.high)
        centres = np.array([known[0], y * u, np.conj(s * inverse)])
        radii = np.array([known[1], by_admittance, np.where(room > 0, by_power, np.inf)])
        pick = radii.argmin(axis=0), np.arange(len(u))
        return centres[pick], radii[pick]


@dataclass(frozen=True)
class Transfer:
    """U = open_circuit − impedance·J over the ports, give or take `spread` from the sources."""

    open_circuit: Array
    spread: Array
    impedance: Array
    magnitude: Array

    @classmethod
    def of(cls, opf: Opf) -> Self:
        ports, circuit, internal = opf.ports, opf.circuit, opf.circuit.nodes.internal
        solve = circuit.factors.solve
        gain = np.array(
            [ports.across @ solve(circuit.excitation(e)) for e in np.eye(len(internal))]
        )
        centre, radius = _disc(opf.voltages.low[internal], opf.voltages.high[internal])
        columns = ports.drawn_from.tocsc()
        impedance = np.empty((ports.count, ports.count), dtype=complex)
        for start in range(0, ports.count, 16):
            batch = columns[:, start : start + 16].toarray(order="F") + 0j
            impedance[:, start : start + 16] = ports.across @ solve(batch)
        return cls(centre @ gain, radius @ abs(gain), impedance, abs(impedance))
