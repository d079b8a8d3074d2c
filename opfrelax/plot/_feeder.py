"""A map of the network, coloured by one quantity."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, LogNorm, Normalize

from opfrelax._arrays import Array
from opfrelax.errors import InputError, one_of
from opfrelax.plot._canvas import GREY, INK, axes
from opfrelax.plot._graph import Graph
from opfrelax.plot._marks import mark_equipment, mark_extremes
from opfrelax.result import PRICE_COLUMNS, PowerFlow

_LABELLED, _DOTTED = 60, 400  # the most buses that get names, and dots
_LEAST_RATIO = 1e-12
_ON_LIMIT = 1e-5  # pu: a voltage that sits on its limit must not take the colour of a broken one
_PRICE_UNITS = {"cost": "per kWh", "custom": "objective per kW"}
# The pale ends and middles of the usual maps would vanish on white.
_RISING = ListedColormap(colormaps["plasma"](np.linspace(0, 0.9, 256))).with_extremes(bad=GREY)
_LOW_TO_HIGH = LinearSegmentedColormap.from_list(
    "voltage", ["#1f5fbf", "#56b4e9", "#9fcfae", "#f0b429", "#e2571e"]
).with_extremes(bad=GREY, under="#1b0a5e", over="#8b0020")


@dataclass(frozen=True)
class Colouring:
    label: str
    links: Array
    norm: Normalize
    cmap: Colormap
    buses: Array | None = None


def feeder(
    result: PowerFlow,
    color: Literal[
        "voltage",
        "loading",
        "rank_ratio",
        "price",
        "price_energy",
        "price_loss",
        "price_congestion",
        "price_voltage",
    ] = "voltage",
    ax: Axes | None = None,
) -> Axes:
    """The network at its own coordinates, or else as a tree.

    Where no branch has a rating, "loading" shows the apparent power instead.

    Args:
        result: A result of `solve` or `power_flow`.
        color: "voltage" is that of each bus's phase nearest a limit, in pu. Or "loading" in
            percent, or "rank_ratio". Or "price", of a kW at each bus's dearest phase, or a part of
            that such as "price_congestion". Default: "voltage".
        ax: The matplotlib Axes to draw on. Default: a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import opfrelax as opf
        >>> flow = opf.power_flow(opf.read("ieee13"))
        >>> ax = opf.plot.feeder(flow, "loading")
    """
    one_of("color", color, _COLOURINGS)
    graph = Graph.of(result)
    return draw(graph, _COLOURINGS[color](graph), ax, color == "voltage")


def draw(graph: Graph, colouring: Colouring, ax: Axes | None, is_voltage: bool = False) -> Axes:
    ax, own = axes(ax, height=5.5), graph.own_places()
    places = graph.tree_places() if own is None else own
    cmap = colouring.cmap
    # The largest lie on top; for voltage, those furthest from the middle of the scale.
    rank = abs(colouring.norm(colouring.links) - 0.5) if is_voltage else colouring.links
    order = np.argsort(np.nan_to_num(np.asarray(rank), nan=-np.inf))
    few = len(places) <= _DOTTED
    lines = LineCollection(
        list(_routes(graph, places, square=own is None)[order]),
        array=np.ma.masked_invalid(colouring.links[order]),
        cmap=cmap,
        norm=colouring.norm,
        linewidths=2.4 if few else 1.0,
        capstyle="round",
    )
    ax.add_collection(lines)
    x, y = places.T
    if colouring.buses is not None:
        size = 30 if few else 1.5
        ax.scatter(x, y, size, colouring.buses, cmap=cmap, norm=colouring.norm, lw=0, zorder=3)
    elif few:
        ax.scatter(x, y, 8, INK, lw=0, zorder=3)
    mark_equipment(ax, graph, places, bool(np.isnan(colouring.links).any()))
    if is_voltage:
        mark_extremes(ax, graph, places)
    if len(places) <= _LABELLED:
        _label(ax, graph, places)
    ax.set_aspect("auto" if own is None else "equal", adjustable="datalim")
    ax.set_axis_off()
    extend = "both" if is_voltage else "neither"
    ax.figure.colorbar(lines, ax=ax, label=colouring.label, shrink=0.8, extend=extend)
    return ax


def _routes(graph: Graph, places: Array, square: bool) -> Array:
    """Three points a link. In a tree layout a link turns a corner, so that none cross."""
    start, end = graph.ends.T
    parent = graph.tree[1]
    start, end = np.where(parent[start] == end, (end, start), (start, end))
    corner = places[start].copy()
    if square:
        corner[:, 1] = np.where(parent[end] == start, places[end, 1], corner[:, 1])
    return np.stack([places[start], corner, places[end]], axis=1)


def _label(ax: Axes, graph: Graph, places: Array) -> None:
    """Buses that share a place share a label."""
    names: dict[tuple[float, float], list[str]] = {}
    for name, (x, y) in zip(graph.names, places.tolist(), strict=True):
        names.setdefault((x, y), []).append(str(name)[:20])
    crowded = len(names) > _LABELLED / 3
    for place, own in names.items():
        ax.annotate(
            ", ".join(own[:3]),
            place,
            (2, 5) if crowded else (8, 6),
            textcoords="offset points",
            fontsize=6 if crowded else 8,
            color=INK,
            parse_math=False,
        )


def _voltage(graph: Graph) -> Colouring:
    """Each bus by its phase nearest a limit, on a scale that ends at the limits."""
    nodes, low, high = graph.voltages, graph.limits("vmin"), graph.limits("vmax")
    vm = nodes["vm_pu"]
    swing = max((vm - 1).abs().max(), 1e-3)  # without limits, the scale is even about 1 pu
    bottom = low.min() if low.notna().any() else 1 - swing
    top = high.max() if high.notna().any() else 1 + swing
    room = (vm - low.fillna(bottom)).clip(upper=high.fillna(top) - vm)
    shown = nodes.loc[room.groupby(nodes["place"]).idxmin()].set_index("place")["vm_pu"]
    buses = shown.reindex(range(len(graph.names))).to_numpy(dtype=float)
    which = "nearest a limit" if low.notna().any() or high.notna().any() else "furthest from 1"
    label = "Voltage (pu)" if len(shown) == len(nodes) else f"Voltage of the phase {which} (pu)"
    norm = Normalize(min(bottom, top) - _ON_LIMIT, max(bottom, top) + _ON_LIMIT)
    return Colouring(label, downstream(graph, buses), norm, _LOW_TO_HIGH, buses)


def downstream(graph: Graph, buses: Array) -> Array:
    """A link takes its downstream bus's colour: a mean of high and low would hide both."""
    start, end = graph.ends.T
    links: Array = buses[np.where(graph.tree[1][start] == end, start, end)]
    return links


