"""What a map points out: sources, devices, regulators, and the extremes of voltage."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from opfrelax._arrays import Array
from opfrelax.network.components import Regulator
from opfrelax.plot._canvas import COLOURS, GREY, INK
from opfrelax.plot._graph import Graph

_DEVICES = {  # by `type` in the table of devices: label, marker, colour
    "Inverter": ("Solar", "^", INK),
    "Generator": ("Generator", "p", COLOURS[3]),
    "FlexibleLoad": ("Flexible load", "v", INK),
    "Capacitor": ("Capacitor", "D", COLOURS[2]),
}
_CROWD = 40  # marks of one kind, past which they shrink so as not to hide the map


def mark_equipment(ax: Axes, graph: Graph, places: Array, has_grey: bool) -> None:
    """Hollow marks, through which the bus's colour shows, and their legend."""
    regulates = [
        isinstance(part, Regulator) or getattr(part, "tap_range", None) is not None
        for part in graph.parts
    ]
    kinds = {("Source", "s", INK): graph.roots}
    kinds["Regulator", "o", INK] = graph.ends[np.array(regulates, dtype=bool), 1]
    devices = graph.result.devices
    for kind, style in _DEVICES.items():
        kinds[style] = graph.names.get_indexer(pd.Index(devices["bus"][devices["type"] == kind]))
    handles: list[Any] = []
    for (label, marker, colour), buses in kinds.items():
        if len(buses := np.unique(buses[buses >= 0])):
            size, width = (150, 1.3) if len(buses) <= _CROWD else (14, 0.5)
            look: Any = {"marker": marker, "edgecolors": colour, "lw": width, "label": label}
            x, y = places[buses].T
            handles.append(ax.scatter(x, y, size, "none", zorder=4, **look))
    handles += [Line2D([], [], color=GREY, lw=2.4, label="No value")] * has_grey
    where: Any = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 4}
    ax.legend(handles=handles, frameon=False, columnspacing=1, handletextpad=0.3, **where)


def mark_extremes(ax: Axes, graph: Graph, places: Array) -> None:
    """Names the buses of the highest and the lowest voltage, above the map."""
    nodes = graph.voltages
    rows = {"Lowest": nodes["vm_pu"].argmin(), "Highest": nodes["vm_pu"].argmax()}
    from_left = sorted(rows, key=lambda label: places[nodes["place"].iloc[rows[label]], 0])
    for side, label in enumerate(from_left):
        node = nodes.iloc[rows[label]]
        ax.annotate(
            f"{label}: {node['vm_pu']:.4f} pu\nat {str(node['bus'])[:20]}.{node['phase']}",
            places[node["place"]],
            (side, 1.01),
            textcoords="axes fraction",
            ha=("left", "right")[side],
            va="bottom",
            fontsize=9,
            color=INK,
            arrowprops={"arrowstyle": "->", "color": INK, "linewidth": 0.6, "shrinkB": 3},
            parse_math=False,
            zorder=5,
        )
