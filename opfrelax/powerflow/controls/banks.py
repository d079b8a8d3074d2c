"""A capacitor's control on a circuit: what it senses, and the step that it takes.

The rules are those of a CapControl in OpenDSS's static mode.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.network.control_wiring import Parts
from opfrelax.network.controls import PANEL_VOLTS, CapacitorControl
from opfrelax.powerflow.controls.probes import Meter, Probes, Readings, magnitude, nominal_volts

_LATER_STEP_SHARE = 0.5  # by power factor: of a step's kvar, that must flow before it is added


@dataclass(frozen=True)
class BankControl:
    control: CapacitorControl
    devices: list[int]  # its places among the network's devices
    members: Array  # and among the device ports
    levels: tuple[float, ...]  # the shares that it steps through
    as_found: float
    kvar: float
    pt_ratio: float
    volts: list[int]  # the probe of each phase
    meter: Meter | None
    metered_phases: int

    @classmethod
    def of(cls, control: CapacitorControl, parts: Parts, probes: Probes, owner: Array) -> Self:
        """Wire a control in. `owner` is that of each device port."""
        places, banks = parts.places(control.capacitor), parts.driven(control)
        bank, (bus, nodes) = banks[0], parts.sensed_nodes(control)
        delta = bank.connection == "delta" and isinstance(control.pt_phase, int) and len(nodes) > 1
        returns = (*nodes[1:], nodes[0]) if delta else [0] * len(nodes)
        levels = control.step_settings or bank.step_settings or np.linspace(0, 1, bank.steps + 1)
        meter, metered = None, 0
        if control.branch is not None:
            end = parts.terminal(control.branch, control.terminal)
            meter, metered = probes.meter(control.branch, control.terminal, *end), len(end[1])
        return cls(
            control,
            places,
            np.flatnonzero(np.isin(owner, places)),
            tuple(round(float(level), 12) for level in levels),
            round(float(bank.setting), 12),
            sum(part.kvar for part in banks),
            control.pt_ratio or nominal_volts(bus, delta) / PANEL_VOLTS,
            probes.volts(bus, zip(nodes, returns, strict=True)),
            meter,
            metered,
        )

    def panel_volts(self, readings: Readings) -> float:
        return magnitude(readings, self.volts, self.control.pt_phase) / self.pt_ratio

    def sensed(self, readings: Readings) -> float:
        """What `on` and `off` are compared with. A leading power factor is 2 less its size."""
        c = self.control
        if c.senses == "voltage" or self.meter is None:
            return self.panel_volts(readings)
        if c.senses == "current":
            phases = self.meter.amps[: self.metered_phases]
            return magnitude(readings, phases, c.ct_phase) / c.ct_ratio
        kva = self.meter.kva(readings)
        if c.senses == "kvar":
            return kva.imag
        factor = abs(kva.real) / abs(kva) if kva else 1.0
        return 2 - factor if kva.imag < 0 else factor

    def wish(self, readings: Readings, setting: float, hour: float | None) -> int:
        """1 to add a step, -1 to take one off, or 0. Without an `hour`, no clock acts."""
        c, is_on = self.control, setting > self.levels[0]
        if c.senses != "voltage":
            if not is_on and c.min_volts is not None and self.panel_volts(readings) < c.min_volts:
                return 1
            if is_on and c.max_volts is not None and self.panel_volts(readings) > c.max_volts:
                return -1
        more, less = self._by_clock(hour) if c.senses == "time" else self._called(readings, is_on)
        return -1 if is_on and less else int(more and setting < self.levels[-1])

    def _called(self, readings: Readings, is_on: bool) -> tuple[bool, bool]:
        """Whether the sensed quantity calls for more, and for less."""
        c, value = self.control, self.sensed(readings)
        if c.senses == "voltage":
            return value < c.on, value > c.off
        if c.senses != "power_factor":
            return value > c.on, value < c.off
        assert self.meter is not None
        share = _LATER_STEP_SHARE / (len(self.levels) - 1) if is_on else c.min_kvar_share
        on, off = (2 + factor if factor < 0 else factor for factor in (c.on, c.off))
        return value < on and self.meter.kva(readings).imag > share * self.kvar, value > off

    def _by_clock(self, hour: float | None) -> tuple[bool, bool]:
        """Whether the clock calls for more, and for less.

        The day runs to 24 inclusive. A bank that is on overnight goes on only before 24.
        """
        if hour is None:
            return False, False
        on, off, hour = self.control.on, self.control.off, hour % 24 or min(hour, 24)
        if on < off:
            return on <= hour < off, not on <= hour < off
        return on <= hour < 24, off <= hour < on

    def delay(self, wish: int, just_off: bool) -> float:
        c = self.control
        if wish > 0:
            return c.delay + c.dead_time * just_off
        return c.delay if c.off_delay is None else c.off_delay

    def stepped(self, setting: float, wish: int) -> float:
        levels = self.levels
        if wish > 0:
            return levels[min(bisect_right(levels, setting), len(levels) - 1)]
        return levels[max(bisect_left(levels, setting) - 1, 0)]

    def steps_between(self, setting: float, other: float) -> int:
        return abs(bisect_left(self.levels, setting) - bisect_left(self.levels, other))
