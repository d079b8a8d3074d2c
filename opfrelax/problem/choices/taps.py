"""Tap changers: their positions, and what moving one does to a network and to its circuit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array, diagonal
from opfrelax.circuit.circuit import Circuit
from opfrelax.network.components import Switch
from opfrelax.network.model import Network
from opfrelax.network.taps import at_tap, tap_of, tapped_end


@dataclass(frozen=True, eq=False)
class Tap:
    name: str
    positions: Array
    now: float
    winding: int = 2

    def nearest(self, tap: float) -> int:
        return int(abs(self.positions - tap).argmin())


def find_taps(net: Network) -> list[Tap]:
    taps = []
    for part in net.branches:
        if not isinstance(part, Switch) and part.tap_range:
            low, high, steps = part.tap_range
            taps.append(Tap(part.name, np.linspace(low, high, steps + 1).round(12), tap_of(part)))
    return taps


def with_taps(net: Network, taps: Mapping[str, float], among: Sequence[Tap] = ()) -> Network:
    """`among` says which winding has a transformer's tap, if that is not the second."""
    buses, winding = {bus.name: bus for bus in net.buses}, {tap.name: tap.winding for tap in among}
    return net.replace(
        branches=[
            at_tap(b, taps[b.name], buses, winding.get(b.name, 2)) if b.name in taps else b
            for b in net.branches
        ]
    )


def taps_in(net: Network, taps: Sequence[Tap]) -> list[float]:
    """Return where those taps stand in that network."""
    branches = {branch.name: branch for branch in net.branches} if taps else {}
    return [float(tap_of(branches[tap.name], tap.winding)) for tap in taps]


def tapped_side(part: Any) -> str:
    return ("from", "to")[tapped_end(part)]


@dataclass(frozen=True, eq=False)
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
                tap[k] = place[part.name]
                end[k] = tapped_end(part, taps[tap[k]].winding)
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
