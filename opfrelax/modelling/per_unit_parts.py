"""The buses, lines and devices of `opfrelax.per_unit`."""

from dataclasses import dataclass

from opfrelax._arrays import Array


@dataclass(frozen=True)
class PerUnitBus:
    """Arrays are over its `phases`. It draws `load`, and the current y·V through its shunts."""

    name: str
    phases: tuple[int, ...]
    vmin: Array  # on |V|; zero where there is no limit to ground
    vmax: Array  # infinite there
    load: Array
    y: Array


@dataclass(frozen=True)
class PerUnitLine:
    """All that joins two buses: V_j = a·V_i − z·I, with I into bus j, and c·V_i + d·I out of i.

    For a line, a picks the phases Φ_ij, c is zero and d is aᵀ. Its charging is in the buses' y.
    """

    names: tuple[str, ...]
    i: int
    j: int
    z: Array
    a: Array
    c: Array
    d: Array


@dataclass(frozen=True)
class PerUnitDevice:
    """One phase of a device. It injects `at`·s at its bus, with s = p + jq in these ranges."""

    name: str
    phase: int
    bus: int
    at: Array  # over the bus's phases
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float  # on |s|; infinite if the other ranges say it all
    q_per_p: float | None  # a fixed power factor
