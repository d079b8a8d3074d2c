"""Algorithm 2 as an object that a live system steps, saves and restores."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from itertools import compress
from numbers import Real
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.errors import InputError, naming
from opfrelax.io.output import write_text
from opfrelax.io.parsing.cells import cell_text
from opfrelax.io.parsing.reading import TableSource
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.text import read_text
from opfrelax.io.parsing.times import Calendar
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import LARGEST, Slots, read_horizon
from opfrelax.scheduling.realtime import Backlog
from opfrelax.scheduling.requests import read_requests, refuse_too_many
from opfrelax.scheduling.valley import TIGHT

_FORMAT, _VERSION = "opfrelax-controller", 1


class Controller:
    """Flattens the total load in real time, one slot a `step`.

    `forecast` is a base-load table, whose times are the slots. A step that raises changes nothing.
    """

    def __init__(
        self,
        forecast: TableSource | pd.Series,
        *,
        partial: bool = False,
        timezone: str | None = None,
        day_first: bool | None = None,
    ) -> None:
        self._calendar, self._partial = Calendar(timezone, day_first), bool(partial)
        horizon = read_horizon(forecast, self._calendar, name="forecast")
        self._slots, self._kw, self._target = horizon.slots, horizon.kw, horizon.target_kw
        self._ids: list[str] = []
        self._backlog = Backlog.empty()
        self._notes = horizon.table.unused_notes("the forecast")

    @property
    def notes(self) -> tuple[str, ...]:
        """On the columns that were given and not used, since it was made or loaded."""
        return tuple(self._notes)

    @property
    def time(self) -> pd.Timestamp:
        """The start of the slot that the next step decides."""
        return self._slots.first

    @property
    def done(self) -> bool:
        """Whether the forecast has run out. A step with a longer one carries on."""
        return self._slots.count == 0

    @property
    def remaining_kwh(self) -> pd.Series:
        """What each request that has not left is still owed."""
        owed = self._backlog.fleet.energy * self._slots.hours
        return pd.Series(owed, pd.Index(self._ids, name="id"), name="remaining_kwh")

    @property
    def plan(self) -> pd.DataFrame:
        """Time × id: the kW that the last step foresaw for the slots that are left."""
        plan = self._backlog.plan
        return pd.DataFrame(
            plan, self._slots.times[: len(plan)], pd.Index(self._ids, name="id"), copy=True
        )

    def step(
        self,
        arrivals: TableSource | None = None,
        forecast: TableSource | pd.Series | Sequence[float] | Array | None = None,
        *,
        expected_kwh: float = 0.0,
        departed: Iterable[str] = (),
    ) -> pd.Series:
        """The mean kW of each request in the slot at `time`, which then moves on.

        `arrivals` are requests not given before. `forecast` is a table that replaces or extends
        the times it covers, or one kW for each slot that is left. `expected_kwh` is the energy that
        requests not yet known will ask for. `departed` are the ids of those that left early.
        """
        if not (isinstance(expected_kwh, Real) and 0 <= expected_kwh <= LARGEST):
            raise InputError(f"expected_kwh must be zero or more, not {expected_kwh!r}")
        kw, target, notes = self._updated(forecast)
        if not len(kw):
            raise InputError(f"the forecast ended at {self.time}; give one that goes on from there")
        slots = replace(self._slots, count=len(kw))
        ids, backlog = self._without(departed)
        if arrivals is not None:
            new = read_requests(arrivals, slots, self._calendar, self._partial, "arrivals")
            known = set(ids)
            new.table.refuse([name in known for name in new.ids], "id", "has already arrived")
            ids, backlog = ids + new.ids, backlog.joined(new.whole.within(0, np.inf))
            notes += new.table.unused_notes("the arrivals")
        refuse_too_many(len(ids), slots.count, "the controller")
        rates = backlog.solve(kw - target, expected_kwh / slots.hours, TIGHT).rates
        self._backlog, stays = backlog.advanced(rates)
        self._ids, self._kw, self._target = list(compress(ids, stays)), kw[1:], target[1:]
        self._slots = Slots(slots.first + slots.length, slots.length, slots.count - 1)
        self._notes += [note for note in notes if note not in self._notes]
        return pd.Series(rates[0].copy(), pd.Index(ids, name="id"), name=slots.first)

    def _without(self, departed: Iterable[str]) -> tuple[list[str], Backlog]:
        gone = {cell_text(name) for name in ([departed] if isinstance(departed, str) else departed)}
        if unknown := gone - set(self._ids):
            raise InputError(f"departed: no request {min(unknown)!r} is present")
        stays = np.array([name not in gone for name in self._ids], dtype=bool)
        return list(compress(self._ids, stays)), self._backlog[stays]

    def _updated(self, forecast: Any) -> tuple[Array, Array, list[str]]:
        """The base load and its target from the present slot on, and notes on the table."""
        if forecast is None:
            return self._kw, self._target, []
        if isinstance(forecast, list | tuple | np.ndarray):
            if len(forecast) != len(self._kw):
                raise InputError(f"forecast: {len(forecast)} values for {len(self._kw)} slots left")
            table = Table.of(pd.DataFrame({"kw": list(forecast)}), "forecast")
            return table.numbers("kw", low=-LARGEST, high=LARGEST), self._target, []
        new = read_horizon(forecast, self._calendar, self._slots.length, "forecast")
        first = float(self._slots.place(new.slots.times[:1], new.table.where)[0])
        if first % 1 or not -new.slots.count < first <= len(self._kw):
            raise InputError(
                f"{new.table.where}: the times from {new.slots.first} to {new.slots.end} do not "
                f"continue or overlap the slots from {self.time} to {self._slots.end}"
            )
        place = int(first) + np.arange(new.slots.count)
        more = max(place[-1] + 1 - len(self._kw), 0)
        if more and self._target.any():
            new.table.require("target_kw")
        kw, target = np.pad(self._kw, (0, more)), np.pad(self._target, (0, more))
        kw[place[place >= 0]] = new.kw[place >= 0]
        if "target_kw" in new.table:
            target[place[place >= 0]] = new.target_kw[place >= 0]
        return kw, target, new.table.unused_notes("the forecast")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON. A controller loaded from it gives the very same rates."""
        fleet, zone = self._backlog.fleet, self.time.tz
        state = {
            "format": _FORMAT,
            "version": _VERSION,
            "time": self.time.isoformat(),
            "time_zone": getattr(zone, "key", None) or getattr(zone, "zone", None),
            "slot_seconds": self._slots.length.total_seconds(),
            "options": {"partial": self._partial, **vars(self._calendar)},
            "kw": self._kw.tolist(),
            "target_kw": self._target.tolist(),
            "ids": self._ids,
            "loads": {field.name: getattr(fleet, field.name).tolist() for field in fields(fleet)},
            "plan": self._backlog.plan.tolist(),
        }
        write_text({Path(path): json.dumps(state, allow_nan=False) + "\n"})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The controller that `save` wrote."""
        with naming(path):
            try:
                state = json.loads(read_text(Path(path)))
                if not isinstance(state, dict) or state.get("format") != _FORMAT:
                    raise InputError("not a saved controller")
                if state["version"] != _VERSION:
                    raise InputError(f"version {state['version']!r} needs a newer opfrelax")
                controller = cls.__new__(cls)
                controller._restore(state)
            except InputError:
                raise
            except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                raise InputError(f"the saved controller is damaged: {cause}") from error
        return controller

    def _restore(self, state: dict[str, Any]) -> None:
        self._notes = []
        options, first = state["options"], pd.Timestamp(state["time"])
        self._calendar = Calendar(options["timezone"], options["day_first"])
        self._partial, self._ids = bool(options["partial"]), [str(name) for name in state["ids"]]
        if zone := Calendar(state["time_zone"]).timezone:
            first = first.tz_convert(ZoneInfo(zone))
        slots, count = len(state["kw"]), len(self._ids)
        self._slots = Slots(first, pd.Timedelta(seconds=state["slot_seconds"]).round("us"), slots)
        self._kw, self._target = (_numbers(state, name, slots) for name in ("kw", "target_kw"))
        fleet = Fleet(*(_numbers(state["loads"], field.name, count) for field in fields(Fleet)))
        self._backlog = Backlog(fleet, _numbers(state, "plan", len(state["plan"]), count))
        ordered = (
            (0, fleet.start),
            (fleet.start, fleet.stop),
            (0, fleet.energy),
            (0, fleet.min_kw),
            (fleet.min_kw, fleet.max_kw),
            (len(state["plan"]), slots),
        )
        sound = all(np.all(low <= high) for low, high in ordered) and self._slots.hours > 0
        if not sound or pd.isna(first) or len(set(self._ids)) < count:
            raise ValueError("its values contradict each other")


def _numbers(state: dict[str, Any], name: str, *shape: int) -> Array:
    values = np.array(state[name], dtype=float)
    if values.size != np.prod(shape) or not np.isfinite(values).all():
        raise ValueError(f"{name!r} must be {' × '.join(map(str, shape))} finite numbers")
    return values.reshape(shape)
