"""What must hold wherever a control rests, as linear conditions on a few sensed quantities.

A condition that is not of this form is left out, which only adds states that a proof has to cover.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse, zeros
from opfrelax.network.controls import Phase
from opfrelax.powerflow.controls.banks import BankControl
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.probes import Meter
from opfrelax.powerflow.controls.regulators import TapControl
from opfrelax.studies.safety.formulas import Formulas, magnitudes, powers

_Quantity = tuple[str, int]  # "magnitude" or "power", and a place among those
_Sum = dict[_Quantity, float]


class Side(NamedTuple):
    """At rest, `weights`·quantities ≤ `edge`, unless `choice` is at the end that `waived` names."""

    weights: _Sum
    edge: float
    size: float
    choice: int
    waived: int  # 1 for its highest value, -1 for its lowest, or 0
    only: tuple[int, int] = (-1, 0)  # a choice, and the one place at which this applies
    per_tap: bool = False  # whether the edge is to be multiplied by the tap
    acts: bool = True  # whether the control acts past it, or only changes its regime


class Regime(NamedTuple):
    """Which of its rules a regulator follows."""

    in_reverse: bool
    is_limited: bool  # by the voltage at its own terminal
    phase: int  # that it senses, from 0


def regimes_of(r: TapControl) -> list[Regime]:
    """The regimes that a regulator has. Those in reverse come last."""
    c = r.control
    phases = [c.pt_phase - 1] if isinstance(c.pt_phase, int) else list(range(len(r.coils)))
    limited = (False, True)[: 1 + bool(c.limit_volts)]
    each = product((False, True)[: 1 + r.reverses], limited, phases if r.remote is None else [0])
    return [Regime(*own) for own in each]


class RestConditions:
    """The sides of every band, over the taps, then the banks, then each regulator's regime."""

    def __init__(self, controls: LocalControls, probes: Sparse) -> None:
        self.controls, self.probes = controls, probes
        self._sums: list[dict[int, complex]] = []
        self._meters: list[tuple[Meter, complex]] = []
        self.partly_known: list[str] = []  # controls that the sides do not tie down
        first = len(controls.regulators) + len(controls.banks)
        self.sides = [
            side._replace(only=(first + k, place))
            for k, r in enumerate(controls.regulators)
            for place, regime in enumerate(regimes_of(r))
            for side in self._of_regulator(k, r, regime)
        ]
        self.sides += [s for k, bank in enumerate(controls.banks) for s in self._of_bank(k, bank)]
        self.quantities, self.weights = self._quantities(), self._weights(self.sides)

    def _magnitude(self, terms: dict[int, complex]) -> _Quantity:
        if terms not in self._sums:
            self._sums.append(terms)
        return "magnitude", self._sums.index(terms)

    def _power(self, meter: Meter, unit: complex) -> _Sum:
        if (meter, unit) not in self._meters:
            self._meters.append((meter, unit))
        return {("power", self._meters.index((meter, unit))): 1}

    def _of_regulator(self, k: int, r: TapControl, regime: Regime) -> Iterator[Side]:
        c, (in_reverse, is_limited, phase) = r.control, regime
        if r.reverses:
            size, way = max(c.reverse_kw, r.rated_volts * c.ct_amps / 1e3), -1 if in_reverse else 1
            yield Side(self._power(r.meter, way), c.reverse_kw, size, k, 0)
        own = self._magnitude({r.coils[phase]: 1 / r.pt_ratio})
        if not isinstance(c.pt_phase, int) and r.remote is None:
            way = 1 if c.pt_phase == "max" else -1
            for coil in r.coils[:phase] + r.coils[phase + 1 :]:
                weights = {self._magnitude({coil: 1 / r.pt_ratio}): way, own: -way + 0.0}
                yield Side(weights, 0, c.volts, k, 0, acts=False)
        if in_reverse and c.reverse == "neutral":
            return
        other = in_reverse and c.reverse == "regulate"
        direction = -1 if other else r.direction
        if c.limit_volts:
            way = -1 if is_limited else 1
            yield Side({own: way}, way * c.limit_volts, c.volts, k, 0, acts=False)
            yield Side({own: 1}, c.limit_volts + r.step_volts / 2, c.volts, k, -direction)
        if not is_limited:
            sensed, band = self._compensated(r, regime)
            yield from (side._replace(per_tap=other) for side in _band(sensed, *band, k, direction))

    def _compensated(self, r: TapControl, regime: Regime) -> tuple[_Sum, tuple[float, float]]:
        """What it senses, and its band."""
        c, band = r.control, r.resting_band
        if r.remote is not None:
            return {self._magnitude({r.remote: 1 / r.remote_pt_ratio}): 1}, band
        drop, z_volts = complex(c.r_volts, c.x_volts), c.z_volts
        if regime.in_reverse:
            drop = complex(c.reverse_r_volts, c.reverse_x_volts) * bool(drop)
            z_volts = c.reverse_z_volts
            half = max(c.reverse_band, r.step_volts) / 2
            band = c.reverse_volts - half, c.reverse_volts + half
        volts, amps = {r.coils[regime.phase]: 1 / r.pt_ratio + 0j}, r.meter.amps[regime.phase]
        if c.z_volts:
            return {
                self._magnitude(volts): 1,
                self._magnitude({amps: 1}): -z_volts / c.ct_amps,
            }, band
        return {self._magnitude(volts | ({amps: drop / c.ct_amps} if drop else {})): 1}, band

    def _of_bank(self, k: int, bank: BankControl) -> Iterator[Side]:
        c, k = bank.control, k + len(self.controls.regulators)
        volts = bank.volts, bank.pt_ratio, c.pt_phase
        by_extreme = {"voltage": c.pt_phase, "current": c.ct_phase}.get(c.senses) in ("max", "min")
        if by_extreme or c.senses == "power_factor":
            self.partly_known.append(c.name)
        if c.senses == "voltage":
            yield from self._of_phases(*volts, k, (c.on, 1), (c.off, -1))
            return
        if c.max_volts is not None:
            yield from self._of_phases(*volts, k, None, (c.max_volts, -1))
        if c.min_volts is not None:
            sides = self._of_phases(*volts, k, (c.min_volts, 0), None)
            yield from (side._replace(only=(k, 0)) for side in sides)
        if c.senses == "current" and bank.meter:
            amps = bank.meter.amps[: bank.metered_phases]
            yield from self._of_phases(amps, c.ct_ratio, c.ct_phase, k, (c.off, -1), (c.on, 1))
        elif c.senses == "kvar" and bank.meter:
            kvar = self._power(bank.meter, -1j)
            yield Side(kvar, c.on, bank.kvar, k, 1)
            yield Side(_negated(kvar), -c.off, bank.kvar, k, -1)

    def _of_phases(
        self,
        probes: Sequence[int],
        ratio: float,
        phase: Phase,
        choice: int,
        least: tuple[float, int] | None,
        most: tuple[float, int] | None,
    ) -> Iterator[Side]:
        """Yield the sides on sensed phases. Each edge comes with the end at which it is waived.

        Of "max", only the most is linear.
        """
        own = [probes[phase - 1]] if isinstance(phase, int) else probes
        each = [self._magnitude({probe: 1 / ratio}) for probe in own]
        sums: list[_Sum] = [{quantity: 1} for quantity in each]
        if phase == "mean" or len(own) == 1:
            phase, sums = "mean", [dict.fromkeys(each, 1 / len(each))]
        for weights in sums:
            if least and phase != "max":
                yield Side(_negated(weights), -least[0], abs(least[0]) or 1, choice, least[1])
            if most and phase != "min":
                yield Side(weights, most[0], abs(most[0]) or 1, choice, most[1])

    def _quantities(self) -> Formulas:
        count, width = self.probes.shape
        terms = [(w, k, probe) for k, own in enumerate(self._sums) for probe, w in own.items()]
        rows = _matrix(terms, (len(self._sums), count)) @ self.probes
        formulas = [magnitudes(rows, np.ones(len(self._sums)))]
        if self._meters:
            volts = [probe for meter, _ in self._meters for probe in meter.volts]
            amps = [probe for meter, _ in self._meters for probe in meter.amps]
            scale = [
                (u * m.phases / 1e3, k) for k, (m, u) in enumerate(self._meters) for _ in m.amps
            ]
            weights = _matrix(
                [(*own, n) for n, own in enumerate(scale)], (len(self._meters), len(amps))
            )
            formulas.append(powers(self.probes[volts], self.probes[amps], weights))
        return Formulas(formulas, width)

    def _weights(self, sides: Sequence[Side]) -> Array:
        weights = np.zeros((len(sides), len(self._sums) + len(self._meters)))
        for k, side in enumerate(sides):
            for (kind, place), weight in side.weights.items():
                weights[k, place + len(self._sums) * (kind == "power")] = weight
        return weights


def _band(sensed: _Sum, low: float, high: float, tap: int, direction: int) -> list[Side]:
    size = abs(high) or 1
    return [
        Side(sensed, high, size, tap, -direction),
        Side(_negated(sensed), -low, size, tap, direction),
    ]


def _negated(weights: _Sum) -> _Sum:
    return {quantity: -weight for quantity, weight in weights.items()}


def _matrix(terms: Sequence[tuple[complex, int, int]], shape: tuple[int, int]) -> Sparse:
    if not terms:
        return zeros(*shape)
    values, rows, columns = zip(*terms, strict=True)
    return sparse(np.array(values, complex), rows, columns, shape)
