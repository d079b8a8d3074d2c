"""BFM-SDP as a textbook would write it in CVXPY: a variable and constraints for each line.

It is the baseline for speed. Loads are wye and of constant power, and only capacitors move. Each
branch is V_j = A V_i − Z I with input current C V_i + D I, from its primitive admittance.
"""

import warnings

import cvxpy as cp
import networkx as nx
import numpy as np

from opfrelax.powerflow.run import prepare


def solve(net, vmin, vmax):
    """The solver's least loss in kW and its kvar by (bus, phase), or None. Nothing confirms it."""
    ports = prepare(net, "constant-power")
    circuit, nodes = ports.circuit, ports.circuit.nodes
    root = nodes.bus[nodes.internal[0]]
    own = {bus: np.flatnonzero(nodes.bus == bus) for bus in np.unique(nodes.bus)}
    load, most_q = np.zeros(nodes.count, dtype=complex), np.zeros(nodes.count)
    np.add.at(load, ports.plus[ports.loads], ports.laws.nominal)
    np.add.at(most_q, ports.plus[ports.devices], ports.ranges.q_max)

    graph = _admittances(circuit, own)
    v = {root: cp.Constant(np.array([[net.sources[0].vm_pu ** 2]]))}
    arriving, leaving, constraints = {}, dict.fromkeys(own, 0), []
    for i, j in nx.bfs_edges(graph, root):
        a, z, c, d = _chain(graph.edges[i, j], i, j)
        m = len(own[i])
        block = cp.Variable((m + len(own[j]),) * 2, hermitian=True)
        down, up = np.hstack([a, -z]), np.hstack([c, d])
        v[j] = down @ block @ down.conj().T
        arriving[j] = _diagonal(down @ block[:, m:])
        leaving[i] = leaving[i] + _diagonal(block[:m] @ up.conj().T)
        magnitude = cp.real(_diagonal(v[j]))
        constraints += [
            block >> 0,
            block[:m, :m] == v[i],
            magnitude >= vmin**2,
            magnitude <= vmax**2,
        ]
    given = {}
    for j, power in arriving.items():
        given[j] = q = cp.Variable(len(own[j]), nonneg=True)
        constraints += [q <= most_q[own[j]], power + 1j * q == leaving[j] + load[own[j]]]
    problem = cp.Problem(cp.Minimize(cp.real(cp.sum(leaving[root])) - load.real.sum()), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve("CLARABEL")
        except cp.error.SolverError:
            return None
    if not np.isfinite(problem.value):
        return None
    kvar = {
        (nodes.bus_name[node], int(nodes.number[node])): value * circuit.kva
        for bus, q in given.items()
        for node, value in zip(own[bus], q.value, strict=True)
    }
    return float(problem.value * circuit.kva), kvar


def _diagonal(matrix):
    return cp.hstack([matrix[k, k] for k in range(matrix.shape[0])])


def _admittances(circuit, own):
    """A graph of buses. Each edge has the admittance over its two buses' nodes."""
    graph, bus = nx.Graph(), circuit.nodes.bus
    for element in range(len(circuit.elements)):
        conductors = np.flatnonzero(circuit.conductor_element == element)
        series = np.flatnonzero(circuit.series_element == element)
        n, z = circuit.n[series][:, conductors].toarray(), circuit.z[series][:, series].toarray()
        z = z if z.any() else 1e-7 * np.eye(len(z))  # an admittance cannot be infinite
        y = circuit.y[conductors][:, conductors].toarray() + n.conj().T @ np.linalg.solve(z, n)
        node = circuit.conductor_node[conductors]
        first, second = np.unique(bus[node])
        spread = (node[:, None] == np.concatenate([own[first], own[second]])) * 1.0
        total = graph.edges[first, second]["y"] if graph.has_edge(first, second) else 0
        graph.add_edge(first, second, y=total + spread.T @ y @ spread, split=len(own[first]))
    return graph


def _chain(edge, i, j):
    y, parts = edge["y"], (slice(edge["split"]), slice(edge["split"], None))
    up, down = parts if i < j else parts[::-1]
    z = np.linalg.pinv(y[down, down], 1e-6)  # without an ungrounded winding's common mode
    a = -z @ y[down, up]
    return a, z, y[up, up] + y[up, down] @ a, -y[up, down] @ z
