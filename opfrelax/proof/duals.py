"""The multipliers that a search ends with, in one form whichever tool found them."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices

if TYPE_CHECKING:
    from opfrelax.relaxations.solution import Solution


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers of an OPF's rows, of its ports' powers, and of the cuts on its angles."""

    opf: Opf
    rows: Array
    ports: Array
    sector_cuts: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def zero(cls, opf: Opf) -> Self:
        """They prove what the devices' ranges alone do, such as that no curtailment is least."""
        return cls(opf, np.zeros(len(opf.program.low)), np.zeros(opf.ports.count, dtype=complex))

    @classmethod
    def of_prices(cls, opf: Opf, prices: Prices, multipliers: Array) -> Self:
        return cls(replace(opf), multipliers, prices.port)

    @classmethod
    def of_relaxation(cls, solution: "Solution") -> Self:
        from opfrelax.lifting.base import two_node_ports
        from opfrelax.lifting.polar_cuts import angle_limit_cuts

        relaxed, duals = solution.relaxed, solution.multipliers
        assert duals is not None
        opf, lifting = relaxed.enclosure.opf, relaxed.lifting
        node = np.zeros(opf.circuit.nodes.count, dtype=complex)
        node[lifting.balance_nodes] = [1, 1j] @ duals[relaxed.balance_rows].reshape(2, -1)
        ports = node[opf.ports.plus]
        shared = duals[relaxed.port_rows].reshape(2, -1)
        ports[two_node_ports(relaxed.enclosure)] = [-1, -1j] @ shared
        has_sectors = getattr(lifting, "cuts", None) is angle_limit_cuts
        cuts = duals[relaxed.cut_rows if has_sectors else slice(0)]
        return cls(replace(opf), duals[: len(opf.program.low)], ports, cuts)
