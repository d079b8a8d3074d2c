"""Reconfiguration of a single-phase network as a mixed-integer SOCP.

The switches that have a choice are cut out, and each piece that is left goes into a model,
with a free generator wherever a switch met it. A switch is then the branch-flow model of a line
whose two squared voltages are those of its buses if it is closed, and zero if it is open. Each
piece has one parent, and a unit of fictitious flow reaches it from a source.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array, Sparse, select
from opfrelax.modelling.model import ConvexModel
from opfrelax.network.components import Line, Source, Switch
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.problem.choices.radiality import ROOT, Configuration, SwitchGraph
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.search.clock import stage
from opfrelax.search.node import Node
from opfrelax.tools.discrete.mixed_integer import (
    pin_device,
    run_scip,
    socp_of,
    squared_limits,
    with_limits,
)

_LARGEST_CURRENT = 1e6  # times the load: a bound past this only hurts the solver
# Strong branching and these costly steps take most of SCIP's time, and save few nodes.
_TUNING = {
    "branching/pscost/priority": 100_000,
    "nlp/disable": True,
    "propagating/obbt/freq": -1,
    "separating/aggregation/freq": -1,
}
_ENDS = ("from_bus", "to_bus")


@dataclass(frozen=True)
class _Lines:
    """The switches, in per unit of `kva` and of each to bus's base."""

    kva: float
    z: Array
    y: Array  # at each end
    gain: Array  # the from bus's base over the to bus's
    max_current: Array  # [from, to] × switches
    max_power: Array

    @classmethod
    def of(cls, parts: Sequence[Line | Switch], net: Network, kva: float, rated: bool) -> "_Lines":
        def column(field: str) -> Array:
            return np.array([np.ravel(getattr(part, field))[0] for part in parts])

        def least(unit: str) -> Array:
            fields = (f"max_{unit}", f"rated_{unit}")[: 1 + rated]
            return np.array([min(getattr(p, f) or math.inf for f in fields) for p in parts])

        base = {bus.name: bus.kv for bus in net.buses}
        kv_from, kv = (np.array([base[name] for name in column(end)]) for end in _ENDS)
        ohms, current = 1e3 * kv**2 / kva, least("amps") * math.sqrt(3) * kv / kva
        z, y = column("z_ohm") / ohms + 0j, column("y_siemens") * ohms / 2 + 0j
        currents = np.array([current * column("from_amps_ratio"), current])
        return cls(kva, z, y, kv_from / kv, currents, least("kva") / kva)


def solve_switch_program(node: Node, free: Sequence[str]) -> tuple[float, Configuration | None]:
    """Return a bound over every state of the `free` switches, and those that SCIP closes.

    The node's network is radial and wholly fed.
    """
    opf, choices, ratings = node.opf, node.problem.choices, node.opf.requirements.ratings
    with stage("build"):
        graph = SwitchGraph.of(opf.circuit.net, free)
        model = socp_of(net := _pieces(opf, graph), node.problem)
        for each in choices.switched:
            pin_device(model, each, choices.loads == "as-given", squared_limits(net))
        kva = opf.ports.total_size * opf.circuit.kva
        lines = _Lines.of(list(graph.switches.values()), net, kva, ratings)
        closed, forward = _add_radiality(model, graph)
        p, q, ell = _add_lines(model, graph, lines, closed)
        _add_directions(model, opf, lines, (p, q, ell), forward, closed - forward)
        if opf.objective == "loss":
            model.add_cost(sum(model.device_kw(_inner(bus)) for bus in _buses(graph)) * -1.0)
    with stage("solve", "choosing the switches by mixed-integer SOCP with SCIP"):
        best = node.search.best
        bound = run_scip(model, node, abs(best.value) if best else 0.0, **_TUNING)
    if closed.value is None:
        return bound, None
    return bound, frozenset(
        n for n, on in zip(graph.switches, closed.value, strict=True) if on > 0.5
    )


def _inner(bus: str) -> str:
    """The name of the generator that gives a bus what its switches bring."""
    return f"\0{bus}"


def _buses(graph: SwitchGraph) -> list[str]:
    return list(dict.fromkeys(getattr(p, end) for p in graph.switches.values() for end in _ENDS))


def _pieces(opf: Opf, graph: SwitchGraph) -> Network:
    """Without the switches. A piece that has no source gets one that gives no power."""
    net, ends = opf.circuit.net, _buses(graph)
    heads = {graph.vertex[bus, 1]: bus for bus in ends if graph.vertex[bus, 1] != ROOT}
    idle: dict[str, Any] = dict.fromkeys(("kw_min", "kw_max", "kvar_min", "kvar_max"), 0.0)
    branches = [branch for branch in net.branches if branch.name not in graph.switches]
    return net.replace(
        buses=with_limits(opf).values(),
        branches=branches,
        devices=[*net.devices, *(Generator(_inner(bus), bus, kw_min=None) for bus in ends)],
        sources=[
            *net.sources,
            *(
                Source(f"{_inner(bus)} level", bus, adjustable=True, **idle)
                for bus in heads.values()
            ),
        ],
    )


def _incidence(ends: Sequence[Sequence[Any]], vertices: Sequence[Any]) -> tuple[Sparse, Sparse]:
    """Switches × vertices, for the from ends and for the to ends."""
    place = {vertex: k for k, vertex in enumerate(vertices)}
    start, end = (np.array([place.get(pair[k], -1) for pair in ends]) for k in (0, 1))
    return select(start, len(vertices)), select(end, len(vertices))


