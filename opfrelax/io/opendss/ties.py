"""Lines that are open or disabled, with the impedance that they have once closed.

The engine keeps no admittance for them, so it comes from their properties. Those hold at the line's
own frequency, so a line with another one is closed for a moment, and its admittance read.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.linear import pi_section
from opfrelax.io.opendss.ratings import rated
from opfrelax.io.opendss.syntax import disabling, literal
from opfrelax.network.components import Bus, Switch

PiSections: TypeAlias = Mapping[str, tuple[Array, Array]]  # impedance and charging, by name
_WHOLE_MATRIX = 2


def off_frequency_ties(engine: Engine) -> PiSections:
    """The ties at another base frequency. Call it before the solve: it rebuilds the circuit."""
    frequency, lines = engine.call("Solution_Get_Frequency"), Batch(engine.defined("line"))
    others = compress(lines.elements, (own != frequency for own in lines.number("basefreq")))
    undo = {line: commands for line in others if (commands := list(_as_it_stands(line)))}
    if not undo:
        return {}
    for name in (literal(line.name) for line in undo):
        for command in (f"edit {name} enabled=yes", f"close {name} 1", f"close {name} 2"):
            engine.run(command)
    engine.call("Solution_BuildYMatrix", _WHOLE_MATRIX, True)
    found = {e.name: pi_section(e.admittance(), list(range(e.conductor_count))) for e in undo}
    for commands in undo.values():
        for command in commands:
            engine.run(command)
    return {name: section[:2] for name, section in found.items() if section}


def _as_it_stands(line: Element) -> Iterator[str]:
    """The commands that would open and disable it again."""
    for terminal, conductor in line.open_conductors():
        yield f"open {literal(line.name)} term={terminal + 1} cond={conductor + 1}"
    if not line.integer("enabled"):
        yield disabling(line.name)


def with_impedance(part: Any, element: Element, frequency: float, known: PiSections) -> Any:
    if not isinstance(part, Switch) or element.kind != "line":
        return part
    z, y = known.get(element.name) or _from_properties(element, frequency)
    return replace(part, z_ohm=z.tolist(), y_siemens=y.tolist() if y.any() else 0j)


def _from_properties(line: Element, frequency: float) -> tuple[Array, Array]:
    size, length = line.conductor_count, line.number("length")
    r, x, nanofarads = (
        np.reshape(line.numbers(f"{letter}matrix"), (size, size)) * length for letter in "rxc"
    )
    return r + 1j * x, 2e-9j * math.pi * frequency * nanofarads


def disabled_lines(
    engine: Engine, buses: Mapping[str, Bus], frequency: float, known: PiSections
) -> Iterator[Switch]:
    """Yield an open switch for each disabled line between nodes that the circuit has."""
    for line in engine.defined("line", enabled=False):
        if line.is_linked("geometry") or line.is_linked("spacing"):
            continue  # which are worked out only for an enabled line
        (start, from_nodes), (end, to_nodes) = ends = [_terminal(line, bus) for bus in line.buses]
        if start != end and all(_has(buses.get(bus), nodes) for bus, nodes in ends):
            tie = Switch(
                line.name, start, end, from_nodes=from_nodes, to_nodes=to_nodes, closed=False
            )
            yield rated(with_impedance(tie, line, frequency, known), line)


def _terminal(line: Element, given: str) -> tuple[str, list[int]]:
    """Conductors that the name leaves out take their default nodes."""
    bus, *numbers = given.lower().split(".")
    nodes = [int(number) if number.isdecimal() else -1 for number in numbers]
    return bus, [*nodes, *range(len(nodes) + 1, line.phases + 1)][: line.phases]


def _has(bus: Bus | None, nodes: list[int]) -> bool:
    return bus is not None and set(nodes) <= {*bus.phases, *bus.neutrals}
