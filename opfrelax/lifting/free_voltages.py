"""The unknowns of a bus-injection model, which has no place for an element without impedance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, select, sparse, sparse_lu, vstack
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.topology import bus_links
from opfrelax.circuit.tracing import chain, label
from opfrelax.errors import InputError
from opfrelax.lifting.pruning import feeding_buses, pruned_state
from opfrelax.problem.blocks import Blocks


@dataclass(frozen=True)
class FreeVoltages:
    """The node voltages that are left once each ideal element has tied two together.

    A *site* is a bus, with those that ideal elements join to it and the laterals pruned from it.
    """

    to_nodes: Sparse  # nodes × free voltages
    to_series: Sparse  # series currents × free voltages; zero for the ideal ones
    ideal: Array  # the series rows without impedance
    pruned: Array  # over the state
    site: Array  # of each free voltage
    node_site: Array
    links: Array  # the pairs of sites that an element joins

    @classmethod
    def of(cls, ports: Ports, prune: bool) -> Self:
        circuit, nodes = ports.circuit, ports.circuit.nodes
        feeding_bus = feeding_buses(ports) if prune else np.arange(nodes.bus.max() + 1)
        pruned, whole = pruned_state(ports, feeding_bus)
        n = circuit.n @ circuit.incidence
        ideal = np.flatnonzero(circuit.ideal & ~pruned[nodes.count :])
        ties = vstack([n[ideal], _between_sources(circuit)])
        kept, leader = _tie(circuit, ties, ideal, pruned[: nodes.count])
        series = diagonal(1.0 * ~circuit.ideal) @ _admittance(circuit) @ n @ kept
        state = whole @ vstack([kept, series])

        row, node = ties.nonzero()
        bus_site = label(chain(row, nodes.bus[node]), len(feeding_bus))[feeding_bus]
        links = np.unique(np.sort(bus_site[bus_links(circuit)], axis=1), axis=0)
        node_site, links = bus_site[nodes.bus], links[links[:, 0] != links[:, 1]]
        to_nodes, to_series = state[: nodes.count], state[nodes.count :]
        return cls(to_nodes, to_series, ideal, pruned, node_site[leader], node_site, links)


def _between_sources(circuit: Circuit) -> Sparse:
    """Rows that make the fixed sources one unknown, which keeps the angles between them."""
    fixed = np.flatnonzero([not source.adjustable for source in circuit.net.sources])
    per_unit = diagonal([1 / circuit.net.sources[k].vm_pu for k in fixed.tolist()])
    voltage = per_unit @ select(circuit.nodes.internal[fixed], circuit.nodes.count)
    return voltage[1:] - voltage[:-1]


def _tie(circuit: Circuit, ties: Sparse, ideal: Array, pruned: Array) -> tuple[Sparse, Array]:
    """Node voltages from the free ones, and the node that each free one is the voltage of."""
    size, (row, node) = circuit.nodes.count, ties.nonzero()
    if (count := np.bincount(row, minlength=1)).max() > 2:
        name = circuit.elements[circuit.series_element[ideal[count.argmax()]]].name
        raise InputError(f"{name!r} is a transformer without impedance; use bfm-sdp")
    group = label(chain(row, node), size)
    leader = np.zeros(group.max() + 1, dtype=int)
    leader[group] = np.arange(size)  # the last of each group, so a source's if there is one
    leader = np.delete(leader, group[node[count[row] == 1]])  # tied to ground
    system = sp.csc_array(vstack([ties, select(leader, size)]), dtype=complex)
    gain = sparse_lu(system).solve(np.repeat([0j, 1], [ties.shape[0], len(leader)]))
    leader = leader[~pruned[leader]]
    column = np.full(group.max() + 1, -1)
    column[group[leader]] = np.arange(len(leader))
    return sparse(gain, np.arange(size), column[group], (size, len(leader))), leader


def _admittance(circuit: Circuit) -> Sparse:
    starts = np.flatnonzero(np.diff(circuit.series_element, prepend=-1))
    elements = Blocks(np.diff(starts, append=len(circuit.ideal)))
    inverses = []
    for members, stack in elements.stacks(circuit.z + diagonal(1.0 * circuit.ideal)):
        if (singular := np.linalg.matrix_rank(stack) < stack.shape[1]).any():
            name = circuit.elements[circuit.series_element[starts[members[singular.argmax()]]]].name
            raise InputError(f"{name!r} has a singular impedance matrix; use bfm-sdp")
        inverses.append((members, np.linalg.inv(stack)))
    return elements.from_stacks(inverses)
