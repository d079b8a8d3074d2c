"""New loads and limits for a network whose circuit stays as it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

from opfrelax.circuit.circuit import Circuit
from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.network.ties import in_effect

NewLoads: TypeAlias = float | Mapping[str, float | tuple[float, float]]


def _changed(
    parts: Sequence[Any], changes: Mapping[str, Any], kind: str, change: Callable[[Any, Any], Any]
) -> list[Any]:
    if unknown := set(changes) - {part.name for part in parts}:
        raise InputError(f"there is no {kind} {sorted(unknown, key=str)[0]!r}")
    return [change(part, changes[part.name]) if part.name in changes else part for part in parts]


def with_loads(net: Network, original: Network, loads: NewLoads) -> Network:
    """A number scales the `original` loads. A kW without its kvar keeps their power factor."""
    if isinstance(loads, Real):
        factor = float(loads)
        scaled = [replace(d, kw=d.kw * factor, kvar=d.kvar * factor) for d in original.loads]
        return net.replace(loads=scaled)
    if not isinstance(loads, Mapping):
        raise InputError("loads must be a factor, or a mapping from names to kW or (kW, kvar)")
    before = {load.name: load for load in original.loads}

    def change(load: Any, power: Any) -> Any:
        old = before[load.name]
        if isinstance(power, Real):
            power = power, (old.kvar * float(power) / old.kw if old.kw else old.kvar)
        if not isinstance(power, tuple | list) or len(power) != 2:
            raise InputError(f"load {load.name!r}: expected kW or (kW, kvar), not {power!r}")
        return replace(load, kw=power[0], kvar=power[1])

    return net.replace(loads=_changed(net.loads, loads, "load", change))


def with_ratings(net: Network, field: str, ratings: Mapping[str, float | None]) -> Network:
    def change(branch: Any, rating: float | None) -> Any:
        if not hasattr(branch, field):
            raise InputError(f"{branch.name!r} is a transformer, which is rated by max_kva")
        return replace(branch, **{field: rating})

    return net.replace(branches=_changed(net.branches, ratings, "branch", change))


def on_same_circuit(circuit: Circuit, net: Network) -> Circuit:
    """The circuit of `net`, which has the same impedances, without working them out again."""
    branches = {branch.name: in_effect(branch) for branch in net.branches}
    count = circuit.branch_count
    elements = [
        *(branches[part.name] for part in circuit.elements[:count]),
        *circuit.elements[count:],
    ]
    same = replace(circuit, net=net, elements=elements)
    stale = {*vars(same), "_columns"}  # the elements' columns hold their ratings, which may be new
    vars(same).update({key: value for key, value in vars(circuit).items() if key not in stale})
    return same
