"""Gathers a network's limits into families."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from opfrelax._arrays import Array, select, sparse
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, limit
from opfrelax.errors import InputError
from opfrelax.network.devices import Generator
from opfrelax.powerflow.loading import Ratings
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import (
    AngleLimits,
    ApparentLimits,
    InjectionLimits,
    Limits,
    MagnitudeLimits,
    PowerLimits,
)
from opfrelax.problem.requirements import Requirements
from opfrelax.problem.unbalance import unbalance_limits

DEFAULT_VMIN, DEFAULT_VMAX = 0.9, 1.1


@dataclass(frozen=True, eq=False)
class VoltageRange:
    """Limits for each node. A source's internal node has the range of its set-point."""

    low: Array
    high: Array
    limited: Array  # live phases, except those that an ideal source holds


def voltage_range(circuit: Circuit, vmin: float | None, vmax: float | None) -> VoltageRange:
    net, nodes = circuit.net, circuit.nodes
    for name, value in (("vmin", vmin), ("vmax", vmax)):
        if value is not None and not (isinstance(value, int | float) and 0 <= value < 1e3):
            raise InputError(f"{name} must be a voltage in per unit, not {value!r}")
    low = _column(net.buses, "vmin", DEFAULT_VMIN) if vmin is None else [vmin] * len(net.buses)
    high = _column(net.buses, "vmax", DEFAULT_VMAX) if vmax is None else [vmax] * len(net.buses)
    home = [nodes.bus_index[source.bus] for source in net.sources]
    bus = np.concatenate([np.arange(len(net.buses)), home])[nodes.bus]
    lows, highs = np.asarray(low, dtype=float)[bus], np.asarray(high, dtype=float)[bus]
    limited = nodes.phase.copy()
    for k, source in enumerate(net.sources):
        if source.adjustable and not source.ideal:
            continue
        terminals = circuit.conductor_node[circuit.conductor_element == circuit.first_source + k]
        if not source.adjustable:
            held = terminals if source.ideal else nodes.internal[k]
            lows[held] = highs[held] = source.vm_pu
            limited[held] = False
    if (crossed := np.flatnonzero((lows > highs) & (limited | (nodes.number < 0)))).size:
        k = crossed[0]
        where = f"bus {net.buses[bus[k]].name!r}"
        raise InputError(f"{where}: vmin {lows[k]:g} is above vmax {highs[k]:g}")
    return VoltageRange(lows, highs, limited)


def limit_families(layout: Layout, voltages: VoltageRange, asked: Requirements) -> list[Limits]:
    total_kva = layout.ports.total_size * layout.ports.circuit.kva
    amps, kva = _branch_limits(layout.ports.circuit, asked.ratings)
    families = [
        _voltage(layout, voltages),
        _current(layout, amps),
        _apparent(layout.ports.circuit, kva, total_kva),
        _angle(layout),
        *(_source(layout.ports.circuit, unit, total_kva) for unit in ("kw", "kvar")),
        *_capability(layout.ports),
        *_dc_lines(layout.ports),
        *([unbalance_limits(layout, asked.max_unbalance)] if asked.max_unbalance else []),
    ]
    return [family for family in families if len(family.low)]


def _column(parts: Any, field: str, absent: float) -> Array:
    return np.array([limit(getattr(part, field, None), absent) for part in parts], dtype=float)


def _branch_limits(c: Circuit, with_ratings: bool) -> tuple[Array, Array]:
    """The most amps and kVA of each element."""
    amps, kva = (c.column(field, np.inf) for field in ("max_amps", "max_kva"))
    if with_ratings:
        ratings, branches = Ratings(c), slice(c.branch_count)
        amps[branches] = np.fmin(amps[branches], ratings.amps)
        kva[branches] = np.fmin(kva[branches], ratings.kva)
    return amps, kva


def line_base(circuit: Circuit, plus: Array, minus: Array) -> Array:
    """The nominal voltage between two phases: √3 pu, or 2 across a winding based on its halves."""
    if (minus < 0).all():
        return np.full(len(plus), np.sqrt(3))
    first, second = circuit.open_circuit[plus], circuit.open_circuit[minus]
    opposite = abs(np.angle(first * second.conj(), deg=True)) > 170
    return np.where(opposite & (abs(first - second) > 1 + np.sqrt(3) / 2), 2, np.sqrt(3))


def _voltage(layout: Layout, voltages: VoltageRange) -> Limits:
    """To ground, or line to line where the system is ungrounded."""
    nodes = layout.ports.circuit.nodes
    grounded = np.flatnonzero(voltages.limited & ~nodes.floating)
    floating = np.flatnonzero(voltages.limited & nodes.floating)
    groups = np.split(floating, np.flatnonzero(np.diff(nodes.bus[floating])) + 1)
    pairs = np.array([p for group in groups for p in combinations(group, 2)], int).reshape(-1, 2)
    plus = np.concatenate([grounded, pairs[:, 0]])
    minus = np.concatenate([np.full(len(grounded), -1), pairs[:, 1]])
    where = [*nodes.number[grounded].astype(str), *(f"{a}-{b}" for a, b in nodes.number[pairs])]
    return MagnitudeLimits(
        "voltage_pu",
        nodes.bus_name[plus],
        np.array(where, dtype=object),
        voltages.low[plus],
        voltages.high[plus],
        np.ones(len(plus)),
        layout.node(plus) - layout.node(minus),
        np.where(minus < 0, 1, 1 / line_base(layout.ports.circuit, plus, minus)),
    )


def _names(circuit: Circuit, elements: Array) -> Array:
    return np.array([circuit.elements[k].name for k in elements], dtype=object)


def _end_names(end: Array) -> Array:
    return np.where(end == 0, "from", "to").astype(object)


