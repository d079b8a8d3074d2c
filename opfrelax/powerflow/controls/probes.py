"""The voltages and currents that controls sense, as rows of one linear map."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Sparse, sparse
from opfrelax.circuit.circuit import Circuit
from opfrelax.network.components import Bus
from opfrelax.network.controls import Phase

Readings = Sequence[complex]  # of each probe, in volts or amps


class Meter(NamedTuple):
    """The probes of the voltage to ground and the current at each node of a branch's end."""

    volts: Sequence[int]
    amps: Sequence[int]
    phases: int  # that each node stands for

    def kva(self, readings: Readings) -> complex:
        """The power into the branch."""
        pairs = zip(self.volts, self.amps, strict=True)
        return sum(readings[v] * readings[i].conjugate() for v, i in pairs) * self.phases / 1e3


class Probes:
    """The controls' sensors. A single-phase network is sensed as one phase of three, to neutral."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self.count = circuit, 0
        self.multiphase = circuit.net.kind == "multiphase"
        self._pairs: list[tuple[int, str, int, int]] = []
        self._conductors: list[tuple[int, int]] = []

    @cached_property
    def elements(self) -> dict[str, int]:
        """The index of each closed branch that a source reaches."""
        c = self._circuit
        reached = np.unique(c.conductor_element[c.conductor_element < c.branch_count])
        return {c.elements[k].name: k for k in reached.tolist()}

    def volts(self, bus: Bus, pairs: Iterable[tuple[int, int]]) -> list[int]:
        """New probes, each between two nodes."""
        first = self.count
        for plus, minus in pairs:
            self._pairs.append((self.count, bus.name, plus, minus))
            self.count += 1
        return list(range(first, self.count))

    def meter(self, branch: str, terminal: int, bus: Bus, nodes: Sequence[int]) -> Meter:
        """New probes at those nodes in turn, and then at any other, such as a neutral."""
        c = self._circuit
        own = np.flatnonzero(c.conductor_element == self.elements.get(branch, -1))
        own = own[c.conductor_end[own] == terminal - 1]
        numbers = c.nodes.number[c.conductor_node[own]]
        every, first = [*nodes, *sorted(set(numbers.tolist()) - set(nodes))], self.count
        for node in every:
            self._conductors += [(self.count, k) for k in own[numbers == node].tolist()]
            self.count += 1
        amps, phases = list(range(first, self.count)), 1 if self.multiphase else 3
        return Meter(self.volts(bus, [(node, 0) for node in every]), amps, phases)

    @cached_property
    def on_conductors(self) -> Sparse:
        """Probes × the conductors' currents. No probe may be added after this."""
        c, (row, conductor) = self._circuit, np.array(self._conductors, int).reshape(-1, 2).T
        shape = self.count, len(c.conductor_node)
        return sparse(c.conductor_amps[conductor], row, conductor, shape)

    @cached_property
    def on_voltages(self) -> Sparse:
        """Probes × state, for the voltages alone."""
        c = self._circuit
        node = c.nodes.at([(bus, ends) for _, bus, *ends in self._pairs]).reshape(-1, 2)
        volts = c.nodes.volts[node.clip(0)] / (1 if self.multiphase else math.sqrt(3))
        row = np.array([pair[0] for pair in self._pairs], int)[:, None]
        return sparse(volts * [1, -1], row, node, (self.count, c.size))

    def rows(self, circuit: Circuit) -> Sparse:
        """Probes × the state of `circuit`, which may be this one at other taps."""
        currents = self.on_conductors @ circuit.conductor_current @ circuit.to_local
        return (self.on_voltages + currents).tocsr()


def magnitude(readings: Readings, probes: Sequence[int], phase: Phase) -> float:
    if isinstance(phase, int):
        return abs(readings[probes[phase - 1]])
    values = [abs(readings[k]) for k in probes]
    return (
        sum(values) / len(values) if phase == "mean" else (max if phase == "max" else min)(values)
    )


def nominal_volts(bus: Bus, between_phases: bool) -> float:
    return 1e3 * bus.kv / (1 if between_phases else math.sqrt(3))
