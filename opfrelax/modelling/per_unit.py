"""`opfrelax.per_unit`: a network in the thesis's symbols, for writing a program of one's own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfrelax._arrays import Array, add_by
from opfrelax._limit_words import quantity
from opfrelax._words import listed
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.modelling.per_unit_parts import PerUnitBus, PerUnitDevice, PerUnitLine
from opfrelax.modelling.recover import Recovered, Recovery
from opfrelax.powerflow.run import prepare
from opfrelax.problem.controls import clip
from opfrelax.problem.objectives import has_costs
from opfrelax.problem.opf import Opf

_RANGES = ("p_min", "p_max", "q_min", "q_max", "s_max")
_STRAY = 1e-10  # a singular value this far below the largest is an ungrounded winding's common mode


def _read_only(values: ArrayLike) -> Array:
    array = np.array(values)
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class PerUnit:
    """Bus 0 is the source's own voltage. Each bus comes after one that a line feeds it from."""

    buses: tuple[PerUnitBus, ...]
    lines: tuple[PerUnitLine, ...]
    devices: tuple[PerUnitDevice, ...]
    kva: float  # one per unit of power
    notes: tuple[str, ...]  # what the view leaves out
    _ranges: Ranges = field(repr=False)
    _load: float = field(default=1.0, repr=False)

    def recover(
        self, v: Any, s: Any = None, ell: Any = None, w: Any = None, *, tolerance: float = 1e-5
    ) -> Recovered:
        """Recover a point from your own matrices, by Algorithm 4 (v, s, ell) or 3 (v, w).

        Each argument lists arrays or solved CVXPY expressions, or on one phase is a vector.

        Args:
            v: V Vᴴ, for each of `buses`.
            s: V_i Iᴴ for each of `lines`, or a·V_i Iᴴ for each. Default: none.
            ell: I Iᴴ, for each line. Default: none.
            w: V_i V_jᴴ for each line, or a·V_i V_jᴴ for each. Default: none.
            tolerance: The mismatch that counts as exact: in pu of voltage, and as a share of the
                whole load. Default: 1e-5.

        Returns:
            `voltages` by bus, `currents` and `rank_ratios` by line, `mismatch` in pu, and `exact`.
        """
        recovery = Recovery(self.buses, self.lines, self.devices, self._load, tolerance)
        return recovery.of(v, s, ell, w)

    def setpoints(self, s: ArrayLike) -> pd.DataFrame:
        """Injections, one for each of `devices`, as a table that `verify` takes.

        A solver leaves them a little outside their ranges, so each is moved into its own.
        """
        power = np.ravel(np.asarray(s, dtype=complex))
        if len(power) != len(self.devices) or not np.isfinite(power).all():
            raise InputError(f"set-points: expected {len(self.devices)} finite injections")
        power = clip(self._ranges, power) * self.kva
        names, phases = [d.name for d in self.devices], [d.phase for d in self.devices]
        return pd.DataFrame(
            {"device": names, "phase": phases, "kw": power.real, "kvar": power.imag}
        )


