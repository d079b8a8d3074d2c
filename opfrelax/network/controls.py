"""Local controls: what moves a tap, a capacitor bank or an inverter when nobody dispatches it.

They act only where `controls="local"` is asked for. Settings are in the units on a device's panel,
where volts are those behind its voltage transformer.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from opfrelax.network._frozen import Frozen
from opfrelax.network.components import Nodes

Phase: TypeAlias = int | Literal["mean", "max", "min"]
Curve: TypeAlias = Sequence[tuple[float, float]]
PANEL_VOLTS = 120.0  # what a panel reads at the nominal voltage, unless `pt_ratio` says otherwise


@dataclass(frozen=True, slots=True)
class RegulatorControl(Frozen):
    """Moves a tap until the voltage that it senses is within a band. All phases move together.

    Args:
        name: Its name.
        branch: The name of the transformer, regulator or other branch whose tap it moves.
        volts: The middle of the band, in V. Default: 120.
        band: The whole width of the band, in V. Default: 2.
        pt_ratio: What the sensed voltage is divided by. Default: what makes nominal read 120 V.
        ct_amps: The current in A at which the compensation is as stated. Default: 300.
        r_volts: The resistive line-drop compensation, in V. Default: 0.
        x_volts: The reactive, in V. Default: 0.
        z_volts: In place of both, V to take off the voltage's magnitude. Default: 0.
        terminal: The end or winding that it senses, counted from 1. Default: 2.
        pt_phase: The phase that it senses, counted from 1, or "max" or "min". Default: 1.
        bus: A remote bus to sense, without compensation. Default: none.
        nodes: One node of that bus, or two to sense between. Default: its first phase.
        remote_pt_ratio: What that bus's voltage is divided by. Default: `pt_ratio`.
        limit_volts: Above this at its own terminal, in V, it taps down. Default: no limit.
        max_steps: The most steps in one move. Default: 16.
        delay: In seconds. Of the controls that would move, the quickest go first. Default: 15.
        inverse_time: Whether the delay is shorter when further from the band. Default: False.
        tap_winding: The winding that has the tap, if the branch is a transformer. Default: 2.
        tap_range: (lowest, highest, steps). Default: the branch's.
        reverse: What it does under reverse power: "regulate" the source side, go to "neutral", or
            for "cogeneration" keep to the load side with the reverse settings. Default: nothing.
        reverse_kw: It reverses past this many kW, and turns back past as many. Default: 100.
        reverse_delay: The delay of that, in seconds. Default: 60.
        reverse_volts: `volts` in reverse. Default: 120.
        reverse_band: `band` in reverse. Default: 2.
        reverse_r_volts: `r_volts` in reverse. Default: 0.
        reverse_x_volts: `x_volts` in reverse. Default: 0.
        reverse_z_volts: `z_volts` in reverse. Default: 0.
        in_reverse: Whether it is in reverse now. Default: False.

    Examples:
        >>> import opfrelax as opf
        >>> control = opf.RegulatorControl("panel", "boost", 122, r_volts=3, x_volts=9, ct_amps=700)
        >>> control.band
        2.0
    """

    name: str
    branch: str
    volts: float = PANEL_VOLTS
    band: float = 2.0
    _: KW_ONLY
    pt_ratio: float | None = None
    ct_amps: float = 300.0
    r_volts: float = 0.0
    x_volts: float = 0.0
    z_volts: float = 0.0
    terminal: int = 2
    pt_phase: Phase = 1
    bus: str | None = None
    nodes: Nodes | None = None
    remote_pt_ratio: float | None = None
    limit_volts: float | None = None
    max_steps: int = 16
    delay: float = 15.0
    inverse_time: bool = False
    tap_winding: int = 2
    tap_range: tuple[float, float, int] | None = None
    reverse: Literal["regulate", "neutral", "cogeneration"] | None = None
    reverse_kw: float = 100.0
    reverse_delay: float = 60.0
    reverse_volts: float = PANEL_VOLTS
    reverse_band: float = 2.0
    reverse_r_volts: float = 0.0
    reverse_x_volts: float = 0.0
    reverse_z_volts: float = 0.0
    in_reverse: bool = False


@dataclass(frozen=True, slots=True)
class CapacitorControl(Frozen):
    """Switches a bank, a step at a time.

    Args:
        name: Its name.
        capacitor: The name of the bank.
        senses: "voltage", "current", "kvar", "power_factor" or "time".
        on: A step goes on below this many V, above this many A or kvar, below this power factor
            (negative if leading), or from this hour of the day.
        off: A step goes off past this, the other way.
        branch: The branch whose current or power it senses. Default: none.
        terminal: The end or winding of that branch, counted from 1. Default: 1.
        bus: The bus whose voltage it senses. Default: that terminal's, or else the bank's.
        nodes: The nodes of that bus. Default: its phases.
        pt_ratio: What the voltage is divided by. Default: what makes nominal read 120 V.
        ct_ratio: What the current is divided by. Default: 1.
        pt_phase: The phase whose voltage it senses, counted from 1, or "mean", "max" or "min". For
            a delta bank, one phase is sensed against the next. Default: 1.
        ct_phase: Likewise for the current. Default: 1.
        min_volts: Below this many V a bank that is off goes on, whatever it senses. Default: none.
        max_volts: Above this a step goes off. Default: none.
        min_kvar_share: By power factor, the share of the bank's kvar that must flow before it goes
            on. Default: 0.5.
        delay: In seconds. Of the controls that would move, the quickest go first. Default: 15.
        off_delay: That of going off, in seconds. Default: `delay`.
        dead_time: Seconds that are added to `delay` once it has just gone off. Default: 300.
        step_settings: The rising shares that it goes through. Default: the bank's steps.

    Examples:
        >>> import opfrelax as opf
        >>> opf.CapacitorControl("panel", "bank", "kvar", 450, -300, branch="feeder").terminal
        1
    """

    name: str
    capacitor: str
    senses: Literal["voltage", "current", "kvar", "power_factor", "time"]
    on: float
    off: float
    _: KW_ONLY
    branch: str | None = None
    terminal: int = 1
    bus: str | None = None
    nodes: Nodes | None = None
    pt_ratio: float | None = None
    ct_ratio: float = 1.0
    pt_phase: Phase = 1
    ct_phase: Phase = 1
    min_volts: float | None = None
    max_volts: float | None = None
    min_kvar_share: float = 0.5
    delay: float = 15.0
    off_delay: float | None = None
    dead_time: float = 300.0
    step_settings: Sequence[float] | None = None


@dataclass(frozen=True, slots=True)
class InverterControl(Frozen):
    """Sets a plant's power by curves of its own voltage. Controls of one name form a group.

    A curve is points (voltage in pu, share), and is level beyond its ends.

    Args:
        name: Its name.
        inverter: The name of the plant.
        volt_var: The share of `kvar_base` that it gives; negative if it absorbs. Default: none.
        volt_watt: The share of `kw_base` that it gives at most. Default: none.
        bus: The bus of `nodes`. Default: the plant's.
        nodes: The nodes whose voltage it senses. Default: it senses across the plant's own phases.
        returns: The node that each of those is sensed against. Default: ground.
        kv: The sensed voltage that is 1 pu, in kV. Default: what the bus's base puts there.
        pt_phase: "mean", "max" or "min" of its phases, or one counted from 1. Default: "mean".
        kvar_base: The kvar that shares of 1 and -1 stand for, both positive. Default: its limits.
        of_spare_kvar: Whether they stand for what its real power leaves of its rating instead.
            Default: False.
        kw_base: The kW that a share of 1 stands for. Default: its rating.
        of_available_kw: Whether it stands for what the sun offers instead. Default: False.
        watt_priority: Whether kvar, and not kW, gives way at its rating. Default: False.
        power_factor: Without `volt_var`, what it keeps; negative if it absorbs. Default: it keeps
            its kvar.

    Examples:
        >>> import opfrelax as opf
        >>> curve = [(0.92, 1), (0.98, 0), (1.02, 0), (1.08, -1)]
        >>> opf.InverterControl("rule", "roof", volt_var=curve).volt_var[-1]
        (1.08, -1)
    """

    name: str
    inverter: str
    _: KW_ONLY
    volt_var: Curve = ()
    volt_watt: Curve = ()
    bus: str | None = None
    nodes: Nodes | None = None
    returns: Nodes | None = None
    kv: float | None = None
    pt_phase: Phase = "mean"
    kvar_base: tuple[float, float] | None = None
    of_spare_kvar: bool = False
    kw_base: float | None = None
    of_available_kw: bool = False
    watt_priority: bool = False
    power_factor: float | None = None


@dataclass(frozen=True, slots=True)
class UnmodelledControl(Frozen):
    """A reader's record of a control that answers to the voltage in a way that is not modelled.

    Local controls are refused while it drives its `target`, a branch, shunt or device.
    """

    name: str
    target: str
    cause: str


Control: TypeAlias = RegulatorControl | CapacitorControl | InverterControl | UnmodelledControl


def target_of(control: Control) -> str:
    """The name of the branch or device that it moves."""
    if isinstance(control, RegulatorControl):
        return control.branch
    if isinstance(control, CapacitorControl):
        return control.capacitor
    return control.inverter if isinstance(control, InverterControl) else control.target
