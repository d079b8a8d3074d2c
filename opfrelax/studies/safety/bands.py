"""The taps, banks and regimes as *choices* among sorted values, with their conditions as arrays."""

from typing import Any

import numpy as np

from opfrelax._arrays import Array, widen
from opfrelax.powerflow.controls.circuit import ControlState, LocalControls
from opfrelax.studies.safety.rest_conditions import RestConditions, regimes_of
from opfrelax.studies.safety.tap_sites import TapSites


class Bands:
    """The choices' values, and the sides of their bands. A regime in reverse is positive."""

    def __init__(self, controls: LocalControls, taps: TapSites) -> None:
        self.controls, regulators, probes = controls, controls.regulators, controls.probes
        currents = probes.on_conductors @ taps.node_current
        self.probes = widen(probes.on_voltages, taps.size) + currents
        self.values = [r.positions for r in regulators]
        self.values += [np.unique([*b.levels, b.as_found]) for b in controls.banks]
        self.values += [
            np.array([1.0 * each.in_reverse for each in regimes_of(r)]) for r in regulators
        ]
        self.taps, count = len(regulators), len(self.values)
        self.regimes = range(count - self.taps, count)
        # Whether each choice is a tap whose resting positions lie side by side.
        self.rests_together = np.zeros(count, bool)
        self.rests_together[: self.taps] = [not r.reverses for r in regulators]
        conditions = RestConditions(controls, self.probes)
        self.quantities, self.weights = conditions.quantities, conditions.weights
        self.partly_known, sides = conditions.partly_known, conditions.sides
        self._edge = np.array([side.edge for side in sides], float)
        self.size = np.array([side.size for side in sides], float)
        self.choice = np.array([side.choice for side in sides], int)
        self.waived = np.array([side.waived for side in sides], int)
        self._only = np.array([side.only for side in sides], int).reshape(-1, 2).T
        self._per_tap = np.array([side.per_tap for side in sides], bool)
        self.acts = np.array([side.acts for side in sides], bool)
        # Of each side's choice: the place from which it is waived.
        self.end = np.array([self._end(side.choice, side.waived) for side in sides], int)

    @property
    def tell_when_controls_act(self) -> bool:
        """Whether a state alone says which sides apply, and those are all that there are."""
        return bool(self.acts.all()) and not self.partly_known

    def _end(self, choice: int, way: int) -> int:
        own, controls = self.values[choice], self.controls
        ends: Any = [
            *(r.tap_range[:2] for r in controls.regulators),
            *(b.levels for b in controls.banks),
        ][choice]
        return int(
            (own >= ends[-1] - 1e-9).argmax() if way > 0 else (own <= ends[0] + 1e-9).sum() - 1
        )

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
        """The sides that apply among those places of the choices, and those that may be waived."""
        choice, place = self._only
        applies = (choice < 0) | ((low[choice] == place) & (high[choice] == place))
        at_end = np.where(
            self.waived > 0, high[self.choice] >= self.end, low[self.choice] <= self.end
        )
        return applies, at_end & (self.waived != 0)

    def edges(self, low: Array, high: Array) -> Array:
        """The edge of each side, at its widest among those places."""
        if not self._per_tap.any():
            return self._edge
        ends = [self._edge * self.at(places)[self.choice] for places in (low, high)]
        return np.where(self._per_tap, np.maximum(*ends), self._edge)
