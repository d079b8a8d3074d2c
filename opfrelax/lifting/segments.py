"""Cuts a tree into segments that share one block, and scales the current that each delivers.

The current w into a cluster is a sum of port currents J_p along known directions d_p. For any
weights c_p, Cauchy-Schwarz puts it in the ellipsoid of (Σ c_p)(Σ c_p d_p d_pᴴ), stretched by
(Σ |J_p|²/c_p)/(Σ c_p). That ellipsoid's axes are the units of ω.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, adjoint
from opfrelax.circuit.norton import Norton
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.topology import cut_into_segments

_THINNEST = 1e-14  # squared ratio of an ellipsoid's axes; eigenvalues are noise below it
_IDLE = 1e-2  # of the mean port current: the scale of a branch that feeds nothing


@dataclass(frozen=True)
class Segments:
    """A segment runs down from its *head* cluster to the next one with a port or a fork."""

    norton: Norton
    block: Array  # of each cluster
    is_head: Array
    current: Array  # clusters × width × width: w = current·ω
    foot: Array  # of each block: its lowest cluster
    upstream: Array  # of each block: the cluster that feeds it, or -1
    rank: Array  # of each block: the length of ω
    port_cluster: Array
    weight: Array  # of each port
    total: Array  # of each block: the weight at and below its foot

    @classmethod
    def of(cls, norton: Norton, ports: Ports, weight: Array, reduced: bool) -> Self:
        tree, k = norton.tree, norton.width
        nodes = len(tree.node_cluster)
        port_cluster = norton.cluster[ports.plus]
        direction = np.zeros((ports.count, k))
        direction[np.arange(ports.count), norton.slot[ports.plus]] = 1
        direction[ports.minus >= 0, norton.slot[ports.minus[ports.minus >= 0]]] = -1
        cluster, size = port_cluster, weight
        if not reduced:  # a phantom port on every node, which draws nothing
            cluster = np.concatenate([cluster, tree.node_cluster])
            direction = np.concatenate([direction, np.eye(k)[norton.slot[:nodes]]])
            size = np.concatenate(
                [size, np.full(nodes, _IDLE * (weight.mean() if len(weight) else 1))]
            )

        gram = np.zeros((len(tree), k, k), dtype=complex)
        np.add.at(
            gram, cluster, size[:, None, None] * direction[:, :, None] * direction[:, None, :]
        )
        for level in reversed(tree.levels):
            passed = norton.passed[level]
            np.add.at(gram, tree.parent[level], passed @ gram[level] @ adjoint(passed))
        here = np.bincount(cluster, minlength=len(tree))
        count = tree.below(here)
        is_foot, block, is_head = cut_into_segments(tree.parent, here, count)

        foot = np.flatnonzero(is_foot)
        total = tree.below(np.bincount(cluster, size, len(tree)))[foot]
        current = np.zeros_like(gram)
        current[foot], rank = _axes(gram[foot] * total[:, None, None], count[foot])
        rank[tree.parent[foot] < 0] = 1
        passes = (count > 0) & ~is_head & (tree.parent >= 0)
        for level in reversed(tree.levels if passes.any() else []):
            passing = level.start + np.flatnonzero(passes[level])
            current[tree.parent[passing]] = norton.passed[passing] @ current[passing]
        upstream = np.full(len(foot), -1)
        upstream[block[is_head]] = tree.parent[is_head]
        return cls(
            norton, block, is_head, current, foot, upstream, rank, port_cluster, weight, total
        )

    def max_current_squared(self, most_current: Array) -> Array:
        """The most |ω|² in each block, (Σ |J_p|²/c_p)/(Σ c_p), from the most |J| of each port."""
        tree = self.norton.tree
        stretch = np.bincount(self.port_cluster, most_current**2 / self.weight, len(tree))
        largest: Array = tree.below(stretch)[self.foot] / np.maximum(self.total, 1e-300)
        return largest

    def balance_nodes(self) -> tuple[Array, Array]:
        """The nodes at the feet that current can flow into, and how much to expect."""
        norton, nodes = self.norton, len(self.norton.tree.node_cluster)
        cluster, slot = norton.cluster[:nodes], norton.slot[:nodes]
        axes = np.linalg.norm(self.current, axis=2)
        at_foot = (self.foot[self.block[cluster]] == cluster) & (norton.tree.parent[cluster] >= 0)
        fed = np.flatnonzero(at_foot & (axes[cluster, slot] > 0))
        # A trickle through mutual coupling must not be scaled up into a full-size row.
        return fed, np.maximum(axes[cluster, slot], 1e-4 * axes.max(axis=1)[cluster])[fed]


def _axes(gram: Array, ports: Array) -> tuple[Array, Array]:
    """Each ellipsoid's axes as columns, longest first, and how many there are."""
    k = gram.shape[1]
    diagonal = np.einsum("bii->bi", gram).real
    support, size = diagonal > 0, diagonal.sum(axis=1)
    # Pushed to the far end of the spectrum, unsupported nodes cannot mix with a thin axis.
    values, vectors = np.linalg.eigh(gram - (size[:, None] * ~support)[:, :, None] * np.eye(k))
    rank = np.minimum(support.sum(axis=1), ports)
    length = np.sqrt(np.maximum(values[:, ::-1], 0) + _THINNEST * size[:, None])
    length *= np.arange(k) < rank[:, None]
    return vectors[:, :, ::-1] * length[:, None, :] * support[:, :, None], rank
