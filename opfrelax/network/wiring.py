"""Which nodes a component's conductors, coils and elements are on, with defaults filled in."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from opfrelax.network.components import Branch, Bus, Nodes, Transformer, Winding
from opfrelax.network.devices import Connected


def series_nodes(branch: Branch, buses: Mapping[str, Bus]) -> tuple[Nodes, Nodes]:
    """The nodes at the from end and at the to end of a branch that is not a transformer."""
    assert not isinstance(branch, Transformer)
    start, end = branch.from_nodes, branch.to_nodes
    if end is None:
        end = buses[branch.to_bus].phases if start is None else start
    return (end if start is None else start), end


def coils(winding: Winding, bus: Bus) -> Sequence[tuple[int, int]]:
    nodes = bus.phases if winding.nodes is None else winding.nodes
    return _pairs(nodes, winding.connection, winding.neutral, 1 if winding.forward else -1)


def elements(part: Connected, bus: Bus) -> Sequence[tuple[int, int]]:
    """The pair of nodes that each element of a load or device is across."""
    nodes = bus.phases if part.phases is None else part.phases
    return _pairs(nodes, part.connection, part.neutral, 1)


@lru_cache(maxsize=1024)  # a feeder repeats a few wirings thousands of times
def _pairs(nodes: Nodes, connection: str, neutral: int, step: int) -> Sequence[tuple[int, int]]:
    if connection == "wye":
        return tuple((node, neutral) for node in nodes)
    if len(nodes) == 2:
        return ((nodes[0], nodes[1]),)
    return tuple((node, nodes[(k + step) % len(nodes)]) for k, node in enumerate(nodes))
