"""Voltage and current sources."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.stamps import zero_sum_basis
from opfrelax.errors import InputError
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element
from opfrelax.network.components import Bus, Source

_UNGROUNDED = 1e-9  # zero-sequence admittance, relative to the rest


def phase_kv(element: Element) -> float:
    """A source's base voltage to ground. `basekv` is between neighbouring phases, if any."""
    sides = 2 * math.sin(math.pi / element.phases) if element.phases > 1 else 1.0
    return element.number("basekv") / sides


def voltage_sources(
    element: Element, buses: Mapping[str, Bus], frequency: float
) -> Iterator[Source]:
    """The source on its closed conductors, if it has any."""
    (bus, nodes), (return_bus, returns) = element.terminals
    if not (closed := element.closed_conductors()):
        return
    if any(returns) and return_bus != bus:
        raise InputError(f"{element.name}: a source's bus2 must be ground, or nodes of its bus1")
    if not math.isclose(element.number("frequency"), frequency):
        raise InputError(
            f"{element.name} runs at {element.number('frequency'):g} Hz, but the circuit is solved "
            f"at {frequency:g} Hz; put 'Set DefaultBaseFrequency' before 'New Circuit'"
        )
    if bus not in buses or not any(nodes[k] for k in closed):
        raise InputError(f"{element.name}: a source's bus1 must have a node that is not ground")
    step = -360 / len(nodes) * element.integer("sequence")
    angles = tuple((k * step + 180) % 360 - 180 for k in closed)
    yield Source(
        element.name,
        bus,
        vm_pu=tidy(element.number("pu") * phase_kv(element) * math.sqrt(3) / buses[bus].kv),
        va_deg=element.number("angle"),
        phases=[nodes[k] for k in closed],
        phase_angles_deg=None if angles == (0, -120, 120)[: len(closed)] else angles,
        **_behind(element, element.admittance()[np.ix_(closed, closed)], closed),
    )


def _behind(element: Element, y: Array, closed: list[int]) -> dict[str, Any]:
    """The impedance, and where the phases return to."""
    returns = [element.terminals[1][1][k] for k in closed]
    loops = zero_sum_basis(len(y))
    floats = len(y) > 1 and abs(y.sum(axis=1)).max() <= _UNGROUNDED * abs(y).max()
    try:
        if floats and len(set(returns)) == 1:
            z = loops.T @ np.linalg.inv(loops @ y @ loops.T) @ loops
            return {"z_ohm": z.tolist(), "grounded": False}
        return {"z_ohm": np.linalg.inv(y).tolist(), "returns": returns if any(returns) else None}
    except np.linalg.LinAlgError:
        raise InputError(f"{element.name}: its impedance is not finite") from None


def current_sources(element: Element) -> Iterator[Source]:
    """One for each terminal that is not ground. At another frequency it gives no current."""
    given = -element.amps().reshape(2, -1)
    ends = zip(("", ".return"), element.terminals, given, strict=True)
    for suffix, (bus, nodes), amps in ends:
        if len(own := np.flatnonzero((amps != 0) & np.not_equal(nodes, 0))):
            yield Source(
                element.name + suffix,
                bus,
                amps=tidy(abs(amps[own[0]])),
                phases=[nodes[k] for k in own],
                phase_angles_deg=np.angle(amps[own], deg=True).tolist(),
            )
