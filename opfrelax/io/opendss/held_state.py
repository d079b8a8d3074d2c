"""Commands that put a compiled master into the state that the reader found, and hold it there.

The master may leave another: it may never solve, or solve more loosely, or run through a day.
"""

from collections.abc import Collection, Iterator, Mapping

from opfrelax.errors import InputError
from opfrelax.io.opendss.connections import part_names
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import CONTROLS, SWITCHING
from opfrelax.io.opendss.loads import ADMITTANCE
from opfrelax.io.opendss.syntax import disabling, literal
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed

_SWITCHED = {
    "capcontrol": "capacitor",
    **dict.fromkeys(SWITCHING, "switchedobj"),
}
_TOLERANCE = 1e-9
_ITERATIONS = 500
_CONTROL_ITERATIONS = 1000


def settings(engine: Engine, tolerance: float | None) -> Iterator[str]:
    yield "set mode=snapshot"  # this resets the controls, so it comes before their states
    yield "set controlmode=off loadmodel=powerflow"
    yield f"set tolerance={max(tolerance or 0, _TOLERANCE):g} maxiterations={_ITERATIONS}"
    yield f"set loadmult={engine.call('Solution_Get_LoadMult')!r}"
    if engine.call("Solution_Get_LoadModel") == ADMITTANCE:
        # That setting would make impedances of the generators too.
        yield "batchedit load..* model=2"
    for load in engine.elements("load"):
        if load.is_linked("cvrcurve"):  # a yearly run leaves its last exponents behind
            exponents = (f"{name}={load.number(name)!r}" for name in ("cvrwatts", "cvrvars"))
            yield f"edit {literal(load.name)} {' '.join(exponents)}"


def acting(engine: Engine, names: Collection[str]) -> Iterator[str]:
    """Turn the controls of those names back on, and no other."""
    if names:
        yield f"set controlmode=static maxcontroliter={_CONTROL_ITERATIONS}"
        yield from (disabling(c.name) for c in engine.elements(*CONTROLS) if c.name not in names)


def shed(engine: Engine, shares: Mapping[str, float]) -> Iterator[str]:
    for load in engine.current_elements("load") if shares else ():
        if not (own := {shares[name] for name in part_names(load) if name in shares}):
            continue
        if len(own) > 1:
            raise InputError(f"{load.name} is shed by other shares on each phase; OpenDSS has one")
        left = 1 - own.pop()
        power = " ".join(f"{name}={left * load.number(name)!r}" for name in ("kw", "kvar"))
        yield f"edit {literal(load.name)} {power}"


def taps(engine: Engine, chosen: Mapping[str, float]) -> Iterator[str]:
    """The taps of every regulator. `chosen` ones are for the second winding."""
    regulated = {control.linked("transformer") for control in engine.defined("regcontrol")}
    elements = {e.name: e for e in engine.elements("transformer", "autotrans")}
    if unknown := chosen.keys() - elements.keys():
        raise InputError(f"the result sets the tap of {min(unknown)!r}, which is not in the model")
    for name, element in elements.items():
        if name in regulated or name in chosen:
            found = element.numbers("taps")
            found[1] = float(chosen.get(name, found[1]))
            yield f"edit {literal(name)} taps=[{' '.join(map(repr, found))}]"


def chosen_switches(net: Network, closed: Mapping[str, bool]) -> Iterator[str]:
    """Those that the result moves. A line opens at both ends."""
    were = {branch.name: is_closed(branch) for branch in net.branches}
    if unknown := closed.keys() - were.keys():
        raise InputError(f"the result switches {min(unknown)!r}, which is not in the model")
    for name in (name for name, state in closed.items() if state != were[name]):
        if closed[name]:
            yield f"edit {literal(name)} enabled=yes"
        for terminal in (1, 2):
            yield f"{'close' if closed[name] else 'open'} {literal(name)} term={terminal}"


def switches(engine: Engine, elements: list[Element]) -> Iterator[str]:
    """The conductors and capacitor steps of those `elements` that a control could move."""
    switched = {
        control.linked(target)
        for kind, target in _SWITCHED.items()
        for control in engine.defined(kind)
    }
    for element in elements:
        if element.name not in switched:
            continue
        name = literal(element.name)
        if element.kind == "capacitor":
            yield f"edit {name} states=[{' '.join(map(str, element.integers('states')))}]"
        for terminal in range(len(element.buses)):
            yield f"close {name} term={terminal + 1}"
            for conductor in range(element.conductor_count):
                if element.is_open(terminal, conductor):
                    yield f"open {name} term={terminal + 1} cond={conductor + 1}"
