"""How a load, capacitor or generator is wired, in the terms of the network model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.opendss.engine import Element
from opfrelax.network.components import Bus

Pair: TypeAlias = tuple[int, int]


class PhaseGroup(NamedTuple):
    """A component that stands for some of an element's phases."""

    name: str
    members: Sequence[int]
    wiring: dict[str, Any]


def tidy(value: float) -> float:
    """A nameplate figure without the rounding error that the engine's arithmetic gave it."""
    return float(f"{value:.14g}") + 0.0


def conductor_pairs(element: Element) -> list[Pair]:
    """The two conductors that each phase lies between."""
    phases, size = element.phases, element.conductor_count
    if len(element.terminals) == 2:
        return [(k, k + size) for k in range(phases)]
    if element.integer("conn"):
        return [(k, (k + 1) % size) for k in range(phases)]
    return [(k, size - 1) for k in range(phases)]


def element_kv(element: Element) -> float:
    """The rated voltage across each phase."""
    line_to_line = element.phases in (2, 3) and not element.integer("conn")
    return element.number("kv") / (math.sqrt(3) if line_to_line else 1)


def is_disconnected(element: Element) -> bool:
    """Whether every phase is open. Only some being open is refused."""
    opened = [element.is_open(0, k) for k in range(element.conductor_count)]
    if any(opened) and not all(opened[: element.phases]):
        raise InputError(
            f"{element.name}: only some conductors are open; open a line to it instead"
        )
    return any(opened)


def parts(element: Element, bus: Bus, balanced: bool = True) -> list[PhaseGroup]:
    """One component if the phases are alike and form a wye or a delta, or else one a phase."""
    nodes = [node for _, terminal in element.terminals for node in terminal]
    pairs = [(nodes[a], nodes[b]) for a, b in conductor_pairs(element)]
    if (balanced or len(pairs) == 1) and (wiring := _wiring(pairs, bus)):
        return [PhaseGroup(element.name, range(len(pairs)), wiring)]
    single = (_wiring([pair], bus) for pair in pairs)
    return [
        PhaseGroup(f"{element.name}.{k + 1}", [k], each) for k, each in enumerate(single) if each
    ]


def part_names(element: Element) -> set[str]:
    """The names that `parts` can give."""
    return {element.name, *(f"{element.name}.{k + 1}" for k in range(element.phases))}


def _wiring(pairs: list[Pair], bus: Bus) -> dict[str, Any] | None:
    if len(pairs) == 1:
        start, end = pairs[0]
        if start != end and start in bus.phases and end in bus.phases:
            return {"phases": (start, end), "connection": "delta"}
        if start == 0 or end in bus.phases:
            pairs = [(end, start)]
    starts, ends = zip(*pairs, strict=True)
    if 0 in starts or len(set(starts)) < len(starts):
        return None
    if len(set(ends)) == 1 and ends[0] not in starts:
        return {"phases": starts, "neutral": ends[0]}
    if len(starts) == 3 and ends == (*starts[1:], starts[0]):
        return {"phases": starts, "connection": "delta"}
    return None


def incidence(element: Element) -> Array:
    """Conductors by phases: +1 where a phase starts and -1 where it ends."""
    signs = np.zeros((sum(len(nodes) for _, nodes in element.terminals), element.phases))
    for phase, (start, end) in enumerate(conductor_pairs(element)):
        signs[[start, end], phase] = 1, -1
    return signs
