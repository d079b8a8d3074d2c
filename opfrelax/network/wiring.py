"""Which nodes a component's conductors, coils and elements are on, with defaults filled in."""

from collections.abc import Mapping

from opfrelax.network.components import Branch, Bus, Nodes, Transformer, Winding
from opfrelax.network.devices import Connected


def series_nodes(branch: Branch, buses: Mapping[str, Bus]) -> tuple[Nodes, Nodes]:
    """The nodes at the from end and at the to end of a branch that is not a transformer."""
    assert not isinstance(branch, Transformer)
    start, end = branch.from_nodes, branch.to_nodes
    if end is None:
        end = buses[branch.to_bus].phases if start is None else start
    return (end if start is None else start), end


def coils(winding: Winding, bus: Bus) -> list[tuple[int, int]]:
    nodes = bus.phases if winding.nodes is None else winding.nodes
    if winding.connection == "wye":
        return [(node, winding.neutral) for node in nodes]
    return _delta(nodes, 1 if winding.forward else -1)


def elements(part: Connected, bus: Bus) -> list[tuple[int, int]]:
    """The pair of nodes that each element of a load or device is across."""
    nodes = bus.phases if part.phases is None else part.phases
    if part.connection == "wye":
        return [(node, part.neutral) for node in nodes]
    return _delta(nodes, 1)


def _delta(nodes: Nodes, step: int) -> list[tuple[int, int]]:
    if len(nodes) == 2:
        return [(nodes[0], nodes[1])]
    return [(node, nodes[(k + step) % len(nodes)]) for k, node in enumerate(nodes)]
