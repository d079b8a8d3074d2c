"""Tap changers: their positions, and what moving one does to a network and to its circuit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array, diagonal
from opfrelax.circuit.circuit import Circuit
from opfrelax.network.components import Branch, Bus, Line, Regulator, Switch, Transformer, TwoPort
from opfrelax.network.model import Network
from opfrelax.network.wiring import series_nodes


@dataclass(frozen=True)
class Tap:
    name: str
    positions: Array
    now: float

    def nearest(self, tap: float) -> int:
        return int(abs(self.positions - tap).argmin())


def find_taps(net: Network) -> list[Tap]:
    taps = []
    for part in net.branches:
        if not isinstance(part, Switch) and part.tap_range:
            low, high, steps = part.tap_range
            taps.append(Tap(part.name, np.linspace(low, high, steps + 1).round(12), _tap_of(part)))
    return taps


def _tap_of(part: Any) -> Any:
    if isinstance(part, Transformer):
        return part.windings[1].tap
    return part.taps if isinstance(part, Regulator) else part.tap


def with_taps(net: Network, taps: Mapping[str, float]) -> Network:
    buses = {bus.name: bus for bus in net.buses}
    return net.replace(
        branches=[_at_tap(b, taps[b.name], buses) if b.name in taps else b for b in net.branches]
    )


def _at_tap(part: Any, tap: float, buses: Mapping[str, Bus]) -> Branch:
    """Moving a tap puts an ideal transformer of ratio new / old at its side of the branch."""
    if isinstance(part, Regulator):
        return replace(part, taps=tap)
    if isinstance(part, Transformer):
        first, second, *rest = part.windings
        return replace(part, windings=(first, replace(second, tap=tap), *rest))
    gain, y = tap / part.tap, np.asarray(part.y_siemens)
    if isinstance(part, TwoPort):
        at_from_end = np.arange(len(y)) < len(series_nodes(part, buses)[0])
        scale = np.where(at_from_end == (part.tap_side == "from"), 1 / gain, 1)
        return replace(part, tap=tap, y_siemens=(y * np.outer(scale, scale)).tolist())
    line: Line = part
    if line.tap_side == "from":
        return replace(line, tap=tap, ratio=line.ratio * gain)
    z_ohm, y_siemens = (np.asarray(line.z_ohm) * gain**2).tolist(), (y / gain**2).tolist()
    return replace(line, tap=tap, ratio=line.ratio / gain, z_ohm=z_ohm, y_siemens=y_siemens)


def tapped_side(part: Any) -> str:
    return str(getattr(part, "tap_side", "to"))


@dataclass(frozen=True)
class TappedConductors:
    """The conductors behind the taps. Their element sees their voltage times now / new."""

    circuit: Circuit
    index: Array
    tap: Array  # the place of each one's tap

    @classmethod
    def of(cls, circuit: Circuit, taps: Sequence[Tap]) -> Self:
        place = {tap.name: k for k, tap in enumerate(taps)}
        tap, end = np.full((2, len(circuit.elements)), -1)
        for k, part in enumerate(circuit.elements[: circuit.branch_count]):
            if part.name in place:
                tap[k], end[k] = place[part.name], tapped_side(part) == "to"
        index = np.flatnonzero(circuit.conductor_end == end[circuit.conductor_element])
        return cls(circuit, index, tap[circuit.conductor_element[index]])

    def scaled(self, gain: Array) -> Circuit:
        """With each tap's now / new at `gain`, far faster than compiling that network.

        It scales the anti-float admittance too, so it serves a search but confirms nothing.
        """
        c, scale = self.circuit, np.ones(len(self.circuit.conductor_node))
        scale[self.index] = gain[self.tap]
        moved = replace(c, n=c.n @ diagonal(scale), y=diagonal(scale) @ c.y @ diagonal(scale))
        same = ("conductor_amps", "incidence", "to_local")
        vars(moved).update({name: getattr(c, name) for name in same})
        return moved
