"""Assembles a network's components into its per-unit `Circuit`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, add_by, diagonal, rank_in_group, sparse, sparse_lu
from opfrelax.circuit.anchoring import LoadElements, anchor_shunts
from opfrelax.circuit.circuit import Circuit, LoadElement, node_kva
from opfrelax.circuit.nodes import Nodes
from opfrelax.circuit.stamps import Passive, stamp
from opfrelax.circuit.tracing import Wiring, chain, label, trace
from opfrelax.errors import InputError
from opfrelax.network.components import Source, Transformer
from opfrelax.network.model import Network
from opfrelax.network.ties import in_effect, is_closed

_HIGH_LEG = 1.5  # a high leg stands √3 times as far from ground as the other two phases
_LEAK = 1e-12  # per-unit conductance that gives a dead conductor a defined voltage
_FLOATING_LEAK = 1e-10  # and an ungrounded system that has no charging at all
_NO_VOLTAGE = 1e-3  # per unit, without load


def compile_circuit(net: Network) -> Circuit:
    stamped = _Stamped(net, {})
    nodes = trace(stamped.nodes, stamped.wiring)
    if net.kind != "multiphase":
        return stamped.circuit(nodes)
    _check_current_sources(nodes, stamped)

    loads = LoadElements.of(nodes)
    anchors = loads.anchors(loads.unwired)
    circuit = (_Stamped(net, anchors) if anchors else stamped).circuit(nodes)
    for also in (loads.weakly_held, loads.idle):
        if not (more := loads.anchors(also(circuit))).keys() <= anchors.keys():
            circuit = _Stamped(net, anchors := anchors | more).circuit(nodes)
    return _with_high_legs(_without_dead_phases(circuit))


class _Stamped:
    """The elements' matrices side by side, in volts, amps and ohms, over every conductor."""

    def __init__(self, net: Network, anchors: Mapping[LoadElement, complex]) -> None:
        closed = [in_effect(branch) for branch in net.branches if is_closed(branch)]
        shunts = [*net.shunts, *anchor_shunts(net, anchors)]
        self.elements: list[Passive] = [*closed, *shunts, *net.sources]
        self.net, self.anchors, self.nodes = net, anchors, Nodes.of(net)
        buses = {bus.name: bus for bus in net.buses}
        stamps = stamp(self.elements, buses, net.kind == "multiphase")
        node = self.nodes.at([terminal for group in stamps for terminal in group.terminals])
        element = np.concatenate([np.repeat(g.members, len(g.end)) for g in stamps])
        end = np.concatenate([np.tile(g.end, len(g.members)) for g in stamps])
        self.series_element = np.concatenate([np.repeat(g.members, g.z.shape[1]) for g in stamps])
        n, self.z, y = (_block_diagonal([getattr(g, name) for g in stamps]) for name in "nzy")
        kind = np.array([type(part).__name__ for part in self.elements])[element]
        self.wiring = Wiring(node, element, end, kind, n, y)

    def circuit(self, nodes: Nodes) -> Circuit:
        """The circuit in per unit, without conductors on ground or that no source reaches."""
        w = self.wiring
        keep = (w.node >= 0) & nodes.reached[w.node]
        n, y, element, end = w.n[:, keep], w.y[keep][:, keep], w.element[keep], w.end[keep]
        rows = np.diff(n.indptr) > 0
        grounded = ~rows & np.isin(self.series_element, element) & (self.z.diagonal() != 0)
        z = _kron_reduced(self.z, rows, grounded)
        nodes, node = nodes.restricted_to(w.node[keep])
        n, z, y = _per_unit(n[rows], z, y, nodes.volts[node], end, 1e3 * node_kva(self.net))
        y = y + diagonal(_leak(nodes, node, y))
        parts = self.elements, node, element, end, self.series_element[rows]
        return Circuit(self.net, nodes, *parts, n, z, y, self.anchors)


def _check_current_sources(nodes: Nodes, stamped: _Stamped) -> None:
    w = stamped.wiring
    dead = (w.kind == "Source") & (w.node >= 0) & ~(nodes.live | (nodes.wired == 0))[w.node]
    for k in w.element[dead]:
        name = stamped.elements[k].name
        raise InputError(f"{name!r} drives a current into a node that no voltage source reaches")


