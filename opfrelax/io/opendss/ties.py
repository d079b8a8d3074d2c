"""Lines that are open or disabled, with the impedance that they have once closed.

The engine keeps no admittance for them, so it comes from their properties.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.ratings import rated
from opfrelax.network.components import Bus, Switch


def with_impedance(part: Any, element: Element, frequency: float) -> Any:
    if not isinstance(part, Switch) or element.kind != "line":
        return part
    size, length = element.conductor_count, element.number("length")
    r, x, nanofarads = (
        np.reshape(element.numbers(f"{letter}matrix"), (size, size)) * length for letter in "rxc"
    )
    y = 2e-9j * math.pi * frequency * nanofarads
    return replace(part, z_ohm=(r + 1j * x).tolist(), y_siemens=y.tolist() if y.any() else 0j)


def disabled_lines(engine: Engine, buses: Mapping[str, Bus], frequency: float) -> Iterator[Switch]:
    """Those between nodes that the circuit has."""
    for line in engine.defined("line", enabled=False):
        if not _is_known(line, frequency):
            continue
        (start, from_nodes), (end, to_nodes) = ends = [_terminal(line, bus) for bus in line.buses]
        if start != end and all(_has(buses.get(bus), nodes) for bus, nodes in ends):
            tie = Switch(
                line.name, start, end, from_nodes=from_nodes, to_nodes=to_nodes, closed=False
            )
            yield rated(with_impedance(tie, line, frequency), line)


def _is_known(line: Element, frequency: float) -> bool:
    """A geometry or spacing is worked out only for an enabled line."""
    drawn = line.linked("geometry") or line.linked("spacing")
    return not drawn and line.number("basefreq") == frequency


def _terminal(line: Element, given: str) -> tuple[str, list[int]]:
    """Conductors that the name leaves out take their default nodes."""
    bus, *numbers = given.lower().split(".")
    nodes = [int(number) if number.isdecimal() else -1 for number in numbers]
    return bus, [*nodes, *range(len(nodes) + 1, line.phases + 1)][: line.phases]


def _has(bus: Bus | None, nodes: list[int]) -> bool:
    return bus is not None and set(nodes) <= {*bus.phases, *bus.neutrals}