def _current(layout: Layout, max_amps: Array) -> Limits:
    c = layout.ports.circuit
    amps = max_amps[c.conductor_element]
    ratio = c.column("from_amps_ratio", 1.0)[c.conductor_element]
    amps *= np.where(c.conductor_end == 0, ratio, 1)
    rated = np.flatnonzero(np.isfinite(amps))
    phases = c.nodes.number[c.conductor_node[rated]].astype(str).astype(object)
    return MagnitudeLimits(
        "current_amps",
        _names(c, c.conductor_element[rated]),
        _end_names(c.conductor_end[rated]) + " " + phases,
        np.full(len(rated), -np.inf),
        amps[rated],
        amps[rated],
        layout.local(c.conductor_current[rated]),
        c.conductor_amps[rated],
    )


def _apparent(c: Circuit, kva: Array, total_kva: float) -> Limits:
    rated = np.isfinite(kva[c.conductor_element])
    key = 2 * c.conductor_element + np.minimum(c.conductor_end, 1)
    group = np.full(len(key), -1)
    ends, group[rated] = np.unique(key[rated], return_inverse=True)
    rating, low = kva[ends // 2], np.full(len(ends), -np.inf)
    names = _names(c, ends // 2), _end_names(ends % 2)
    size = np.minimum(rating, 10 * total_kva)  # files write "no limit" as a huge rating
    return ApparentLimits("power_kva", *names, low, rating, size, group, c.kva)


def _angle(layout: Layout) -> Limits:
    c = layout.ports.circuit
    low = c.column("angle_min_deg", -np.inf)[c.conductor_element]
    high = c.column("angle_max_deg", np.inf)[c.conductor_element]
    bounded = (low > -180) | (high < 180)
    start, end = (np.flatnonzero(bounded & (c.conductor_end == k)) for k in (0, 1))
    if len(start) != len(end):
        raise InputError("a line with angle limits cannot have a conductor on ground")
    return AngleLimits(
        "angle_deg",
        _names(c, c.conductor_element[start]),
        c.nodes.number[c.conductor_node[start]].astype(str).astype(object),
        low[start],
        high[start],
        np.full(len(start), np.degrees(1)),
        select(start, layout.size),
        select(end, layout.size),
    )


def source_terminals(c: Circuit, sources: Array) -> Array:
    """For each conductor, the place in `sources` of the source whose terminal it is, or -1."""
    place = np.full(len(c.elements), -1)
    place[c.first_source + sources] = np.arange(len(sources))
    return np.where(c.conductor_end > 0, place[c.conductor_element], -1)


def _source(c: Circuit, unit: str, total_kva: float) -> Limits:
    low = _column(c.net.sources, f"{unit}_min", -np.inf)
    high = _column(c.net.sources, f"{unit}_max", np.inf)
    limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    return PowerLimits(
        f"source_{unit}",
        _names(c, c.first_source + limited),
        np.full(len(limited), "", dtype=object),
        low[limited],
        high[limited],
        np.full(len(limited), total_kva),
        source_terminals(c, limited),
        -c.kva * (1 if unit == "kw" else -1j),
    )


class _Row(NamedTuple):
    """low ≤ Re Σ weight·(kW + j·kvar injected) ≤ high. Sources are numbered first, then devices."""

    name: str
    where: str
    low: float
    high: float
    weights: dict[int, complex]


def _capability(ports: Ports) -> list[Limits]:
    net, rows = ports.circuit.net, []
    for k, part in enumerate((*net.sources, *net.devices)):
        for line, (a, b, limit_kva) in enumerate(getattr(part, "pq_limits", ()), 1):
            norm = abs(weight := complex(a, -b))
            rows.append(
                _Row(part.name, f"line {line}", -np.inf, limit_kva / norm, {k: weight / norm})
            )
    return _on_injections("capability_kva", ports, rows)


def _dc_lines(ports: Ports) -> list[Limits]:
    """What arrives, less what is left of the power sent, is minus the constant loss."""
    net, rows = ports.circuit.net, []
    place = {part.name: k for k, part in enumerate((*net.sources, *net.devices))}
    for part in net.devices:
        if isinstance(part, Generator) and part.dc_from:
            kept, balance = 1 - part.dc_loss_percent / 100, 0.0 - part.dc_loss_kw
            weights: dict[int, complex] = {place[part.name]: 1, place[part.dc_from]: kept}
            rows.append(_Row(part.name, "", balance, balance, weights))
    return _on_injections("dc_line_kw", ports, rows)


def _on_injections(kind: str, ports: Ports, rows: Sequence[_Row]) -> list[Limits]:
    if not rows:
        return []
    c, owner = ports.circuit, ports.owner[ports.devices]
    sources, devices = len(c.net.sources), len(c.net.devices)
    terms = [(w, k, part) for k, row in enumerate(rows) for part, w in row.weights.items()]
    weight, row, part = map(np.array, zip(*terms, strict=True))
    weights = sparse(c.kva * weight, row, part, (len(rows), sources + devices))
    device_size = np.bincount(sources + owner, ports.size[ports.devices], sources + devices)
    sizes = c.kva * np.where(device_size > 0, device_size, ports.total_size)
    name, where, low, high, _ = zip(*rows, strict=True)
    return [
        InjectionLimits(
            kind,
            np.array(name, dtype=object),
            np.array(where, dtype=object),
            np.array(low, dtype=float),
            np.array(high, dtype=float),
            np.array([sizes[list(row.weights)].max() for row in rows]),
            -weights[:, :sources] @ select(source_terminals(c, np.arange(sources)), sources).T,
            weights[:, sources:] @ select(owner, devices).T,
        )
    ]
