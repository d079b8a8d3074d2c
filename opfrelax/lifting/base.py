"""What every lifting provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array, Sparse, positions
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports
from opfrelax.problem.blocks import Blocks
from opfrelax.problem.program import Builder, Expr
from opfrelax.ranges.enclosure import Enclosure

_LOSSLESS = 1e-5  # the share of the whole load that a branch would lose in carrying it
USELESS_CAP = 1e6  # this far beyond the expected current squared, a cap only hurts the solver
CAP_MARGIN = 1.1**2  # keeps a cap from binding at a feasible point, and spoiling its multipliers


@dataclass(frozen=True)
class Lifting(ABC):
    """y = basis·z, where each entry of y depends on one block of z."""

    blocks: Blocks
    basis: Sparse
    balance_nodes: Array  # the nodes that need a power balance; the basis takes care of the others
    balance_scale: Array  # the power to expect at each of them
    objective_weight: float  # on the size that a solver wants the objective to have

    def conductor_power(self, builder: Builder, power: Expr) -> Expr:
        """`power`, with whatever part of it the basis leaves out."""
        return power

    def add_cuts(self, builder: Builder, enclosure: Enclosure) -> None:
        """Add rows over y that the OPF's own rows imply, but that the relaxed ones do not."""
        return

    def has_current(self, circuit: Circuit, element: int) -> bool:
        """Whether y holds the element's series currents."""
        return True

    @abstractmethod
    def constrain(self, builder: Builder, enclosure: Enclosure) -> slice:
        """Add the lifting's own rows, over z. Returns those that make the blocks agree."""

    @abstractmethod
    def blockwise_bound(self, hermitian: Sparse, enclosure: Enclosure) -> float:
        """A lower bound on zᴴ H z over the feasible points, taking each block on its own."""

    @abstractmethod
    def recover(self, matrix: Sparse) -> Array:
        """z from the blocks (`matrix`, z × z), by the thesis's Algorithm 3 or 4."""

    @abstractmethod
    def thesis_blocks(self, current: float) -> tuple[Sparse, Blocks, Array]:
        """The thesis's blocks: their vectors from z, their sizes, and each element's.

        Currents are in units of `current`.
        """


def two_node_ports(enclosure: Enclosure) -> Array:
    """Ports between two nodes. Each needs its current in a block, to share its power out."""
    return np.flatnonzero(enclosure.opf.ports.minus >= 0)


def port_deviation(enclosure: Enclosure) -> tuple[Array, Array]:
    """For the two-node ports, y₀ and ρ such that the current is y₀·U + ρ·ζ with ζ of size one."""
    two_node = two_node_ports(enclosure)
    centre, radius = (values[two_node] for values in enclosure.admittance_disc)
    size = enclosure.opf.ports.size[two_node] / enclosure.high[two_node]
    return centre, np.clip(radius * enclosure.high[two_node], 1e-3 * size, 3 * size)


def resistance(circuit: Circuit) -> Array:
    """Each element's largest series resistance; one with no series part counts as lossy."""
    most = np.zeros(len(circuit.elements))
    np.maximum.at(most, circuit.series_element, circuit.z.diagonal().real)
    return np.where(np.bincount(circuit.series_element, minlength=len(most)), most, np.inf)


def lossless(ports: Ports) -> Array:
    """The elements whose ℓ costs next to nothing, on any base."""
    return resistance(ports.circuit) * ports.total_size < _LOSSLESS


def require_same_outer_product(
    builder: Builder, first: Sparse, second: Sparse, sets: Blocks
) -> slice:
    """Require that each set's rows of `first` and `second` have the same outer product."""
    column_count = positions(sets.sizes) + 1
    b = np.repeat(np.arange(len(column_count)), column_count)
    a = sets.start[sets.block[b]] + positions(column_count)
    gap = builder.product(first[a], first[b]) - builder.product(second[a], second[b])
    return builder.require(Expr.join([gap, gap[(a != b) & (not sets.real)].imag()]))


def eigenvalue_bound(blocks: Blocks, hermitian: Sparse, trace: Array) -> Array:
    """Per block, a lower bound on zᴴ H z, given that |z|² ≤ `trace`.

    zᴴ H z ≥ λ_min·|z|² ≥ min(λ_min, 0)·trace. `hermitian` is block diagonal, z × z.
    """
    least = np.zeros(len(blocks))
    for members, stack in blocks.stacks(hermitian):
        values = np.linalg.eigvalsh(stack)
        lowest = values[:, 0] - 4 * np.finfo(float).eps * abs(values).max(axis=1)
        least[members[lowest < 0]] = lowest[lowest < 0] * trace[members[lowest < 0]]
    return least
