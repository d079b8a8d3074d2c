"""States an OPF and a point as the plain data that `proof/checker.py` reads."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from opfrelax._arrays import Array, dense_block, members
from opfrelax.circuit.circuit import Circuit
from opfrelax.network.costs import Cost, PiecewiseCost
from opfrelax.network.devices import FlexibleLoad
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import p_range
from opfrelax.problem.limits import (
    AngleLimits,
    ApparentLimits,
    InjectionLimits,
    Limits,
    MagnitudeLimits,
)
from opfrelax.problem.network_limits import source_terminals
from opfrelax.problem.opf import Opf
from opfrelax.problem.unbalance import UnbalanceLimits
from opfrelax.ranges.enclosure import Enclosure

Record: TypeAlias = dict[str, Any]

LIST_OF = {  # each kind of limit's list in the file
    "voltage_pu": "voltages",
    "current_amps": "currents",
    "power_kva": "powers",
    "angle_deg": "angles",
    "unbalance_percent": "unbalances",
    "capability_kva": "links",
    "dc_line_kw": "links",
}
OBJECTIVES = ("loss", "cost", "supply", "curtailment")


def pairs(values: Array) -> list[Any]:
    return list(np.stack([values.real, values.imag], axis=-1).tolist())


def _range(low: float | None, high: float | None) -> list[float | None]:
    return [float(end) if end is not None and np.isfinite(end) else None for end in (low, high)]


def network(opf: Opf, flow: Flow) -> Record:
    """Each list of limits starts with the OPF's own, in its order."""
    c = opf.circuit
    stated: Record = {
        "name": c.net.name,
        "minimise": opf.objective if opf.objective in OBJECTIVES else "other",
        "kva": c.kva,
        "nodes": [f"{bus}.{number}" if number > 0 else bus for bus, number in c.nodes.names],
        "elements": list(_elements(c)),
        "sources": list(_sources(opf)),
        "loads": list(_loads(opf)),
        "outputs": list(_outputs(opf)),
        "devices": list(_devices(opf)),
        **{name: [] for name in LIST_OF.values()},
    }
    for family in opf.limits:
        if family.kind in LIST_OF:
            names = (f"{n} {at}".strip() for n, at in zip(family.name, family.where, strict=True))
            limits = zip(names, _limits(opf, family), strict=True)
            stated[LIST_OF[family.kind]] += [{"name": name, **limit} for name, limit in limits]
    stated["voltages"] += _further_voltages(opf, flow, stated["nodes"])
    stated["links"] += _ties(opf)
    return stated


def point(flow: Flow) -> Record:
    ports, kva = flow.ports, flow.circuit.kva
    names = (flow.circuit.net.devices[k].name for k in ports.owner[ports.devices])
    given = zip(names, pairs(0.0 - flow.port_power[ports.devices] * kva), strict=True)
    return {
        "source_pu": flow.setpoints.source.tolist(),
        "setpoints": [{"name": name, "kw": kw, "kvar": kvar} for name, (kw, kvar) in given],
        "currents": pairs(flow.port_current * kva),
    }


def _elements(c: Circuit) -> Iterator[Record]:
    n, z, y, count = c.n.tocsr(), c.z.tocsr(), c.y.tocsr(), len(c.elements)
    kinds = ["branch"] * c.branch_count + ["shunt"] * (c.first_source - c.branch_count)
    kinds += ["source" if s.amps is None else "current source" for s in c.net.sources]
    own = members(c.conductor_element, count), members(c.series_element, count)
    for part, kind, conductors, series in zip(c.elements, kinds, *own, strict=True):
        yield {
            "name": part.name,
            "kind": kind,
            "nodes": c.conductor_node[conductors].tolist(),
            "n": pairs(dense_block(n, series, conductors)),
            "z": pairs(dense_block(z, series, series)),
            "y": pairs(dense_block(y, conductors, conductors)),
        }


def _cost(cost: Cost, sign: int) -> Record:
    if isinstance(cost, PiecewiseCost):
        return {"points": sorted([sign * float(x), float(y)] for x, y in cost.points)}
    return {"polynomial": [float(c) * sign**k for k, c in enumerate(cost.coefficients)] or [0]}


