"""Moving taps as a change of low rank to a compiled circuit.

A tap puts an ideal transformer before its coils, so that the element sees their voltages times
now / new. In a few *coordinates* of the local state (those coils' voltages, and what they are
coupled to) the element's equations are a small dense matrix, whose rows and columns that scales.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from opfrelax._arrays import Array, Sparse, dense_block, sparse
from opfrelax.circuit.circuit import Circuit
from opfrelax.network.components import Transformer
from opfrelax.network.taps import tap_of, tapped_end
from opfrelax.network.wiring import coils

_UNCHANGED = ("kva", "conductor_amps", "incidence", "to_local", "free", "_columns")


@dataclass(frozen=True)
class Tapping:
    circuit: Circuit
    now: Array  # each tap, as the circuit has it
    coordinates: Sparse  # × the local state
    coupling: Array  # coordinates × coordinates
    tap: Array  # the tap that scales each coordinate, or -1
    conductor_tap: Array  # and each conductor

    @classmethod
    def of(cls, circuit: Circuit, changers: Sequence[tuple[int, int]]) -> Self:
        """Each changer is an element's index, and for a transformer its tapped winding, from 1."""
        ends, blocks, tap = [np.zeros((0, 2), int)], [np.zeros((0, 0), complex)], list[int]()
        conductor_tap = np.full(len(circuit.conductor_node), -1)
        for k, (element, winding) in enumerate(changers):
            part = circuit.elements[element]
            own = np.flatnonzero(circuit.conductor_element == element)
            behind = circuit.conductor_end[own] == tapped_end(part, winding)
            series = np.flatnonzero(circuit.series_element == element)
            if isinstance(part, Transformer):
                pairs, y = _coils(circuit, part, winding, own[behind])
                scaled = np.ones(len(pairs), bool)
            else:
                pairs, scaled = np.column_stack([own, np.full(len(own), -1)]), behind
                y = dense_block(circuit.y, own, own)
            n = dense_block(circuit.n, series, pairs[:, 0])
            blocks.append(np.block([[y, n.conj().T], [n, np.zeros((len(series),) * 2)]]))
            ends += [pairs, np.column_stack([len(conductor_tap) + series, [-1] * len(series)])]
            tap += [*np.where(scaled, k, -1), *[-1] * len(series)]
            conductor_tap[own[behind]] = k
        rows = np.arange(len(tap))[:, None]
        coordinates = sparse([1.0, -1.0], rows, np.vstack(ends), (len(tap), circuit.local_size))
        now = np.array([tap_of(circuit.elements[k], winding) for k, winding in changers], float)
        return cls(
            circuit, now, coordinates, block_diag(*blocks), np.array(tap, int), conductor_tap
        )

    def change(self, taps: Sequence[float]) -> Array:
        """What those taps add to `coupling`."""
        scale = self._gain(taps)[self.tap]
        change: Array = self.coupling * (scale[:, None] * scale - 1)
        return change

    def _gain(self, taps: Sequence[float]) -> Array:
        return np.append(self.now / taps, 1.0)

    def circuit_at(self, taps: Sequence[float], **fields: Any) -> Circuit:
        """The circuit at those taps. Its series currents keep their bases."""
        c, scale = self.circuit, self._gain(taps)[self.conductor_tap]
        n = sp.csr_array((c.n.data * scale[c.n.indices], c.n.indices, c.n.indptr), c.n.shape)
        y = c.y
        voltages = self.coordinates.indices[self.coordinates.indptr[:-1]] < len(scale)
        if (shunt := self.change(taps)[voltages][:, voltages]).any():
            across = self.coordinates[voltages][:, : len(scale)]
            y = (y + across.T @ sp.csr_array(shunt) @ across).tocsr()
        moved = replace(c, n=n, y=y, **fields)
        vars(moved).update({name: getattr(c, name) for name in _UNCHANGED})
        return moved


def _coils(circuit: Circuit, part: Transformer, winding: int, own: Array) -> tuple[Array, Array]:
    """The two conductors of each coil, with -1 for ground last; and the core's admittance.

    A coil's own voltage keeps its digits where those of its ends, ungrounded, would not.
    """
    tapped, nodes = part.windings[winding - 1], circuit.nodes
    numbers = np.array(coils(tapped, nodes.net.buses[nodes.bus_index[tapped.bus]]))
    pairs = np.full(numbers.shape, -1)
    pairs[numbers > 0] = own
    pairs = np.where(pairs[:, :1] < 0, pairs[:, ::-1], pairs)
    to_neutral = tapped.connection == "wye" and len(pairs) > 1
    rated = 1e3 * tapped.kv * tapped.tap / (np.sqrt(3) if to_neutral else 1)
    core = complex(part.no_load_loss_percent, -part.magnetising_percent) / 100 * (winding == 2)
    core *= part.kva / len(pairs) / circuit.kva
    return pairs, np.diag(core * (nodes.volts[circuit.conductor_node[pairs[:, 0]]] / rated) ** 2)
