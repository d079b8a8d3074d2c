"""What must hold wherever the controls rest, as linear conditions on a few sensed quantities.

Each tap, bank and direction of a regulator is a *choice* among sorted values. A condition that is
not of this form is left out, which only adds states that a proof has to cover.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse, widen, zeros
from opfrelax.network.controls import Phase
from opfrelax.powerflow.controls.banks import BankControl
from opfrelax.powerflow.controls.circuit import ControlState, LocalControls
from opfrelax.powerflow.controls.probes import Meter
from opfrelax.powerflow.controls.regulators import TapControl
from opfrelax.studies.safety.formulas import Formulas, magnitudes, powers
from opfrelax.studies.safety.tap_sites import TapSites

_Quantity = tuple[str, int]  # "magnitude" or "power", and a place among those
_Sum = dict[_Quantity, float]


class _Side(NamedTuple):
    """At rest, `weights`·quantities ≤ `edge`, unless `choice` is at the end that `waived` names."""

    weights: _Sum
    edge: float
    size: float
    choice: int
    waived: int  # 1 for its highest value, -1 for its lowest, or 0
    only: tuple[int, int] = (-1, 0)  # a choice, and the one place at which this applies
    per_tap: bool = False  # whether the edge is to be multiplied by the tap
    certain: bool = True  # or it only says where the control usually acts


class Bands:
    """The choices are the taps, then the banks, then each regulator's direction."""

    def __init__(self, controls: LocalControls, taps: TapSites) -> None:
        self.controls, regulators, probes = controls, controls.regulators, controls.probes
        self.probes = (
            widen(probes.on_voltages, taps.size) + probes.on_conductors @ taps.node_current
        )
        self.values = [r.positions for r in regulators]
        self.values += [np.unique([*b.levels, b.as_found]) for b in controls.banks]
        self.values += [np.arange(1 + r.reverses) for r in regulators]
        self.taps, count = len(regulators), len(self.values)
        self.turns = range(count - self.taps, count)  # the choices that are directions
        self._sums: list[dict[int, complex]] = []
        self._meters: list[tuple[Meter, complex]] = []
        self.partly_known: list[str] = []  # controls that the certain sides do not tie down
        sides = [s for k, r in enumerate(regulators) for s in self._of_regulator(k, r)]
        sides += [s for k, b in enumerate(controls.banks) for s in self._of_bank(k, b)]
        # Whether each choice is a tap whose band keeps its resting positions side by side.
        self.rests_together = np.zeros(count, bool)
        self.rests_together[: self.taps] = [
            not (r.reverses or r.control.name in self.partly_known) for r in regulators
        ]
        self.quantities, self.weights = self._quantities(), self._weights(sides)
        self._edge, self.size = (np.array([side[k] for side in sides], float) for k in (1, 2))
        self.choice, self.waived = (np.array([side[k] for side in sides], int) for k in (3, 4))
        self._only = np.array([side.only for side in sides], int).reshape(-1, 2).T
        self._per_tap, self.certain = (np.array([side[k] for side in sides], bool) for k in (6, 7))
        ends: list[Any] = [r.tap_range[:2] for r in regulators]
        ends += [*(bank.levels for bank in controls.banks), *(self.values[k] for k in self.turns)]
        places = [
            (own >= e[-1] - 1e-9).argmax() if way > 0 else (own <= e[0] + 1e-9).sum() - 1
            for k, way in zip(self.choice, self.waived, strict=True)
            for own, e in [(self.values[k], ends[k])]
        ]
        self.end = np.array(places, int)  # of each side's choice: where it begins to be waived

    def sensed(self, rows: Array) -> Array:
        """The quantities, from the values of their rows."""
        count = len(self.quantities.formulas)
        return np.concatenate([self.quantities.evaluated(k, rows) for k in range(count)])

    def places(self, state: ControlState) -> Array:
        given = (*state.taps, *state.settings, *state.in_reverse)
        pairs = zip(self.values, given, strict=True)
        return np.array([own.searchsorted(value - 1e-9) for own, value in pairs], int)

    def at(self, places: Array) -> Array:
        return np.array([own[k] for own, k in zip(self.values, places, strict=True)], float)

    def variable(self, choice: int, places: Array) -> Array:
        """One choice as a proof measures it: a tap by its gain."""
        values, now = self.values[choice][places], self.controls.tapping.now
        return np.asarray(now[choice] / values if choice < self.taps else values)

    def variables(self, places: Array) -> Array:
        values = self.at(places)
        values[: self.taps] = self.controls.tapping.now / values[: self.taps]
        return values

    def state(self, places: Array) -> ControlState:
        taps, banks = len(self.controls.regulators), len(self.controls.banks)
        parts = np.split(self.at(places), [taps, taps + banks])
        return ControlState.of([*(p.tolist() for p in parts[:2]), (parts[2] > 0).tolist()])

    def applies(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Among those places of the choices: the sides that apply, and those that may be waived."""
        choice, place = self._only
        applies = (choice < 0) | ((low[choice] == place) & (high[choice] == place))
        at_end = np.where(
            self.waived > 0, high[self.choice] >= self.end, low[self.choice] <= self.end
        )
        return applies, at_end & (self.waived != 0)

    def edges(self, low: Array, high: Array) -> Array:
        """The widest among those places."""
        if not self._per_tap.any():
            return self._edge
        ends = [self._edge * self.at(places)[self.choice] for places in (low, high)]
        return np.where(self._per_tap, np.maximum(*ends), self._edge)

    def _magnitude(self, terms: dict[int, complex]) -> _Quantity:
        self._sums.append(terms)
        return "magnitude", len(self._sums) - 1

    def _power(self, meter: Meter, unit: complex) -> _Sum:
        self._meters.append((meter, unit))
        return {("power", len(self._meters) - 1): 1}

    def _of_regulator(self, k: int, r: TapControl) -> Iterator[_Side]:
        c, turn = r.control, self.turns[k]
        certain = r.remote is not None or isinstance(c.pt_phase, int) or len(r.coils) == 1
        if not (certain := certain and not c.limit_volts):
            self.partly_known.append(c.name)
        forward = self._compensated(r, complex(c.r_volts, c.x_volts), c.z_volts)
        for side in _band(forward, *r.resting_band, k, r.direction):
            yield side._replace(only=(turn, 0), certain=certain)
        if not r.reverses:
            return
        size = max(c.reverse_kw, r.rated_volts * c.ct_amps / 1e3)
        backward = self._power(r.meter, 1)
        yield _Side(backward, c.reverse_kw, size, turn, 1)
        yield _Side(_negated(backward), c.reverse_kw, size, turn, -1)
        if c.reverse != "neutral":
            drop = complex(c.reverse_r_volts, c.reverse_x_volts) * bool(c.r_volts or c.x_volts)
            half, other = max(c.reverse_band, r.step_volts) / 2, c.reverse == "regulate"
            band = c.reverse_volts - half, c.reverse_volts + half
            sensed = self._compensated(r, drop, c.reverse_z_volts)
            for side in _band(sensed, *band, k, -1 if other else r.direction):
                yield side._replace(only=(turn, 1), per_tap=other, certain=certain)

    def _compensated(self, r: TapControl, drop: complex, z_volts: float) -> _Sum:
        c = r.control
        if r.remote is not None:
            return {self._magnitude({r.remote: 1 / r.remote_pt_ratio}): 1}
        phase = c.pt_phase - 1 if isinstance(c.pt_phase, int) else 0
        volts, amps = {r.coils[phase]: 1 / r.pt_ratio + 0j}, r.meter.amps[phase]
        if c.z_volts:
            return {self._magnitude(volts): 1, self._magnitude({amps: 1}): -z_volts / c.ct_amps}
        return {self._magnitude(volts | {amps: drop / c.ct_amps}): 1}

    def _of_bank(self, k: int, bank: BankControl) -> Iterator[_Side]:
        c, k = bank.control, k + len(self.controls.regulators)
        volts = bank.volts, bank.pt_ratio, c.pt_phase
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
            yield _Side(kvar, c.on, bank.kvar, k, 1)
            yield _Side(_negated(kvar), -c.off, bank.kvar, k, -1)
        elif c.senses != "time":
            self.partly_known.append(c.name)

    def _of_phases(
        self,
        probes: Sequence[int],
        ratio: float,
        phase: Phase,
        choice: int,
        least: tuple[float, int] | None,
        most: tuple[float, int] | None,
    ) -> Iterator[_Side]:
        """Each edge comes with the end at which it is waived. Of "max", only the most is linear."""
        own = [probes[phase - 1]] if isinstance(phase, int) else probes
        each = [self._magnitude({probe: 1 / ratio}) for probe in own]
        sums: list[_Sum] = [{quantity: 1} for quantity in each]
        if phase == "mean" or len(own) == 1:
            phase, sums = "mean", [dict.fromkeys(each, 1 / len(each))]
        for weights in sums:
            if least and phase != "max":
                yield _Side(_negated(weights), -least[0], abs(least[0]) or 1, choice, least[1])
            if most and phase != "min":
                yield _Side(weights, most[0], abs(most[0]) or 1, choice, most[1])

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

    def _weights(self, sides: Sequence[_Side]) -> Array:
        weights = np.zeros((len(sides), len(self._sums) + len(self._meters)))
        for k, side in enumerate(sides):
            for (kind, place), weight in side.weights.items():
                weights[k, place + len(self._sums) * (kind == "power")] = weight
        return weights


def _band(sensed: _Sum, low: float, high: float, tap: int, direction: int) -> list[_Side]:
    size = abs(high) or 1
    return [
        _Side(sensed, high, size, tap, -direction),
        _Side(_negated(sensed), -low, size, tap, direction),
    ]


def _negated(weights: _Sum) -> _Sum:
    return {quantity: -weight for quantity, weight in weights.items()}


def _matrix(terms: Sequence[tuple[complex, int, int]], shape: tuple[int, int]) -> Sparse:
    if not terms:
        return zeros(*shape)
    values, rows, columns = zip(*terms, strict=True)
    return sparse(np.array(values, complex), rows, columns, shape)
