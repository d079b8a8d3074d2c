"""The network: an immutable, validated collection of components."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias, TypeVar

from opfrelax._words import listed
from opfrelax.errors import InputError, ValidationError
from opfrelax.network.components import Branch, Bus, Shunt, Source
from opfrelax.network.control_wiring import Parts, control_causes
from opfrelax.network.controls import Control, RegulatorControl, UnmodelledControl
from opfrelax.network.devices import Device, Load
from opfrelax.network.validation import ALL_GROUPS, GROUPS, find_faults

Component: TypeAlias = Bus | Source | Branch | Shunt | Load | Device | Control
Kind: TypeAlias = Literal["single-phase", "multiphase", "dc"]
_Net = TypeVar("_Net", bound="Network")
_WIRED = frozenset({"buses", "branches", "shunts", "devices", "kind"})
_LEAVES = frozenset({"loads", "devices", "controls"})  # no other part's checks read them


@dataclass(frozen=True, kw_only=True, repr=False)
class Network:
    """A power network. Making one checks it, and a `ValidationError` lists all that is wrong.

    A "single-phase" network is the equivalent of a balanced three-phase one: one node a bus,
    line-to-line kV, three-phase kW. A "multiphase" one has a node for each conductor.

    Args:
        buses: Each `Bus`.
        sources: Each `Source`. There must be one.
        branches: Lines, switches, regulators, transformers and two-ports. Default: none.
        shunts: Each `Shunt`. Default: none.
        loads: Each `Load`. Default: none.
        devices: Capacitors, inverters, generators and flexible loads. Default: none.
        controls: Those of regulators, capacitors and inverters. Default: none.
        name: Its name. Default: "network".
        kind: "single-phase", "multiphase" or "dc". Default: what the buses' phases suggest.
        base_mva: The base power for per-unit values, in MVA. Default: 1.
        notes: What a reader left out or assumed. Default: none.

    Examples:
        >>> import opfrelax as opf
        >>> opf.Network(
        ...     buses=[opf.Bus("sub", 12.47), opf.Bus("farm", 12.47)],
        ...     sources=[opf.Source("grid", "sub")],
        ...     branches=[opf.Line("feeder", "sub", "farm", 2 + 4j)],
        ... ).kind
        'single-phase'
    """

    buses: Sequence[Bus]
    sources: Sequence[Source]
    branches: Sequence[Branch] = ()
    shunts: Sequence[Shunt] = ()
    loads: Sequence[Load] = ()
    devices: Sequence[Device] = ()
    controls: Sequence[Control] = ()
    name: str = "network"
    kind: Kind = None  # type: ignore[assignment]  # inferred below
    base_mva: float = 1.0
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for group in (*ALL_GROUPS, "notes"):
            object.__setattr__(self, group, tuple(getattr(self, group)))
        if self.kind is None:
            single = all(getattr(bus, "phases", (1,)) == (1,) for bus in self.buses)
            object.__setattr__(self, "kind", "single-phase" if single else "multiphase")
        if faults := find_faults(self):
            raise ValidationError(faults)

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone: a reader may have left its compiled circuit here."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(getattr(self, group))} {group}" for group in GROUPS)
        return f"<Network {self.name!r}, {self.kind}: {counts}>"

    def replace(self, **changes: Any) -> Self:
        """A network with the given fields changed. A control goes with the part that it moves."""
        if "controls" in changes or not self.controls:
            return self._with(changes)
        net = self._with(changes | {"controls": ()})
        kept, lost = (self.controls, []) if _WIRED.isdisjoint(changes) else _fitting(self, net)
        notes = [f"These controls no longer fit, and are left out: {listed(lost)}."] * bool(lost)
        vars(net).update(controls=tuple(kept), notes=(*net.notes, *notes))
        return net

    def _with(self, changes: dict[str, Any]) -> Self:
        """A scenario changes loads and devices alone, and then the rest needs no second check."""
        if not _LEAVES.issuperset(changes):
            return dataclasses.replace(self, **changes)
        net = unchecked(self, **changes)
        if faults := find_faults(net, changes):
            raise ValidationError(faults)
        return net

    def add(self, *components: Component) -> Self:
        """A network with `components` added, each to its own group."""
        groups = {group: list(getattr(self, group)) for group in ALL_GROUPS}
        for component in components:
            groups[_group_of(component, ALL_GROUPS.items())].append(component)
        return self.replace(**groups)


def unchecked(net: _Net, **groups: Iterable[Component]) -> _Net:
    """A copy with other components that are known to be valid. Checking a large one takes long."""
    other = copy.copy(net)
    vars(other).update({group: tuple(parts) for group, parts in groups.items()})
    return other


def _fitting(old: Network, new: Network) -> tuple[list[Control], list[str]]:
    """The controls that fit the new network; and those that do not, though their part remains."""
    parts, kept, lost = Parts(new.buses, new.branches, new.devices), list[Control](), []
    for control in old.controls if new.kind != "dc" else ():
        if isinstance(control, UnmodelledControl):
            name = control.target
            if parts.places(name) or any(p.name == name for p in (*new.branches, *new.shunts)):
                kept.append(control)
        elif not any(control_causes(control, parts)):
            kept.append(control)
        elif driven := parts.driven(control):
            fixed = isinstance(control, RegulatorControl) and not driven[0].tap_range
            lost += [control.name] * (not fixed)
    return kept, lost


def _group_of(component: object, groups: Iterable[tuple[str, Any]]) -> str:
    for group, types in groups:
        if isinstance(component, types):
            return group
    raise InputError(f"{component!r} is not a network component")
