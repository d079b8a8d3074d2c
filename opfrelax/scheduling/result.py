"""What `schedule` returns."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax._html import html_summary
from opfrelax._json import plain, plain_columns
from opfrelax._words import counted, figure
from opfrelax.errors import InputError
from opfrelax.result import Status
from opfrelax.scheduling.periods import at_every_moment, on_arrival, periods, true_peak_note
from opfrelax.scheduling.task import Objective, Outcome, Task

_SHORT = 1e-9  # of a request
_OVER = 1e-5  # of the largest load


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Schedule:
    """A schedule and the verdict on it. Without one, `objective` is None and the tables are empty.

    `objective` and `lower_bound` are in kW² (a mean over the slots) for "flatten", in the unit of
    the prices for "cost", and in kWh for "loss" and "curtailment".
    """

    status: Status
    method: str
    minimised: Objective
    objective: float | None
    lower_bound: float | None
    gap: float | None
    iterations: int
    message: str
    notes: tuple[str, ...]
    slots: pd.DataFrame  # by time: the base load, what is added to it, and the feeder's state
    rates: pd.DataFrame  # time × id: the mean kW over each slot
    requests: pd.DataFrame  # by id: the energy asked for, delivered and short
    batteries: pd.DataFrame  # kW (positive when charging) in each slot, and kWh after it
    devices: pd.DataFrame  # the feeder's own set-points in each slot
    buses: pd.DataFrame
    limits: pd.DataFrame  # those that bind, or without a schedule those that are broken
    # The total load, if each request took its energy at once.
    on_arrival_kw: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    price: pd.Series | None = None  # per kWh in each slot, if the base load has one
    peak_price: float = 0.0
    slot_hours: float = 1.0
    _periods: Callable[[], pd.DataFrame] = pd.DataFrame

    @cached_property
    def periods(self) -> pd.DataFrame:
        """What to send to the chargers: rows of id, start, end and kw, each within its stay."""
        return self._periods()

    @property
    def comparison(self) -> pd.DataFrame:
        """The peak and the cost of the total load: alone, charging on arrival, and scheduled."""
        loads = {"base_load": self.slots["base_kw"], "on_arrival": self.on_arrival_kw}
        kw = pd.DataFrame(loads | {"scheduled": self.total_kw})
        table = pd.DataFrame({"peak_kw": kw.max(), "cost": np.nan}).rename_axis("load")
        if self.price is not None:
            table["cost"] = self.price @ kw * self.slot_hours + self.peak_price * kw.max().clip(
                lower=0
            )
        return table.iloc[: len(table) * bool(len(kw))]

    @property
    def shortfall(self) -> str:
        """A sentence on the requests that fall short, if any do."""
        return _shortfall(self.requests["shortfall_kwh"].to_numpy())

    @property
    def total_kw(self) -> pd.Series:
        """The base load, the requests and the batteries together."""
        return self.slots["total_kw"]

    def __repr__(self) -> str:
        sizes = f"{len(self.requests)} requests, {len(self.slots)} slots"
        return f"<Schedule {self.status}: {sizes}, objective={self.objective}, gap={self.gap}>"

    def _repr_html_(self) -> str:
        return html_summary(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON. Each column of `slots` is a list, and `rates` is by id."""
        verdict = (
            "status",
            "method",
            "minimised",
            "objective",
            "lower_bound",
            "gap",
            "iterations",
            "message",
        )
        tables = {"requests": self.requests.reset_index(), "periods": self.periods}
        tables["comparison"] = self.comparison.reset_index()
        tables |= {
            name: getattr(self, name) for name in ("batteries", "devices", "buses", "limits")
        }
        return {
            **{name: getattr(self, name) for name in verdict},
            "notes": list(self.notes),
            **plain_columns(self.slots.reset_index()),
            "rates": dict(zip(self.rates.columns, self.rates.to_numpy().T.tolist(), strict=True)),
            **{name: plain(table) for name, table in tables.items()},
        }


