"""The transforms that take away what stands in the way of a theorem."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from opfrelax import transforms
from opfrelax._json import plain
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.exactness.theorems import Theorem, guaranteed_by
from opfrelax.flow import power_flow
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads
from opfrelax.result import PowerFlow

Checker: TypeAlias = Callable[[Network], tuple[Theorem, ...]]

_DEAD_PU = 0.01
_IMPEDANCES = "r and x above zero", "r above zero"
_SUPPLY = "no floor on the source's power", "the source's cost rises with its power"
# In the order to try them: each transform, and the premises that it may mend.
_TRANSFORMS: dict[str, tuple[str, ...]] = {
    "to_single_phase": ("single-phase",),
    "merge_switches": (*_IMPEDANCES, "radial"),
    "transformers_to_lines": ("branches are plain lines", "no shunts", "no taps"),
    "constant_power": ("constant-power loads",),
    "shunts_to_loads": ("no shunts",),
    "nominal_taps": ("no taps",),
    "drop_flow_limits": ("no line limits", "no limits on linearised flows", _SUPPLY[0]),
    "ideal_source": ("one source, at a fixed voltage", *_IMPEDANCES, *_SUPPLY),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Remedy:
    """A function of `opfrelax.transforms`, applied after the remedies before it.

    The changes are those that this step makes to the power flow as found, or None without one.
    """

    transform: str
    arguments: Mapping[str, Any]
    premises: tuple[str, ...]  # those whose obstacles it takes away, or some of them
    voltage_change_pu: float | None  # the largest, over the buses that remain
    loss_change_kw: float | None
    guaranteed: tuple[str, ...]  # on `network`, and not on the original
    network: Network = field(repr=False)

    @property
    def call(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"{self.transform}({given})" if given else self.transform

    def to_dict(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in vars(self).items() if name != "network"}


def find(net: Network, check: Checker, loads: Loads) -> tuple[Remedy, ...]:
    """Apply each transform in turn, and keep those that take an obstacle away."""
    remedies, theorems = list[Remedy](), check(net)
    for transform, premises in _TRANSFORMS.items():
        for arguments in _arguments(transform, net):
            if not (before := _obstacles(theorems, premises)):
                break
            try:
                after = check(new := getattr(transforms, transform)(net, **arguments))
            except (InputError, ConvergenceError):
                continue
            left = _obstacles(after, premises)
            if "bus" in arguments and left.keys() & _IMPEDANCES:
                continue  # moving the source is too much for half a remedy
            if mended := tuple(name for name, why in before.items() if left.get(name) != why):
                volts, kw = _changes(_flow(net, loads), _flow(new, loads))
                remedy = Remedy(
                    transform=transform,
                    arguments=arguments,
                    premises=mended,
                    voltage_change_pu=volts,
                    loss_change_kw=kw,
                    guaranteed=guaranteed_by(after),
                    network=new,
                )
                remedies, net, theorems = [*remedies, remedy], new, after
    return tuple(remedies)


def _obstacles(theorems: tuple[Theorem, ...], premises: tuple[str, ...]) -> dict[str, str]:
    """Those of the theorems whose methods no other theorem guarantees."""
    covered = set(guaranteed_by(theorems))
    wanted = (theorem for theorem in theorems if not covered.issuperset(theorem.methods))
    return {p: why for t in wanted for p, why in t.premises.items() if why and p in premises}


def _arguments(transform: str, net: Network) -> Iterator[dict[str, Any]]:
    yield {"regulator_gain": None} if transform == "to_single_phase" else {}
    if transform == "ideal_source" and (bus := _below_substation(net)):
        yield {"bus": bus}


def _below_substation(net: Network) -> str | None:
    """The bus behind a source's one branch, if that is a pure reactance."""
    head = net.sources[0].bus
    fed: list[Any] = [b for b in net.branches if head in (b.from_bus, b.to_bus)]
    if len(fed) != 1 or np.any(np.real(getattr(fed[0], "z_ohm", 1.0)) > 0):
        return None
    return str(fed[0].to_bus if fed[0].from_bus == head else fed[0].from_bus)


def _flow(net: Network, loads: Loads) -> PowerFlow | None:
    try:
        return power_flow(net, loads=loads)
    except (ConvergenceError, InputError):
        return None


def _changes(
    before: PowerFlow | None, after: PowerFlow | None
) -> tuple[float | None, float | None]:
    """A single-phase equivalent's voltage is compared with that of each live phase."""
    if not (before and after and before.network):
        return None, None
    phases = {(bus.name, phase) for bus in before.network.buses for phase in bus.phases}
    nodes = zip(before.buses.bus, before.buses.phase, strict=True)
    old = before.buses[[node in phases for node in nodes]]
    both = old[old.vm_pu > _DEAD_PU].merge(after.buses, on="bus")
    volts = float((both.vm_pu_x - both.vm_pu_y).abs().max())
    return volts, (after.loss_kw or 0.0) - (before.loss_kw or 0.0)
