"""What a control is wired to: finding those parts, and what is wrong if they do not fit."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

from opfrelax.network.components import Branch, Bus, Nodes, Regulator, Switch, Transformer
from opfrelax.network.controls import (
    CapacitorControl,
    Control,
    InverterControl,
    Phase,
    RegulatorControl,
    UnmodelledControl,
    target_of,
)
from opfrelax.network.devices import Capacitor, Inverter
from opfrelax.network.wiring import coils, elements, series_nodes

Causes = Iterator[tuple[str, str]]  # (field, what is wrong with it)
Pairs = Sequence[tuple[int, int]]


class Parts:
    """A network's parts by name."""

    def __init__(self, buses: Iterable[Any], branches: Iterable[Any], devices: Sequence[Any]):
        self.buses: dict[str, Bus] = {bus.name: bus for bus in buses}
        self.branches: dict[str, Branch] = {branch.name: branch for branch in branches}
        self.devices = devices

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        by_phase = defaultdict(list)
        for k, device in enumerate(self.devices):
            stem, _, phase = device.name.rpartition(".")
            if phase.isdigit():
                by_phase[stem].append(k)
        return by_phase | {device.name: [k] for k, device in enumerate(self.devices)}

    def places(self, name: str) -> list[int]:
        """Of the device of that name, or else of its phases NAME.1, NAME.2 and so on."""
        return self._places.get(name, [])

    def driven(self, control: Control) -> list[Any]:
        """The parts that a control moves; none if they are absent or of another kind."""
        if isinstance(control, RegulatorControl):
            branch = self.branches.get(control.branch)
            return [] if branch is None or isinstance(branch, Switch) else [branch]
        kind = Capacitor if isinstance(control, CapacitorControl) else Inverter
        found = [self.devices[k] for k in self.places(target_of(control))]
        return found if all(isinstance(device, kind) for device in found) else []

    def terminal(self, name: str, number: int) -> tuple[Bus, Nodes]:
        """A branch's bus and nodes at one end, counted from 1."""
        branch = self.branches[name]
        if isinstance(branch, Transformer):
            winding = branch.windings[number - 1]
            return (bus := self.buses[winding.bus]), winding.nodes or bus.phases
        bus = self.buses[(branch.from_bus, branch.to_bus)[number - 1]]
        return bus, series_nodes(branch, self.buses)[number - 1]

    def regulated(self, control: RegulatorControl) -> tuple[Bus, Pairs]:
        """The pairs of nodes that a regulator senses between, at its own terminal."""
        branch = self.branches[control.branch]
        bus, nodes = self.terminal(control.branch, control.terminal)
        if isinstance(branch, Transformer):
            return bus, coils(branch.windings[control.terminal - 1], bus)
        return bus, [(node, 0) for node in nodes]

    def sensed_nodes(self, control: CapacitorControl) -> tuple[Bus, Nodes]:
        """Where a capacitor's control senses the voltage."""
        if control.bus is not None:
            return (bus := self.buses[control.bus]), control.nodes or bus.phases
        if control.branch is not None:
            return self.terminal(control.branch, control.terminal)
        banks = self.driven(control)
        bus = self.buses[banks[0].bus]
        return bus, [node for bank in banks for node in bank.phases or bus.phases]

    def sensed_pairs(self, control: InverterControl) -> tuple[Bus, Pairs]:
        """The pairs of nodes that a plant's control senses between."""
        plants = self.driven(control)
        bus = self.buses[control.bus or plants[0].bus]
        if control.bus is None and control.nodes is None:
            return bus, [pair for plant in plants for pair in elements(plant, bus)]
        nodes = control.nodes or bus.phases
        return bus, list(zip(nodes, control.returns or [0] * len(nodes), strict=False))


