"""What `schedule` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfrelax._html import html_summary
from opfrelax._json import plain, plain_columns
from opfrelax._words import counted
from opfrelax.result import Status
from opfrelax.scheduling.task import Objective, Outcome, Task

_SHORT = 1e-9  # of a request


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Schedule:
    """A schedule and the verdict on it. Without one, `objective` is None and the tables are empty.

    `objective` and `lower_bound` are in kW² (a mean over the slots) for "flatten", in the unit of
    the prices for "cost", and in kWh for "loss".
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
        tables = {"requests": self.requests.reset_index()}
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
    found = outcome.rates is not None
    rates = np.zeros((len(times), len(ids))) if outcome.rates is None else outcome.rates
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
    return Schedule(
        status=outcome.status,
        method=outcome.method,
        minimised=task.objective,
        objective=outcome.objective,
        lower_bound=outcome.bound,
        gap=outcome.gap,
        iterations=outcome.iterations,
        message=outcome.message,
        notes=tuple(notes),
        **{name: table if found else table.iloc[:0] for name, table in tables.items()},
        **{
            name: outcome.tables.get(name, pd.DataFrame(columns=["time"]))
            for name in ("devices", "buses", "limits")
        },
    )
