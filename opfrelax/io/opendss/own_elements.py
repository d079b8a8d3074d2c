"""Edits that put set-points on the user's own capacitors, PV systems, generators and storage."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import pandas as pd

from opfrelax.io.opendss.capacitors import MOST_COMBINED_STEPS
from opfrelax.io.opendss.engine import Element, Engine, EngineError
from opfrelax.io.opendss.syntax import disabling, literal

_EQUAL = 1e-9  # of a setting, or of a device's power
_FOLLOWED = 2e-7  # of its rating: how near the engine must come to a device's set-point


def edits(element: Element, rows: pd.DataFrame) -> list[str]:
    """The commands that set it to the result's `rows`, one a phase; none if it cannot be so set."""
    if len(rows) != element.phases:
        return []
    name = literal(element.name)
    if element.kind == "capacitor":
        settings = rows["setting"].to_numpy()
        states = _states(element, settings[0]) if np.ptp(settings) <= _EQUAL else None
        if states is None:
            return []
        if not any(states) and any(node for _, nodes in element.terminals[1:] for node in nodes):
            return [disabling(element.name)]  # its star point would be left without a voltage
        closing = (f"close {name} term={k + 1}" for k in range(len(element.buses)))
        return [*closing, f"edit {name} states=[{' '.join(map(str, states))}]"]
    power = (rows["kw"] + 1j * rows["kvar"]).to_numpy()
    if abs(power - power[0]).max() > _EQUAL * abs(power).max():
        return []
    return [f"edit {name} {_dispatch(element, complex(power.sum()))}"]


def _states(bank: Element, setting: float) -> list[int] | None:
    steps = np.array(bank.numbers("cuf"))
    for states in _choices(bank, len(steps)):
        if abs(steps @ states / steps.sum() - setting) <= _EQUAL:
            return states
    return None


def _choices(bank: Element, count: int) -> Iterator[list[int]]:
    """As it stands, then the steps in their order, then in any."""
    yield bank.integers("states")
    yield from ([1] * on + [0] * (count - on) for on in range(count + 1))
    if count <= MOST_COMBINED_STEPS:
        yield from map(list, product((0, 1), repeat=count))


def _dispatch(element: Element, kva: complex) -> str:
    """The ratings stay, so that the engine still applies them."""
    if element.kind == "pvsystem":
        offered = element.variable("panelkw") * element.variable("efficiency")
        curtailed = kva.real < offered * (1 - _EQUAL)
        ceiling = f"%pmpp={100 * kva.real / element.number('pmpp')!r} " if curtailed else ""
        return f"{ceiling}kvar={kva.imag!r}"
    power = f"kw={kva.real!r} kvar={kva.imag!r}"
    if element.kind == "storage":
        return f"dispmode=external {power}"
    kept = (f"{name}={element.number(name)!r}" for name in ("kva", "maxkvar", "minkvar"))
    return f"{power} {' '.join(kept)} model=1 status=fixed"


def not_followed(engine: Engine, commands: list[str], wanted: Mapping[str, complex]) -> set[str]:
    """Those of `wanted` that give other kW and kvar once the engine has run the commands."""
    try:
        for command in (*commands, "solve"):
            engine.run(command)
    except EngineError:
        return set(wanted)
    if not engine.call("Solution_Get_Converged"):
        return set(wanted)
    kinds = {name.partition(".")[0] for name in wanted}
    return set(wanted) - {
        element.name
        for element in engine.current_elements(*kinds)
        if element.name in wanted
        and abs(element.volts() @ element.amps().conj() / 1e3 + wanted[element.name])
        <= _FOLLOWED * element.number("kva")
    }
