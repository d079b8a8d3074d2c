"""Voltage against distance from the source."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from opfrelax._arrays import Array
from opfrelax.network.components import Transformer
from opfrelax.plot._canvas import COLOURS, INK, axes, finish
from opfrelax.plot._graph import Graph
from opfrelax.result import PowerFlow

_FEW = 400  # nodes, up to which each gets a dot


def voltage_profile(result: PowerFlow, ax: Axes | None = None) -> Axes:
    """Each phase's voltage against the distance from the source, with the limits.

    Distance is in km where the lines have lengths, and else in ohms of line.

    Args:
        result: A result of `solve` or `power_flow`.
        ax: The matplotlib Axes to draw on. Default: a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import opfrelax as opf
        >>> flow = opf.power_flow(opf.read("ieee13"))
        >>> ax = opf.plot.voltage_profile(flow)
    """
    graph = Graph.of(result)
    ax, (lengths, x_label) = axes(ax), graph.lengths()
    distance, parent = graph.paths(lengths)
    nodes = graph.voltages.assign(x=distance[graph.voltages["place"]])
    fed_by = _feeding_phases(graph, distance, parent)[nodes["place"]]
    nodes["feed"] = np.where(fed_by > 0, fed_by, nodes["phase"])
    few, entries = len(nodes) <= _FEW, dict[str, Any]()
    phases = np.unique(nodes["feed"]).tolist()
    for phase in phases:
        own, colour = nodes[nodes["feed"] == phase], COLOURS[(phase - 1) % len(COLOURS)]
        segments = _segments(graph, own)
        ax.add_collection(LineCollection(segments, colors=colour, linewidths=1.4 if few else 0.5))
        ax.scatter(own["x"], own["vm_pu"], s=12 if few else 0.6, color=colour, linewidths=0)
        entries[f"Phase {phase}" if len(phases) > 1 else "Voltage"] = Line2D([], [], color=colour)
    entries |= _draw_limits(ax, graph, nodes)
    ax.autoscale_view()
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, x_label, "Voltage (pu)", entries)


def _feeding_phases(graph: Graph, distance: Array, parent: Array) -> Array:
    """Beyond a centre-tapped transformer both legs belong to its primary's phase; elsewhere 0."""
    phase = np.zeros(len(parent), dtype=int)
    for part, (_, end) in zip(graph.parts, graph.ends, strict=True):
        if isinstance(part, Transformer) and len(part.windings) == 3:
            primary = part.windings[0].nodes or ()
            phase[end] = primary[0] if len(primary) == 1 else 0
    for bus in np.argsort(distance).tolist():
        if parent[bus] >= 0 and not phase[bus]:
            phase[bus] = phase[parent[bus]]
    return phase


def _segments(graph: Graph, own: pd.DataFrame) -> list[Array]:
    """Across each link, node to like node; failing that, to any node of the same phase."""
    links = pd.DataFrame(graph.ends, columns=["start", "end"]).drop_duplicates()
    both = links.merge(own, left_on="start", right_on="place")
    both = both.merge(own, left_on="end", right_on="place", suffixes=("", "_end"))
    like = both["phase"] == both["phase_end"]
    matched = like.groupby([both["start"], both["end"], both["phase_end"]]).transform("any")
    chosen = both.loc[like | ~matched, ["x", "vm_pu", "x_end", "vm_pu_end"]]
    return list(chosen.to_numpy(dtype=float).reshape(-1, 2, 2))


def _draw_limits(ax: Axes, graph: Graph, nodes: pd.DataFrame) -> dict[str, Any]:
    """The commonest limit is a line across, and any other a dash at its own bus."""
    entries: dict[str, Any] = {}
    for side in ("vmin", "vmax"):
        if (limits := graph.limits(side).dropna()).empty:
            continue
        usual = limits.mode().iloc[0]
        if (limits == usual).sum() * 2 >= len(nodes):
            entries["Limit"] = ax.axhline(usual, color=INK, linestyle="--", linewidth=0.9)
            limits = limits[limits != usual]
        if len(limits):
            dashes = ax.scatter(nodes["x"][limits.index], limits, marker="_", color=INK)
            entries.setdefault("Limit", dashes)
    return entries
