"""Builds the single-phase network that pandapower's `runpp` would solve."""

from collections.abc import Sequence
from typing import Any

from networkx.utils import UnionFind

from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.pandapower.branches import branches
from opfrelax.io.pandapower.controllers import controls
from opfrelax.io.pandapower.dc_lines import linked
from opfrelax.io.pandapower.demand import demand
from opfrelax.io.pandapower.generation import generation
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Net
from opfrelax.io.pandapower.transformers import transformers
from opfrelax.io.pandapower.unused import note_unused
from opfrelax.network.components import Branch, Source
from opfrelax.network.model import Network
from opfrelax.network.validation import GROUPS

_MODELLED = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen"),
    *("storage", "load", "motor", "shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen"),
    "dcline",
)
_BUS_COLUMNS = ("bus", "from_bus", "hv_bus", "bus_dc", "from_bus_dc")


def to_network(net: Net, name: str = "pandapower") -> Network:
    unmodelled = _unmodelled_tables(net)
    _refuse_unmodelled(net, unmodelled)
    grid = NetGrid(net)
    # Branches come first: the rest needs to know which buses the switches join.
    parts = [*branches(grid), *transformers(grid), *generation(grid), *demand(grid)]
    parts = linked(grid, _supplied(grid, parts))
    note_unused(grid, [*_MODELLED, *unmodelled])
    groups: dict[str, Any] = {
        group: [part for part in parts if isinstance(part, kind)] for group, kind in GROUPS.items()
    }
    return Network(
        **groups,
        controls=controls(grid, parts),
        name=net.name or name,
        kind="single-phase",
        base_mva=net.settings.positive("sn_mva", 1),
        notes=grid.notes(),
    )


def _unmodelled_tables(net: Net) -> list[str]:
    """Any other table of things on buses, so that a new kind is never passed over."""
    others = (t for t in net.tables() if t not in _MODELLED and not t.startswith(("res_", "_")))
    return [
        table
        for table in others
        if "in_service" in (columns := net.columns(table))
        and any(column in columns for column in _BUS_COLUMNS)
    ]


def _refuse_unmodelled(net: Net, tables: Sequence[str]) -> None:
    if any("p_kw" in net.columns(table) for table in ("load", "sgen", "gen")):
        raise InputError("the net is from pandapower 1; load and save it with a later version")
    for option in ("distributed_slack", "tdpf"):
        if net.options.flag(option):
            net.options.refuse(option, "is not modelled")
    if found := [str(row) for table in tables for row in net.in_service(table)]:
        shown = listed(found, last=", ")
        raise InputError(f"not modelled: {shown}; set in_service to False to go on without")


def _supplied(grid: NetGrid, parts: Sequence[Any]) -> list[Any]:
    """The buses and parts that a source reaches. pandapower drops the others too."""
    sources = [part for part in parts if isinstance(part, Source)]
    if not sources:
        raise InputError("no ext_grid, and no gen with slack=True, is in service")
    islands: UnionFind[str] = UnionFind()
    islands.union(*(source.bus for source in sources))
    for part in parts:
        closed = isinstance(part, Branch) and getattr(part, "closed", True)
        if closed and all(bus in grid.buses for bus in _buses_of(part)):
            islands.union(*_buses_of(part))
    live = {name for name in grid.buses if islands[name] == islands[sources[0].bus]}
    for name in grid.buses:
        if name not in live and "." not in name:
            grid.remark(f"bus {name}", "no source reaches it; left out with all that is on it")
    buses = [bus for name, bus in grid.buses.items() if name in live]
    return [*buses, *(part for part in parts if live.issuperset(_buses_of(part)))]


def _buses_of(part: Any) -> tuple[str, ...]:
    return (part.from_bus, part.to_bus) if isinstance(part, Branch) else (part.bus,)
