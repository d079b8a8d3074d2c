"""What is to be scheduled, and what comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import pandas as pd

from opfrelax._arrays import Array
from opfrelax.result import Status
from opfrelax.scheduling.battery import Battery, Storage
from opfrelax.scheduling.horizon import Horizon
from opfrelax.scheduling.requests import Requests

Objective: TypeAlias = Literal["flatten", "cost", "loss"]
Method: TypeAlias = Literal["auto", "central"]

OPTIMAL = 1e-5  # the gap that counts as optimal, unless another is asked for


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


@dataclass(frozen=True)
class Outcome:
    """`rates` is slots × requests, and `power` slots × batteries; both None without a schedule."""

    status: Status
    method: str
    iterations: int
    rates: Array | None = None
    power: Array | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    message: str = ""
    notes: Sequence[str] = ()
    by_slot: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
