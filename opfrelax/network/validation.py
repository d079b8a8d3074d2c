"""Finds everything that is wrong with a network, not only the first thing."""

from __future__ import annotations

import reprlib
from collections import Counter
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from typing import Any, Protocol, TypeAlias

from opfrelax.errors import Fault
from opfrelax.network.components import (
    Branch,
    Bus,
    Line,
    Nodes,
    Regulator,
    Shunt,
    Source,
    Switch,
    Transformer,
    TwoPort,
    Winding,
)
from opfrelax.network.control_wiring import Parts, control_causes
from opfrelax.network.controls import Control, UnmodelledControl, target_of
from opfrelax.network.designs import one_of_each_design
from opfrelax.network.devices import Capacitor, Connected, Device, Generator, Inverter, Load
from opfrelax.network.field_rules import FIELD_RULES, rules_of
from opfrelax.network.wiring import coils, series_nodes

GROUPS: dict[str, Any] = {
    "buses": Bus,
    "sources": Source,
    "branches": Branch,
    "shunts": Shunt,
    "loads": Load,
    "devices": Device,
}
ALL_GROUPS = GROUPS | {"controls": Control}  # `GROUPS` are those that carry power
_RANGES = (
    ("vmin", "vmax"),
    ("kw_min", "kw_max"),
    ("kvar_min", "kvar_max"),
    ("angle_min_deg", "angle_max_deg"),
)
_MATRICES = ("z_ohm", "y_siemens")
_REACTIVE = ("kvar", "kvar_min", "kvar_max", "kvar_cost", "shift_deg", "va_deg")

Causes: TypeAlias = Iterator[tuple[str, str]]  # (field, what is wrong with it)