def _costs(opf: Opf, part: object) -> Record:
    """As functions of the power that it gives."""
    if opf.objective != "cost":
        return {}
    sign = -1 if isinstance(part, FlexibleLoad) else 1
    costs = {"kw_cost": getattr(part, "cost", None), "kvar_cost": getattr(part, "kvar_cost", None)}
    return {key: _cost(cost, sign) for key, cost in costs.items() if cost}


def _sources(opf: Opf) -> Iterator[Record]:
    c, limits = opf.circuit, opf.voltages
    for k, (source, node) in enumerate(zip(c.net.sources, c.nodes.internal, strict=True)):
        yield {
            "name": source.name,
            "element": c.first_source + k,
            "pu": _range(limits.low[node], limits.high[node]),
            "kw": _range(source.kw_min, source.kw_max),
            "kvar": _range(source.kvar_min, source.kvar_max),
            **({"kw_cost": {"polynomial": [0, 1]}} if opf.objective == "supply" else {}),
            **_costs(opf, source),
        }


def _nodes(opf: Opf, port: int) -> list[int]:
    return [int(opf.ports.plus[port]), int(opf.ports.minus[port])]


def _loads(opf: Opf) -> Iterator[Record]:
    laws, c = opf.ports.laws, opf.circuit
    for k, (edges, powers) in enumerate(zip(laws.edges, laws.coefficient * c.kva, strict=True)):
        load: Record = {"name": c.net.loads[opf.ports.owner[k]].name, "nodes": _nodes(opf, k)}
        constant = 0j if laws.varies[k] else complex(powers[0].sum())
        zones = [
            {
                "above": float(np.sqrt(edge)),
                "terms": [[s.real, s.imag, 2 * e] for s, e in zip(own, half, strict=True) if s],
            }
            for edge, own, half in zip(edges, powers.tolist(), laws.exponent[k], strict=False)
            if laws.varies[k] and np.isfinite(edge)
        ]
        yield (
            load
            | {"kw": constant.real, "kvar": constant.imag}
            | ({"zones": zones} if zones else {})
        )


def _outputs(opf: Opf) -> Iterator[Record]:
    ports, r, kva = opf.ports, opf.ports.ranges, opf.circuit.kva
    for k, port in enumerate(range(ports.count)[ports.devices]):
        yield {
            "name": opf.circuit.net.devices[ports.owner[port]].name,
            "nodes": _nodes(opf, port),
            "susceptance": bool(r.susceptance[k]),
            "kw": _range(kva * r.p_min[k], kva * r.p_max[k]),
            "kvar": _range(kva * r.q_min[k], kva * r.q_max[k]),
            **({"kva": float(kva * r.s_max[k])} if np.isfinite(r.s_max[k]) else {}),
        }


def _devices(opf: Opf) -> Iterator[Record]:
    """Those with a cost, and the range of total power that their outputs imply."""
    ports, devices, kva = opf.ports, opf.circuit.net.devices, opf.circuit.kva
    ends = {"kw": p_range(ports.ranges), "kvar": (ports.ranges.q_min, ports.ranges.q_max)}
    for part, own in zip(devices, members(ports.owner[ports.devices], len(devices)), strict=True):
        costs = _costs(opf, part)
        if opf.objective == "curtailment" and np.isfinite(sun := opf.available[own].sum()):
            costs = {"kw_cost": {"polynomial": [float(sun * kva), -1]}}
        totals = {
            unit: _range(*(kva * end[own].sum() for end in ends[unit]))
            for unit in ends
            if f"{unit}_cost" in costs
        }
        if costs:
            yield {"name": part.name, "outputs": own.tolist(), **totals, **costs}


