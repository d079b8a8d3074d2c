"""Finds the quantities of a bus, branch, source or device, by its name."""

from copy import copy
from functools import cache, partial
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array, select, vstack
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports
from opfrelax.errors import InputError, one_of
from opfrelax.modelling.quantities import Quantity, Vector
from opfrelax.network.copies import name_in
from opfrelax.problem.layout import Layout
from opfrelax.problem.sequences import sequence_voltages

_UNBALANCE = 0.03  # per unit: the zero or negative sequence voltage to expect


class MissingPhase(InputError):
    """The part exists, but not with the phases that the quantity needs."""


class _Groups:
    """The places at which each label occurs, found without a pass over all of them."""

    def __init__(self, labels: Array) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]

    def __getitem__(self, label: int) -> Array:
        return self._order[slice(*np.searchsorted(self._sorted, [label, label + 1]))]


def _indices(c: Circuit) -> dict[str, dict[str, int]]:
    return {
        "bus": c.nodes.bus_index,
        "closed branch": {c.elements[k].name: k for k in range(c.branch_count)},
        "source": {s.name: c.first_source + k for k, s in enumerate(c.net.sources)},
        "device": {d.name: k for k, d in enumerate(c.net.devices)},
    }


class QuantityFinder:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._ports = layout, layout.ports
        self._circuit: Circuit = layout.ports.circuit
        c = self._circuit
        self._kva = self._ports.total_size * c.kva
        self._index = _indices(c)
        self._nodes, self._own_conductors = _Groups(c.nodes.bus), _Groups(c.conductor_element)
        self._sequences = cache(partial(sequence_voltages, layout))

    def of_scenario(self, number: int, ports: Ports) -> Self:
        """Return the finder for one of the networks side by side. `ports` are its own."""
        own, names = copy(self), _indices(ports.circuit)
        own._kva = ports.total_size * ports.circuit.kva
        own._index = {
            kind: {name: index[name_in(number, name)] for name in names[kind]}
            for kind, index in self._index.items()
        }
        return own

    def find(self, kind: str, name: Any) -> int:
        if (index := self._index[kind].get(str(name))) is None:
            known = ", ".join(map(repr, list(self._index[kind])[:6]))
            raise InputError(
                f"there is no {kind} {name!r}; names are like {known or 'nothing here'}"
            )
        return index

    def every(self, kind: str) -> list[str]:
        return list(self._index[kind])

    def _on_phase(self, selected: Array, node: Array, phase: int | None, name: Any) -> Array:
        numbers = self._circuit.nodes.number[node]
        if not (chosen := selected if phase is None else selected[numbers == phase]).size:
            has = numbers.tolist()
            raise MissingPhase(f"{name!r} has no live phase {phase or ''}; it has {has}")
        return chosen

    def _conductors(self, kind: str, name: Any, end: str, phase: int | None) -> Array:
        one_of("end", end, ("from", "to"))
        c, element = self._circuit, self.find(kind, name)
        own = self._own_conductors[element]
        selected = own[(c.conductor_end[own] > 0) == (end == "to")]
        return self._on_phase(selected, c.conductor_node[selected], phase, name)

    def voltage_squared(self, bus: Any, phase: int | None) -> list[Quantity]:
        own = self._nodes[self.find("bus", bus)]
        selected = own[self._circuit.nodes.phase[own] | (phase is not None)]
        rows = [
            self._layout.node(np.array([k])) for k in self._on_phase(selected, selected, phase, bus)
        ]
        return [Quantity("products", np.ones(1), 1.0, None, row, row) for row in rows]

    def sequence_squared(self, bus: Any, sequence: str) -> list[Quantity]:
        one_of("sequence", sequence, ("zero", "positive", "negative"))
        if not (row := np.flatnonzero(self._sequences().bus == self.find("bus", bus))).size:
            raise MissingPhase(f"{bus!r} has no sequence voltages: it needs three live phases")
        size = 1.0 if sequence == "positive" else _UNBALANCE
        voltage = Vector(getattr(self._sequences(), sequence), size)
        return voltage.times(voltage, row, row, 1)

    def branch_vectors(self, element: int) -> tuple[Vector, Vector, Vector]:
        """The voltages at the from end and at the to end, and the series currents."""
        c, local = self._circuit, self._layout.local
        if not (series := np.flatnonzero(c.series_element == element)).size:
            name = c.elements[element].name
            raise InputError(f"{name!r} is given as an admittance, so it has no series current")
        own = self._own_conductors[element]
        start, end = own[c.conductor_end[own] == 0], own[c.conductor_end[own] > 0]
        return (
            Vector(local(c.conductor_voltage[start]), 1.0),
            Vector(local(c.conductor_voltage[end]), 1.0),
            Vector(local(c.series_current[series]), self._kva / c.kva),
        )

    def amps_squared(self, branch: Any, end: str, phase: int | None) -> list[Quantity]:
        c, quantities = self._circuit, []
        for k in self._conductors("closed branch", branch, end, phase):
            row, base = self._layout.local(c.conductor_current[[k]]), c.conductor_amps[[k]] ** 2
            size = float(base[0] * (self._kva / c.kva) ** 2)
            quantities.append(Quantity("products", base, size, None, row, row))
        return quantities

    def branch_power(self, name: Any, end: str, phase: int | None, unit: complex) -> list[Quantity]:
        return self._power("closed branch", name, end, phase, unit)

    def source_power(self, name: Any, phase: int | None, unit: complex) -> list[Quantity]:
        return self._power("source", name, "to", phase, unit)

    def _power(
        self, kind: str, name: Any, end: str, phase: int | None, unit: complex
    ) -> list[Quantity]:
        selected = self._conductors(kind, name, end, phase)
        weight = np.full(len(selected), unit * self._circuit.kva)
        return [Quantity("conductors", weight, self._kva, selected)]

    def injection(self, device: Any, phase: int | None, unit: complex) -> list[Quantity]:
        ports, kva = self._ports, self._circuit.kva
        selected = np.flatnonzero(ports.owner[ports.devices] == self.find("device", device))
        selected = self._on_phase(selected, ports.plus[ports.devices][selected], phase, device)
        size = float(ports.size[ports.devices][selected].sum() * kva)
        return [Quantity("devices", np.full(len(selected), unit * kva), size, selected)]

    def loss(self, branch: Any | None) -> list[Quantity]:
        c = self._circuit
        counted, every = np.zeros(len(c.elements), dtype=bool), self._index["closed branch"]
        counted[list(every.values()) if branch is None else self.find("closed branch", branch)] = 1
        series = select(np.flatnonzero(counted[c.series_element]), len(c.series_element))
        shunt = select(np.flatnonzero(counted[c.conductor_element]), len(c.conductor_node))
        left = vstack([series @ c.z @ c.series_current, shunt @ c.y @ c.conductor_voltage])
        right = vstack([series @ c.series_current, shunt @ c.conductor_voltage])
        weight, local = np.full(left.shape[0], c.kva), self._layout.local
        return [Quantity("products", weight, 0.01 * self._kva, None, local(left), local(right))]
