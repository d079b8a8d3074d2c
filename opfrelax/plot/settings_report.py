"""Settings for local controls as one HTML page: with the voltages and taps, before and after."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opfrelax import _html
from opfrelax.plot._canvas import COLOURS, GREY, INK, LINE_STYLES, axes, finish
from opfrelax.plot.report import _notes, _page, _picture, _table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from opfrelax.studies.settings.result import ControlSettings


def settings_report(result: "ControlSettings", limits_pu: Sequence[float] = ()) -> str:
    runs = {"as found": result.rows_as_found, "with these settings": result.rows}
    runs = {when: rows for when, rows in runs.items() if len(rows)}
    return _page(
        f"Settings: {result.network.name}",
        [
            _html.paragraph(f"Status: {result.status}. {result.message}"),
            _table("Over the period", result.comparison(), unfolded=True),
            _table("Settings", result.settings, unfolded=True),
            _picture("Voltage, lowest to highest", _voltages(runs, limits_pu)),
            *_positions(runs, "tap:", "Taps", "Tap (pu)"),
            *_positions(runs, "setting:", "Banks", "Share on"),
            *_notes(result.notes),
            *(_table(f"Rows {when}", rows, unfolded=False) for when, rows in runs.items()),
        ],
    )


def _along(rows: pd.DataFrame) -> tuple[Any, str]:
    if "hour" in rows and pd.api.types.is_numeric_dtype(rows["hour"]):
        return rows["hour"].to_numpy(), "Hour"
    return np.arange(1, len(rows) + 1), "Row"


def _voltages(runs: dict[str, pd.DataFrame], limits_pu: Sequence[float]) -> "Axes":
    ax, entries, label = axes(None), {}, ""
    for (when, rows), colour in zip(runs.items(), (GREY, COLOURS[0])[-len(runs) :], strict=True):
        x, label = _along(rows)
        ax.fill_between(x, rows["vmin_pu"], rows["vmax_pu"], color=colour, alpha=0.25, linewidth=0)
        lines = ax.plot(x, rows[["vmin_pu", "vmax_pu"]].to_numpy(), ".-", color=colour)
        entries[when.capitalize()] = lines[0]
    for pu in limits_pu:
        entries["Limit"] = ax.axhline(pu, color=INK, linestyle="--", linewidth=0.9)
    return finish(ax, label, "Voltage (pu)", entries)


def _positions(runs: dict[str, pd.DataFrame], prefix: str, title: str, unit: str) -> Iterator[str]:
    every = pd.concat(runs.values()).filter(regex=f"^{prefix}")
    for when, rows in runs.items() if every.size else ():
        (x, label), ax, entries = _along(rows), axes(None), {}
        for column, (dashes, colour) in zip(every, cycle(LINE_STYLES)):
            style: Any = {"color": colour, "linestyle": dashes}
            name = str(column).removeprefix(prefix).split(".", 1)[-1]
            [entries[name]] = ax.step(x, rows[column], where="mid", marker=".", **style)
        ax.update_datalim([(x[0], pick(every.to_numpy())) for pick in (np.min, np.max)])
        yield _picture(f"{title} {when}", finish(ax, label, unit, entries))
