"""The network's Thévenin equivalent at its ports: one dense impedance matrix."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf

_BATCH = 16  # right-hand sides at a time: more would fall out of the cache


@dataclass(frozen=True)
class Thevenin:
    """U = U₀ − impedance·J, where |U₀ − open_circuit| ≤ source_radius. Per unit.

    U₀ is linear in the sources' voltages, so the middle of their ranges gives `open_circuit`, and
    their half-widths the radius. Both are by port; the two matrices are ports × ports.
    """

    open_circuit: Array
    source_radius: Array
    impedance: Array
    abs_impedance: Array

    @classmethod
    def of(cls, opf: Opf) -> Self:
        """Raises `TimeoutError` at the deadline."""
        ports, circuit, internal = opf.ports, opf.circuit, opf.circuit.nodes.internal
        solve, sources = circuit.factors.solve, np.eye(len(internal))
        gain = np.array([ports.across @ solve(circuit.excitation(one)) for one in sources])
        low, high = opf.voltages.low[internal], opf.voltages.high[internal]
        columns = ports.drawn_from.tocsc()
        impedance = np.empty((ports.count, ports.count), dtype=complex)
        for start in range(0, ports.count, _BATCH):
            if _deadline.expired():
                raise TimeoutError
            batch = columns[:, start : start + _BATCH].toarray(order="F") + 0j
            impedance[:, start : start + _BATCH] = ports.across @ solve(batch)
        return cls((low + high) / 2 @ gain, (high - low) / 2 @ abs(gain), impedance, abs(impedance))
