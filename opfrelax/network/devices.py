"""Loads and controllable devices.

Powers are totals, shared equally between a component's elements: one from each of `phases` to
`neutral` (wye), or one across two phases or three around three (delta). An OPF sets each element
of a device on its own.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from opfrelax.network._frozen import Frozen
from opfrelax.network.components import Connection, Nodes, PqLimits
from opfrelax.network.costs import Cost
from opfrelax.network.load_model import CONSTANT_POWER, LoadModel


@dataclass(frozen=True, slots=True)
class Connected(Frozen):
    name: str
    bus: str
    _: KW_ONLY
    phases: Nodes | None = None
    connection: Connection = "wye"
    neutral: int = 0


@dataclass(frozen=True, slots=True)
class Load(Connected):
    """Draws `kw` and `kvar` when `kv` is across each element (default: the bus's base)."""

    kw: float
    kvar: float = 0.0
    _: KW_ONLY
    kv: float | None = None
    model: LoadModel = CONSTANT_POWER


@dataclass(frozen=True, slots=True)
class Capacitor(Connected):
    """Gives up to `kvar` when `kv` is across each element. `setting` is the share now on.

    Its output goes with the voltage squared, unless it is `constant_kvar` as in the thesis.
    If an OPF is asked to switch it, it has `steps` equal steps, or else the shares `step_settings`.
    """

    kvar: float
    _: KW_ONLY
    kv: float | None = None
    setting: float = 1.0
    constant_kvar: bool = False
    steps: int = 1
    step_settings: Sequence[float] | None = None


@dataclass(frozen=True, slots=True)
class Inverter(Connected):
    """A solar plant. Gives `kw` and `kvar` now, and any power within its limits on request.

    The sun offers `available_kw` (default `kw`), of which it can give up to `kva` and `kw_max`.
    It gives all of that unless it is `curtailable`, down to zero. While the sun offers less than
    `wake_kw` it gives no reactive power.
    """

    kva: float
    kw: float = 0.0
    _: KW_ONLY
    kvar: float = 0.0
    curtailable: bool = False
    cost: Cost | None = None
    available_kw: float | None = None
    kw_max: float | None = None
    kvar_min: float | None = None
    kvar_max: float | None = None
    wake_kw: float = 0.0


@dataclass(frozen=True, slots=True)
class Generator(Connected):
    """Gives `kw` and `kvar` now, and any power within its limits (and `kva`) on request.

    With `vm_pu`, a power flow holds its bus at that voltage, whatever kvar that takes.
    If it is `solar`, its real power and limits follow the sun, and `kw_max` is what is available.

    The receiving end of a DC line names the generator at the sending end as `dc_from`. In an OPF it
    gives what that one draws, less `dc_loss_kw` and `dc_loss_percent` of it.

    A storage unit has a capacity `kwh`. A schedule then treats it as a `Battery` of `rated_kw` (by
    default its wider kW limit) that starts with `stored_kwh`. An OPF sees only its kW limits.
    """

    _: KW_ONLY
    kw: float = 0.0
    kvar: float = 0.0
    kw_min: float | None = 0.0
    kw_max: float | None = None
    kvar_min: float | None = None
    kvar_max: float | None = None
    kva: float | None = None
    vm_pu: float | None = None
    cost: Cost | None = None
    kvar_cost: Cost | None = None
    pq_limits: PqLimits = ()
    solar: bool = False
    dc_from: str | None = None
    dc_loss_kw: float = 0.0
    dc_loss_percent: float = 0.0
    kwh: float | None = None
    stored_kwh: float | None = None
    min_kwh: float = 0.0
    rated_kw: float | None = None
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0


@dataclass(frozen=True, slots=True)
class FlexibleLoad(Connected):
    """Draws from `kw_min` to `kw_max` at a constant power factor (negative: leading).

    It draws `kw` now (default `kw_max`). `cost` is a function of the kW drawn, so a load that is
    worth serving has a falling one.
    """

    kw_min: float
    kw_max: float
    _: KW_ONLY
    power_factor: float = 1.0
    kw: float | None = None
    cost: Cost | None = None


Device: TypeAlias = Capacitor | Inverter | Generator | FlexibleLoad