class Unchecked(Protocol):
    """A network that is being made. It has each of `GROUPS`."""

    @property
    def name(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def base_mva(self) -> float: ...
    @property
    def notes(self) -> Sequence[str]: ...
    @property
    def buses(self) -> Sequence[Bus]: ...
    @property
    def sources(self) -> Sequence[Source]: ...
    @property
    def branches(self) -> Sequence[Branch]: ...
    @property
    def devices(self) -> Sequence[Device]: ...
    @property
    def controls(self) -> Sequence[Control]: ...


def find_faults(net: Unchecked, groups: Container[str] = GROUPS) -> list[Fault]:
    """The faults of a network, whose parts are known to be sound outside those `groups`."""
    faults = [Fault("Network", str(net.name), *cause) for cause in _network_causes(net)]
    faults += [] if _all_sound(net, groups) else _part_faults(net)
    return faults + (_control_faults(net, wired=not faults) if net.controls else [])


def _control_faults(net: Unchecked, wired: bool) -> list[Fault]:
    """What they are wired to is looked at only if `wired`, where all the other parts are sound."""
    parts = Parts(net.buses, net.branches, net.devices) if wired else None
    faults, drivers = [], dict[tuple[type, str], Control]()
    for control in net.controls:
        if not isinstance(control, Control) or net.kind == "dc":
            faults.append(Fault("Network", str(net.name), "controls", f"cannot hold {control!r}"))
            continue
        causes = causes_in_control(control, parts)
        if not causes and not isinstance(control, UnmodelledControl):
            if (key := (type(control), target_of(control))) in drivers:
                causes.append(("name", f"{drivers[key].name!r} moves {key[1]!r} already"))
            drivers[key] = control
        faults += [Fault(type(control).__name__, str(control.name), *cause) for cause in causes]
    return faults


def causes_in_control(control: Control, parts: Parts | None) -> list[tuple[str, str]]:
    return list(_field_causes(control)) or (list(control_causes(control, parts)) if parts else [])


def _all_sound(net: Unchecked, groups: Container[str] = GROUPS) -> bool:
    """The quick way to find no fault: a column at a time, and then one part of each design."""
    buses: dict[str, Bus] = {}
    wiring: dict[str, int] = {}
    for group, types in GROUPS.items():
        parts = getattr(net, group) if group in groups else ()
        if not all(issubclass(kind, types) for kind in set(map(type, parts))):
            return False
        if (samples := one_of_each_design(parts, wiring)) is None:
            return False
        # In a DC network the values of impedances and powers matter too.
        for part in parts if net.kind == "dc" else samples:
            causes = (
                _range_causes(part),
                _wiring_causes(part, buses, ()),
                _kind_causes(part, net.kind),
            )
            if any(chain(*causes)):
                return False
        if group == "buses":
            buses = {bus.name: bus for bus in net.buses}
            ids: dict[Hashable, int] = {}
            wiring = {b.name: ids.setdefault((b.phases, b.neutrals), len(ids)) for b in net.buses}
    return True


def _part_faults(net: Unchecked) -> list[Fault]:
    faults = []
    named = {b.name for b in net.buses if isinstance(b, Bus) and isinstance(b.name, str)}
    buses: dict[str, Bus] = {}  # only the sound ones: a bad bus must not spoil its neighbours
    for group, types in GROUPS.items():
        for part in getattr(net, group):
            if not isinstance(part, types):
                faults.append(Fault("Network", str(net.name), group, f"cannot hold {part!r}"))
                continue
            causes = list(_field_causes(part))
            if not causes:
                causes = [*_wiring_causes(part, buses, named), *_kind_causes(part, net.kind)]
            if group == "buses" and not causes:
                buses[part.name] = part
            faults += [Fault(type(part).__name__, str(part.name), *cause) for cause in causes]
    return faults


def _network_causes(net: Unchecked) -> Causes:
    if net.kind not in ("single-phase", "multiphase", "dc"):
        yield "kind", "must be 'single-phase', 'multiphase' or 'dc'"
    if not FIELD_RULES["kva"][0](net.base_mva):
        yield "base_mva", "must be a positive number"
    if not all(isinstance(text, str) for text in (net.name, *net.notes)):
        yield "name", "the name and the notes must be text"
    if not net.sources:
        yield "sources", "there must be at least one"
    elif all(getattr(source, "amps", None) is not None for source in net.sources):
        yield "sources", "there must be one that is not a current source"
    # Sources and devices share the table of set-points, so they share their names too.
    for group in ("buses", "branches", "shunts", "loads", "sources devices"):
        parts = [part for name in group.split() for part in getattr(net, name)]
        counts = Counter(str(getattr(part, "name", id(part))) for part in parts)
        for name, count in counts.items():
            if count > 1:
                yield group.replace(" ", " and "), f"{count} are named {name!r}"
    generators = [part for part in net.devices if isinstance(part, Generator)]
    names = {str(part.name) for part in generators}
    for part in generators:
        if isinstance(part.dc_from, str) and (
            part.dc_from not in names or part.dc_from == part.name
        ):
            yield (
                "devices",
                f"dc_from of {part.name!r}: there is no other generator {part.dc_from!r}",
            )


def _field_causes(part: Any) -> Causes:
    sound = True
    kind: type = type(part)
    for field, default, optional, (test, wanted) in rules_of(kind):
        value = getattr(part, field)
        if value is default or (value is None and optional):
            continue
        if not test(value):
            sound = False
            yield field, f"must be {wanted}, not {reprlib.repr(value)}"
        elif field == "windings":
            yield from (cause for winding in value for cause in _field_causes(winding))
    if sound:
        yield from _range_causes(part)


@cache
def _ranges_of(kind: type) -> list[tuple[str, str]]:
    return [pair for pair in _RANGES if {field for field, *_ in rules_of(kind)}.issuperset(pair)]


def _range_causes(part: Any) -> Causes:
    kind: type = type(part)
    for low, high in _ranges_of(kind):
        a, b = getattr(part, low), getattr(part, high)
        if a is not None and b is not None and a > b:
            yield low, f"{a:g} is above {high}, {b:g}"
    if isinstance(part, Capacitor) and part.kvar < 0:
        yield "kvar", "must not be negative; a reactor is a Shunt"
    if isinstance(part, Inverter):
        yield from _inverter_causes(part)
    if isinstance(part, Regulator) and part.tap_range and isinstance(part.taps, tuple):
        yield "tap_range", "needs one tap for all phases; use a Regulator for each phase"
    if isinstance(part, Bus):
        nodes = (*part.phases, *part.neutrals)
        if not nodes or 0 in nodes or len(set(nodes)) < len(nodes):
            yield "phases", "with the neutrals, must be one or more distinct numbers above 0"


def _inverter_causes(part: Inverter) -> Causes:
    if part.available_kw is None and not part.curtailable and abs(part.kw) > part.kva:
        yield "kw", f"{part.kw:g} is beyond the rating, {part.kva:g} kVA"
    if part.available_kw is None and part.curtailable and part.kw < 0:
        yield "kw", "must not be negative on a curtailable inverter"
    if (part.kw_max or 0) < 0:
        yield "kw_max", "must not be negative"


def _wiring_causes(part: Any, buses: Mapping[str, Bus], named: Container[str]) -> Causes:
    if isinstance(part, Bus):
        return
    if isinstance(part, Transformer):
        ends = [("windings", winding.bus) for winding in part.windings]
    elif isinstance(part, Branch):
        ends = [("from_bus", part.from_bus), ("to_bus", part.to_bus)]
    else:
        ends = [("bus", part.bus)]
    if not all(bus in buses for _, bus in ends):
        yield from ((field, f"there is no bus {bus!r}") for field, bus in ends if bus not in named)
    elif isinstance(part, Transformer):
        yield from _transformer_causes(part, buses)
    elif isinstance(part, Branch):
        yield from _series_causes(part, buses)
    elif isinstance(part, Connected):
        yield from _connection_causes("phases", part.phases, part, buses[part.bus])
    else:
        yield from _grounded_causes(part, buses[part.bus])


def _node_causes(field: str, nodes: Nodes, bus: Bus) -> Causes:
    for node in nodes:
        if node and node not in bus.phases and node not in bus.neutrals:
            yield field, f"bus {bus.name!r} has no node {node}"


def _size_causes(field: str, value: Any, size: int) -> Causes:
    if isinstance(value, tuple) and len(value) != size:
        yield field, f"has size {len(value)}, but the nodes call for {size}"


def _connection_causes(
    field: str, given: Nodes | None, part: Connected | Winding, bus: Bus
) -> Causes:
    nodes = bus.phases if given is None else given
    yield from _node_causes(field, nodes, bus)
    yield from _node_causes("neutral", (part.neutral,), bus)
    if part.connection == "delta" and len(nodes) not in (2, 3):
        yield field, "a delta connection needs two or three nodes"
    ends = (*nodes, part.neutral) if part.connection == "wye" else nodes
    if not nodes or len(set(ends)) < len(ends):
        yield field, "needs nodes that differ from each other and from the neutral"
    elif 0 in nodes and isinstance(part, Connected):
        yield field, "node 0 is ground, not a phase"


def _grounded_causes(part: Source | Shunt, bus: Bus) -> Causes:
    field, given = ("phases", part.phases) if isinstance(part, Source) else ("nodes", part.nodes)
    nodes = bus.phases if given is None else given
    yield from _node_causes(field, nodes, bus)
    if isinstance(part, Shunt):
        yield from _size_causes("y_siemens", part.y_siemens, len(nodes))
        return
    yield from _size_causes("z_ohm", part.z_ohm, len(nodes))
    yield from _size_causes("phase_angles_deg", part.phase_angles_deg, len(nodes))
    # Behind an impedance, a phase may be short-circuited to ground or to another.
    if not any(nodes) or (part.ideal and (0 in nodes or len(set(nodes)) < len(nodes))):
        yield field, "must be one or more distinct nodes above 0"
    if len(nodes) > 3 and part.phase_angles_deg is None:
        yield "phase_angles_deg", "is needed with more than three phases"
    yield from _node_causes("returns", part.returns or (), bus)
    yield from _size_causes("returns", part.returns, len(nodes))
    if not part.grounded and (part.returns or part.amps is not None or len(nodes) < 2):
        yield "grounded", "only a voltage source of several phases, without returns, can float"
    if part.amps is not None and part.adjustable:
        yield "adjustable", "a current source has no voltage to adjust"


def _series_causes(part: Any, buses: Mapping[str, Bus]) -> Causes:
    start, end = series_nodes(part, buses)
    yield from _node_causes("from_nodes", start, buses[part.from_bus])
    yield from _node_causes("to_nodes", end, buses[part.to_bus])
    if isinstance(part, TwoPort):
        matrix = part.y_siemens if isinstance(part.y_siemens, tuple) else (part.y_siemens,)
        yield from _size_causes("y_siemens", matrix, len(start) + len(end))
        return
    if len(start) != len(end) or not end:
        yield "to_nodes", f"has {len(end)} conductors, and from_nodes {len(start)}"
    if part.from_bus == part.to_bus and start == end:
        yield "to_bus", "the branch joins a bus to itself"
    if isinstance(part, Line | Switch):
        yield from _size_causes("z_ohm", part.z_ohm, len(end))
        yield from _size_causes("y_siemens", part.y_siemens, len(end))
    if isinstance(part, Regulator):
        yield from _size_causes("taps", part.taps, len(end))


def _transformer_causes(part: Transformer, buses: Mapping[str, Bus]) -> Causes:
    for winding in part.windings:
        yield from _connection_causes("windings", winding.nodes, winding, buses[winding.bus])
    if len({len(coils(winding, buses[winding.bus])) for winding in part.windings}) > 1:
        yield "windings", "must all have the same number of coils"
    pairs = len(part.windings) * (len(part.windings) - 1) // 2
    given = len(part.x_percent) if isinstance(part.x_percent, tuple) else 1
    if given != pairs:
        yield "x_percent", f"needs {pairs} values, one for each pair of windings"


def _kind_causes(part: Any, kind: str) -> Causes:
    if kind != "dc" and getattr(part, "max_linear_kw", None):
        yield "max_linear_kw", "applies to DC networks only"
    if kind == "multiphase":
        if isinstance(part, Generator) and part.vm_pu is not None:
            yield "vm_pu", "only a single-phase or DC network can have a voltage-holding generator"
        return
    if isinstance(part, Bus) and (part.phases != (1,) or part.neutrals):
        yield "phases", f"a bus of a {kind} network has the one node 1"
    if isinstance(part, Source) and (part.returns or part.amps is not None):
        yield "name", "only a multiphase network can have a current source, or one with returns"
    if kind != "dc":
        return
    if isinstance(part, Capacitor | Transformer | TwoPort):
        yield "name", "a DC network cannot have this component"
    for field in _REACTIVE:
        if getattr(part, field, None):
            yield field, "has no meaning in a DC network"
    for field in _MATRICES:
        value = getattr(part, field, 0)
        if complex(value[0][0] if isinstance(value, tuple) else value).imag:
            yield field, "must be real in a DC network"
    if abs(getattr(part, "power_factor", 1)) != 1:
        yield "power_factor", "must be 1 in a DC network"
