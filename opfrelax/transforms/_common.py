"""What the transforms share."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.network.components import Branch, Bus, Matrix, Source, Transformer
from opfrelax.network.model import Network


def buses_of(net: Network) -> dict[str, Bus]:
    return {bus.name: bus for bus in net.buses}


def check_per_unit(name: str, value: float | None) -> None:
    if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
        raise InputError(f"{name} must be a positive number, per unit; not {value!r}")


def noted(net: Network, note: str, **changes: Any) -> Network:
    return net.replace(notes=(*net.notes, note), **changes)


def voltage_sources(net: Network) -> list[Source]:
    return [source for source in net.sources if source.amps is None]


def grounded_ideal(source: Source, bus: Bus) -> Source:
    """The same voltage to ground, fixed and without impedance."""
    if set(source.returns or ()) & set(bus.phases):
        raise InputError(f"{source.name!r} lies between phases, so it has no voltage to ground")
    return replace(source, z_ohm=0j, adjustable=False, returns=None, grounded=True)


def ends(branch: Branch) -> list[str]:
    if isinstance(branch, Transformer):
        return [winding.bus for winding in branch.windings]
    return [branch.from_bus, branch.to_bus]


def in_parallel(branches: Iterable[Branch]) -> list[list[Branch]]:
    """The branches, grouped by the buses that they join."""
    groups: dict[frozenset[str], list[Branch]] = defaultdict(list)
    for branch in branches:
        groups[frozenset(ends(branch))].append(branch)
    return list(groups.values())


def square(matrix: Matrix, size: int) -> Array:
    given = np.asarray(matrix, dtype=complex)
    return given if given.ndim else given * np.eye(size)
