"""The heuristic for settings: start from those that imitate a direct schedule, and anneal."""

import math
import random
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.network.controls import Control
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.studies.settings.knobs import Panels
from opfrelax.studies.settings.period import FAILED, UNKNOWN, Merit, Period
from opfrelax.studies.settings.trials import Trials

_TRIALS_A_KNOB = 40  # in one round of cooling
_IDLE_ROUNDS = 3  # without a gain, and the search ends
_GAIN = 1e-5  # of the objective
_HEAT = 0.3  # at the start of a round, of the objective's usual change in a trial
_STEP_PRICE, _EXCESS_PRICE = (
    1.0,
    100.0,
)  # likewise: a step too many or a close call; excess
_DAMPING = 0.02  # per unit of current: keeps a fitted compensation small where little decides it
_PAIRED = {"on": "off", "off": "on", "start": "end", "end": "start"}


class Tuner:
    """`best` are the best settings so far: at first those found, or the nearest in the ranges."""

    def __init__(self, period: Period, controls: LocalControls, panels: Panels) -> None:
        self._controls, self._panels, self._trials = controls, panels, Trials(period)
        self._random, self._tried = random.Random(0), dict[bytes, Merit]()
        # The best whose values are on the panels' steps.
        self._values, self._merit = panels.snapped(next(panels.starts())), FAILED
        may_stay = all(map(panels.may_stay, range(len(controls.controls))))
        if (first := controls.controls if may_stay else panels.controls(self._values)) is None:
            raise InputError("the ranges leave no room between on and off, or along a curve")
        self.best: Sequence[Control] = first
        self.merit = self._trials.merit(self.best, lambda merit: False)
        self._loading: list[complex] = [0j] * len(controls.regulators)
        self._changes: list[float] = []

    @property
    def count(self) -> int:
        return len(self._tried)

    def start(self, schedule: Sequence[ControlledFlow] | None) -> None:
        """Try the panels' own starts, and the settings that would follow that schedule."""
        for values in self._panels.starts():
            self._try(values, self._merit.__le__)
        for values in self._imitations(self._values, schedule) if schedule else ():
            self._try(values, self._merit.__le__)

    def _imitations(self, values: Array, schedule: Sequence[ControlledFlow]) -> Iterator[Array]:
        """Fits the compensation that keeps the sensed voltage level through the schedule."""
        panels, sensed = self._panels, []
        for k, r in enumerate(self._controls.regulators):
            phases = [r.sensed_phase(flow.readings) for flow in schedule]
            pairs = list(zip(schedule, phases, strict=True))
            volts = np.array([f.readings[r.coils[p]] for f, p in pairs]) / r.pt_ratio
            amps = np.array([-f.readings[r.meter.amps[p]] for f, p in pairs]) / r.control.ct_amps
            load = amps * np.exp(-1j * np.angle(volts))
            self._loading[k] = complex(load.mean())
            sensed.append((abs(volts), np.column_stack([load.real, -load.imag])))
        for fitted in (True, False):
            own = values.copy()
            for k, (level, load) in enumerate(sensed):
                if fitted and (k, "r_volts") in panels.place:
                    swing = load - load.mean(axis=0)
                    normal = swing.T @ swing + len(load) * _DAMPING**2 * np.eye(2)
                    places = [panels.place[k, name] for name in ("r_volts", "x_volts")]
                    own[places] = np.linalg.solve(normal, swing.T @ level)
            yield from self._centred(panels.snapped(own), schedule)

    def _centred(self, values: Array, schedule: Sequence[ControlledFlow]) -> Iterator[Array]:
        """With each set-point about the mean of what is sensed, for bands of several widths."""
        panels = self._panels
        if (settings := panels.controls(values)) is None:
            return
        regulators = self._controls.retuned(settings).regulators
        for width, lift in ((2, 0), (2, 1), (1, 0.5), (2, -1), (3, 1), (4, 1.5)):
            own = values.copy()
            for k, r in enumerate(regulators):
                volts = np.mean([r.sensed(f.readings, f.state.taps[k], False)[0] for f in schedule])
                own[panels.place[k, "volts"]] = volts + lift * r.step_volts
                own[panels.place[k, "band"]] = width * r.step_volts
            yield own

    def _try(self, values: Array, is_hopeless: Callable[[Merit], bool]) -> Merit:
        values = self._panels.snapped(values)
        if _deadline.expired() or (settings := self._panels.controls(values)) is None:
            return FAILED
        # A trial that was cut short shows at least that much.
        if is_hopeless(merit := self._tried.get(key := values.tobytes(), UNKNOWN)):
            return merit
        merit = self._trials.merit(settings, lambda m: is_hopeless(m) and not m < self._merit)
        self._tried[key] = merit
        if merit < self._merit:
            self._values, self._merit = values, merit
            if merit < self.merit:
                self.best, self.merit = settings, merit
        return merit

    def anneal(self) -> bool:
        """Return whether it ended by itself. The first round only descends."""
        idle, heat = 0, 0.0
        while idle < _IDLE_ROUNDS:
            before = self._merit
            self._round(heat)
            if _deadline.expired():
                return False
            gained = self._merit < before._replace(value=before.value - _GAIN * abs(before.value))
            idle, heat = (idle + 1) * (not gained), _HEAT
        return True

    def restore(self) -> None:
        """Give each regulator and bank its old settings back, where the new ones gain nothing."""
        stepping = self._controls.controls[: len(self._loading) + len(self._controls.banks)]
        for k, found in _deadline.in_time(enumerate(stepping)):
            if self.best[k] != found and self._panels.may_stay(k):
                settings = [*self.best[:k], found, *self.best[k + 1 :]]
                if (merit := self._trials.merit(settings, self.merit.__lt__)) <= self.merit:
                    self.best, self.merit = settings, merit

    def _round(self, heat: float) -> None:
        values, merit = self._values, self._merit
        count, unit = _TRIALS_A_KNOB * len(values), float(np.median(self._changes or [1.0]))

        def cost(m: Merit) -> float:
            return (
                m.value / unit
                + _STEP_PRICE * (m.extra_steps + m.close_calls)
                + _EXCESS_PRICE * m.excess
            )

        for k in range(count):
            if _deadline.expired():
                return
            most = cost(merit) - heat * (1 - k / count) * math.log(1 - self._random.random())
            is_hopeless = (lambda m, most=most: not cost(m) <= most) if heat else merit.__lt__
            trial = self._try(moved := self._panels.snapped(self._moved(values)), is_hopeless)
            if not heat and 0 < abs(trial.value - merit.value) < math.inf:
                self._changes.append(abs(trial.value - merit.value))
            if not is_hopeless(trial):
                values, merit = moved, trial

    def _moved(self, values: Array) -> Array:
        """One knob turned, or two, or the same one on several controls."""
        panels, chance, values = self._panels, self._random.random, values.copy()
        for _ in range(1 + (chance() < 0.3)):
            knob = self._random.choice(panels.knobs)
            if (knob.owner, "volts") in panels.place and chance() < 0.3:
                knob = panels.knobs[panels.place[knob.owner, "volts"]]
            share = chance() * (chance() < 0.25)
            strides = self._random.gauss(0, 1) * self._random.choice([0.5, 1, 3])
            for k, other in enumerate(panels.knobs):
                if other is knob or (other.name == knob.name and chance() < share):
                    count = max(round(abs(strides) * panels.stride[k] / panels.step[k]), 1)
                    self._turn(values, k, math.copysign(count * panels.step[k], strides))
        return values

    def _turn(self, values: Array, k: int, by: float) -> None:
        """Often with a second knob, so that one edge of a band, or its mean level, stays."""
        knob, place = self._panels.knobs[k], self._panels.place
        values[k] += by
        if knob.name in ("r_volts", "x_volts"):
            load = self._loading[knob.owner]
            drop = load.real if knob.name == "r_volts" else -load.imag
            values[place[knob.owner, "volts"]] -= by * drop
        elif knob.name == "band":
            values[place[knob.owner, "volts"]] += by / 2 * self._random.choice([-1, 0, 1])
        elif knob.name in _PAIRED and self._random.random() < 0.6:
            values[place[knob.owner, _PAIRED[knob.name]]] += by
