"""Buses and the passive parts of a network, in physical units.

A bus has numbered nodes, as in OpenDSS; node 0 is ground. Where a component's nodes are left
out, it takes every phase of its bus (for a branch, of its `to_bus`). A matrix may be given as
one number, which then stands on the diagonal. None means no limit.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from opfrelax.network._frozen import Frozen
from opfrelax.network.costs import Cost

Matrix: TypeAlias = complex | Sequence[Sequence[complex]]
Nodes: TypeAlias = Sequence[int]
Connection: TypeAlias = Literal["wye", "delta"]
PqLimits: TypeAlias = Sequence[tuple[float, float, float]]
"""A capability curve, as rows (a, b, c) that each require a·kW + b·kvar ≤ c."""


@dataclass(frozen=True, slots=True)
class Bus(Frozen):
    """`kv` is the line-to-line base voltage. Limits are per unit, by default 0.9 and 1.1.

    Neutrals have no limits. `start_vm_pu` and `start_va_deg` are the voltage that the file gives,
    from which a power flow starts. A multiphase bus has one for each phase and then each neutral.
    """

    name: str
    kv: float
    _: KW_ONLY
    phases: Nodes = (1,)
    neutrals: Nodes = ()
    vmin: float | None = None
    vmax: float | None = None
    xy: tuple[float, float] | None = None
    start_vm_pu: float | Sequence[float] | None = None
    start_va_deg: float | Sequence[float] = 0.0


@dataclass(frozen=True, slots=True)
class Source(Frozen):
    """A voltage behind the impedance `z_ohm`, which supplies whatever the network needs.

    `vm_pu` is on the bus's base. The first phase is at `va_deg`, and the others at
    `phase_angles_deg` from it (default 0, -120, 120). An OPF may move the voltage of an
    `adjustable` source within its bus's limits.

    Each phase returns to ground, or to its node in `returns`. Where they meet in a star point that
    is not `grounded`, the phases' currents sum to zero. With `amps` it is a current source, which
    gives that current at those angles whatever the voltage.
    """

    name: str
    bus: str
    _: KW_ONLY
    vm_pu: float = 1.0
    va_deg: float = 0.0
    z_ohm: Matrix = 0j
    phases: Nodes | None = None
    phase_angles_deg: Sequence[float] | None = None
    adjustable: bool = False
    kw_min: float | None = None
    kw_max: float | None = None
    kvar_min: float | None = None
    kvar_max: float | None = None
    cost: Cost | None = None
    kvar_cost: Cost | None = None
    pq_limits: PqLimits = ()
    returns: Nodes | None = None
    grounded: bool = True
    amps: float | None = None

    @property
    def ideal(self) -> bool:
        """Whether it holds its phases' voltages to ground, whatever they draw."""
        impedance = any(map(any, self.z_ohm)) if isinstance(self.z_ohm, Sequence) else self.z_ohm
        return not impedance and self.grounded and self.amps is None and not any(self.returns or ())


@dataclass(frozen=True, slots=True)
class _Series(Frozen):
    """`max_amps` limits each conductor, and `max_kva` the total over phases, at both ends.

    `rated_amps` and `rated_kva` are ratings that are reported on, but are no limits. Both figures
    in amps are for the to end; the from end's are `from_amps_ratio` times as large.
    """

    name: str
    from_bus: str
    to_bus: str
    _: KW_ONLY
    from_nodes: Nodes | None = None
    to_nodes: Nodes | None = None
    max_amps: float | None = None
    max_kva: float | None = None
    rated_amps: float | None = None
    rated_kva: float | None = None
    from_amps_ratio: float = 1.0


@dataclass(frozen=True, slots=True)
class _Tapped(_Series):
    """A branch that may have a tap changer, which multiplies the rated voltage of its `tap_side`.

    The branch's other fields describe it with the changer at `tap`. With `tap_range`, (lowest,
    highest, steps), an OPF can be asked to move it.
    """

    _: KW_ONLY
    tap: float = 1.0
    tap_range: tuple[float, float, int] | None = None
    tap_side: Literal["from", "to"] = "from"


