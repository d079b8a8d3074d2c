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
    """Draws power by a law of the voltage across it.

    Args:
        name: Its name.
        bus: The name of its bus.
        kw: The real power that it draws at its rated voltage, in kW.
        kvar: The reactive power, in kvar. Default: 0.
        phases: The nodes that it is on. Default: every phase of the bus.
        connection: "wye", from each phase to the neutral, or "delta". Default: "wye".
        neutral: The node that a wye returns to; 0 is ground. Default: 0.
        kv: The rated voltage across each element, in kV. Default: what the bus's base puts there.
        model: How its power goes with the voltage. Default: constant power.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.read("ieee13").add(opf.Load("pump", "671", 90, 40, connection="delta"))
        >>> net.loads[-1].kw
        90
    """

    kw: float
    kvar: float = 0.0
    _: KW_ONLY
    kv: float | None = None
    model: LoadModel = CONSTANT_POWER


@dataclass(frozen=True, slots=True)
class Capacitor(Connected):
    """A bank whose output goes with the voltage squared, and which an OPF may turn up or down.

    Args:
        name: Its name.
        bus: The name of its bus.
        kvar: What it gives at its rated voltage when all on, in kvar.
        phases: The nodes that it is on. Default: every phase of the bus.
        connection: "wye", from each phase to the neutral, or "delta". Default: "wye".
        neutral: The node that a wye returns to; 0 is ground. Default: 0.
        kv: The rated voltage across each element, in kV. Default: what the bus's base puts there.
        setting: The share that is now on, from 0 to 1. Default: 1.
        constant_kvar: Whether its output ignores the voltage, as in the thesis. Default: False.
        steps: Its number of equal steps, if an OPF is asked to switch it. Default: 1.
        step_settings: The rising shares that it can take, in place of `steps`. Default: none.

    Examples:
        >>> import opfrelax as opf
        >>> bank = opf.Capacitor("bank", "farm", 600, steps=4, setting=0.5)
        >>> bank.kvar * bank.setting
        300.0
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
    """A solar plant. It gives `kw` and `kvar` now, and any power within its limits on request.

    Args:
        name: Its name.
        bus: The name of its bus.
        kva: Its rating, in kVA.
        kw: The real power that it gives now, in kW. Default: 0.
        phases: The nodes that it is on. Default: every phase of the bus.
        connection: "wye", from each phase to the neutral, or "delta". Default: "wye".
        neutral: The node that a wye returns to; 0 is ground. Default: 0.
        kvar: The reactive power that it gives now, in kvar. Default: 0.
        curtailable: Whether it may give less than it can, down to zero. Default: False.
        cost: Per hour, as a function of the kW that it gives. Default: none.
        available_kw: What the sun offers, in kW, before `kva` and `kw_max` clip it. Default: `kw`.
        kw_max: The most real power, in kW. Default: its rating.
        kvar_min: The least reactive power, in kvar. Default: what its rating leaves.
        kvar_max: The most, in kvar. Default: what its rating leaves.
        wake_kw: While the sun offers fewer kW than this, it gives no reactive power. Default: 0.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.read("ieee13").add(opf.Inverter("roof", "675", kva=330, kw=300))
        >>> opf.solve(net).status
        'optimal'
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
    """Gives `kw` and `kvar` now, and any power within its limits on request.

    With `kwh` it is a storage unit. A schedule then treats it as a `Battery`, and an OPF sees only
    its kW limits.

    Args:
        name: Its name.
        bus: The name of its bus.
        phases: The nodes that it is on. Default: every phase of the bus.
        connection: "wye", from each phase to the neutral, or "delta". Default: "wye".
        neutral: The node that a wye returns to; 0 is ground. Default: 0.
        kw: The real power that it gives now, in kW. Default: 0.
        kvar: The reactive power that it gives now, in kvar. Default: 0.
        kw_min: The least real power in kW, or None for no limit. Default: 0.
        kw_max: The most, in kW. Default: no limit.
        kvar_min: The least reactive power, in kvar. Default: no limit.
        kvar_max: The most, in kvar. Default: no limit.
        kva: Its rating, in kVA. Default: no limit.
        vm_pu: The voltage in pu at which a power flow holds its bus, whatever kvar that takes. Not
            for a multiphase network. Default: none.
        cost: Per hour, as a function of the kW that it gives. Default: none.
        kvar_cost: Per hour, as a function of the kvar that it gives. Default: none.
        pq_limits: Rows (a, b, c) that each require a·kW + b·kvar ≤ c. Default: none.
        solar: Whether its real power and limits follow the sun. `kw_max` is then what is available.
            Default: False.
        dc_from: At the receiving end of a DC line, the name of the generator at the sending end. In
            an OPF it gives what that one draws, less the loss. Default: none.
        dc_loss_kw: That line's constant loss, in kW. Default: 0.
        dc_loss_percent: Its further loss, in percent of what is sent. Default: 0.
        kwh: Its storage capacity, in kWh. Default: none.
        stored_kwh: The kWh that it starts with. Default: half way from `min_kwh` to full.
        min_kwh: The least that it may hold, in kWh. Default: 0.
        rated_kw: The most that it charges or discharges, in kW. Default: its wider kW limit.
        charge_efficiency: The share of what it draws that is stored. Default: 1.
        discharge_efficiency: The share of what it takes from store that is given. Default: 1.

    Examples:
        >>> import opfrelax as opf
        >>> cost = opf.PolynomialCost((0, 0.25))
        >>> opf.Generator("diesel", "farm", kw_max=400, kva=500, cost=cost).cost(400)
        100.0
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
    """A load that an OPF may set within a range, at a constant power factor.

    Args:
        name: Its name.
        bus: The name of its bus.
        kw_min: The least that it draws, in kW.
        kw_max: The most, in kW.
        phases: The nodes that it is on. Default: every phase of the bus.
        connection: "wye", from each phase to the neutral, or "delta". Default: "wye".
        neutral: The node that a wye returns to; 0 is ground. Default: 0.
        power_factor: Positive if lagging, and negative if leading. Default: 1.
        kw: What it draws now, in kW. Default: `kw_max`.
        cost: Per hour, as a function of the kW drawn, so a load that is worth serving has a falling
            one. Default: none.

    Examples:
        >>> import opfrelax as opf
        >>> worth = opf.PolynomialCost((0, -0.5))
        >>> opf.FlexibleLoad("chiller", "farm", 20, 80, cost=worth).cost(80)
        -40.0
    """

    kw_min: float
    kw_max: float
    _: KW_ONLY
    power_factor: float = 1.0
    kw: float | None = None
    cost: Cost | None = None


Device: TypeAlias = Capacitor | Inverter | Generator | FlexibleLoad
