"""Quantities over the steps of a search, and over time."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from opfrelax._arrays import Array
from opfrelax._words import objective_label
from opfrelax.errors import InputError
from opfrelax.plot._canvas import COLOURS, GREY, INK, axes, finish
from opfrelax.result import Result

if TYPE_CHECKING:
    from opfrelax.scheduling.result import Schedule

_SCHEDULE_UNITS = {
    "flatten": "Mean square load (kW²)",
    "loss": "Loss (kWh)",
    "cost": "Cost",
    "curtailment": "Solar curtailed (kWh)",
}
_MOST_DOTS, _MOST_NAMED = 60, 10


def convergence(
    history: "Result | Schedule | pd.DataFrame | pd.Series[Any]", ax: Axes | None = None
) -> Axes:
    """The objective and the lower bound, step by step.

    Args:
        history: A result or a schedule; or a Series; or a DataFrame, which gives its columns
            `objective` and `lower_bound`, or else all of its numbers.
        ax: The matplotlib Axes to draw on. Default: a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import opfrelax as opf
        >>> ax = opf.plot.convergence(opf.solve(opf.read("sce56")))
    """
    source: Any = history
    y_label = "Objective"
    if not isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "minimised"):
        y_label = (
            objective_label(source.minimised, source.fairness)
            if isinstance(source, Result)
            else _SCHEDULE_UNITS[source.minimised]
        )
        source = source.history if hasattr(source, "history") else _last_step(source)
    table = _numbers(source, "step", "a result, a schedule")
    names = {"objective": "Objective", "lower_bound": "Lower bound"}
    if "objective" in table or "lower_bound" in table:
        table = table.filter(items=list(names)).rename(columns=names)
    ax, entries = axes(ax), {}
    marker = "o" if len(table) <= _MOST_DOTS else ""
    for (name, values), colour in zip(table.items(), cycle(COLOURS)):
        if (known := values.dropna()).empty:
            continue
        style: Any = {"marker": marker if len(known) > 1 else "o", "markersize": 4, "color": colour}
        [entries[str(name)]] = ax.plot(known.index, known.to_numpy(), **style)
        if name == "Lower bound":  # the last one holds for every step
            entries["Last bound"] = ax.axhline(known.iloc[-1], color=colour, ls="--", lw=1)
    if table.index.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, str(table.index.name or "step").capitalize(), y_label, entries)


def _last_step(schedule: Any) -> pd.DataFrame:
    row = {"objective": schedule.objective, "lower_bound": schedule.lower_bound}
    return pd.DataFrame(row, pd.Index([schedule.iterations], name="step"), dtype=float)


def load_profile(load: "Schedule | pd.DataFrame | pd.Series[Any]", ax: Axes | None = None) -> Axes:
    """Power over time. Each value holds until the next.

    A schedule shows its base load, what is added to it, and the total. A DataFrame shows each of
    its numeric columns, against its column `time` or else its index.

    Args:
        load: A schedule, or a DataFrame or Series of kW.
        ax: The matplotlib Axes to draw on. Default: a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import opfrelax as opf
        >>> import pandas as pd
        >>> kw = pd.Series([9, 5, 3, 7], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
        >>> ax = opf.plot.load_profile(kw)
    """
    is_table = isinstance(load, pd.DataFrame | pd.Series)
    source = load if is_table else getattr(load, "slots", load)
    table = _numbers(source, "time", "a schedule")
    ax = axes(ax)
    edges = time_edges(ax, table.index)
    entries = (_draw_columns if is_table else draw_schedule)(ax, edges, table)
    ax.set_xlim(edges[0], edges[-1])
    return finish(ax, time_label(table.index), "Power (kW)", entries)


def time_label(index: pd.Index) -> str:
    zone = getattr(index, "tz", None)
    return str(index.name or "time").capitalize() + (f" ({zone})" if zone else "")


def _numbers(source: Any, along: str, other_kinds: str) -> pd.DataFrame:
    """The numeric columns, indexed by the column `along` if there is one."""
    if isinstance(source, pd.Series):
        source = source.to_frame("" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        kind = type(source).__name__
        raise InputError(f"expected {other_kinds}, a DataFrame or a Series, not a {kind}")
    table = source.set_index(along) if along in source else source
    table = table.infer_objects().select_dtypes("number").astype(float)
    if not np.isfinite(table.to_numpy()).any():
        raise InputError("there are no numbers to draw")
    return table


def time_edges(ax: Axes, index: pd.Index) -> Array:
    """Where each slot starts, and where the last one ends."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        starts = dates.date2num(index.to_numpy(dtype="datetime64[us]"))  # type: ignore[no-untyped-call]
        locator = dates.AutoDateLocator(index.tz)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))  # type: ignore[no-untyped-call]
    elif index.dtype.kind in "iuf":
        starts = index.to_numpy(dtype=float)
    else:
        starts = np.arange(len(index), dtype=float)
        shown = starts[:: -(-len(index) // 6)].astype(int)
        ax.set_xticks(shown, [str(index[k]) for k in shown], parse_math=False)
    lengths = np.diff(starts)
    if not (np.isfinite(starts).all() and (lengths > 0).all()):
        raise InputError("the times must rise from each row to the next")
    return np.append(starts, starts[-1] + (lengths[-1] if len(lengths) else 1))


def _draw_columns(ax: Axes, edges: Array, table: pd.DataFrame) -> dict[str, Any]:
    entries = {}
    for k, (name, values) in enumerate(table.items()):
        colour, style = COLOURS[k % len(COLOURS)], "-" if k < len(COLOURS) else "--"
        entries[str(name)] = steps(ax, edges, values, color=colour, linestyle=style)
    return entries if len(entries) <= _MOST_NAMED and any(entries) else {}


def steps(ax: Axes, edges: Array, values: "pd.Series[Any]", **style: Any) -> Any:
    held = np.append(values.to_numpy(), values.iloc[-1])
    return ax.plot(edges, held, drawstyle="steps-post", linewidth=1.4, **style)[0]


def draw_schedule(ax: Axes, edges: Array, slots: pd.DataFrame) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    level = np.zeros(len(slots))
    for column, label, colour in (
        ("base_kw", "Base load", GREY),
        ("charging_kw", "Charging", COLOURS[0]),
        ("battery_kw", "Batteries", COLOURS[1]),
    ):
        if slots[column].any():
            top = level + slots[column].to_numpy()
            entries[label] = ax.stairs(
                top, edges, baseline=level, fill=True, color=colour, alpha=0.7
            )
            level = top
    entries["Total"] = steps(ax, edges, slots["total_kw"], color=INK)
    if "target_kw" in slots:
        entries["Target"] = steps(ax, edges, slots["target_kw"], color=COLOURS[5], linestyle="--")
    if "max_kw" in slots:
        limit = slots["max_kw"].replace(np.inf, np.nan)
        entries["Site limit"] = steps(ax, edges, limit, color=COLOURS[5])
    return entries
