"""Tells neutral nodes from phases. OpenDSS does not: node 4 is a neutral only by custom."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.linear import Node

_LOW = 0.25  # of the highest voltage on the same bus


def find_neutrals(elements: Iterable[Element], volts: Mapping[Node, float]) -> set[Node]:
    """Lines join nodes into wires, and each wire is judged as a whole.

    A wire from a source or a polyphase winding is a phase, even when dead. Failing that, a star
    point is a neutral, even when displaced. Any other wire is a neutral if its voltage is low,
    unless it only ever feeds windings and loads, as a dead phase does.
    """
    roles = _Roles()
    for element in elements:
        roles.add(element)
    highest: dict[str, float] = defaultdict(float)
    for (bus, _), magnitude in volts.items():
        highest[bus] = max(highest[bus], magnitude)
    returns = set(roles.returns)
    stars = {node for node, feeds in roles.returns.items() if len(feeds) > 2}
    neutrals: set[Node] = set()
    if stars.isdisjoint(volts) and all(v >= _LOW * highest[bus] for (bus, _), v in volts.items()):
        return neutrals
    for wire in _wires(volts, roles.joined()):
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


class _Roles:
    def __init__(self) -> None:
        self._series: list[Element] = []
        self.phases: set[Node] = set()
        self.feeds: set[Node] = set()
        self.returns: dict[Node, set[Node]] = defaultdict(set)  # and the nodes that feed each

    def joined(self) -> Iterator[tuple[Node, Node]]:
        for element in self._series:
            yield from ((a, b) for a, b in zip(*_ends(element), strict=True) if a[1] and b[1])

    def add(self, element: Element) -> None:
        if element.kind in ("line", "reactor", "capacitor", "fault"):
            if len(element.terminals) == 2:
                self._add_series(element)
            return
        ends = _ends(element)
        if element.kind == "vsource":
            self.phases.update(ends[0])
            for phase, star in zip(*ends, strict=True):
                self.returns[star].add(phase)
        elif element.kind == "isource":
            self.feeds.update(ends[0])
        else:
            for end in ends:
                self._add_coils(end, element.phases, element.kind in ("transformer", "autotrans"))

    def _add_series(self, element: Element) -> None:
        (start, _), (end, to_nodes) = element.terminals
        if (element.kind != "line" and start == end) or len(set(to_nodes)) == 1 < len(to_nodes):
            for a, b in zip(*_ends(element), strict=True):
                self.returns[b].add(a)
        else:
            self._series.append(element)

    def _add_coils(self, nodes: list[Node], phases: int, is_winding: bool) -> None:
        (self.phases if is_winding and phases > 2 else self.feeds).update(nodes[:phases])
        for node in nodes[phases:]:
            self.returns[node].update(nodes[:phases])