def _kron_reduced(z: Sparse, kept: Array, grounded: Array) -> Sparse:
    """Eliminate conductors grounded at both ends, which carry what the others induce."""
    own = z[kept][:, kept]
    if not grounded.any():
        return own
    # Each element's block is small and dense, so one solve serves a column of every block.
    induced, block = z[grounded][:, kept].tocoo(), label(np.transpose(z.nonzero()), len(kept))
    slot = rank_in_group(block[kept])
    columns = np.zeros((grounded.sum(), slot.max(initial=0) + 1), dtype=complex)
    columns[induced.row, slot[induced.col]] = induced.data
    solved = z[kept][:, grounded] @ sparse_lu(z[grounded][:, grounded]).solve(columns)
    column_at = np.full((block.max() + 1, columns.shape[1]), -1)
    column_at[block[kept], slot] = np.arange(len(slot))
    return own - sparse(solved, np.arange(len(slot))[:, None], column_at[block[kept]], own.shape)


def _leak(nodes: Nodes, node: Array, y: Sparse) -> Array:
    """For each conductor, a conductance to ground where nothing else would fix its voltage."""
    group = nodes.wired[node]
    unheld = nodes.floating[node] & (nodes.number[node] > 0)
    if unheld.any():
        pairs = y.tocoo()
        inside = group[pairs.row] == group[pairs.col]
        to_ground = add_by(group[pairs.row[inside]], pairs.data[inside], group.max() + 1)
        unheld &= abs(to_ground[group]) < 1e-3 * _LEAK
    return np.where(unheld, _FLOATING_LEAK, _LEAK * ~nodes.live[node])


def _without_dead_phases(circuit: Circuit) -> Circuit:
    """Mark as dead the phases that a coil or two-port joins to live ones, yet gives no voltage."""
    nodes, magnitude = circuit.nodes, abs(circuit.open_circuit)
    highest = np.zeros(nodes.wired.max() + 1)
    np.maximum.at(highest, nodes.wired, magnitude)
    dead = nodes.phase & (np.where(nodes.floating, highest[nodes.wired], magnitude) < _NO_VOLTAGE)
    if not dead.any():
        return circuit
    return replace(circuit, nodes=replace(nodes, live=nodes.live & ~dead))


def _with_high_legs(circuit: Circuit) -> Circuit:
    """Mark a delta grounded at a centre tap or a corner as ungrounded, lines and all.

    Its phases stand at unlike voltages to ground, so only line-to-line limits make sense.
    """
    nodes, magnitude = circuit.nodes, abs(circuit.open_circuit)
    own, buses = nodes.phase & ~nodes.floating, nodes.bus.max() + 1
    least, most = np.full(buses, np.inf), np.zeros(buses)
    np.minimum.at(least, nodes.bus[own], magnitude[own])
    np.maximum.at(most, nodes.bus[own], magnitude[own])
    if not (uneven := most > _HIGH_LEG * least).any():
        return circuit
    wired = np.array([not isinstance(part, Transformer | Source) for part in circuit.elements])
    wired = wired[circuit.conductor_element]
    bus = nodes.bus[circuit.conductor_node[wired]]
    zone = label(chain(circuit.conductor_element[wired], bus), buses)
    floating = nodes.floating | (nodes.live & np.isin(zone, zone[uneven])[nodes.bus])
    return replace(circuit, nodes=replace(nodes, floating=floating))


def _block_diagonal(stacks: list[Array]) -> Sparse:
    parts, left = [], 0
    for stack in stacks:
        count, _, width = stack.shape
        held = stack != 0
        block, _, col = np.nonzero(held)
        parts.append((stack[held] + 0j, left + block * width + col, held.sum(axis=2).ravel()))
        left += count * width
    values, cols, sizes = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, cols, np.append(0, sizes.cumsum())), (len(sizes), left))


def _per_unit(
    n: Sparse, z: Sparse, y: Sparse, volts: Array, end: Array, va: float
) -> tuple[Sparse, Sparse, Sparse]:
    """Scale N, Z and Y. A series current's base is at the to end, or if grounded the from end."""
    size = abs(n.data * volts[n.indices])
    to_end, any_end = (  # every row has an entry
        np.maximum.reduceat(own, n.indptr[:-1]) for own in (size * (end[n.indices] > 0), size)
    )
    base = 1 / np.where(to_end > 0, to_end, any_end)
    n = _with_values(n, _by_row(n, base) * (n.data * volts[n.indices]))
    z = _with_values(z, _by_row(z, base) * z.data * base[z.indices] * va)
    return n, z, _with_values(y, _by_row(y, volts) * y.data * volts[y.indices] * (1 / va))


def _by_row(matrix: Sparse, values: Array) -> Array:
    """For each entry, the value of its row."""
    return values.repeat(np.diff(matrix.indptr))


def _with_values(matrix: Sparse, values: Array) -> Sparse:
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