def _limits(opf: Opf, family: Limits) -> Iterator[Record]:
    c, first_node = opf.circuit, opf.circuit.local_size
    conductors = members(c.conductor_element, len(c.elements))
    is_branch = c.conductor_element < c.branch_count

    def place(own: Array) -> tuple[int, list[int]]:
        element = int(c.conductor_element[own[0]])
        return element, np.searchsorted(conductors[element], own).tolist()

    if isinstance(family, MagnitudeLimits):
        ranges = map(_range, family.low / family.unit, family.high / family.unit)
        if family.kind == "voltage_pu":
            for row, ends in zip(family.linear.tolil().rows, ranges, strict=True):
                yield {"nodes": [*(k - first_node for k in row), -1][:2], "range": ends}
            return
        rated = np.isin([part.name for part in c.elements], family.name)[c.conductor_element]
        for k, (_, most) in zip(np.flatnonzero(rated & is_branch), ranges, strict=True):
            element, (own,) = place(np.array([k]))
            yield {"element": element, "conductor": own, "range": [None, c.kva * (most or 0)]}
    elif isinstance(family, ApparentLimits):
        groups = members(family.group + 1, len(family.high) + 1)[1:]
        for (element, group), kva in zip(map(place, groups), family.high.tolist(), strict=True):
            yield {"element": element, "conductors": group, "kva": kva}
    elif isinstance(family, AngleLimits):
        nodes = c.conductor_node[np.array([family.first.indices, family.second.indices])].T
        for pair, low, high in zip(nodes.tolist(), family.low, family.high, strict=True):
            yield {"nodes": pair, "range": _range(max(low, -180), min(high, 180))}
    elif isinstance(family, UnbalanceLimits):
        rows = family.positive.tolil()
        for row, turns, percent in zip(rows.rows, rows.data, family.high, strict=True):
            order = np.argsort((np.angle(turns) + 1) % (2 * np.pi))  # 1, a, a²
            yield {"nodes": (np.array(row)[order] - first_node).tolist(), "ratio": percent / 100}
    elif isinstance(family, InjectionLimits):
        sources = np.arange(len(c.net.sources))
        terminal = np.argmax(source_terminals(c, sources) == sources[:, None], axis=1)
        on = [-family.on_conductors.tocsr()[:, terminal].toarray(), family.on_devices.toarray()]
        for row, low, high in zip(np.hstack(on) / c.kva, family.low, family.high, strict=True):
            terms = [[int(k), row[k].real, 0.0 - row[k].imag] for k in np.flatnonzero(row)]
            yield {"terms": terms, "range": _range(low, high)}


def _further_voltages(opf: Opf, flow: Flow, names: list[str]) -> Iterator[Record]:
    """The sources' own, those that ideal sources hold, and any that the bound could assume."""
    nodes, limits, enclosure = opf.circuit.nodes, opf.voltages, Enclosure.of(opf)
    for k in [*nodes.internal.tolist(), *np.flatnonzero(nodes.phase & ~limits.limited).tolist()]:
        yield {"name": names[k], "nodes": [k, -1], "range": _range(limits.low[k], limits.high[k])}
    for k in np.flatnonzero(enclosure.assumed & enclosure.covers(flow)).tolist():
        ends, pair = _range(enclosure.low[k], enclosure.high[k]), _nodes(opf, k)
        yield {"name": names[pair[0]], "nodes": pair, "range": ends, "assumed": True}


def _ties(opf: Opf) -> Iterator[Record]:
    """Fixed power factors, and then the phases that move together. The last term is an output's."""
    ports, r, first = opf.ports, opf.ports.ranges, len(opf.circuit.net.sources)
    names = [opf.circuit.net.devices[k].name for k in ports.owner[ports.devices]]
    for k in np.flatnonzero(np.isfinite(r.q_per_p)).tolist():
        terms = [[first + k, 0.0 - float(r.q_per_p[k]), 1]]
        yield {"name": f"{names[k]} power factor", "terms": terms, "range": [0, 0]}
    for k in opf.gangs.followers.tolist():
        for a, b in ((1, 0), (0, 1)) if not r.susceptance[k] else ():
            terms = [[first + int(opf.gangs.leader[k]), -a, -b], [first + k, a, b]]
            yield {"name": f"{names[k]} ganged", "terms": terms, "range": [0, 0]}
