"""The pictures in a schedule's report. All are over the same times."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from opfrelax._arrays import Array
from opfrelax.plot._canvas import COLOURS, INK, LINE_STYLES, axes, finish
from opfrelax.plot._series import draw_schedule, steps, time_edges, time_label
from opfrelax.scheduling.result import Schedule

_MOST_NAMED, _MOST_DRAWN = 60, 1000  # requests
_NAME_LENGTH = 24


def pictures(schedule: Schedule) -> Iterator[tuple[str, Axes]]:
    """Each with its heading."""
    slots = schedule.slots
    if slots.empty:
        return
    yield "Load", _load(schedule)
    if schedule.price is not None:
        yield "Price", _lines(schedule, schedule.price.to_frame("Price"), "Price per kWh", 2.4)
    if len(schedule.periods):
        yield "Each request's rate", _rates(schedule)
    if "vmin_pu" in slots:
        voltages = pd.DataFrame({"Lowest": slots["vmin_pu"], "Highest": slots["vmax_pu"]})
        yield "Voltage", _lines(schedule, voltages, "Voltage (pu)", 3.2)
    if (taps := slots.filter(regex="^tap:")).size:
        names = taps.columns.str.removeprefix("tap:")
        yield "Taps", _lines(schedule, taps.set_axis(names, axis=1), "Tap (pu)", 3.2)


def _over_time(schedule: Schedule, height: float) -> tuple[Axes, Array]:
    ax = axes(None, height)
    times = schedule.slots.index
    end = times[-1] + pd.Timedelta(hours=schedule.slot_hours)
    edges = time_edges(ax, times.insert(len(times), end))[:-1]
    ax.set_xlim(edges[0], edges[-1])
    return ax, edges


def _load(schedule: Schedule) -> Axes:
    slots = schedule.slots
    ax, edges = _over_time(schedule, 4.2)
    entries = draw_schedule(ax, edges, slots)
    if "source_kw" in slots:
        entries["Source"] = steps(ax, edges, slots["source_kw"], color=COLOURS[2])
    if len(schedule.periods):
        on_arrival = schedule.on_arrival_kw
        entries["On arrival"] = steps(ax, edges, on_arrival, color=COLOURS[3], linestyle=":")
        times, kw = _at_every_moment(schedule, edges)
        means = schedule.total_kw.to_numpy()[np.searchsorted(edges, times[:-1], "right") - 1]
        if not np.allclose(kw, means, rtol=1e-3):
            entries["Each moment"] = ax.stairs(kw, times, baseline=None, color=INK, linewidth=0.5)
    return finish(ax, time_label(slots.index), "Power (kW)", entries)


def _days(times: "pd.Series[Any]") -> Array:
    days: Array = dates.date2num(times.to_numpy(dtype="datetime64[us]"))  # type: ignore[no-untyped-call]
    return days


def _at_every_moment(schedule: Schedule, edges: Array) -> tuple[Array, Array]:
    periods, slots = schedule.periods, schedule.slots
    fixed = (slots["base_kw"] + slots["battery_kw"]).to_numpy()
    starts, ends = (
        np.append(_days(periods[c]), e) for c, e in (("start", edges[:-1]), ("end", edges[1:]))
    )
    kw = np.append(periods["kw"], fixed)
    times, place = np.unique(np.append(starts, ends), return_inverse=True)
    return times, np.bincount(place, np.append(kw, -kw)).cumsum()[:-1]


def _lines(schedule: Schedule, table: pd.DataFrame, y_label: str, height: float) -> Axes:
    ax, edges = _over_time(schedule, height)
    entries = {
        str(name): steps(ax, edges, values, color=colour, linestyle=dashes)
        for (name, values), (dashes, colour) in zip(table.items(), cycle(LINE_STYLES))
    }
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, time_label(table.index), y_label, entries)


def _rates(schedule: Schedule) -> Axes:
    """A row for each request, in the order in which they begin to charge."""
    everyone = (
        schedule.periods.groupby("id", sort=False)["start"].min().sort_values(kind="stable").index
    )
    ids = everyone[:: -(-len(everyone) // _MOST_DRAWN)]
    periods = schedule.periods[schedule.periods["id"].isin(ids)]
    ax, _ = _over_time(schedule, 1.8 + 0.14 * min(len(ids), _MOST_NAMED))
    is_named = len(ids) <= _MOST_NAMED
    row, half = ids.get_indexer(pd.Index(periods["id"])), 0.4 if is_named else 0.5
    start, end = _days(periods["start"]), _days(periods["end"])
    corners = [(start, row - half), (end, row - half), (end, row + half), (start, row + half)]
    bars = PolyCollection(
        list(np.transpose(corners, (2, 0, 1))),
        array=periods["kw"].to_numpy(),
        cmap="viridis_r",
        norm=Normalize(0, periods["kw"].max()),
        antialiased=False,
    )
    ax.add_collection(bars)
    ax.set_ylim(len(ids) - 0.5, -0.5)
    ax.figure.colorbar(bars, ax=ax, location="top", aspect=50, label="Rate (kW); blank is off")
    if is_named:
        names = [name[:_NAME_LENGTH] for name in ids]
        ax.set_yticks(range(len(ids)), names, parse_math=False, fontsize=7)
    drawn = f" ({len(ids):,} of {len(everyone):,})" * (len(ids) < len(everyone))
    return finish(ax, time_label(schedule.slots.index), f"Request{drawn}", {})
