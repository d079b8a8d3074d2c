"""All that a real-time controller knows between two steps, and its saved form."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError, naming
from opfrelax.io.output import write_text
from opfrelax.io.parsing.text import read_text
from opfrelax.io.parsing.times import Calendar
from opfrelax.scheduling.columns import checked
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import LARGEST, Slots, positive
from opfrelax.scheduling.realtime import Backlog
from opfrelax.scheduling.requests import (
    Reading,
)

_FORMAT, _VERSION = "opfrelax-controller", 2


class Forecast(NamedTuple):
    """From the present slot on. `max_kw` is the table's own, and infinite where it has none."""

    kw: Array
    target_kw: Array
    max_kw: Array


@dataclass(frozen=True)
class Options:
    reading: Reading
    max_kw: float | None
    encoding: str | None

    @classmethod
    def of(
        cls,
        partial: bool,
        timezone: str | None,
        day_first: bool | None,
        max_kw: float | None = None,
        default_kw: float | None = None,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
    ) -> Self:
        calendar, rate = Calendar(timezone, day_first), positive("default_kw", default_kw)
        reading = Reading(calendar, bool(partial), rate, checked(columns))
        return cls(reading, positive("max_kw", max_kw), encoding)


@dataclass(frozen=True)
class State:
    """`slots` are those that are left, and `ids` name the loads of `backlog`."""

    slots: Slots
    forecast: Forecast
    ids: list[str]
    backlog: Backlog


def save(options: Options, state: State, path: Path) -> None:
    fleet, time, ahead = state.backlog.fleet, state.slots.first, state.forecast
    saved = {
        "format": _FORMAT,
        "version": _VERSION,
        "time": time.isoformat(),
        "time_zone": getattr(time.tz, "key", None) or getattr(time.tz, "zone", None),
        "slot_seconds": state.slots.length.total_seconds(),
        "options": {
            "partial": options.reading.partial,
            **vars(options.reading.calendar),
            "max_kw": options.max_kw,
            "default_kw": options.reading.default_kw,
            "columns": options.reading.mapping,
            "encoding": options.encoding,
        },
        "kw": ahead.kw.tolist(),
        "target_kw": ahead.target_kw.tolist(),
        "max_kw": [kw if math.isfinite(kw) else None for kw in ahead.max_kw.tolist()],
        "ids": state.ids,
        "loads": {field.name: getattr(fleet, field.name).tolist() for field in fields(fleet)},
        "plan": state.backlog.plan.tolist(),
    }
    write_text({path: json.dumps(saved, allow_nan=False) + "\n"})


def load(path: str | os.PathLike[str]) -> tuple[Options, State]:
    with naming(path):
        try:
            saved = json.loads(read_text(Path(path)))
            if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
                raise InputError("not a saved controller")
            if saved["version"] not in range(1, _VERSION + 1):
                raise InputError(f"version {saved['version']!r} needs a newer opfrelax")
            return Options.of(**saved["options"]), _restored(saved)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"the saved controller is damaged: {cause}") from error


def _restored(saved: dict[str, Any]) -> State:
    first, ids = pd.Timestamp(saved["time"]), [str(name) for name in saved["ids"]]
    if zone := Calendar(saved["time_zone"]).timezone:
        first = first.tz_convert(ZoneInfo(zone))
    count = len(saved["kw"])
    slots = Slots(first, pd.Timedelta(seconds=saved["slot_seconds"]).round("us"), count)
    limits = saved["max_kw"] if saved["version"] > 1 else [None] * count
    max_kw = np.array([math.inf if kw is None else kw for kw in limits], float).reshape(count)
    kw, target_kw = (_numbers(saved, name, count) for name in ("kw", "target_kw"))
    fleet = Fleet(*(_numbers(saved["loads"], field.name, len(ids)) for field in fields(Fleet)))
    backlog = Backlog(fleet, _numbers(saved, "plan", len(saved["plan"]), len(ids)))
    ordered = (
        (-LARGEST, max_kw),
        (0, fleet.start),
        (fleet.start, fleet.stop),
        (0, fleet.energy),
        (0, fleet.min_kw),
        (fleet.min_kw, fleet.max_kw),
        (len(saved["plan"]), count),
    )
    sound = all(np.all(low <= high) for low, high in ordered) and slots.hours > 0
    if not sound or pd.isna(first) or len(set(ids)) < len(ids):
        raise ValueError("its values contradict each other")
    return State(slots, Forecast(kw, target_kw, max_kw), ids, backlog)


def _numbers(saved: dict[str, Any], name: str, *shape: int) -> Array:
    values = np.array(saved[name], dtype=float)
    if values.size != np.prod(shape) or not np.isfinite(values).all():
        raise ValueError(f"{name!r} must be {' × '.join(map(str, shape))} finite numbers")
    return values.reshape(shape)
