"""A regulator's control on a circuit: what it senses, and the move that it makes.

The rules are those of a RegControl in OpenDSS's static mode.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.network.components import Transformer
from opfrelax.network.control_wiring import Parts
from opfrelax.network.controls import PANEL_VOLTS, RegulatorControl
from opfrelax.network.taps import tap_of, tapped_end
from opfrelax.powerflow.controls.probes import Meter, Probes, Readings, nominal_volts

_SHARE_OF_ERROR = 0.7  # that one move takes out
_NEUTRAL_DELAY = 2.0  # seconds
_MOST_SPEED_UP = 10.0  # of an inverse-time delay


class Move(NamedTuple):
    delay: float
    to: float


@dataclass(frozen=True)
class TapControl:
    control: RegulatorControl
    tap_range: tuple[float, float, int]
    as_found: float
    direction: int  # 1 if a higher tap raises the sensed voltage, or -1
    rated_volts: float  # across the sensed winding
    pt_ratio: float
    coils: list[int]  # the probes across each phase of that winding
    meter: Meter
    remote: int | None  # the probe at a remote bus
    remote_pt_ratio: float

    @classmethod
    def of(cls, control: RegulatorControl, parts: Parts, probes: Probes) -> Self:
        branch: Any = parts.branches[control.branch]
        bus, pairs = parts.regulated(control)
        rated = nominal = nominal_volts(bus, pairs[0][1] in bus.phases)
        if isinstance(branch, Transformer):
            winding = branch.windings[control.terminal - 1]
            three = len(pairs) > 1 and winding.connection == "wye"
            rated = 1e3 * winding.kv / (math.sqrt(3) if three or not probes.multiphase else 1)
        remote, remote_nominal = None, nominal
        if control.bus is not None:
            far = parts.buses[control.bus]
            plus, minus, *_ = *(control.nodes or far.phases[:1]), 0
            [remote] = probes.volts(far, [(plus, minus)])
            remote_nominal = nominal_volts(far, minus in far.phases)
        tap_range = control.tap_range or branch.tap_range
        assert tap_range is not None
        return cls(
            control,
            tap_range,
            round(tap_of(branch, control.tap_winding), 12),
            1 if tapped_end(branch, control.tap_winding) == control.terminal - 1 else -1,
            rated,
            control.pt_ratio or nominal / PANEL_VOLTS,
            probes.volts(bus, pairs),
            probes.meter(
                branch.name, control.terminal, *parts.terminal(branch.name, control.terminal)
            ),
            remote,
            control.remote_pt_ratio or control.pt_ratio or remote_nominal / PANEL_VOLTS,
        )

    @cached_property
    def step(self) -> float:
        low, high, steps = self.tap_range
        return (high - low) / steps

    @property
    def step_volts(self) -> float:
        """What the control takes one step to be worth."""
        return self.step * self.rated_volts / self.pt_ratio

    @cached_property
    def positions(self) -> Array:
        """Every tap that it can reach. One found between steps stays so until it meets an end."""
        low, high, steps = self.tap_range
        offset = self.as_found + self.step * np.arange(-steps, steps + 1)
        taps = [*np.linspace(low, high, steps + 1), *offset[(low < offset) & (offset < high)]]
        return np.unique(np.round([*taps, self.as_found], 12))

    @property
    def reverses(self) -> bool:
        return self.control.reverse is not None and self.remote is None

    @property
    def is_linear(self) -> bool:
        """Whether it rests just where |`row`·state| is in `resting_band`, or its tap at an end."""
        c = self.control
        one_phase = isinstance(c.pt_phase, int) or len(self.coils) == 1 or self.remote is not None
        return one_phase and not (self.reverses or c.limit_volts or c.z_volts)

    @property
    def resting_band(self) -> tuple[float, float]:
        """The band in panel volts. It is at least a step wide, for no move would come nearer."""
        half = max(self.control.band, self.step_volts) / 2
        return self.control.volts - half, self.control.volts + half

    def row(self, probes: Sparse) -> Sparse:
        """The compensated voltage in panel volts, as 1 × state, given the rows of the probes."""
        c = self.control
        if self.remote is not None:
            return probes[[self.remote]] / self.remote_pt_ratio
        phase = c.pt_phase - 1 if isinstance(c.pt_phase, int) else 0
        drop = probes[[self.meter.amps[phase]]] * (complex(c.r_volts, c.x_volts) / c.ct_amps)
        return probes[[self.coils[phase]]] / self.pt_ratio + drop

    def sensed(self, readings: Readings, tap: float, in_reverse: bool) -> tuple[float, float]:
        """The voltage that it regulates and the one at its own terminal, in panel volts."""
        c = self.control
        if self.remote is not None:
            own = abs(readings[self.coils[0]]) / self.pt_ratio
            return abs(readings[self.remote]) / self.remote_pt_ratio, own
        phase = self.sensed_phase(readings)
        volts = readings[self.coils[phase]] / self.pt_ratio
        inflow = readings[self.meter.amps[phase]] / c.ct_amps
        if c.z_volts:
            compensated = abs(volts) - abs(inflow) * (
                c.reverse_z_volts if in_reverse else c.z_volts
            )
        elif in_reverse:  # which has compensation only if the forward direction has
            drop = complex(c.reverse_r_volts, c.reverse_x_volts) * bool(c.r_volts or c.x_volts)
            compensated = abs(volts + drop * inflow)
        else:
            compensated = abs(volts + complex(c.r_volts, c.x_volts) * inflow)
        return compensated / (tap if in_reverse and c.reverse == "regulate" else 1), abs(volts)

    def sensed_phase(self, readings: Readings) -> int:
        """The phase that it senses, counted from 0."""
        if isinstance(phase := self.control.pt_phase, int):
            return phase - 1
        volts = [abs(readings[k]) for k in self.coils]
        return volts.index(max(volts) if phase == "max" else min(volts))

    def turns(self, readings: Readings, in_reverse: bool) -> bool:
        """Whether the power has gone far enough the other way."""
        backward_kw = self.meter.kva(readings).real
        return (-backward_kw if in_reverse else backward_kw) > self.control.reverse_kw

    def move(self, readings: Readings, tap: float, in_reverse: bool) -> Move | None:
        c = self.control
        if in_reverse and c.reverse == "neutral":
            return self._toward(tap, round((1 - tap) / self.step), _NEUTRAL_DELAY)
        volts, own = self.sensed(readings, tap, in_reverse)
        target, band = (c.reverse_volts, c.reverse_band) if in_reverse else (c.volts, c.band)
        if c.limit_volts and own > c.limit_volts:
            boost = c.limit_volts - own
        elif abs(boost := target - volts) <= band / 2:
            return None
        sign = -1 if in_reverse and c.reverse == "regulate" else self.direction
        delay = c.delay
        if c.inverse_time and c.band:
            delay /= min(_MOST_SPEED_UP, 2 * abs(c.volts - volts) / c.band) or 1
        return self._toward(tap, sign * round(boost / self.step_volts), delay)

    def _toward(self, tap: float, steps: int, delay: float) -> Move | None:
        low, high, _ = self.tap_range
        if not steps or (tap >= high if steps > 0 else tap <= low):
            return None
        # In this order of operations, a whole number of steps is rounded as OpenDSS rounds it.
        count = int(_SHARE_OF_ERROR * abs(steps * self.step) / self.step)
        count = min(max(count, 1), self.control.max_steps)
        return Move(delay, self.stepped(tap, count if steps > 0 else -count))

    def stepped(self, tap: float, steps: int) -> float:
        low, high, _ = self.tap_range
        return min(max(round(tap + steps * self.step, 12), low), high)
