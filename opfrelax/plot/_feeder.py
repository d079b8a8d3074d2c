"""A map of the network, coloured by one quantity."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from opfrelax._arrays import Array
from opfrelax.errors import InputError, one_of
from opfrelax.plot._canvas import GREY, INK, axes
from opfrelax.plot._graph import Graph
from opfrelax.result import PowerFlow

_LABELLED, _DOTTED = 60, 400  # the most buses that get names, and dots
_LEAST_RATIO = 1e-12


@dataclass(frozen=True)
class _Colouring:
    label: str
    links: Array
    norm: Normalize
    buses: Array | None = None


def feeder(
    result: PowerFlow,
    color: Literal["voltage", "loading", "rank_ratio"] = "voltage",
    ax: Axes | None = None,
) -> Axes:
    """The network at its own coordinates, or else as a tree. Grey means no value.

    Where no branch has a rating, "loading" shows the apparent power instead.
    """
    one_of("color", color, _COLOURINGS)
    graph = Graph.of(result)
    colouring, ax = _COLOURINGS[color](graph), axes(ax, height=5.5)
    own = graph.own_places()
    places = graph.tree_places() if own is None else own
    # The pale ends of these maps would vanish on white.
    shades = colormaps["viridis" if color == "voltage" else "plasma"](np.linspace(0, 0.9, 256))
    cmap = ListedColormap(shades).with_extremes(bad=GREY)
    order = np.argsort(np.nan_to_num(colouring.links, nan=-np.inf))  # the largest lie on top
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
    ax.scatter(x[graph.roots], y[graph.roots], 130, "none", marker="s", edgecolors=INK, zorder=4)
    if len(places) <= _LABELLED:
        _label(ax, graph, places)
    ax.set_aspect("auto" if own is None else "equal", adjustable="datalim")
    ax.set_axis_off()
    ax.figure.colorbar(lines, ax=ax, label=colouring.label, shrink=0.8)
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
            (2, 5) if crowded else (5, 6),
            textcoords="offset points",
            fontsize=6 if crowded else 8,
            color=INK,
            parse_math=False,
        )


def _voltage(graph: Graph) -> _Colouring:
    shown = graph.voltages.groupby("place")["vm_pu"].min()
    buses = shown.reindex(range(len(graph.names))).to_numpy(dtype=float)
    label = "Voltage (pu)" if len(shown) == len(graph.voltages) else "Lowest phase voltage (pu)"
    margin = max(1e-3 - (shown.max() - shown.min()), 0) / 2
    norm = Normalize(shown.min() - margin, shown.max() + margin)
    return _Colouring(label, buses[graph.ends].mean(axis=1), norm, buses)


def _on_links(graph: Graph, column: str) -> Array:
    if column not in graph.result.branches:
        return np.full(len(graph.branch), np.nan)
    return graph.result.branches[column].to_numpy(dtype=float)[graph.branch]


def _loading(graph: Graph) -> _Colouring:
    percent = 100 * _on_links(graph, "loading")
    if np.isfinite(percent).any():
        return _Colouring("Loading (%)", percent, Normalize(0, max(100, np.nanmax(percent))))
    kva = np.hypot(_on_links(graph, "kw_from"), _on_links(graph, "kvar_from"))
    pair = np.unique(np.sort(graph.ends, axis=1) @ [len(graph.names), 1], return_inverse=True)[1]
    kva = np.bincount(pair, kva)[pair]  # parallel branches are drawn as one
    return _Colouring("Power (kVA); no branch has a rating", kva, Normalize(0, kva.max(initial=1)))


def _rank_ratio(graph: Graph) -> _Colouring:
    ratio = _on_links(graph, "rank_ratio")
    if not np.isfinite(ratio).any():
        raise InputError(
            "the result has no rank ratios; solve with a relaxation, such as method='bfm-sdp'"
        )
    return _Colouring("Rank ratio", np.maximum(ratio, _LEAST_RATIO), LogNorm(_LEAST_RATIO, 1))


_COLOURINGS = {"voltage": _voltage, "loading": _loading, "rank_ratio": _rank_ratio}
