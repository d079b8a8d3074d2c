"""What may be set on each control's panel: its range, its step, and the control that results."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.network.controls import PANEL_VOLTS, Control, Curve, InverterControl
from opfrelax.powerflow.controls.banks import BankControl
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.regulators import TapControl

Span: TypeAlias = tuple[float, float, float]  # least, most, step

# Volts are those of a 120 V panel. The curves' are in IEEE 1547-2018's ranges for category B.
RANGES: dict[str, Span] = {
    "volts": (100, 135, 0.1),
    "band": (1, 6, 0.1),
    "compensation": (-24, 24, 1),
    "bank_volts": (100, 135, 0.1),
    "var_reference": (0.95, 1.05, 0.001),
    "var_deadband": (0, 0.03, 0.001),  # on each side of the reference
    "var_ramp": (0.02, 0.15, 0.001),  # from the deadband's edge to the full share
    "var_share": (0, 1, 0.01),
    "watt_start": (1.05, 1.09, 0.001),
    "watt_end": (1.06, 1.1, 0.001),
    "watt_floor": (0, 1, 0.01),
}
# Each knob of a curve, with its range, the standard's default, and the value that does least.
_VOLT_VAR = {
    "reference": ("var_reference", 1.0, 1.0),
    "dead_below": ("var_deadband", 0.02, 0.03),
    "dead_above": ("var_deadband", 0.02, 0.03),
    "ramp_below": ("var_ramp", 0.06, 0.15),
    "ramp_above": ("var_ramp", 0.06, 0.15),
    "given": ("var_share", 1.0, 0.0),
    "absorbed": ("var_share", 1.0, 0.0),
}
_VOLT_WATT = {
    "start": ("watt_start", 1.06, math.inf),
    "end": ("watt_end", 1.1, math.inf),
    "floor": ("watt_floor", 0.0, 0.0),
}
_LEAST_WATT_RAMP = 0.01  # pu, or less where the user's ranges start closer than that
_CLEARANCE = 1.25  # a band, or a bank's gap in kvar, is so many times one step: else it can hunt


class Knob(NamedTuple):
    owner: int  # the place of its control; for a group of plants, of the first
    name: str
    span: Span
    stride: float  # a change that is likely to matter
    start: float
    kind: str = ""  # the name of its range, if the user may give one


class Panels:
    """All the knobs. A setting of them is an array of values."""

    def __init__(
        self, controls: LocalControls, ranges: Mapping[str, Sequence[float]], has_clock: bool
    ) -> None:
        self._controls, self._found, self._ranges = controls, controls.controls, _checked(ranges)
        self._given, self._has_clock = set(ranges), has_clock
        self._first_plant = len(controls.regulators) + len(controls.banks)
        self.groups: dict[tuple[str, bool, bool], list[int]] = {}
        for k, c in enumerate(controls.curves.controls, self._first_plant):
            self.groups.setdefault((c.name, bool(c.volt_var), bool(c.volt_watt)), []).append(k)
        self.knobs = [
            *(
                knob
                for each in enumerate(controls.regulators)
                for knob in self._of_regulator(*each)
            ),
            *(
                knob
                for each in enumerate(controls.banks, len(controls.regulators))
                for knob in self._of_bank(*each)
            ),
            *(knob for group in self.groups.items() for knob in self._of_curves(*group)),
        ]
        self._low, self._high, self.step = np.array([knob.span for knob in self.knobs]).T
        self.stride = np.maximum([knob.stride for knob in self.knobs], self.step)
        self.place = {(knob.owner, knob.name): k for k, knob in enumerate(self.knobs)}

    def may_stay(self, owner: int) -> bool:
        """Whether a control as found is known to be within the ranges that the user gave."""
        return all(
            knob.span[0] <= getattr(self._found[owner], knob.name, math.nan) <= knob.span[1]
            for knob in self.knobs
            if knob.owner == owner and knob.kind in self._given
        )

    def notes(self) -> Iterator[str]:
        if idle := sorted(self._given - {knob.kind for knob in self.knobs}):
            yield f"No control has a setting for the range of {listed(idle)}."
        regulators, banks = self._controls.regulators, self._controls.banks
        if "band" in self._given and (
            wider := [
                r.control.name
                for r in regulators
                if _CLEARANCE * r.step_volts > self._span("band", _panel_scale(r.control.volts))[1]
            ]
        ):
            yield f"The range of band is too narrow for a step, so it is passed: {listed(wider)}."
        timers = [bank.control.name for bank in banks if bank.control.senses == "time"]
        if timers and not self._has_clock:
            yield f"The rows are no time series, so these keep their times: {listed(timers)}."

    def _span(self, name: str, scale: float = 1.0) -> Span:
        low, high, step = self._ranges[name]
        return low * scale, high * scale, step * scale

    def _of_regulator(self, k: int, regulator: TapControl) -> Iterator[Knob]:
        c, scale = regulator.control, _panel_scale(regulator.control.volts)
        low, high, step = self._span("band", scale)
        least = max(low, step * math.ceil(_CLEARANCE * regulator.step_volts / step))
        spans = {"volts": self._span("volts", scale), "band": (least, max(high, least), step)}
        if regulator.reverses and c.reverse != "neutral":
            spans |= {f"reverse_{name}": span for name, span in spans.items()}
        if regulator.remote is None:
            names = ("z_volts",) if c.z_volts else ("r_volts", "x_volts")
            low, high, step = self._span("compensation", scale)
            spans |= dict.fromkeys(names, (0 if c.z_volts else low, high, step))
        for name, span in spans.items():
            own = name.removeprefix("reverse_")
            kind = own if own in RANGES else "compensation"
            yield Knob(k, name, span, regulator.step_volts / 2, getattr(c, name), kind)

    def _of_bank(self, k: int, bank: BankControl) -> Iterator[Knob]:
        """A power factor counts as 2 less its size where it leads."""
        c, reach = bank.control, max(abs(bank.control.on), abs(bank.control.off))
        if c.senses == "voltage":
            span, stride = self._span("bank_volts", _panel_scale(reach)), reach / PANEL_VOLTS
        elif c.senses == "power_factor":
            span, stride = (0.7, 1.3, 0.01), 0.02
        elif c.senses == "time":
            span, stride = (0, 24, 0.25), 1
        else:
            size = max(reach, bank.kvar * (c.senses == "kvar")) or 1
            step = 10.0 ** math.floor(math.log10(size / 20))
            most = step * math.ceil(10 * size / step)
            span, stride = (-most * (c.senses == "kvar"), most, step), size / 3
        on, off = (v + 2 * (c.senses == "power_factor" and v < 0) for v in (c.on, c.off))
        kind = "bank_volts" * (c.senses == "voltage")
        on = max(min(on, span[1] - span[2]), span[0]) if kind else on
        if c.senses != "time":  # so that the start has its gap, on the steps too
            sign = 1 if c.senses in ("current", "kvar") else -1
            off = on - sign * max(sign * (on - off), _least_gap(bank) + 1.5 * span[2])
        is_fixed = c.senses == "time" and not self._has_clock  # no run could judge other times
        for name, start in (("on", on), ("off", off)):
            yield Knob(k, name, (start, start, 1) if is_fixed else span, stride, start, kind)

    def _of_curves(self, group: tuple[str, bool, bool], members: list[int]) -> Iterator[Knob]:
        _, has_var, has_watt = group
        knobs = (_VOLT_VAR if has_var else {}) | (_VOLT_WATT if has_watt else {})
        for name, (own, default, _) in knobs.items():
            low, high, _ = span = self._span(own)
            yield Knob(members[0], name, span, (high - low) / 8, default, own)

    def snapped(self, values: Array) -> Array:
        """On the steps, and within the ranges."""
        count = np.floor((self._high - self._low) / self.step + 1e-9)
        steps = np.clip(np.round((values - self._low) / self.step), 0, count)
        snapped: Array = np.round(self._low + steps * self.step, 9) + 0.0
        return snapped

    def starts(self) -> Iterator[Array]:
        """As found, with the standard's curves; then with curves that give way late."""
        yield (found := np.array([knob.start for knob in self.knobs], float))
        for idle in (_VOLT_WATT, _VOLT_WATT | _VOLT_VAR) if self.groups else ():
            yield np.array(
                [
                    idle[k.name][2] if k.name in idle else v
                    for k, v in zip(self.knobs, found, strict=True)
                ]
            )

    def controls(self, values: Array) -> list[Control] | None:
        """In the order of `LocalControls.controls`; None if a control would work against itself."""
        controls: list[Any] = list(self._found)
        settings: dict[int, dict[str, float]] = {}
        for knob, value in zip(self.knobs, values.tolist(), strict=True):
            settings.setdefault(knob.owner, {})[knob.name] = value
        for k in range(self._first_plant):
            controls[k] = replace(controls[k], **settings[k])
        for k, bank in enumerate(self._controls.banks, len(self._controls.regulators)):
            if not _has_gap(bank, **settings[k]):
                return None
            if bank.control.senses == "power_factor":
                signed = {name: round(v - 2 * (v > 1), 9) for name, v in settings[k].items()}
                controls[k] = replace(controls[k], **signed)
        narrowest = min(
            _LEAST_WATT_RAMP, self._ranges["watt_end"][0] - self._ranges["watt_start"][0]
        )
        for members in self.groups.values():
            own = settings[members[0]]
            if "end" in own and own["end"] - own["start"] < max(narrowest, 1e-3) - 1e-9:
                return None
            curves = _curves(own)
            for k in members:
                controls[k] = replace(controls[k], **curves)
        return controls


