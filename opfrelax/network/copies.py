"""Several networks side by side as one, in which each name has its network's number in front.

Bus 650 of network 3 is "3/650". A forest is as radial as a tree, so every solver takes it whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.network.validation import GROUPS

_NAMES = ("name", "bus", "from_bus", "to_bus", "dc_from")


def name_in(number: int, name: str) -> str:
    return f"{number}/{name}"


def number_and_name(name: str) -> tuple[int, str]:
    number, own = name.split("/", 1)
    return int(number), own


def numbered(part: Any, number: int, **changes: Any) -> Any:
    """Return a component with that number before its names, and those `changes` that fit it."""
    return _renamed(part, partial(name_in, number), changes)


def unnumbered(part: Any) -> Any:
    return _renamed(part, lambda name: number_and_name(name)[1], {})


def _renamed(part: Any, rename: Callable[[str], str], changes: dict[str, Any]) -> Any:
    own = part.__dataclass_fields__
    changes = {field: value for field, value in changes.items() if field in own}
    names = {field: getattr(part, field) for field in _NAMES if field in own}
    changes |= {field: rename(name) for field, name in names.items() if name is not None}
    if "windings" in own:
        changes["windings"] = [_renamed(winding, rename, {}) for winding in part.windings]
    return replace(part, **changes)


def parts_by_network(whole: Network, networks: Sequence[Network]) -> list[dict[str, list[Any]]]:
    """Return the components of `whole` that stand for each of the networks, by group."""
    left = {group: iter(getattr(whole, group)) for group in GROUPS}
    return [{g: list(islice(left[g], len(getattr(net, g)))) for g in GROUPS} for net in networks]


def side_by_side(networks: Sequence[Network]) -> Network:
    """Per-unit values are on the first one's base."""
    first = networks[0]
    for k, net in enumerate(networks):
        if net.kind != first.kind:
            raise InputError(f"network {k} is {net.kind}, but network 0 is {first.kind}")
    groups = {
        group: [numbered(part, k) for k, net in enumerate(networks) for part in getattr(net, group)]
        for group in GROUPS
    }
    groups["notes"] = list(dict.fromkeys(note for net in networks for note in net.notes))
    return Network(**groups, name=first.name, kind=first.kind, base_mva=first.base_mva)
