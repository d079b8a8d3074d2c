"""A result's buses as a graph: distances from the source, and places on the page."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from opfrelax._arrays import Array, sparse
from opfrelax.errors import InputError
from opfrelax.network.components import Line, Transformer
from opfrelax.result import PowerFlow

_HOP = 1e-9  # keeps a link without length in the graph, and a child beyond its parent
_FAR = 0.25  # pu from nominal: such a limit is a way of writing "none", and would squash a plot
_MEASURED = 0.9  # the share of the lines' impedance that must have a length, to plot by length


@dataclass(frozen=True)
class Graph:
    """A link is a branch, or one further winding of a transformer."""

    result: PowerFlow
    names: pd.Index
    ends: Array  # links × 2
    branch: Array  # each link's row of `result.branches`
    parts: list[Any]  # each link's component; None if the result has no network

    @classmethod
    def of(cls, result: PowerFlow) -> Self:
        if not isinstance(result, PowerFlow):
            raise InputError(
                f"expected a result of solve or power_flow, not {type(result).__name__}"
            )
        if result.buses.empty:
            status = getattr(result, "status", "empty")
            raise InputError(f"the result is {status}, so it has no operating point to draw")
        known = {part.name: part for part in result.network.branches} if result.network else {}
        links = []
        table = result.branches[["branch", "from_bus", "to_bus"]]
        for row, (name, start, end) in enumerate(table.itertuples(index=False)):
            part = known.get(name)
            others = [w.bus for w in part.windings[1:]] if isinstance(part, Transformer) else [end]
            links += [(start, bus, row, part) for bus in dict.fromkeys(others) if bus != start]
        names = pd.Index(result.buses["bus"].unique())
        ends = names.get_indexer(pd.Index([bus for link in links for bus in link[:2]])).reshape(
            -1, 2
        )
        kept = np.flatnonzero((ends >= 0).all(axis=1))
        rows = np.array([links[k][2] for k in kept], dtype=int)
        return cls(result, names, ends[kept], rows, [links[k][3] for k in kept])

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """The rows of live phases, with each bus's `place` in `names`.

        The result's range is over those alone, so neutrals and dead nodes lie below it.
        """
        buses = self.result.buses
        live = buses[buses["vm_pu"] >= (self.result.vmin_pu or 0) - 1e-9]
        return live.assign(place=self.names.get_indexer(pd.Index(live["bus"])))

    def limits(self, side: str) -> "pd.Series[float]":
        """The "vmin" or "vmax" of each row of `voltages`, in pu; NaN where there is none."""
        nodes, network = self.voltages, self.result.network
        if f"{side}_pu" in nodes:
            limits = nodes[f"{side}_pu"].astype(float)
        else:  # a power flow enforces none, but the buses may state some
            stated = {bus.name: getattr(bus, side) for bus in network.buses} if network else {}
            limits = nodes["bus"].map(stated).astype(float)
        return limits.where((limits - 1).abs() < _FAR)

    @cached_property
    def roots(self) -> Array:
        return np.unique(self.names.get_indexer(pd.Index(self.result.sources["bus"])))

    def paths(self, lengths: Array) -> tuple[Array, Array]:
        """Each bus's distance from the nearest source, and the bus before it (negative: none)."""
        order = np.argsort(lengths, kind="stable")
        pairs, first = np.unique(np.sort(self.ends[order], axis=1), axis=0, return_index=True)
        size = len(self.names)
        links = sparse(lengths[order][first] + _HOP, pairs[:, 0], pairs[:, 1], (size, size))
        distance, parent, _ = dijkstra(
            links, directed=False, indices=self.roots, min_only=True, return_predecessors=True
        )
        return np.where(np.isfinite(distance), distance, 0), parent

    def lengths(self) -> tuple[Array, str]:
        """Of each link, in the best measure that is known, and that measure's name."""
        lines = [p if isinstance(p, Line) and p.ratio == 1 else None for p in self.parts]
        ohms = np.array([_ohms(line) if line else 0.0 for line in lines]) * self._referred()
        km = np.array([(line and line.length_km) or 0.0 for line in lines])
        if km.any() and ohms[km > 0].sum() >= _MEASURED * ohms.sum():
            return km, "Distance from the source (km)"
        if ohms.any():
            return ohms, "Line impedance from the source (Ω)"
        return np.ones(len(lines)), "Branches from the source"

    def _referred(self) -> Array:
        """Ohms above the level that has the most line count for less, as they do electrically."""
        if self.result.network is None or not len(self.ends):
            return np.ones(len(self.ends))
        base = {bus.name: bus.kv for bus in self.result.network.buses}
        kv = np.array([base[name] for name in self.names])[self.ends[:, 1]]
        levels, level = np.unique(kv, return_inverse=True)
        main = levels[np.bincount(level, [isinstance(p, Line) for p in self.parts]).argmax()]
        return np.minimum(main / kv, 1) ** 2  # type: ignore[no-any-return]

    @cached_property
    def tree(self) -> tuple[Array, Array]:
        """Depth and parent, by the fewest branches."""
        depth, parent = self.paths(np.ones(len(self.ends)))
        return depth.round(), parent

    def own_places(self) -> Array | None:
        """The network's coordinates, if most buses have them. The rest join a neighbour."""
        known = (
            {bus.name: bus.xy for bus in self.result.network.buses} if self.result.network else {}
        )
        places = np.array([known.get(name) or (np.nan, np.nan) for name in self.names], dtype=float)
        given = ~np.isnan(places[:, 0])
        if 2 * given.sum() < len(places) or not np.ptp(places[given], axis=0).any():
            return None
        links = sparse(1.0, self.ends[:, 0], self.ends[:, 1], (len(places), len(places)))
        nearest = dijkstra(
            links, False, np.flatnonzero(given), return_predecessors=True, min_only=True
        )[2]
        return places[np.where(nearest < 0, given.argmax(), nearest)]  # type: ignore[no-any-return]

    def tree_places(self) -> Array:
        """Depth runs across. Each leaf has a lane, and the largest subtree goes straight on."""
        depth, parents = self.tree
        order, parent = np.argsort(depth, kind="stable").tolist(), np.maximum(parents, -1).tolist()
        children: list[list[int]] = [[] for _ in range(len(order) + 1)]  # the last holds the roots
        lanes, first, lane = [0] * len(children), [0] * len(children), [0] * len(children)
        for bus in reversed(order):
            lanes[bus] = lanes[bus] or 1
            lanes[parent[bus]] += lanes[bus]
            children[parent[bus]].append(bus)
        for bus in [-1, *order]:
            own, at = children[bus], first[bus]
            own.sort(key=lambda child: -lanes[child])
            around = own[1::2][::-1] + own[::2]
            for child in around if depth[bus] % 2 else around[::-1]:
                first[child], at = at, at + lanes[child]
        for bus in reversed(order):
            lane[bus] = lane[children[bus][0]] if children[bus] else first[bus]
        return np.column_stack([depth, lane[:-1]])


def _ohms(line: Line) -> float:
    z: Any = line.z_ohm
    return float(abs(z[0][0] if isinstance(z, tuple) else z))