def _has_gap(bank: BankControl, on: float, off: float) -> bool:
    if (senses := bank.control.senses) in ("current", "kvar"):
        return on > off and on - off >= _least_gap(bank)
    return on != off if senses == "time" else on < off


def _least_gap(bank: BankControl) -> float:
    step_kvar = bank.kvar * float(np.diff(bank.levels).max())
    return _CLEARANCE * step_kvar * (bank.control.senses == "kvar")


def _curves(own: Mapping[str, float]) -> dict[str, Any]:
    curves = {}
    if "reference" in own:
        low, high = own["reference"] - own["dead_below"], own["reference"] + own["dead_above"]
        below, above = low - own["ramp_below"], high + own["ramp_above"]
        curves["volt_var"] = [(below, own["given"]), (low, 0), (high, 0), (above, -own["absorbed"])]
    if "start" in own:
        curves["volt_watt"] = [(own["start"], 1), (own["end"], own["floor"])]
    return {
        name: tuple(dict.fromkeys((round(x, 9), y + 0.0) for x, y in points))
        for name, points in curves.items()
    }


def _panel_scale(volts: float) -> float:
    """1 on a 120 V panel. A file may give its settings in primary volts, or in per unit."""
    return 1.0 if 100 <= volts <= 135 or volts <= 0 else float(f"{volts / PANEL_VOLTS:.1g}")