def _price(part: str, graph: Graph) -> Colouring:
    """Each bus by its dearest phase, so that the maps of the parts add up to that of the price."""
    nodes, parts = graph.voltages, getattr(graph.result, "price_parts", pd.DataFrame())
    priced = nodes.dropna(subset="price_kw") if "price_kw" in nodes else nodes[:0]
    if priced.empty or (part and not len(parts)):
        raise InputError("the result has no prices; they come with an optimum that solve finds")
    dearest = priced.loc[priced.groupby("place")["price_kw"].idxmax()]
    buses = np.full(len(graph.names), np.nan)
    buses[dearest["place"]] = (parts[part] if part else nodes["price_kw"])[dearest.index]
    unit = _PRICE_UNITS.get(getattr(graph.result, "minimised", ""), "kW per kW")
    what = f"{part.capitalize()} part of the price" if part else "Price"
    label = f"{what}{' of the dearest phase' * (len(dearest) < len(priced))} ({unit})"
    low, high = np.nanmin(buses), np.nanmax(buses)
    even = max(1e-4 * dearest["price_kw"].abs().max() - (high - low), 0) / 2  # noise is no colour
    return Colouring(
        label, downstream(graph, buses), Normalize(low - even, high + even), _RISING, buses
    )


def _on_links(graph: Graph, column: str) -> Array:
    if column not in graph.result.branches:
        return np.full(len(graph.branch), np.nan)
    return graph.result.branches[column].to_numpy(dtype=float)[graph.branch]


def _loading(graph: Graph) -> Colouring:
    percent = 100 * _on_links(graph, "loading")
    if np.isfinite(percent).any():
        return Colouring(
            "Loading (%)", percent, Normalize(0, max(100, np.nanmax(percent))), _RISING
        )
    kva = np.hypot(_on_links(graph, "kw_from"), _on_links(graph, "kvar_from"))
    pair = np.unique(np.sort(graph.ends, axis=1) @ [len(graph.names), 1], return_inverse=True)[1]
    kva = np.bincount(pair, kva)[pair]  # parallel branches are drawn as one
    return Colouring(
        "Power (kVA); no branch has a rating", kva, Normalize(0, kva.max(initial=1)), _RISING
    )


def _rank_ratio(graph: Graph) -> Colouring:
    ratio = _on_links(graph, "rank_ratio")
    if not np.isfinite(ratio).any():
        raise InputError(
            "the result has no rank ratios; solve with a relaxation, such as method='bfm-sdp'"
        )
    return Colouring(
        "Rank ratio", np.maximum(ratio, _LEAST_RATIO), LogNorm(_LEAST_RATIO, 1), _RISING
    )


_COLOURINGS: dict[str, Callable[[Graph], Colouring]] = {
    "voltage": _voltage,
    "loading": _loading,
    "rank_ratio": _rank_ratio,
    "price": partial(_price, ""),
    **{f"price_{part}": partial(_price, part) for part in PRICE_COLUMNS[2:]},
}