def per_unit(net: Case, *, vmin: float | None = None, vmax: float | None = None) -> PerUnit:
    """A read-only view in the thesis's symbols, with loads as `loads="constant-power"` has them.

    Args:
        net: The network, or a name or path for `read`.
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.

    Returns:
        The buses, lines and devices, in per unit.

    Examples:
        >>> import opfrelax as opf
        >>> view = opf.per_unit(opf.read("sce56"))
        >>> len(view.devices), view.kva
        (5, 1000.0)
    """
    net = as_network(net)
    ports = prepare(net, "constant-power")
    if len(net.sources) != 1:
        raise InputError(f"per_unit needs one source, and the network has {len(net.sources)}")
    circuit, opf = ports.circuit, Opf.of(ports, "loss", vmin, vmax)
    series, shunts = _elements_by_buses(circuit)
    root = int(circuit.nodes.bus[circuit.nodes.internal[0]])
    order = [root, *(j for _, j in nx.bfs_edges(nx.Graph([(a, b) for a, b in series]), root))]
    place, nodes = {bus: k for k, bus in enumerate(order)}, _nodes_by_bus(circuit)
    lines = []
    for pair, elements in series.items():
        if pair[0] in place:
            i, j = sorted(pair, key=place.__getitem__)
            lines.append(_line(circuit, elements, (place[i], place[j]), nodes[i], nodes[j]))
    shares = _shares(ports)
    load = add_by(*_loads_at_nodes(ports, shares), circuit.nodes.count)
    return PerUnit(
        tuple(_bus(opf, nodes[bus], load, shunts[bus]) for bus in order),
        tuple(sorted(lines, key=lambda line: (line.j, line.i))),
        _devices(ports, shares, place, nodes),
        circuit.kva,
        _notes(opf),
        ports.ranges,
        ports.total_size,
    )


def _nodes_by_bus(circuit: Circuit) -> dict[int, Array]:
    buses, starts = np.unique(circuit.nodes.bus, return_index=True)
    return dict(
        zip(buses.tolist(), np.split(np.arange(circuit.nodes.count), starts[1:]), strict=True)
    )


def _members(element_of: Array, elements: Sequence[int]) -> Array:
    return np.flatnonzero(np.isin(element_of, elements))


def _admittance(circuit: Circuit, elements: Sequence[int], nodes: Array) -> Array:
    """The elements' shunt parts, on these nodes."""
    conductors = _members(circuit.conductor_element, elements)
    incidence = circuit.conductor_node[conductors, None] == nodes
    y: Array = incidence.T @ circuit.y[conductors][:, conductors].toarray() @ incidence
    return y


def _elements_by_buses(
    circuit: Circuit,
) -> tuple[dict[tuple[int, ...], list[int]], dict[int, list[int]]]:
    """Those between each pair of buses, and those whose shunt part goes to each bus."""
    touched: dict[int, set[int]] = defaultdict(set)
    for element, node in zip(circuit.conductor_element, circuit.conductor_node, strict=True):
        touched[int(element)].add(int(circuit.nodes.bus[node]))
    series, shunts = defaultdict(list), defaultdict(list)
    for element, buses in touched.items():
        has_current = element in circuit.series_element
        if len(buses) > 2 or (len(buses) == 1 and has_current):
            name = circuit.elements[element].name
            raise InputError(f"per_unit needs each branch to join two buses, and {name!r} does not")
        if len(buses) == 2:
            series[tuple(sorted(buses))].append(element)
        for bus in buses if has_current or len(buses) == 1 else ():
            shunts[bus].append(element)
    return series, shunts


def _line(
    circuit: Circuit, elements: list[int], buses: tuple[int, int], start: Array, end: Array
) -> PerUnitLine:
    """Solves the elements' own equations for V_j and their series currents, given V_i and I."""
    names, both = tuple(circuit.elements[k].name for k in elements), np.append(start, end)
    conductors, series = (
        _members(of, elements) for of in (circuit.conductor_element, circuit.series_element)
    )
    if not np.isin(end, circuit.conductor_node[conductors]).all():
        bus = circuit.nodes.bus_name[end[0]]
        raise InputError(f"per_unit needs {names[0]!r} to feed every node of bus {bus!r}")
    n = circuit.n[series][:, conductors] @ (
        1.0 * (circuit.conductor_node[conductors, None] == both)
    )
    y = _admittance(circuit, [k for k in elements if k not in circuit.series_element], both)
    whole = np.block([[y, n.conj().T], [n, -circuit.z[series][:, series].toarray()]])
    i, count = len(start), len(end)
    inverse = np.linalg.pinv(whole[i:, i:], _STRAY)
    by_voltage, by_current = -inverse @ whole[i:, :i], -inverse[:, :count]
    c, d = whole[:i, :i] + whole[:i, i:] @ by_voltage, whole[:i, i:] @ by_current
    matrices = -by_current[:count], by_voltage[:count], c, d
    return PerUnitLine(names, *buses, *map(_without_rounding, matrices))


