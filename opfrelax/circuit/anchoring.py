"""Puts a load's nominal admittance into the circuit where the circuit needs it.

A floating star point, or an open phase that is fed back through delta loads, has no voltage but
for the loads on it. Such a load's element is *anchored*: its admittance joins the circuit, and its
port draws only the rest of its law. An element with next to no voltage across it is *idle*. It is
that admittance alone, and has no port.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, select
from opfrelax.circuit.circuit import Circuit, LoadElement
from opfrelax.circuit.nodes import Nodes
from opfrelax.circuit.terminals import Terminals
from opfrelax.network.components import Shunt
from opfrelax.network.devices import Load
from opfrelax.network.model import Network

IDLE = 0.05  # of the rated voltage, without load


def is_idle(circuit: Circuit, terminals: Terminals) -> Array:
    """Whether each element has next to no voltage, or is on a node that the circuit lacks."""
    voltage = np.append(circuit.open_circuit, [0, 0])  # for ABSENT and GROUND
    across = voltage[terminals.plus] - voltage[terminals.minus]
    idle: Array = ~terminals.present | (abs(across) < IDLE * np.minimum(terminals.rated, 1))
    return idle


@dataclass(frozen=True, eq=False)
class LoadElements:
    """The elements of a network's loads, before any node has been left out."""

    nodes: Nodes
    terminals: Terminals

    @classmethod
    def of(cls, nodes: Nodes) -> Self:
        return cls(nodes, Terminals.of(nodes, nodes.net.loads))

    @property
    def unwired(self) -> Array:
        unwired: Array = self.nodes.reached[self.terminals.plus] & self.terminals.unwired(
            self.nodes
        )
        return unwired

    def idle(self, circuit: Circuit) -> Array:
        terminals = self.terminals.renumbered(self.nodes, circuit.nodes)
        idle: Array = terminals.present & is_idle(circuit, terminals)
        return idle

    def weakly_held(self, circuit: Circuit) -> Array:
        """Those whose own currents would swing their voltages by more than it is, as on the
        zero-sequence side of a transformer that cannot supply it.
        """
        t, loads = self.terminals.renumbered(self.nodes, circuit.nodes), self.nodes.net.loads
        kva = np.array([abs(complex(load.kw, load.kvar)) for load in loads], dtype=float)
        current = t.present * kva[t.owner] * t.share / circuit.kva / t.rated
        across = select(t.plus, circuit.size) - select(t.minus, circuit.size)
        # Scattered angles, since balanced currents could hide it.
        scattered = current * np.exp(1j * np.arange(len(current)) ** 2)
        swing = across @ circuit.factors.solve(across.T @ scattered)
        weak: Array = t.present & (abs(swing) > np.maximum(t.rated, 1))
        return weak

    def anchors(self, which: Array) -> dict[LoadElement, complex]:
        """The admittance in siemens of each of those elements that has any."""
        t, number, found = self.terminals, np.append(self.nodes.number, 0), {}
        for k in np.flatnonzero(which).tolist():
            load, volts = self.nodes.net.loads[t.owner[k]], t.rated[k] * self.nodes.volts[t.plus[k]]
            if siemens := complex(
                1e3 * t.share[k] * _kva_as_impedance(load).conjugate() / volts**2
            ):
                found[load.name, int(number[t.plus[k]]), int(number[t.minus[k]])] = siemens
        return found


def _kva_as_impedance(load: Load) -> complex:
    """At rated voltage, of the impedance that the load is near zero volts, or else its own."""
    law = next((piece for piece in load.model.pieces if piece.vmin == 0), load.model)
    if any(exponent != 2 for share, exponent in (*law.p, *law.q) if share):
        return complex(load.kw, load.kvar)
    p, q = (sum(share for share, _ in terms) for terms in (law.p, law.q))
    return complex(p * load.kw, q * load.kvar)


def anchor_shunts(net: Network, anchors: Mapping[LoadElement, complex]) -> Iterator[Shunt]:
    buses = {load.name: load.bus for load in net.loads} if anchors else {}
    for (name, plus, minus), y in anchors.items():
        yield Shunt(name, buses[name], [[y, -y], [-y, y]], nodes=(plus, minus))
