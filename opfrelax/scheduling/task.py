"""What is to be scheduled, and what comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import pandas as pd

from opfrelax._arrays import Array
from opfrelax.result import Status
from opfrelax.scheduling.battery import Battery, Storage
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.horizon import Horizon
from opfrelax.scheduling.requests import Requests

Objective: TypeAlias = Literal["flatten", "cost", "loss", "curtailment"]
Method: TypeAlias = Literal["auto", "central", "distributed"]
Fairness: TypeAlias = Literal["equal", "max-min"]

OPTIMAL = 1e-5  # the gap that counts as optimal, unless another is asked for
USE_PARTIAL = "To serve as much as possible, use partial=True or --partial."


@dataclass(frozen=True)
class Task:
    horizon: Horizon
    requests: Requests
    batteries: Sequence[Battery]
    storage: Storage
    objective: Objective
    method: Method
    gap: float | None
    partial: bool
    instant: bool = False
    peak_price: float = 0.0
    fairness: Fairness | None = None

    @property
    def charging(self) -> Charging:
        return Charging.of(self.requests.fleet, self.horizon.slots.count, self.requests.least_kw)

    @property
    def on_gap(self) -> str:
        """What to add to the sentence on a gap that is open."""
        if self.requests.least_kw.any():
            return (
                " The bound allows rates under least_kw, so the gap includes what that rule costs."
            )
        return ""


@dataclass(frozen=True)
class Outcome:
    """`energy` is on the intervals of `charging`, and `power` by slot. None without a schedule."""

    status: Status
    method: str
    iterations: int
    charging: Charging | None = None
    energy: Array | None = None
    power: Array | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    message: str = ""
    notes: Sequence[str] = ()
    by_slot: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