def assemble(task: Task, outcome: Outcome, unused: Sequence[str]) -> Schedule:
    horizon, requests, storage = task.horizon, task.requests, task.storage
    times, hours = horizon.slots.times, horizon.slots.hours
    ids = pd.Index(requests.ids, name="id")
    found, charging = outcome.energy is not None, outcome.charging or task.charging
    energy = np.zeros((len(times), len(ids))) if outcome.energy is None else outcome.energy
    rates = charging.grid.by_slot(energy)
    power = np.zeros(storage.floor.shape) if outcome.power is None else outcome.power
    added = {"charging_kw": rates.sum(axis=1), "battery_kw": power.sum(axis=1)}
    slots = {"base_kw": horizon.kw, **added, "total_kw": horizon.kw + sum(added.values())}
    slots |= {"target_kw": horizon.target_kw} if "target_kw" in horizon.table else {}
    slots |= {"max_kw": horizon.max_kw} if np.isfinite(horizon.max_kw).any() else {}
    delivered = rates.sum(axis=0) * hours
    short = requests.energy_kwh - delivered
    short[short <= _SHORT * requests.energy_kwh] = 0
    energies = {
        "energy_kwh": requests.energy_kwh,
        "delivered_kwh": delivered,
        "shortfall_kwh": short,
    }
    batteries = {
        "time": times.repeat(len(storage)),
        "battery": [battery.name for battery in task.batteries] * len(times),
        "kw": power.ravel(),
        "kwh": storage.stored(power).ravel() * hours,
    }
    tables = {
        "slots": pd.DataFrame(slots | dict(outcome.by_slot), times),
        "rates": pd.DataFrame(rates, times, ids, copy=False),
        "requests": pd.DataFrame(energies, ids),
        "batteries": pd.DataFrame(batteries),
    }
    notes = [*unused, *outcome.notes]
    if cut := int(requests.cut.sum()):
        subject, are = counted(cut, "request stays", "requests stay"), "is" if cut == 1 else "are"
        notes.append(f"{subject} beyond the base load's times, and {are} served within them.")
    if found and short.any():
        subject = counted(int(np.count_nonzero(short)), "request is", "requests are")
        notes.append(f"{subject} {short.sum():.6g} kWh short in all.")
    if found and not task.instant:
        notes += _on_true_peak(task, outcome, tables["slots"])
    at_once = horizon.kw + on_arrival(requests.fleet, delivered / hours, len(times))
    shown = slice(None if found else 0)
    price = _price(task)
    return Schedule(
        status=outcome.status,
        method=outcome.method,
        minimised=task.objective,
        objective=outcome.objective,
        lower_bound=outcome.bound,
        gap=outcome.gap,
        iterations=outcome.iterations,
        message=f"{_shortfall(short[shown])} {outcome.message}".strip(),
        notes=tuple(notes),
        on_arrival_kw=pd.Series(at_once, times, name="on_arrival_kw").iloc[shown],
        price=None if price is None else pd.Series(price, times, name="price").iloc[shown],
        peak_price=task.peak_price,
        slot_hours=hours,
        _periods=partial(periods, charging, energy, horizon.slots, ids),
        **{name: table if found else table.iloc[:0] for name, table in tables.items()},
        **{
            name: outcome.tables.get(name, pd.DataFrame(columns=["time"]))
            for name in ("devices", "buses", "limits")
        },
    )


def _shortfall(short_kwh: Array) -> str:
    if not (count := int(np.count_nonzero(short_kwh))):
        return ""
    falls = "falls" if count == 1 else "fall"
    requests = counted(len(short_kwh), "request")
    return f"{count:,} of {requests} {falls} short, by {figure(short_kwh.sum())} kWh in all."


def _price(task: Task) -> Array | None:
    """Beside another objective it is only for the comparison, so a bad one is left unused."""
    if "price" in task.horizon.table:
        with suppress(InputError):
            return task.horizon.column("price")
    return 0 * task.horizon.kw if task.peak_price else None


def _on_true_peak(task: Task, outcome: Outcome, slots: pd.DataFrame) -> list[str]:
    """On a feeder a power flow gives it, with the outcome."""
    is_site = "max_kw" in slots and "source_kw" not in slots
    if not is_site or outcome.charging is None or outcome.energy is None:
        return []
    moments, drawn = at_every_moment(outcome.charging, outcome.energy)
    limit, mean = slots["max_kw"].to_numpy(), slots["total_kw"].to_numpy()
    load = (mean - slots["charging_kw"].to_numpy())[moments.slot] + drawn
    over = np.flatnonzero(load - np.maximum(limit, mean)[moments.slot] > _OVER * abs(load).max())
    if not len(over):
        return []
    worst = over[np.argmax(load[over])]
    time = task.horizon.slots.at(moments.edges[[worst]])[0]
    return [true_peak_note(load[worst], time, limit[moments.slot[worst]])]
