"""The symmetrical components of the voltage at each three-phase bus, as linear maps of y."""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse
from opfrelax.problem.layout import Layout

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))  # 1, a, a²


class SequenceVoltages(NamedTuple):
    """A row for each bus with three live phases, in per unit."""

    bus: Array  # its index in the network
    zero: Sparse
    positive: Sparse
    negative: Sparse


def sequence_voltages(layout: Layout) -> SequenceVoltages:
    """V₁ = (V_a + a·V_b + a²·V_c)/3, with a, b and c in the order that the bus has without load."""
    circuit = layout.ports.circuit
    nodes = circuit.nodes
    three = np.bincount(nodes.bus, nodes.phase) == 3
    phases = np.flatnonzero(nodes.phase & three[nodes.bus]).reshape(-1, 3)
    unloaded = circuit.open_circuit[phases]
    backward = abs(unloaded @ _TURNS.conj()) > abs(unloaded @ _TURNS)
    turns, rows = np.where(backward[:, None], _TURNS.conj(), _TURNS), np.arange(len(phases))
    voltage = layout.node(np.arange(nodes.count))
    zero, positive, negative = (
        sparse(turns**power / 3, rows[:, None], phases, (len(rows), nodes.count)) @ voltage
        for power in range(3)
    )
    return SequenceVoltages(np.flatnonzero(three), zero, positive, negative)
