"""The substation as a fixed voltage."""

from dataclasses import replace
from typing import Any

import networkx as nx

from opfrelax._words import counted
from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed
from opfrelax.transforms._common import (
    buses_of,
    check_per_unit,
    ends,
    grounded_ideal,
    noted,
    voltage_sources,
)


def ideal_source(net: Case, bus: str | None = None, vm_pu: float | None = None) -> Network:
    """Give each voltage source a fixed voltage to ground, its own or `vm_pu`, and no impedance.

    With `bus`, the source moves there, and all that is not fed through that bus is taken out.

    Args:
        net: The network, or a name or path for `read`.
        bus: Where the source moves to. Default: it stays.
        vm_pu: Its voltage, in pu. Default: its own.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.ideal_source(opf.read("ieee13"), bus="650", vm_pu=1.05)
    """
    net = as_network(net)
    buses = buses_of(net)
    check_per_unit("vm_pu", vm_pu)
    sources = [
        replace(grounded_ideal(s, buses[s.bus]), vm_pu=vm_pu or s.vm_pu)
        for s in voltage_sources(net)
    ]
    currents = [source for source in net.sources if source.amps is not None]
    note = f"The source is ideal, at {', '.join(f'{s.vm_pu:g}' for s in sources)} pu"
    if any(not s.grounded or any(s.returns or ()) for s in voltage_sources(net)):
        note += ", and now grounded"
    if bus is None or [bus] == [source.bus for source in sources]:
        return noted(net, f"{note}.", sources=[*sources, *currents])
    if bus not in buses:
        raise InputError(f"there is no bus {bus!r} to move the source to")
    if len(sources) > 1:
        raise InputError(f"only a network's one source can move, and this has {len(sources)}")
    gone = _upstream(net, bus)
    kept: dict[str, Any] = {
        group: [part for part in getattr(net, group) if part.bus not in gone]
        for group in ("shunts", "loads", "devices")
    }
    names = {part.name for part in kept["devices"]}
    for part in net.devices:
        if (sender := getattr(part, "dc_from", None)) and (sender in names) != (part.name in names):
            raise InputError(f"the DC line from {sender!r} to {part.name!r} bypasses bus {bus!r}")
    moved = replace(sources[0], bus=bus, phases=None, phase_angles_deg=None)
    upstream = counted(len(gone), "bus", "buses")
    return noted(
        net,
        f"{note}, on bus {bus!r}; {upstream} on the supply side of it went.",
        buses=[part for part in net.buses if part.name not in gone],
        sources=[moved, *(source for source in currents if source.bus not in gone)],
        branches=[branch for branch in net.branches if gone.isdisjoint(ends(branch))],
        **kept,
    )


def _upstream(net: Network, bus: str) -> set[str]:
    """The buses that the source reaches without passing `bus`."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(part.name for part in net.buses)
    for branch in net.branches:
        if is_closed(branch):
            nx.add_path(graph, ends(branch))
    graph.remove_node(bus)
    return set(nx.node_connected_component(graph, voltage_sources(net)[0].bus))
