"""Notes on what a script says and the network leaves out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from opfrelax._words import listed
from opfrelax.io.opendss.capacitors import MOST_COMBINED_STEPS
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.generators import has_least_power_for_vars, is_cut_out, ties_vars_to_power
from opfrelax.io.opendss.kinds import CONTROLS, MODELLED
from opfrelax.io.opendss.snapshot import CONTROLS_OFF
from opfrelax.network.model import Network

_SHAPES = ("daily", "yearly", "duty")


class _Remark(NamedTuple):
    kinds: str
    applies: Callable[[Element], object]
    text: str


def _has_shape(element: Element) -> bool:
    return any(map(element.is_linked, _SHAPES))


def _has_own_voltage_range(element: Element) -> bool:
    """Narrower than the default limits of an OPF."""
    return element.number("vminpu") > 0.9 or element.number("vmaxpu") < 1.1


def _has_many_unequal_steps(bank: Element) -> bool:
    steps = bank.numbers("cuf")
    return len(steps) > MOST_COMBINED_STEPS and len(set(steps)) > 1


_REMARKS = (
    _Remark(
        "load generator pvsystem storage vsource isource",
        _has_shape,
        "Load shapes act only in a run over the file's profiles (--profiles)",
    ),
    _Remark("pvsystem", is_cut_out, "Too little sun to run the inverter, so no real power"),
    _Remark(
        "pvsystem",
        has_least_power_for_vars,
        "%PminNoVars and %PminkvarMax apply at the available power, not at a curtailed one",
    ),
    _Remark(
        "storage",
        ties_vars_to_power,
        "Where %PminNoVars, %PminkvarMax or VarFollowInverter ask real power for reactive, an idle "
        "unit gives no kvar in an OPF, and any other keeps charging or discharging",
    ),
    _Remark(
        "storage",
        lambda unit: unit.number("%cutin") > 0 or unit.number("%cutout") > 0,
        "%CutIn and %CutOut do not keep an OPF from a small output",
    ),
    _Remark(
        "storage",
        lambda unit: True,
        "Stored energy limits an OPF only when full or at the reserve; losses are left out",
    ),
    _Remark(
        "pvsystem storage",
        lambda unit: unit.integer("limitcurrent") or unit.number("amplimit") > 0,
        "An OPF limits kVA, and not current as LimitCurrent and AmpLimit do",
    ),
    _Remark(
        "pvsystem storage generator",
        lambda unit: unit.integer("balanced"),
        "Without ganged, an OPF sets each phase on its own, in spite of Balanced",
    ),
    _Remark(
        "pvsystem storage generator",
        lambda unit: unit.integer("model") != 1 or _has_own_voltage_range(unit),
        "Power is constant at any voltage, whatever Model, Vminpu and Vmaxpu say",
    ),
    _Remark(
        "line transformer",
        lambda branch: branch.integer("seasons") > 1,
        "Seasons are not followed: a line without NormAmps has the least of its Ratings, and other "
        "Ratings are not used",
    ),
    _Remark(
        "capacitor",
        _has_many_unequal_steps,
        f"More than {MOST_COMBINED_STEPS} unequal steps switch only in their order",
    ),
)


def remarks(engine: Engine) -> Iterator[str]:
    if names := [control.name for control in engine.elements(*CONTROLS)]:
        acted = engine.call("Solution_Get_ControlMode") != CONTROLS_OFF
        how = "act in the snapshot, and while held" if acted else "are off, and"
        every = listed(names, len(names))
        yield f"Controls {how} do not respond to an OPF's set-points: {every}."
    if held := locked(engine):
        yield f"Lock=Yes or MaxTapChange=0 keeps an OPF from moving {listed(sorted(held))}."
    for kinds, applies, text in _REMARKS:
        if names := [e.name for e in engine.elements(*kinds.split()) if applies(e)]:
            yield f"{text}: {listed(names)}."


def locked(engine: Engine) -> set[str]:
    """The switches and regulators that their controls hold still."""
    switches = (c.linked("switchedobj") for c in engine.elements("swtcontrol") if c.flag("lock"))
    fixed = (c for c in engine.elements("regcontrol") if not c.integer("maxtapchange"))
    return {*switches, *(control.linked("transformer") for control in fixed)} - {""}


def disabled(engine: Engine) -> list[str]:
    return [element.name for kind in MODELLED for element in engine.defined(kind, enabled=False)]


def disabled_notes(names: list[str], net: Network) -> Iterator[str]:
    branches = {branch.name for branch in net.branches}
    if ties := [name for name in names if name in branches]:
        yield f"Disabled lines are kept as open switches: {listed(ties)}."
    if others := [name for name in names if name not in branches]:
        yield f"Disabled or open elements are left out: {listed(others)}."