def _without_rounding(matrix: Array) -> Array:
    """What the inversion leaves in place of a zero would make a solver's matrices dense."""
    real, imag = (np.where(abs(part) < 1e-14, 0, part) for part in (matrix.real, matrix.imag))
    return _read_only(real + 1j * imag)


def _shares(ports: Ports) -> Array:
    """The part of each port's power that its first node gives, at the voltages without load."""
    voltage = np.append(ports.circuit.open_circuit, 0)
    across = voltage[ports.plus] - voltage[ports.minus]
    shares: Array = np.where(across == 0, 1, voltage[ports.plus] / np.where(across == 0, 1, across))
    return shares


def _loads_at_nodes(ports: Ports, shares: Array) -> tuple[Array, Array]:
    node = np.append(ports.plus[ports.loads], ports.minus[ports.loads])
    power = np.tile(ports.laws.nominal, 2) * np.append(shares[ports.loads], 1 - shares[ports.loads])
    return node[node >= 0], power[node >= 0]


def _bus(opf: Opf, nodes: Array, load: Array, shunts: list[int]) -> PerUnitBus:
    known, limits = opf.circuit.nodes, opf.voltages
    is_source = known.number[nodes] < 0
    limited = is_source | (limits.limited & ~known.floating)[nodes]
    return PerUnitBus(
        known.bus_name[nodes[0]],
        tuple(np.where(is_source, 1, known.number[nodes]).tolist()),
        _read_only(np.where(limited, limits.low[nodes], 0)),
        _read_only(np.where(limited, limits.high[nodes], np.inf)),
        _read_only(load[nodes]),
        _read_only(_admittance(opf.circuit, shunts, nodes)),
    )


def _devices(
    ports: Ports, shares: Array, place: dict[int, int], nodes: dict[int, Array]
) -> tuple[PerUnitDevice, ...]:
    r, known, devices = ports.ranges, ports.circuit.nodes, []
    for k, port in enumerate(range(ports.count)[ports.devices]):
        plus, minus, share = ports.plus[port], ports.minus[port], shares[port]
        own = nodes[bus := int(known.bus[plus])]
        at = share * (own == plus) + (1 - share) * (own == minus) if minus >= 0 else own == plus
        devices.append(
            PerUnitDevice(
                ports.circuit.net.devices[ports.owner[port]].name,
                int(known.number[plus]),
                place[bus],
                _read_only(at * 1.0),
                **{name: float(getattr(r, name)[k]) for name in _RANGES},
                q_per_p=None if np.isnan(r.q_per_p[k]) else float(r.q_per_p[k]),
            )
        )
    return tuple(devices)


def _notes(opf: Opf) -> tuple[str, ...]:
    ports, nodes = opf.ports, opf.circuit.nodes
    notes = [*opf.circuit.net.notes, *ports.notes()]
    notes += ["Loads and capacitors are taken as constant power."] * bool(ports.count)
    if split := list(dict.fromkeys(nodes.bus_name[ports.plus[ports.minus >= 0]])):
        notes.append(
            "Power drawn between two nodes is shared out as at the voltages without load, "
            f"which only approximates it, at {listed(split)}."
        )
    if floating := list(dict.fromkeys(nodes.bus_name[nodes.floating & nodes.phase])):
        notes.append(f"Limits on ungrounded voltages are left out, at {listed(floating)}.")
    if others := sorted({quantity(family.kind) for family in opf.limits} - {"voltage"}):
        notes.append(f"Limits of other kinds are left out: {listed(others, len(others))}.")
    if has_costs(opf.circuit.net):
        notes.append("Costs are left out; they are on the network's sources and devices.")
    return tuple(notes)
