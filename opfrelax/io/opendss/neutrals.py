"""Tells neutral nodes from phases. OpenDSS does not: node 4 is a neutral only by custom."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.kinds import GENERATORS
from opfrelax.io.opendss.linear import Node

_LOW = 0.25  # of the highest voltage on the same bus
_WIRES = {"line", "reactor", "capacitor", "fault"}
_COILS = {"transformer", "autotrans", "load", *GENERATORS}


def find_neutrals(elements: Sequence[Element], volts: Mapping[Node, float]) -> set[Node]:
    """Lines join nodes into wires, and each wire is judged as a whole.

    A wire from a source or a polyphase winding is a phase, even when dead. Failing that, a star
    point is a neutral, even when displaced. Any other wire is a neutral if its voltage is low,
    unless it only ever feeds windings and loads, as a dead phase does.
    """
    highest: dict[str, float] = defaultdict(float)
    for (bus, _), magnitude in volts.items():
        if magnitude > highest[bus]:
            highest[bus] = magnitude
    fed_by = _returns(elements)
    returns, stars = set(fed_by), {node for node, feeds in fed_by.items() if len(feeds) > 2}
    neutrals: set[Node] = set()
    if stars.isdisjoint(volts) and all(v >= _LOW * highest[bus] for (bus, _), v in volts.items()):
        return neutrals
    roles = _Roles(elements)
    for wire in _wires(volts, roles.joined):
        if not wire.isdisjoint(roles.phases):
            continue
        may_return = not wire.isdisjoint(returns) or wire.isdisjoint(roles.feeds)
        low = max(volts[node] for node in wire) < _LOW * max(highest[bus] for bus, _ in wire)
        if not wire.isdisjoint(stars) or (may_return and low):
            neutrals |= wire
    return neutrals


def _wires(nodes: Iterable[Node], joined: Iterable[tuple[Node, Node]]) -> list[set[Node]]:
    wire_of = {node: {node} for node in nodes}
    for start, end in joined:
        small, large = sorted((wire_of[start], wire_of[end]), key=len)
        if small is not large:
            large |= small
            wire_of.update(dict.fromkeys(small, large))
    return list({id(wire): wire for wire in wire_of.values()}.values())


def _ends(element: Element) -> list[list[Node]]:
    return [[(bus, node) for node in nodes] for bus, nodes in element.terminals]


def _is_star(element: Element) -> bool:
    """Whether a two-terminal element's conductors return at its second, and do not run on."""
    (start, _), (end, to_nodes) = element.terminals
    return (element.kind != "line" and start == end) or 1 == len(set(to_nodes)) < len(to_nodes)


def _returns(elements: Iterable[Element]) -> dict[Node, set[Node]]:
    """The nodes at which phases return, with the nodes that feed each."""
    fed_by: dict[Node, set[Node]] = defaultdict(set)
    for element in elements:
        if element.kind in _COILS:
            phases = element.phases
            for bus, nodes in element.terminals:
                for node in filter(None, nodes[phases:]):
                    fed_by[bus, node].update([(bus, feed) for feed in nodes[:phases]])
        elif element.kind == "vsource" or (_is_wire(element) and _is_star(element)):
            for feed, star in zip(*_ends(element), strict=True):
                fed_by[star].add(feed)
    return fed_by


def _is_wire(element: Element) -> bool:
    return element.kind in _WIRES and len(element.terminals) == 2


class _Roles:
    def __init__(self, elements: Iterable[Element]) -> None:
        self.phases: set[Node] = set()
        self.feeds: set[Node] = set()
        self.joined: list[tuple[Node, Node]] = []
        for element in elements:
            self._add(element, _ends(element))

    def _add(self, element: Element, ends: list[list[Node]]) -> None:
        if element.kind in _COILS:
            polyphase = element.kind in ("transformer", "autotrans") and element.phases > 2
            for end in ends:
                (self.phases if polyphase else self.feeds).update(end[: element.phases])
        elif element.kind in ("vsource", "isource"):
            (self.phases if element.kind == "vsource" else self.feeds).update(ends[0])
        elif _is_wire(element) and not _is_star(element):
            self.joined += [(a, b) for a, b in zip(*ends, strict=True) if a[1] and b[1]]
