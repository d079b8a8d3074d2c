"""A circuit's equations with its taps as inputs, so that one matrix serves every position.

A tap that moves puts an ideal transformer of gain g before its coils. Each then sees a further
voltage (g − 1)·V, and its nodes a further current (g − 1)·I. Those are two more unknowns after the
state, and each is a *site*: an input that follows one linear function of the unknowns.
"""

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, vstack, widen
from opfrelax.circuit.tapping import Tapping


class TapSites:
    def __init__(self, tapping: Tapping) -> None:
        self.circuit, coils = (circuit := tapping.circuit), np.flatnonzero(tapping.tap >= 0)
        self.tap, self.count = np.tile(tapping.tap[coils], 2), 2 * len(coils)
        self.size, self._on_local = circuit.size + self.count, tapping.coordinates[coils]
        self.inputs = select(circuit.size + np.arange(self.count), self.size).T.tocsr()
        # Local state × unknowns: each element with the voltages that it sees.
        self.to_local = widen(
            hstack([circuit.to_local, self._on_local.maximum(0).T.tocsr()]), self.size
        )
        coordinates = tapping.coordinates @ circuit.to_local
        coupling = sp.csr_array(tapping.coupling)
        self._voltage, current = coordinates[coils], coupling[coils]
        self._current = widen(hstack([current @ coordinates, current[:, coils]]), self.size)
        self._into = hstack([coordinates.T.tocsr() @ coupling[:, coils], self._voltage.T.tocsr()])
        self.across = vstack([widen(self._voltage, self.size), self._current])

    @property
    def matrix(self) -> Sparse:
        into, own = diagonal(self.circuit.free) @ self._into, diagonal(np.ones(self.count))
        return sp.block_array([[self.circuit.matrix, into], [None, own]]).tocsr()

    @property
    def node_current(self) -> Sparse:
        """Conductors × unknowns: the current that each takes from its node."""
        ends = self._on_local.T.tocsr()[: len(self.circuit.conductor_node)]
        return (
            self.circuit.conductor_current @ self.to_local + ends @ self.inputs.T[self.count // 2 :]
        )

    def slopes(self, gain: Array) -> Array:
        """Each site's input over its own voltage or current, at these gains of the taps."""
        return np.asarray(gain[self.tap] - 1)

    def unknowns(self, state: Array, gain: Array) -> Array:
        if not self.count:
            return state
        slope, half = self.slopes(gain), self.count // 2
        z = np.concatenate([state, slope[:half] * (self._voltage @ state), np.zeros(half)])
        z[-half:] = slope[half:] * (self._current @ z)
        return z
