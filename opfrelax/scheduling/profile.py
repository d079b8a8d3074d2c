"""A scenario table laid over the slots: what the network's loads and devices do in each."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import Calendar
from opfrelax.scheduling.horizon import Slots, horizon_of
from opfrelax.studies.profiles import means_over
from opfrelax.studies.scenarios import Scenarios, ScenarioSource

_TIMES = ("time", "timestamp", "datetime", "date")
_UNDATED = pd.Timestamp("2001-01-01")


@dataclass(frozen=True)
class Profile:
    """Row k lasts for slot k of `steps`. Without dates it starts with each year, and repeats."""

    scenarios: Scenarios
    steps: Slots
    order: Array
    dated: bool

    @classmethod
    def of(cls, source: ScenarioSource, calendar: Calendar) -> Self:
        scenarios = Scenarios.of(source, {})
        labels = scenarios.labels
        if column := next((name for name in _TIMES if name in labels), None):
            table = Table.of(pd.DataFrame({"time": labels[column]}), scenarios.where)
            horizon = horizon_of(table, calendar)
            return cls(scenarios, horizon.slots, horizon.order, True)
        if "hour" not in labels or len(labels) < 2:
            raise InputError(f"{scenarios.where}: profiles need two rows, and a time or an hour")
        hours = Table.of(labels[["hour"]], scenarios.where).numbers("hour", low=0)
        step = float(hours[1] - hours[0])
        if not (step > 0 and np.allclose(np.diff(hours), step) and hours[0] < 1.001 * step):
            raise InputError(f"{scenarios.where}: hours must rise evenly, from 0 or from one step")
        steps = Slots(_UNDATED, pd.Timedelta(hours=step).round("ms"), len(hours))
        return cls(scenarios, steps, np.arange(len(hours)), False)

    def over(self, slots: Slots) -> Array:
        """Slots × columns: the mean of each column."""
        steps, factors = self.steps, self.scenarios.factors[self.order]
        if self.dated:
            start = steps.place(slots.times, "the slots", self.scenarios.where)
        else:
            clock = slots.times.tz_localize(None)
            start = np.asarray((clock - pd.Timestamp(clock[0].year, 1, 1)) / steps.length, float)
        width = slots.length / steps.length
        if self.dated and (start[0] < -1e-9 or start[-1] + width > steps.count + 1e-9):
            raise InputError(
                f"{self.scenarios.where}: the times from {steps.first} to {steps.end} do not "
                f"cover the slots, from {slots.first} to {slots.end}"
            )
        return means_over(factors, start, width)
