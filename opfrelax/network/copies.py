"""Several networks side by side as one, in which each name has its network's number in front.

Bus 650 of network 3 is "3/650". A forest is as radial as a tree, so every solver takes it whole.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.network.validation import GROUPS

_NAMES = ("name", "bus", "from_bus", "to_bus", "dc_from")


def name_in(number: int, name: str) -> str:
    return f"{number}/{name}"


def number_and_name(name: str) -> tuple[int, str]:
    number, own = name.split("/", 1)
    return int(number), own


def copy_of(parts: Iterable[Any]) -> Array:
    """Return the number of the network that each component of the whole is from."""
    return np.array([number_and_name(part.name)[0] for part in parts], dtype=int)


def unnumbered(part: Any) -> Any:
    return _renamed(part, lambda name: number_and_name(name)[1])


def _renamed(part: Any, rename: Callable[[str], str]) -> Any:
    own = part.__dataclass_fields__
    names = ((field, getattr(part, field)) for field in _NAMES if field in own)
    changes: dict[str, Any] = {field: rename(name) for field, name in names if name is not None}
    if "windings" in own:
        changes["windings"] = [_renamed(winding, rename) for winding in part.windings]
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
    numbering = [(net, partial(name_in, k)) for k, net in enumerate(networks)]
    groups = {
        group: [_renamed(part, rename) for net, rename in numbering for part in getattr(net, group)]
        for group in GROUPS
    }
    groups["notes"] = list(dict.fromkeys(note for net in networks for note in net.notes))
    return Network(**groups, name=first.name, kind=first.kind, base_mva=first.base_mva)
