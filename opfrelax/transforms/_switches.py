"""Switches as shorted or absent lines."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from opfrelax._words import counted
from opfrelax.io.files import Case, as_network
from opfrelax.network.components import Branch, Bus, Line, Switch, Transformer
from opfrelax.network.model import Network
from opfrelax.network.ties import in_effect, is_closed, is_plain_line
from opfrelax.network.wiring import coils, series_nodes
from opfrelax.problem.network_limits import DEFAULT_VMAX, DEFAULT_VMIN
from opfrelax.transforms._common import (
    buses_of,
    ends,
    in_parallel,
    noted,
    voltage_sources,
)

SHORT_PU = 1e-6  # on 1 MVA. Files write a closed switch as a line of next to no impedance


def merge_switches(net: Case) -> Network:
    """Make one bus of the two ends of each closed switch, and take open switches out.

    A line under 1e-6 pu on 1 MVA counts as a closed switch. The merged bus has the name of a
    source's bus if there is one, or else of the first, and the tightest of the limits. A switch
    that crosses phases, or leaves shared phases apart, stays.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.merge_switches(opf.read("ieee13"))
    """
    net = as_network(net)
    buses = buses_of(net)
    closed = [in_effect(branch) for branch in net.branches if is_closed(branch)]
    shorts = in_parallel(branch for branch in closed if _is_short(branch, buses))
    links = [ends(group[0]) for group in shorts if _joins_whole_buses(group, buses)]
    groups = _groups(net, links)
    home = {bus.name: group[0].name for group in groups for bus in group}
    merged = {group[0].name: _merged(group) for group in groups}
    moved = [_moved_branch(branch, buses, home) for branch in closed]
    kept = [branch for branch in moved if branch is not None]
    joined = counted(len(home) - len(groups), "bus", "buses")
    went = counted(
        len(net.branches) - len(kept),
        "open or shorted branch went, with its rating",
        "open or shorted branches went, with their ratings",
    )
    return noted(
        net,
        f"Switches are merged: {joined} joined a neighbour, and {went}.",
        buses=[merged.get(n, bus) for n, bus in buses.items() if home.get(n, n) == n],
        branches=kept,
        **{
            group: [_moved(part, buses, home) for part in getattr(net, group)]
            for group in ("sources", "shunts", "loads", "devices")
        },
    )


def _is_short(branch: Branch, buses: Mapping[str, Bus]) -> bool:
    kv = buses[branch.to_bus].kv
    if kv != buses[branch.from_bus].kv:
        return False
    if isinstance(branch, Line):
        return is_plain_line(branch) and bool(np.abs(branch.z_ohm).max() < SHORT_PU * kv**2)
    return isinstance(branch, Switch)


def _joins_whole_buses(shorts: list[Branch], buses: Mapping[str, Bus]) -> bool:
    a, b = (buses[name] for name in ends(shorts[0]))
    pairs = {pair for short in shorts for pair in zip(*series_nodes(short, buses), strict=True)}
    shared = {*a.phases, *a.neutrals} & {*b.phases, *b.neutrals}
    return a is not b and pairs - {(0, 0)} == {(node, node) for node in shared}


def _groups(net: Network, links: list[list[str]]) -> list[list[Bus]]:
    """The buses that become one, the one that keeps its name first."""
    fed = {source.bus for source in voltage_sources(net)}
    place = {bus.name: k for k, bus in enumerate(net.buses)}
    graph: nx.Graph[str] = nx.Graph([(a, b) for a, b in links])
    return [
        [net.buses[place[name]] for name in sorted(names, key=lambda n: (n not in fed, place[n]))]
        for names in nx.connected_components(graph)
    ]


def _merged(group: list[Bus]) -> Bus:
    def tightest(field: str, default: float, choose: Any) -> Any:
        given = [getattr(bus, field) for bus in group]
        values = [default if value is None else value for value in given]
        return None if set(given) == {None} else choose(values)

    phases = list(dict.fromkeys(node for bus in group for node in bus.phases))
    neutrals = sorted({node for bus in group for node in bus.neutrals} - set(phases))
    low, high = tightest("vmin", DEFAULT_VMIN, max), tightest("vmax", DEFAULT_VMAX, min)
    return replace(group[0], phases=phases, neutrals=neutrals, vmin=low, vmax=high)


def _moved(part: Any, buses: Mapping[str, Bus], home: Mapping[str, str]) -> Any:
    """On the merged bus, and on the same nodes: that bus may have more of them."""
    if part.bus not in home:
        return part
    field = "phases" if hasattr(part, "phases") else "nodes"
    nodes = getattr(part, field) or buses[part.bus].phases
    return replace(part, bus=home[part.bus], **{field: nodes})


def _moved_branch(
    branch: Branch, buses: Mapping[str, Bus], home: Mapping[str, str]
) -> Branch | None:
    """None if the branch is shorted out."""
    if not any(name in home for name in ends(branch)):
        return branch
    if isinstance(branch, Transformer):
        windings = [_moved(winding, buses, home) for winding in branch.windings]
        places = {(w.bus, *coils(w, buses[w.bus])) for w in windings}
        return replace(branch, windings=windings) if len(places) > 1 else None
    start, end = series_nodes(branch, buses)
    a, b = (home.get(name, name) for name in ends(branch))
    if (a, start) == (b, end):
        return None
    return replace(branch, from_bus=a, to_bus=b, from_nodes=start, to_nodes=end)
