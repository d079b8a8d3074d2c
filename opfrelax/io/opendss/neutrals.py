"""Tells neutral nodes from phases. OpenDSS does not: node 4 is a neutral only by custom."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from scipy.cluster.hierarchy import DisjointSet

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
    wires = DisjointSet(volts)
    for start, end in roles.joined:
        wires.merge(start, end)
    neutrals: set[Node] = set()
    for wire in wires.subsets():
        if not wire.isdisjoint(roles.phases):
            continue
        may_return = not wire.isdisjoint(roles.returns) or wire.isdisjoint(roles.feeds)
        low = max(volts[node] for node in wire) < _LOW * max(highest[bus] for bus, _ in wire)
        if not wire.isdisjoint(roles.stars) or (may_return and low):
            neutrals |= wire
    return neutrals


class _Roles:
    def __init__(self) -> None:
        self.joined: list[tuple[Node, Node]] = []
        self.phases: set[Node] = set()
        self.stars: set[Node] = set()
        self.feeds: set[Node] = set()
        self.returns: set[Node] = set()

    def add(self, element: Element) -> None:
        ends = [[(bus, node) for node in nodes] for bus, nodes in element.terminals]
        if element.kind == "vsource":
            self.phases.update(ends[0])
        elif element.kind in ("line", "reactor", "capacitor", "fault"):
            if len(ends) == 2:
                self._add_series(element.kind, *ends)
        else:
            for end in ends:
                self._add_coils(end, element.phases, element.kind in ("transformer", "autotrans"))

    def _add_series(self, kind: str, start: list[Node], end: list[Node]) -> None:
        if len(end) > 1 and len(set(end)) == 1:
            self.stars.add(end[0])
        elif kind == "line" or start[0][0] != end[0][0]:
            self.joined += [(a, b) for a, b in zip(start, end, strict=True) if a[1] and b[1]]

    def _add_coils(self, nodes: list[Node], phases: int, is_winding: bool) -> None:
        (self.phases if is_winding and phases > 2 else self.feeds).update(nodes[:phases])
        (self.stars if phases > 2 else self.returns).update(nodes[phases:])
