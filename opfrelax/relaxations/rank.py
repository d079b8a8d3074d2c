"""How far from rank one a relaxation's blocks are.

A block holds voltages and currents. The currents are in units of the whole load's, so that no ratio
depends on the base.
"""

import numpy as np

from opfrelax._arrays import Array, Sparse, vstack
from opfrelax.circuit.ports import Ports
from opfrelax.lifting.base import Lifting, lossless, two_node_ports
from opfrelax.problem.blocks import Blocks
from opfrelax.ranges.enclosure import Enclosure

RANK_ONE = 1e-5  # a ratio up to this counts as rank one


def eigenvalue_ratio(blocks: Array) -> Array:
    """|λ₂/λ₁| of a Hermitian matrix, or of each in a stack."""
    values = np.sort(abs(np.linalg.eigvalsh(blocks)), axis=-1)
    ratio: Array = values[..., -2] / np.maximum(values[..., -1], 1e-300)
    return ratio


def ratios(vectors: Sparse, groups: Blocks, matrix: Sparse) -> Array:
    """|λ₂/λ₁| of vectors·matrix·vectorsᴴ, for each group of rows.

    `vectors` is rows × z, and `matrix` the blocks, z × z.
    """
    i, j = groups.pairs
    entries = ((vectors @ matrix)[i] * vectors[j].conj()).sum(axis=1)
    ratio = np.zeros(len(groups))
    for members, stack in groups.stacks(groups.from_pairs(entries)):
        if stack.shape[1] > 1:
            ratio[members] = eigenvalue_ratio(stack)
    return ratio


def element_ratios(lifting: Lifting, ports: Ports, matrix: Sparse) -> Array:
    vectors, groups, group = lifting.thesis_blocks(ports.total_size)
    return np.where(group >= 0, ratios(vectors, groups, matrix)[group], 0.0)


def port_ratio(lifting: Lifting, enclosure: Enclosure, matrix: Sparse) -> float | None:
    """The worst over the blocks [V; J] of the delta loads and devices, if there are any."""
    layout, two_node = enclosure.opf.layout, two_node_ports(enclosure)
    if not len(two_node):
        return None
    current = layout.port_current / layout.ports.total_size
    rows = vstack([part[two_node] for part in (layout.plus, layout.minus, current)])
    by_port = np.arange(3 * len(two_node)).reshape(3, -1).T.ravel()
    groups = Blocks(np.full(len(two_node), 3))
    return float(ratios(rows[by_port] @ lifting.basis, groups, matrix).max())


def worst(ports: Ports, element_ratio: Array) -> float:
    """The worst ratio over branches with resistance: elsewhere ℓ is free, and its rank moot."""
    return float(element_ratio[~lossless(ports)].max(initial=0))
