"""Eliminates the laterals that feed nothing, whose state is linear in the voltages that feed them.

An unloaded ungrounded winding left in a relaxation has a common voltage that nothing determines.
"""

import numpy as np

from opfrelax._arrays import Array, Sparse, rank_in_group, select, sparse, sparse_lu
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.topology import bus_links


def feeding_buses(ports: Ports) -> Array:
    """For each bus: itself if it is kept, or else the kept bus that its lateral hangs from."""
    nodes = ports.circuit.nodes
    feeding_bus = np.arange(nodes.bus.max() + 1)
    around: dict[int, set[int]] = {bus: set() for bus in feeding_bus.tolist()}
    for a, b in bus_links(ports.circuit).tolist():
        around[a].add(b)
        around[b].add(a)
    needed = {*nodes.bus[ports.plus].tolist(), *nodes.bus[nodes.internal].tolist()}
    leaves = [bus for bus, near in around.items() if len(near) == 1 and bus not in needed]
    for leaf in leaves:  # the list grows as leaves are taken off
        (above,) = around[leaf]
        feeding_bus[leaf] = above
        around[above].remove(leaf)
        if len(around[above]) == 1 and above not in needed:
            leaves.append(above)
    for leaf in reversed(leaves):
        feeding_bus[leaf] = feeding_bus[feeding_bus[leaf]]
    return feeding_bus


def pruned_state(ports: Ports, feeding_bus: Array) -> tuple[Array, Sparse]:
    """Which entries of the state are pruned, and the state as a function of the kept ones."""
    c, nodes = ports.circuit, ports.circuit.nodes
    is_pruned = feeding_bus[nodes.bus] != nodes.bus
    element_bus = np.full(len(c.elements), -1)
    on_pruned = is_pruned[c.conductor_node]
    element_bus[c.conductor_element[on_pruned]] = feeding_bus[
        nodes.bus[c.conductor_node[on_pruned]]
    ]
    home = np.concatenate(
        [np.where(is_pruned, feeding_bus[nodes.bus], -1), element_bus[c.series_element]]
    )
    gone = np.flatnonzero(home >= 0)
    identity = select(np.where(home < 0, np.arange(c.size), -1), c.size)
    if not len(gone):
        return home >= 0, identity
    # Laterals do not meet, so one solve serves the first node of every feeding bus, and so on.
    slot = rank_in_group(nodes.bus)
    unit = select(
        np.concatenate([np.where(is_pruned, -1, slot), np.full(c.size - nodes.count, -1)]),
        slot.max() + 1,
    )
    rows = c.equations[gone]
    gain = sparse_lu(rows[:, gone]).solve(-(rows @ unit).toarray())
    node_at = np.full((len(feeding_bus), slot.max() + 1), -1)
    node_at[nodes.bus, slot] = np.arange(nodes.count)
    return home >= 0, identity + sparse(gain, gone[:, None], node_at[home[gone]], (c.size, c.size))
