"""The network's Thévenin equivalent at its ports."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.problem.opf import Opf
from opfrelax.ranges.branch_flow import BranchFlowEquations
from opfrelax.ranges.magnitudes import Magnitudes

MOST_DENSE_PORTS = 2000  # on a tree: the time to find |Z| grows with their square


class Thevenin:
    """U = U₀ − Z·J, where |U₀ − open_circuit| ≤ source_radius. By port, per unit.

    U₀ is linear in the sources' voltages, so the middle of their ranges gives `open_circuit`, and
    their half-widths the radius. `spread` bounds |Z|·r. Raises `TimeoutError` at the deadline.
    """

    def __init__(self, opf: Opf) -> None:
        self._ports, circuit, internal = opf.ports, opf.circuit, opf.circuit.nodes.internal
        gain = np.array([self._across(circuit.excitation(one)) for one in np.eye(len(internal))])
        low, high = opf.voltages.low[internal], opf.voltages.high[internal]
        self.open_circuit: Array = (low + high) / 2 @ gain
        self.source_radius: Array = (high - low) / 2 @ abs(gain)
        self.spread = self._spread(opf)

    def _across(self, given: Array) -> Array:
        return np.asarray(self._ports.across @ self._ports.circuit.factors.solve(given))

    def _spread(self, opf: Opf) -> Callable[[Array], Array]:
        """On a large tree, sum magnitudes along it. That is a little wider, in linear time."""
        if opf.ports.count > MOST_DENSE_PORTS:
            with suppress(InputError):
                tree = BranchFlowEquations(opf)
                across, fixed = abs(tree.denominator[tree.port_entry]), 0.0 * tree.source_nodes
                return lambda radius: np.asarray(across @ tree.swept(radius, fixed, True))
        drawn, by_phase = opf.ports.drawn_from.tocsc(), np.argsort(np.angle(self.open_circuit))
        return Magnitudes(lambda own: self._across(drawn[:, own].toarray(order="F")), by_phase)

    def at(self, currents: Array) -> Array:
        """Return U with the sources in the middle of their ranges."""
        return np.asarray(self.open_circuit - self._across(self._ports.drawn_from @ currents))

    @cached_property
    def response(self) -> Array:
        """`open_circuit`, and then the columns of −Z."""
        drawn = self._ports.drawn_from.toarray(order="F")
        return np.column_stack([self.open_circuit, -self._across(drawn)])
