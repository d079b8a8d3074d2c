"""Base voltages for the buses that a script gives none."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from itertools import permutations

from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.linear import Node
from opfrelax.io.opendss.sources import phase_kv


def completed_bases(
    given: Mapping[str, float], elements: Iterable[Element], neutrals: set[Node]
) -> dict[str, float]:
    """Line-to-line kV: kept along lines and regulators, and a winding's rating beyond it."""
    bases = {bus: kv for bus, kv in given.items() if kv > 0}
    neighbours: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
    for element in elements:
        if element.kind == "vsource":
            bases.setdefault(element.terminals[0][0], phase_kv(element) * math.sqrt(3))
        elif element.kind != "isource":
            for bus, other, kv in _steps(element, neutrals):
                neighbours[bus].append((other, kv))
    queue = deque(bases)
    while queue:
        bus = queue.popleft()
        for other, kv in neighbours[bus]:
            if other not in bases:
                bases[other] = kv or bases[bus]
                queue.append(other)
    fallback = next(iter(bases.values()))  # for islands, which have no voltage to measure
    return {bus: bases.get(bus, fallback) for bus in given}


def _steps(element: Element, neutrals: set[Node]) -> Iterable[tuple[str, str, float | None]]:
    """(bus, other bus, the other's base), with None where the base carries over."""
    buses = [bus for bus, _ in element.terminals]
    if element.kind not in ("transformer", "autotrans"):
        return [(bus, other, None) for bus, other in permutations(buses, 2)]
    rated = element.numbers("kvs")
    steps = []
    for a, b in permutations(range(len(buses)), 2):
        nodes = element.terminals[b][1]
        to_neutral = len(nodes) == 2 and any(n == 0 or (buses[b], n) in neutrals for n in nodes)
        kv = rated[b] * (math.sqrt(3) if to_neutral else 1)
        regulates = rated[a] == rated[b] and len(buses) == 2
        steps.append((buses[a], buses[b], None if regulates else kv))
    return steps