@dataclass(frozen=True, slots=True)
class Line(_Tapped):
    """A π section: series `z_ohm`, and half of the charging `y_siemens` at each end.

    As in MATPOWER, an ideal transformer may stand at the from end: it divides the voltage by
    `ratio` (kV per kV) and delays it by `shift_deg`. The angle limits are on from minus to.
    In a DC network, `max_linear_kw` limits the flow of the lossless linear model, as in (7.12).
    """

    z_ohm: Matrix
    _: KW_ONLY
    y_siemens: Matrix = 0j
    ratio: float = 1.0
    shift_deg: float = 0.0
    angle_min_deg: float | None = None
    angle_max_deg: float | None = None
    max_linear_kw: float | None = None
    length_km: float | None = None  # for information only


@dataclass(frozen=True, slots=True)
class Switch(_Series):
    """A connection, by default without impedance. An open tie line keeps that of its π section."""

    _: KW_ONLY
    closed: bool = True
    z_ohm: Matrix = 0j
    y_siemens: Matrix = 0j


@dataclass(frozen=True, slots=True)
class Regulator(_Series):
    """An ideal regulator: multiplies each phase's voltage to ground by its tap.

    With `tap_range`, (lowest, highest, steps), an OPF can be asked to move one common tap.
    """

    taps: float | Sequence[float]
    _: KW_ONLY
    tap_range: tuple[float, float, int] | None = None


@dataclass(frozen=True, slots=True)
class TwoPort(_Tapped):
    """Any linear branch, by its primitive admittance over the from nodes, then the to nodes."""

    y_siemens: Sequence[Sequence[complex]]


@dataclass(frozen=True, slots=True)
class Winding(Frozen):
    """One winding of a transformer: a coil for each phase.

    A wye winding has a coil from each of `nodes` to `neutral`, and `kv` is line-to-line unless
    there is one coil. A delta winding has a coil across two `nodes`, or around three: from each
    to the one before it, or to the one after it if `forward`.
    """

    bus: str
    kv: float
    _: KW_ONLY
    nodes: Nodes | None = None
    connection: Connection = "wye"
    neutral: int = 0
    forward: bool = False
    r_percent: float = 0.0
    tap: float = 1.0


@dataclass(frozen=True, slots=True)
class Transformer(Frozen):
    """Two or more windings at fixed taps. Percentages are on `kva`, the total over phases.

    `x_percent` holds the short-circuit reactances in the order 1-2, 1-3, 2-3. The magnetising
    branch is across the second winding. In a multiphase network `antifloat_ppm` parts per million
    of the rating are drawn to ground, as in OpenDSS, so that an ungrounded winding has a defined
    voltage. `tap_range` is (lowest, highest, steps) for the second winding of a regulator.

    `max_kva` is a limit. Loading is otherwise reported against `rated_kva`, by default `kva`.
    """

    name: str
    windings: Sequence[Winding]
    kva: float
    x_percent: float | Sequence[float]
    _: KW_ONLY
    no_load_loss_percent: float = 0.0
    magnetising_percent: float = 0.0
    antifloat_ppm: float = 1.0
    tap_range: tuple[float, float, int] | None = None
    max_kva: float | None = None
    rated_kva: float | None = None

    @property
    def from_bus(self) -> str:
        return self.windings[0].bus

    @property
    def to_bus(self) -> str:
        return self.windings[1].bus


@dataclass(frozen=True, slots=True)
class Shunt(Frozen):
    """A fixed admittance from `nodes` to ground. What it draws is load, not loss."""

    name: str
    bus: str
    y_siemens: Matrix
    _: KW_ONLY
    nodes: Nodes | None = None


Branch: TypeAlias = Line | Switch | Regulator | TwoPort | Transformer