def control_causes(control: Control, parts: Parts) -> Causes:
    """For a control whose fields are each sound, on a network that is sound."""
    if isinstance(control, UnmodelledControl):
        return
    if not (driven := parts.driven(control)):
        field = list(control.__dataclass_fields__)[1]
        what = "branch with a tap" if field == "branch" else field
        yield field, f"there is no {what} {target_of(control)!r}"
    elif isinstance(control, InverterControl):
        yield from _plant_causes(control, driven[0].bus, parts)
    elif causes := list(_place_causes(control, parts)):
        yield from causes
    elif isinstance(control, RegulatorControl):
        yield from _regulator_causes(control, driven[0], parts)
    else:
        yield from _bank_causes(control, parts)


def _place_causes(control: RegulatorControl | CapacitorControl, parts: Parts) -> Causes:
    if control.branch is not None:
        if (branch := parts.branches.get(control.branch)) is None:
            yield "branch", f"there is no branch {control.branch!r}"
        elif control.terminal > (ends := _end_count(branch)):
            yield "terminal", f"{control.branch!r} has {ends}"
    if control.bus is not None:
        yield from _node_causes(control.bus, control.nodes or (), parts)
    elif control.nodes:
        yield "nodes", "needs a bus"


def _node_causes(name: str, nodes: Nodes, parts: Parts) -> Causes:
    if (bus := parts.buses.get(name)) is None:
        yield "bus", f"there is no bus {name!r}"
    elif absent := set(nodes) - {0, *bus.phases, *bus.neutrals}:
        yield "nodes", f"bus {name!r} has no node {min(absent)}"


def _plant_causes(control: InverterControl, own_bus: str, parts: Parts) -> Causes:
    if not (control.volt_var or control.volt_watt):
        yield "volt_var", "is needed, or else volt_watt"
    nodes, returns = control.nodes or (), control.returns or ()
    if returns and len(returns) != len(nodes):
        yield "returns", "needs one node for each of nodes"
    elif causes := list(_node_causes(control.bus or own_bus, (*nodes, *returns), parts)):
        yield from causes
    else:
        yield from _phase_causes("pt_phase", control.pt_phase, len(parts.sensed_pairs(control)[1]))


def _end_count(branch: Branch) -> int:
    return len(branch.windings) if isinstance(branch, Transformer) else 2


def _phase_causes(field: str, phase: Phase, count: int) -> Causes:
    if isinstance(phase, int) and phase > count:
        yield field, f"is {phase}, but it counts the phases that are sensed, which are {count}"


def _regulator_causes(control: RegulatorControl, branch: Any, parts: Parts) -> Causes:
    if control.tap_winding > (ends := _end_count(branch)):
        yield "tap_winding", f"{branch.name!r} has {ends}"
    elif control.tap_winding != 2 and not isinstance(branch, Transformer):
        yield "tap_winding", "is only for a transformer"
    if not (control.tap_range or (branch.tap_range and control.tap_winding == 2)):
        yield "tap_range", f"is needed, as {branch.name!r} has none for that winding"
    if isinstance(branch, Regulator) and isinstance(branch.taps, tuple):
        yield "branch", "needs one tap for all phases; use a Regulator for each phase"
    if control.pt_phase == "mean":
        yield "pt_phase", "a regulator senses one phase, or 'max' or 'min'"
    if len(control.nodes or ()) > 2:
        yield "nodes", "must be one node, or two"
    yield from _phase_causes("pt_phase", control.pt_phase, len(parts.regulated(control)[1]))


def _bank_causes(control: CapacitorControl, parts: Parts) -> Causes:
    yield from _phase_causes("pt_phase", control.pt_phase, len(parts.sensed_nodes(control)[1]))
    if control.branch is not None:
        nodes = parts.terminal(control.branch, control.terminal)[1]
        yield from _phase_causes("ct_phase", control.ct_phase, len(nodes))
    elif control.senses not in ("voltage", "time"):
        yield "branch", f"is needed to sense {control.senses}"
    if control.senses == "power_factor" and max(abs(control.on), abs(control.off)) > 1:
        yield "on", "with off, must be a power factor from -1 to 1"
