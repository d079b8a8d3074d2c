"""Pictures of tables with a row for each scenario, slot or bus."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from opfrelax.plot._canvas import COLOURS, LINE_STYLES, axes, finish

_MOST_BARS, _MOST_DOTS = 30, 200


def by_row(table: pd.DataFrame, labels: Mapping[str, str], y_label: str, x_label: str) -> Axes:
    """The columns that `labels` names, against the row's number."""
    ax, entries = axes(None, height=3.2), dict[str, Any]()
    rows, marker = np.arange(1, len(table) + 1), "o" if len(table) <= _MOST_DOTS else ""
    for (column, label), (dashes, colour) in zip(labels.items(), cycle(LINE_STYLES)):
        width = 1 + 2.5 * (1 - (len(entries) + 1) / len(labels))  # so none hides an equal one
        [entries[label]] = ax.plot(
            rows, table[column], marker=marker, ms=2 + width, lw=width, ls=dashes, color=colour
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, x_label, y_label, {} if [*entries] == [y_label] else entries)


def voltage_range(table: pd.DataFrame, x_label: str) -> Axes:
    return by_row(table, {"vmin_pu": "Lowest", "vmax_pu": "Highest"}, "Voltage (pu)", x_label)


def hosting(table: pd.DataFrame) -> Axes:
    """The buses with the least room, each in its worst scenario."""
    keys = [key for key in ("network", "bus") if key in table and table[key].nunique() > 1]
    names = table[keys or ["bus"]].astype(str).agg(" ".join, axis=1)
    least = table["hosting_kw"].groupby(names).min().dropna().nsmallest(_MOST_BARS)
    ax = axes(None, height=1.2 + 0.22 * len(least))
    bars = ax.barh(range(len(least)), least, color=COLOURS[0])
    limited = table["hosting_kw"].where(table["limit"] != "max_kw").groupby(names).min()
    ax.bar_label(bars, np.where(least == limited[least.index], "", "at least"), padding=2)
    ax.set_yticks(range(len(least)), [name[:40] for name in least.index], parse_math=False)
    ax.invert_yaxis()
    return finish(ax, "Hosting capacity (kW)", "Bus", {})
