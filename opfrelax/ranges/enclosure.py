"""Ranges that hold at every feasible point: the voltage U across each port, and what it draws.

The voltage limits give low ≤ |U| ≤ high. Over that range a load's law, or a device's range of
set-points, keeps the power s = U·conj(J) in a box. The ranges of J/U and of |J| follow from it.
Arrays are by port, per unit.

The relaxation of a delta or voltage-dependent load is as tight as these are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.network_limits import line_base
from opfrelax.problem.opf import Opf

if TYPE_CHECKING:
    from opfrelax.ranges.thevenin import Thevenin

ASSUMED_RATING = 1e6  # per unit: the rating assumed of a device that nothing bounds
_VAST = 1e3  # of the load: a device this large is held by the voltage limits, not its rating
_ZERO = 1e-6
_MOST_IMPLIED = 200
ASSUMED_VOLTAGE = (0.5, 1.5)  # of nominal, across a port whose voltage no limit bounds


@dataclass(frozen=True, eq=False)
class Enclosure:
    """`low` ≤ |U| ≤ `high` for each port. `assumed` marks those that no limit backs."""

    opf: Opf
    low: Array
    high: Array
    assumed: Array
    empty: bool = False  # the ranges contradict the limits, so there is no feasible point
    voltage_discs: tuple[Array, Array] | None = None  # centres and radii, once it is tightened
    thevenin: "Thevenin | None" = None  # kept for the next tightening

    @classmethod
    def of(cls, opf: Opf) -> Self:
        """From the voltage limits alone.

        They bound |U| itself from a grounded phase to ground, and between ungrounded phases.
        Between grounded phases, |V_a − V_b| ≤ |V_a| + |V_b| gives a ceiling. The rest is assumed.
        """
        ports, nodes, limits = opf.ports, opf.circuit.nodes, opf.voltages
        plus, minus = ports.plus, ports.minus
        to_ground = (minus < 0) & nodes.phase[plus] & ~nodes.floating[plus]
        to_line = (minus >= 0) & (nodes.floating & limits.limited)[[plus, minus]].all(axis=0)
        factor = np.where(to_line, line_base(opf.circuit, plus, minus), 1)
        low, high = factor * np.maximum(limits.low[plus], _ZERO), factor * limits.high[plus]
        rest = ~to_ground & ~to_line
        # Between two grounded phases the limits give a ceiling, and an impedance needs no floor.
        capped = rest & (minus >= 0) & (nodes.phase & ~nodes.floating)[[plus, minus]].all(axis=0)
        needs_no_floor = rest & np.concatenate(
            [ports.laws.passive_near_zero, ports.ranges.susceptance]
        )
        if rest.any():
            nominal = abs(ports.across[:, : nodes.count] @ opf.circuit.open_circuit)[rest]
            low[rest], high[rest] = (
                ASSUMED_VOLTAGE[0] * nominal + _ZERO,
                ASSUMED_VOLTAGE[1] * nominal.clip(1),
            )
        low[needs_no_floor], high[capped] = _ZERO, limits.high[[plus, minus]].sum(axis=0)[capped]
        return cls(opf, low, np.maximum(high, low), rest & ~(capped & needs_no_floor))

    def covers(self, flow: Flow) -> bool:
        """Whether the flow keeps to what is only assumed."""
        across = abs(flow.across)
        inside = ((self.low <= across) | (self.low <= _ZERO)) & (across <= self.high)
        within_ratings = (abs(flow.port_power) <= ASSUMED_RATING).all()
        return bool(inside[self.assumed].all() and within_ratings)

    def for_opf(self, opf: Opf) -> Self:
        """The same ranges, for an OPF with the same feasible points or fewer."""
        return self if opf is self.opf else replace(self, opf=opf)

    @property
    def needs_hulls(self) -> bool:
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
    def power_disc(self) -> tuple[Array, Array]:
        """Centre and radius of a disc that holds each port's power: the one around its box."""
        return self._finite_disc(*self._box(False))

    @cached_property
    def admittance_disc(self) -> tuple[Array, Array]:
        """Centre and radius of a disc that holds each port's J/U, which is conj(s)/|U|²."""
        centre, radius = self._finite_disc(*self._box(True))
        return centre.conj(), radius

    @staticmethod
    def _finite_disc(low: Array, high: Array) -> tuple[Array, Array]:
        finite = np.isfinite(low) & np.isfinite(high)
        low, high = np.where(finite, low, 0), np.where(finite, high, 0)
        return (low + high) / 2, np.where(finite, abs(high - low) / 2, np.inf)

    @cached_property
    def max_current(self) -> Array:
        """The most |J| of each port: |J| = |s|/|U| ≤ max|s|/low, and |J| ≤ max|J/U|·high."""
        ports = self.opf.ports
        rating = np.concatenate([np.full(len(ports.laws), np.inf), ports.ranges.s_max])
        largest: Array = np.minimum(abs(self.power_disc[0]) + self.power_disc[1], rating) / self.low
        if ports.laws.varies.any() or ports.ranges.susceptance.any():
            largest = np.minimum(
                largest, (abs(self.admittance_disc[0]) + self.admittance_disc[1]) * self.high
            )
        if (vast := largest * self.low > _VAST * ports.total_size).any():
            implied = _implied_current(self, np.where(vast, np.inf, largest), np.flatnonzero(vast))
            if implied is not None:
                largest[vast] = np.minimum(largest[vast], implied)
            largest = np.where(np.isinf(largest), ASSUMED_RATING / self.low, largest)
        return largest

    @property
    def assumes_ratings(self) -> bool:
        """Whether `max_current` rests on ASSUMED_RATING for some device."""
        if np.isfinite(self._device_box(False)).all():
            return False
        return bool((self.max_current == ASSUMED_RATING / self.low).any())


def _implied_current(enclosure: Enclosure, largest: Array, unbounded: Array) -> Array | None:
    """A device without limits still cannot draw more than keeps its voltage within range.

    With f those ports and r the rest, U = U₀ − Z·J gives
    |J_f| ≤ |Z_ff⁻¹|(high + |U₀| + |Z_fr||J_r|). None if that bounds nothing, as with two on
    one node, or one at an ideal source.
    """
    opf, sources = enclosure.opf, enclosure.opf.circuit.nodes.internal
    if len(unbounded) > _MOST_IMPLIED:
        return None
    gain = opf.circuit.factors.solve(opf.ports.across[unbounded].T.toarray() + 0j, trans="T")
    impedance = opf.ports.across @ gain
    self_impedance = impedance[unbounded].T
    if not np.linalg.svd(self_impedance, compute_uv=False).min() > 1e-10 * max(
        abs(self_impedance).max(), 1e-3
    ):
        return None
    swing = enclosure.high[unbounded] + opf.voltages.high[sources] @ abs(gain[sources])
    swing += np.where(np.isinf(largest), 0, largest) @ abs(impedance)
    implied: Array = abs(np.linalg.inv(self_impedance)) @ swing
    return implied
