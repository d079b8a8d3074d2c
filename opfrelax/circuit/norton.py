"""Reduces a tree from the leaves, so that each cluster sees all below it as a Norton equivalent.

With V_p the parent's voltages and w the equivalent load current of a cluster and all below it,

    [V; I] = through·V_p − drop·w,    and the parent's own w gains    passed·w.

This is the one branch model that serves every series element. Arrays are padded to the largest
cluster: `width` slots for nodes, then slots for series currents.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, rank_in_group
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.topology import Tree
from opfrelax.errors import InputError

MOST_CLUSTER_NODES = 24


@dataclass(frozen=True, eq=False)
class Norton:
    tree: Tree
    cluster: Array  # of each entry of the state
    slot: Array
    width: int
    used: Array  # clusters × width: the parent's nodes that the cluster's elements touch
    through: Array  # clusters × slots × width, per unit
    drop: Array  # likewise
    passed: Array  # clusters × width × width

    @classmethod
    def of(cls, circuit: Circuit) -> Self:
        tree = Tree.of(circuit)
        node_slot = rank_in_group(tree.node_cluster)
        width = int(node_slot.max()) + 1
        if width > MOST_CLUSTER_NODES:
            bus = circuit.nodes.bus_name[node_slot.argmax()]
            raise InputError(f"more than {MOST_CLUSTER_NODES} nodes are tied together at {bus!r}")
        if len(np.unique(tree.node_cluster[circuit.nodes.internal])) < len(circuit.net.sources):
            raise InputError("two sources are joined, so the network is no tree")
        series_cluster = tree.element_cluster[circuit.series_element]
        cluster = np.concatenate([tree.node_cluster, series_cluster])
        slot = np.concatenate([node_slot, width + rank_in_group(series_cluster)])

        within, on_parent, in_parent = _dense(circuit, len(tree), cluster, slot, width)
        used = np.zeros((len(tree), width), dtype=bool)
        home = tree.element_cluster[circuit.conductor_element]
        above = tree.node_cluster[circuit.conductor_node] != home
        used[home[above], node_slot[circuit.conductor_node[above]]] = True

        # Solved against [−up, unit currents], which leaves [through, drop] in its place.
        solved = np.concatenate(
            [-on_parent, np.broadcast_to(np.eye(*on_parent.shape[1:]), on_parent.shape)], axis=2
        )
        for level in reversed(tree.levels):
            try:
                solved[level] = np.linalg.solve(within[level], solved[level])
            except np.linalg.LinAlgError:
                worst = level.start + abs(np.linalg.det(within[level])).argmin()
                bus = circuit.nodes.bus_name[np.argmax(tree.node_cluster == worst)]
                raise InputError(f"bus {bus!r} is not fed wholly from the source's side") from None
            shunt = in_parent[level] @ solved[level, :, :width]
            np.add.at(within[:, :width, :width], tree.parent[level], shunt)
        through, drop = solved[:, :, :width], solved[:, :, width:]
        return cls(tree, cluster, slot, width, used, through, drop, -in_parent @ drop)


def _dense(
    circuit: Circuit, count: int, cluster: Array, slot: Array, width: int
) -> tuple[Array, Array, Array]:
    """The circuit's equations: within a cluster, on its parent's nodes, and in their rows."""
    size = max(int(slot.max()) + 1, width)
    entries = circuit.equations.tocoo()
    row, col, value = entries.row, entries.col, entries.data
    within = np.tile(np.eye(size, dtype=complex), (count, 1, 1))
    within[cluster, slot, slot] = 0
    on_parent = np.zeros((count, size, width), dtype=complex)
    in_parent = np.zeros((count, width, size), dtype=complex)
    deeper = np.maximum(cluster[row], cluster[col])
    order = np.sign(cluster[row] - cluster[col])
    for target, part in ((within, order == 0), (on_parent, order > 0), (in_parent, order < 0)):
        target[deeper[part], slot[row[part]], slot[col[part]]] = value[part]
    return within, on_parent, in_parent
