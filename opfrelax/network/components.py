"""Buses and the passive parts of a network, in physical units.

A bus has numbered nodes, as in OpenDSS; node 0 is ground. A matrix may be given as one number,
which then stands on the diagonal. None means no limit.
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
    """A place where components meet, with a node for each conductor.

    Args:
        name: Its name.
        kv: The base voltage in kV: line to line, or to the return in a DC network.
        phases: The node numbers of its phases. Default: (1,).
        neutrals: The node numbers of its neutrals, which have no limits. Default: none.
        vmin: The lowest voltage allowed, in pu. Default: 0.9.
        vmax: The highest voltage allowed, in pu. Default: 1.1.
        xy: Its coordinates for plots, in any unit. Default: none.
        start_vm_pu: The voltage that a power flow starts from, in pu. A multiphase bus has one for
            each phase and then each neutral. Default: none.
        start_va_deg: Its angle in degrees, or each node's. Default: 0.

    Examples:
        >>> import opfrelax as opf
        >>> bus = opf.Bus("farm", 12.47, phases=[1, 2, 3], vmax=1.05)
        >>> bus.phases
        (1, 2, 3)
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
    """A voltage behind an impedance, which supplies whatever the network needs.

    Args:
        name: Its name.
        bus: The name of its bus.
        vm_pu: Its voltage, in pu of the bus's base. Default: 1.
        va_deg: The angle of its first phase, in degrees. Default: 0.
        z_ohm: Its impedance in Ω: a matrix, or one number for its diagonal. Default: none.
        phases: The nodes that it feeds. Default: every phase of the bus.
        phase_angles_deg: Each phase's angle from `va_deg`, in degrees. Default: 0, -120, 120.
        adjustable: Whether an OPF may move its voltage within its bus's limits. Default: False.
        kw_min: The least real power that it may give, in kW. Default: no limit.
        kw_max: The most, in kW. Default: no limit.
        kvar_min: The least reactive power that it may give, in kvar. Default: no limit.
        kvar_max: The most, in kvar. Default: no limit.
        cost: Per hour, as a function of the kW that it gives. Default: none.
        kvar_cost: Per hour, as a function of the kvar that it gives. Default: none.
        pq_limits: Rows (a, b, c) that each require a·kW + b·kvar ≤ c. Default: none.
        returns: The node that each phase returns to. Default: ground.
        grounded: Whether its star point is. If not, the phases' currents sum to zero.
            Default: True.
        amps: Makes it a current source, which gives this many A at its angles whatever the voltage.
            Default: a voltage source.

    Examples:
        >>> import opfrelax as opf
        >>> opf.Source("grid", "sub", vm_pu=1.02, z_ohm=0.1 + 0.9j).ideal
        False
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
    """A branch with two ends. Its subclasses describe the fields."""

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
    """A branch that may have a tap changer."""

    _: KW_ONLY
    tap: float = 1.0
    tap_range: tuple[float, float, int] | None = None
    tap_side: Literal["from", "to"] = "from"


@dataclass(frozen=True, slots=True)
class Line(_Tapped):
    """A π section: a series impedance, and half of the charging at each end.

    As in MATPOWER, an ideal transformer may stand at the from end.

    Args:
        name: Its name.
        from_bus: The name of the bus at its from end.
        to_bus: The name of the bus at its to end.
        z_ohm: The series impedance in Ω: a matrix, or one number for its diagonal.
        from_nodes: The node of each conductor at the from end. Default: those of the to end.
        to_nodes: Likewise at the to end. Default: `from_nodes`, or else the phases of `to_bus`.
        max_amps: The limit on each conductor at the to end, in A. Default: none.
        max_kva: The limit on the total over phases at each end, in kVA. Default: none.
        rated_amps: A rating in A, reported on, and a limit only with `ratings`. Default: none.
        rated_kva: Likewise in kVA. Default: none.
        from_amps_ratio: The from end's limit and rating in A, over the to end's. Default: 1.
        tap: Where its tap changer stands, in pu. The other fields describe it there. Default: 1.
        tap_range: (lowest, highest, steps), if an OPF may be asked to move the tap. Default: none.
        tap_side: The end whose rated voltage the tap multiplies, "from" or "to". Default: "from".
        y_siemens: The whole charging admittance in S, as a matrix or one number. Default: none.
        ratio: What the ideal transformer divides the voltage by, in kV per kV. Default: 1.
        shift_deg: What it delays the voltage by, in degrees. Default: 0.
        angle_min_deg: The least angle, from end minus to end, in degrees. Default: no limit.
        angle_max_deg: The most, in degrees. Default: no limit.
        max_linear_kw: In a DC network, the limit in kW on the flow of the lossless linear model, as
            in (7.12). Default: none.
        length_km: Its length in km, for information only. Default: unknown.
        locked: Whether it stays closed when an OPF moves switches. Default: False.

    Examples:
        >>> import opfrelax as opf
        >>> line = opf.Line("feeder", "sub", "farm", 2 + 4j, max_amps=150)
        >>> line.z_ohm
        (2+4j)
    """

    z_ohm: Matrix
    _: KW_ONLY
    y_siemens: Matrix = 0j
    ratio: float = 1.0
    shift_deg: float = 0.0
    angle_min_deg: float | None = None
    angle_max_deg: float | None = None
    max_linear_kw: float | None = None
    length_km: float | None = None
    locked: bool = False


@dataclass(frozen=True, slots=True)
class Switch(_Series):
    """A connection that is open or closed. An open tie line keeps the π section that it closes as.

    Args:
        name: Its name.
        from_bus: The name of the bus at its from end.
        to_bus: The name of the bus at its to end.
        from_nodes: The node of each conductor at the from end. Default: those of the to end.
        to_nodes: Likewise at the to end. Default: `from_nodes`, or else the phases of `to_bus`.
        max_amps: The limit on each conductor at the to end, in A. Default: none.
        max_kva: The limit on the total over phases at each end, in kVA. Default: none.
        rated_amps: A rating in A, reported on, and a limit only with `ratings`. Default: none.
        rated_kva: Likewise in kVA. Default: none.
        from_amps_ratio: The from end's limit and rating in A, over the to end's. Default: 1.
        closed: Whether it conducts. Default: True.
        z_ohm: The series impedance in Ω: a matrix, or one number for its diagonal. Default: none.
        y_siemens: The whole charging admittance in S, as a matrix or one number. Default: none.
        locked: Whether it stays as it is when an OPF moves switches. Default: False.

    Examples:
        >>> import opfrelax as opf
        >>> opf.Switch("tie", "farm", "mill", closed=False, z_ohm=1 + 2j).closed
        False
    """

    _: KW_ONLY
    closed: bool = True
    z_ohm: Matrix = 0j
    y_siemens: Matrix = 0j
    locked: bool = False


@dataclass(frozen=True, slots=True)
class Regulator(_Series):
    """An ideal regulator: multiplies each phase's voltage to ground by its tap.

    Args:
        name: Its name.
        from_bus: The name of the bus at its from end.
        to_bus: The name of the bus at its to end.
        taps: The to end's voltage over the from end's: one number, or one for each phase.
        from_nodes: The node of each conductor at the from end. Default: those of the to end.
        to_nodes: Likewise at the to end. Default: `from_nodes`, or else the phases of `to_bus`.
        max_amps: The limit on each conductor at the to end, in A. Default: none.
        max_kva: The limit on the total over phases at each end, in kVA. Default: none.
        rated_amps: A rating in A, reported on, and a limit only with `ratings`. Default: none.
        rated_kva: Likewise in kVA. Default: none.
        from_amps_ratio: The from end's limit and rating in A, over the to end's. Default: 1.
        tap_range: (lowest, highest, steps), if an OPF may be asked to move one common tap.
            Default: none.

    Examples:
        >>> import opfrelax as opf
        >>> opf.Regulator("boost", "sub", "head", 1.025, tap_range=(0.9, 1.1, 32)).taps
        1.025
    """

    taps: float | Sequence[float]
    _: KW_ONLY
    tap_range: tuple[float, float, int] | None = None


@dataclass(frozen=True, slots=True)
class TwoPort(_Tapped):
    """Any linear branch, by its primitive admittance.

    Args:
        name: Its name.
        from_bus: The name of the bus at its from end.
        to_bus: The name of the bus at its to end.
        y_siemens: The admittance matrix in S, over the from nodes and then the to nodes.
        from_nodes: The node of each conductor at the from end. Default: those of the to end.
        to_nodes: Likewise at the to end. Default: `from_nodes`, or else the phases of `to_bus`.
        max_amps: The limit on each conductor at the to end, in A. Default: none.
        max_kva: The limit on the total over phases at each end, in kVA. Default: none.
        rated_amps: A rating in A, reported on, and a limit only with `ratings`. Default: none.
        rated_kva: Likewise in kVA. Default: none.
        from_amps_ratio: The from end's limit and rating in A, over the to end's. Default: 1.
        tap: Where its tap changer stands, in pu. The other fields describe it there. Default: 1.
        tap_range: (lowest, highest, steps), if an OPF may be asked to move the tap. Default: none.
        tap_side: The end whose rated voltage the tap multiplies, "from" or "to". Default: "from".

    Examples:
        >>> import opfrelax as opf
        >>> y = 1 / (2 + 4j)
        >>> len(opf.TwoPort("link", "sub", "farm", [[y, -y], [-y, y]]).y_siemens)
        2
    """

    y_siemens: Sequence[Sequence[complex]]


@dataclass(frozen=True, slots=True)
class Winding(Frozen):
    """One winding of a transformer: a coil for each phase.

    A wye winding has a coil from each of its nodes to the neutral. A delta winding has a coil
    across two nodes, or three coils around three.

    Args:
        bus: The name of its bus.
        kv: Its rated voltage in kV: line to line, or across the coil if there is only one.
        nodes: The nodes that it is on. Default: every phase of the bus.
        connection: "wye" or "delta". Default: "wye".
        neutral: The node that a wye returns to; 0 is ground. Default: 0.
        forward: Whether a delta's coils run from each node to the one after it, and not to the one
            before. Default: False.
        r_percent: Its resistance, in percent on the transformer's `kva`. Default: 0.
        tap: Its tap, in pu. Default: 1.

    Examples:
        >>> import opfrelax as opf
        >>> opf.Winding("sub", 12.47, connection="delta", r_percent=0.5).tap
        1.0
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
    """Two or more windings at fixed taps. Percentages are on `kva`.

    Args:
        name: Its name.
        windings: Its 2 to 8 windings.
        kva: Its nameplate rating in kVA, the total over phases.
        x_percent: The short-circuit reactance in percent, or those of the pairs 1-2, 1-3, 2-3.
        no_load_loss_percent: The core's loss in percent, across the second winding. Default: 0.
        magnetising_percent: The magnetising current in percent, likewise. Default: 0.
        antifloat_ppm: Parts per million of the rating that are drawn to ground in a multiphase
            network, as in OpenDSS, so that an ungrounded winding has a defined voltage. Default: 1.
        tap_range: (lowest, highest, steps), if an OPF may be asked to move the second winding's
            tap. Default: none.
        max_kva: The limit on its power, in kVA. Default: none.
        rated_kva: What its loading is reported against, in kVA. Default: `kva`.

    Examples:
        >>> import opfrelax as opf
        >>> windings = [opf.Winding("sub", 12.47, connection="delta"), opf.Winding("shop", 0.48)]
        >>> opf.Transformer("service", windings, 500, 5.75).to_bus
        'shop'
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
    """A fixed admittance to ground. What it draws is load, not loss.

    Args:
        name: Its name.
        bus: The name of its bus.
        y_siemens: The admittance in S: a matrix, or one number for its diagonal.
        nodes: The nodes that it is on. Default: every phase of the bus.

    Examples:
        >>> import opfrelax as opf
        >>> opf.Shunt("reactor", "farm", -0.002j, nodes=[1, 3]).nodes
        (1, 3)
    """

    name: str
    bus: str
    y_siemens: Matrix
    _: KW_ONLY
    nodes: Nodes | None = None


Branch: TypeAlias = Line | Switch | Regulator | TwoPort | Transformer