def _add_radiality(model: ConvexModel, graph: SwitchGraph) -> tuple[Any, Any]:
    """Whether each switch is closed, and whether its from end is then the parent."""
    pairs = [ends[0] for ends in graph.ends.values()]
    pieces = [piece for piece in dict.fromkeys(p for pair in pairs for p in pair) if piece != ROOT]
    start, end = _incidence(pairs, [ROOT, *pieces])
    forward, backward = (cp.Variable(len(pairs), boolean=True) for _ in range(2))
    closed, flow = forward + backward, cp.Variable(len(pairs))
    model.add_constraint(
        closed <= 1,
        end.T @ forward + start.T @ backward == np.append(0, np.ones(len(pieces))),
        (end - start).T @ flow == np.append(-len(pieces), np.ones(len(pieces))),
        flow <= len(pieces) * forward,
        flow >= -len(pieces) * backward,
    )
    return closed, forward


def _add_lines(
    model: ConvexModel, graph: SwitchGraph, lines: _Lines, closed: Any
) -> tuple[Any, ...]:
    """Returns P, Q and ℓ of each one's series impedance, from its from end."""
    buses, mul = _buses(graph), cp.multiply
    start, end = _incidence([(p.from_bus, p.to_bus) for p in graph.switches.values()], buses)
    v = cp.hstack([model.voltage_squared(bus) for bus in buses])
    low, high = np.array([*map(squared_limits(model.network).get, buses)]).T
    p, q, ell, seen, v_to = (cp.Variable(closed.size) for _ in range(5))
    for own, at in ((seen, start), (v_to, end)):
        least, most = at @ low, at @ high
        model.add_constraint(own >= mul(least, closed), own <= mul(most, closed))
        model.add_constraint(at @ v - own >= mul(least, 1 - closed))
        model.add_constraint(at @ v - own <= mul(most, 1 - closed))
    v_from, z, y = mul(lines.gain**2, seen), lines.z, lines.y
    model.add_constraint(
        v_to == v_from - 2 * (mul(z.real, p) + mul(z.imag, q)) + mul(abs(z) ** 2, ell),
        cp.SOC(v_from + ell, cp.vstack([2 * p, 2 * q, v_from - ell]), axis=0),
        ell >= 0,
    )
    series = [(p, q, v_from), (mul(z.real, ell) - p, mul(z.imag, ell) - q, v_to)]
    drawn = [(a + mul(y.real, u), b - mul(y.imag, u)) for a, b, u in series]
    for (a, b, u), into, most in zip(series, drawn, lines.max_current, strict=True):
        squared = ell + mul(abs(y) ** 2, u) + 2 * (mul(y.real, a) - mul(y.imag, b))
        if len(k := np.flatnonzero(np.isfinite(most))):
            model.add_constraint(mul(most[k] ** -2, squared[k]) <= closed[k])
        if len(k := np.flatnonzero(np.isfinite(lines.max_power))):
            rating = mul(lines.max_power[k], closed[k])
            model.add_constraint(cp.SOC(rating, cp.vstack([into[0][k], into[1][k]]), axis=0))
    for part, given in enumerate((model.device_kw, model.device_kvar)):
        brought = cp.hstack([given(_inner(bus)) for bus in buses]) / lines.kva
        model.add_constraint(brought + start.T @ drawn[0][part] + end.T @ drawn[1][part] == 0)
    return p, q, ell


def _add_directions(
    model: ConvexModel, opf: Opf, lines: _Lines, flows: tuple[Any, ...], forward: Any, backward: Any
) -> None:
    """On a tree a line carries at most all the current that is drawn, and toward the source at most
    all the power that is generated. This makes the search short, and an open switch carry nothing.
    """
    c, enclosure, (p, q, ell) = opf.circuit, Enclosure.of(opf), flows
    per_unit, vmax = c.kva / lines.kva, opf.voltages.high.max() * max(lines.gain.max(), 1)
    ratios = [np.abs(row) for row in c.n.tolil().data if row]
    gain = math.prod(row.max() / row.min() for row in ratios)
    gain *= np.maximum(lines.gain, 1 / lines.gain).prod()
    drawn = (enclosure.max_current.sum() + abs(c.y).sum() * vmax) * per_unit
    current = gain * (drawn + 2 * abs(lines.y).sum() * vmax)
    if not current < _LARGEST_CURRENT:
        return
    model.add_constraint(ell <= current**2 * (forward + backward))
    (centre, radius), most = enclosure.power_disc, current * vmax
    for flow, unit in ((p, 1), (q, -1j)):
        back = np.maximum(radius - (unit * centre).real, 0).sum() * per_unit
        back += _most_given(c.y.conj() * unit) * vmax**2 * per_unit
        back += 2 * np.maximum(-(unit * lines.y.conj()).real, 0).sum() * vmax**2
        if (unit * np.append(c.z.diagonal(), lines.z)).real.min() < 0 or back > most:
            back = most
        model.add_constraint(flow <= most * forward + back * backward)
        model.add_constraint(flow >= -most * backward - back * forward)


def _most_given(matrix: Sparse) -> float:
    """How far below zero Re(Vᴴ·matrix·V) can be where each |V| ≤ 1, by Gershgorin's discs."""
    hermitian = (matrix + matrix.conj().T) / 2
    own = hermitian.diagonal().real
    return float(np.maximum(abs(hermitian).sum(axis=1) - abs(own) - own, 0).sum())