def _checked(ranges: Mapping[str, Sequence[float]]) -> dict[str, Span]:
    checked = dict(RANGES)
    for name, given in ranges.items():
        if name not in RANGES:
            raise InputError(f"ranges takes {', '.join(RANGES)}; not {name!r}")
        own = list(given) if isinstance(given, list | tuple) else []
        numbers = all(isinstance(v, Real) and math.isfinite(v) for v in own)
        low, high, step = (
            (*own, RANGES[name][2])[:3] if len(own) in (2, 3) and numbers else (1, 0, 0)
        )
        positive = name not in ("compensation", "var_deadband", "var_share", "watt_floor")
        if (
            low > high
            or step <= 0
            or (name != "compensation" and (low < 0 or (positive and not low)))
        ):
            raise InputError(
                f"the range of {name} must be (least, most) or (least, most, step), not {given!r}"
            )
        checked[name] = float(low), float(high), float(step)
    return checked


def changes(
    before: Sequence[Control], after: Sequence[Control], panels: Panels
) -> Iterator[tuple[Any, ...]]:
    """Rows of control, setting, unit, before and after."""
    for knob in panels.knobs:
        old: Any = before[knob.owner]
        if not isinstance(old, InverterControl):
            unit = _UNITS[getattr(old, "senses", "voltage")]
            yield (
                old.name,
                knob.name,
                unit,
                getattr(old, knob.name),
                getattr(after[knob.owner], knob.name),
            )
    for (name, *_), [first, *_] in panels.groups.items():
        for curve in ("volt_var", "volt_watt"):
            points = (_corners(getattr(own[first], curve)) for own in (before, after))
            for k, pair in enumerate(zip_longest(*points, fillvalue=(math.nan, math.nan)), 1):
                yield name, f"{curve} V{k}", "pu", *(point[0] for point in pair)
                yield (
                    name,
                    f"{curve} {'QP'[curve == 'volt_watt']}{k}",
                    "%",
                    *(round(100 * point[1], 9) for point in pair),
                )


def _corners(curve: Curve) -> Curve:
    """Without the level stretches at its ends."""
    points = list(curve)
    for end, inner in ((0, 1), (-1, -2)):
        while len(points) > 2 and points[end][1] == points[inner][1]:
            del points[end]
    return points


_UNITS = {"voltage": "V", "current": "A", "kvar": "kvar", "power_factor": "pf", "time": "h"}
