"""Tap changers: where they stand, and the steps that an OPF may give them."""

import cmath
import math
from dataclasses import dataclass

from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row

_KINDS = ("Ratio", "Symmetrical", "Ideal", "Tabular")
_MOST_STEPS = 1000


@dataclass(frozen=True)
class TapChanger:
    """It multiplies its winding's voltage by `tap`, which can take the values of `tap_range`."""

    tap: float
    tap_range: tuple[float, float, int]


def table_row(grid: NetGrid, row: Row) -> Row | None:
    if not row.flag("tap_dependency_table"):
        return None
    return grid.characteristic(row, "trafo_characteristic_table", "tap_pos")


def tap_factor(row: Row, tap: str, at_tap: Row | None) -> complex:
    """What the changer `tap` or `tap2` multiplies its winding's voltage by, where it stands."""
    if at_tap is not None:
        angle = math.radians(at_tap.number("angle_deg", 0))
        return cmath.rect(at_tap.positive("voltage_ratio"), angle)
    kind = _kind(row, tap)
    if kind in ("", "Tabular") or not {f"{tap}_pos", f"{tap}_neutral"} <= row.cells.keys():
        return 1
    steps, step = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral"), _step(row, tap)
    if kind != "Ideal":
        return 1 + steps * step
    size = row.number(f"{tap}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", 0))
    if size and angle:
        row.refuse(f"{tap}_step_degree", "an ideal phase shifter takes this or a step in percent")
    if abs(steps * size) > 2:
        row.refuse(f"{tap}_pos", "shifts the phase by more than a half turn")
    return cmath.rect(1, steps * angle or 2 * math.asin(steps * size / 2))


def movable_changer(grid: NetGrid, row: Row) -> TapChanger | None:
    """The first changer, if it moves the ratio alone, in equal steps."""
    if _has_range(row, "tap2"):
        grid.remark(row, "the second tap changer stays where it is")
    if not _has_range(row, "tap"):
        return None
    if why := _obstacle(row):
        grid.remark(row, f"the tap stays where it is, as {why}")
        return None
    steps = round(row.number("tap_max") - row.number("tap_min"))
    return TapChanger(tap_factor(row, "tap", None).real, (*_end_taps(row), steps))


def position(row: Row, tap: float) -> float:
    """The `tap_pos` at which a movable changer gives `tap`."""
    lowest = row.number("tap_min")
    return lowest + round(row.number("tap_neutral") + (tap - 1) / _step(row, "tap").real - lowest)


def _kind(row: Row, tap: str) -> str:
    kind = row.choice(f"{tap}_changer_type", _KINDS, "")
    if not kind and f"{tap}_phase_shifter" in row.cells:  # before version 3
        return "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    return kind


def _step(row: Row, tap: str) -> complex:
    angle = math.radians(row.number(f"{tap}_step_degree", 0))
    return cmath.rect(row.number(f"{tap}_step_percent", 0) / 100, angle)


def _has_range(row: Row, tap: str) -> bool:
    low, high = row.limit(f"{tap}_min"), row.limit(f"{tap}_max")
    return low is not None and high is not None and low != high


def _end_taps(row: Row) -> tuple[float, float]:
    neutral, step = row.number("tap_neutral"), _step(row, "tap").real
    low, high = sorted(1 + (row.number(end) - neutral) * step for end in ("tap_min", "tap_max"))
    return low, high


def _obstacle(row: Row) -> str | None:
    kind, step = _kind(row, "tap"), _step(row, "tap")
    if kind == "Tabular" or row.flag("tap_dependency_table"):
        return "its steps come from a table"
    if kind == "Ideal" or abs(step.imag) > 1e-12 * abs(step):
        return "it shifts the phase"
    given = {
        "tap_changer_type": kind,
        "tap_side": row.choice("tap_side", ("hv", "mv", "lv"), ""),
        "tap_neutral": "tap_neutral" in row.cells,
        "tap_step_percent": step,
        "tap_step_degree": "tap_step_degree" in row.cells or not row.flag("tap_at_star_point"),
    }
    if missing := [column for column, value in given.items() if not value]:
        return f"it has no {missing[0]}, without which runpp ignores it"
    steps, (low, high) = row.number("tap_max") - row.number("tap_min"), _end_taps(row)
    if not (steps.is_integer() and 0 < steps <= _MOST_STEPS and 0 < low < high):
        return f"its range is not 1 to {_MOST_STEPS} whole steps of a positive ratio"
    return None
