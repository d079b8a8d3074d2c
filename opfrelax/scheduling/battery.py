"""A battery, and the physics that every schedule for one is held to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.totals import without_totals
from opfrelax.network._frozen import Frozen
from opfrelax.scheduling.horizon import LARGEST


@dataclass(frozen=True, slots=True)
class Battery(Frozen):
    """Stores up to `kwh`, and charges or discharges at up to `kw`, never both in one slot.

    It starts with `initial_kwh` (default: half way from `min_kwh` to full), and ends with at least
    `final_kwh` (default: as it started). Each efficiency is one way. `bus` and `phase` place it on
    a network, as for a request.
    """

    name: str
    _: KW_ONLY
    kw: float
    kwh: float
    initial_kwh: float | None = None
    final_kwh: float | None = None
    min_kwh: float = 0.0
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    bus: str | None = None
    phase: int | str | None = None

    def __post_init__(self) -> None:
        Frozen.__post_init__(self)
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"a battery's name must be text, not {self.name!r}")
        self._check("kw", 0, LARGEST)
        self._check("kwh", 0, LARGEST)
        self._check("min_kwh", 0, self.kwh)
        for field in ("initial_kwh", "final_kwh"):
            if getattr(self, field) is not None:
                self._check(field, self.min_kwh, self.kwh)
        for field in ("charge_efficiency", "discharge_efficiency"):
            self._check(field, 0.01, 1)

    def _check(self, field: str, low: float, high: float) -> None:
        value = getattr(self, field)
        if not (isinstance(value, Real) and low <= float(value) <= high):
            raise InputError(
                f"battery {self.name!r}: {field} must be from {low:g} to {high:g}, not {value!r}"
            )


@dataclass(frozen=True)
class Storage:
    """Batteries as arrays. Energy is in kW·slots, and power is positive when charging."""

    kw: Array
    initial: Array
    floor: Array  # slots × batteries: the least to hold after a slot, and still reach the final
    capacity: Array
    gain: Array  # stored per unit charged
    drain: Array  # taken from store per unit discharged

    @classmethod
    def of(cls, batteries: Sequence[Battery], slots: int, hours: float) -> "Storage":
        def column(field: str) -> Array:
            return np.array([getattr(battery, field) for battery in batteries], dtype=float)

        kw, gain = column("kw"), column("charge_efficiency")
        capacity, least, initial, final = (
            column(f) / hours for f in ("kwh", "min_kwh", "initial_kwh", "final_kwh")
        )
        initial = np.where(np.isnan(initial), (least + capacity) / 2, initial)
        final = np.where(np.isnan(final), initial, final)
        for battery, short in zip(batteries, final - initial - slots * gain * kw, strict=True):
            if short > 1e-12 * battery.kwh / hours:
                raise InputError(
                    f"battery {battery.name!r}: charging all the time leaves it "
                    f"{short * hours:.6g} kWh short of final_kwh"
                )
        floor = np.maximum(least, final - np.arange(slots)[::-1, None] * gain * kw)
        return cls(kw, initial, floor, capacity, gain, 1 / column("discharge_efficiency"))

    def __len__(self) -> int:
        return len(self.kw)

    def stored(self, power: Array) -> Array:
        """After each slot."""
        stored: Array = self.initial + np.cumsum(self._change(power), axis=0)
        return stored

    def _change(self, power: Array) -> Array:
        change: Array = power * np.where(power > 0, self.gain, self.drain)
        return change

    def followed(self, wanted: Array) -> Array:
        """The powers that real batteries reach when asked, slot by slot, for `wanted`."""
        power, held = np.clip(wanted, -self.kw, self.kw), self.initial
        for slot in range(len(power) if len(self) else 0):
            change = np.clip(
                self._change(power[slot]), self.floor[slot] - held, self.capacity - held
            )
            power[slot] = change / np.where(change > 0, self.gain, self.drain)
            held = held + change
        return power

    def wastes(self, followed: Array, wanted: Array) -> bool:
        """Whether `wanted` rests on charging and discharging at once, to be rid of energy."""
        return bool((abs(followed - wanted) > 1e-6 * self.kw)[:, self.kw > 0].any())


def read_batteries(
    source: Sequence[Battery] | Battery | TableSource, idle: Mapping[str, str]
) -> tuple[list[Battery], list[str]]:
    """Also returns notes on a table's unused columns, among them those that are `idle`."""
    if isinstance(source, Battery):
        source = [source]
    batteries, notes = (
        (list(source), []) if isinstance(source, list | tuple) else _from_table(source, idle)
    )
    names: set[str] = set()
    for battery in batteries:
        if not isinstance(battery, Battery):
            raise InputError(f"batteries: expected a Battery, not {battery!r}")
        if battery.name in names:
            raise InputError(f"batteries: two are named {battery.name!r}")
        names.add(battery.name)
    return batteries, notes


def _from_table(source: Any, idle: Mapping[str, str]) -> tuple[list[Battery], list[str]]:
    table = read_table(source, required=("name", "kw", "kwh"), name="batteries")
    table, totals = without_totals(table, "the batteries")
    columns: dict[str, Any] = {field: table.numbers(field).tolist() for field in ("kw", "kwh")}
    columns |= {field: table.text(field, "") for field in ("bus", "phase")}
    for field in (
        "initial_kwh",
        "final_kwh",
        "min_kwh",
        "charge_efficiency",
        "discharge_efficiency",
    ):
        columns[field] = [
            "" if math.isnan(v) else v for v in table.numbers(field, math.nan).tolist()
        ]
    batteries = []
    for row, name in enumerate(table.text("name", unique=True)):
        try:
            batteries.append(
                Battery(name, **{f: c[row] for f, c in columns.items() if c[row] != ""})
            )
        except InputError as error:
            raise InputError(f"{table.where}, row {table.rows[row]}: {error}") from None
    return batteries, totals + table.unused_notes("the batteries", idle)
