"""Voltage sources."""

import math
from collections.abc import Mapping

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element
from opfrelax.network.components import Bus, Source


def phase_kv(element: Element) -> float:
    """A source's base voltage to ground. `basekv` is between neighbouring phases, if any."""
    sides = 2 * math.sin(math.pi / element.phases) if element.phases > 1 else 1.0
    return element.number("basekv") / sides


def source(element: Element, buses: Mapping[str, Bus], frequency: float) -> Source:
    (bus, nodes), (_, returns) = element.terminals
    size = len(nodes)
    if any(returns):
        raise InputError(f"{element.name}: a source's bus2 must be ground")
    if any(element.is_open(terminal, k) for terminal in (0, 1) for k in range(size)):
        raise InputError(f"{element.name} has an open conductor; disable the source or close it")
    if not math.isclose(element.number("frequency"), frequency):
        raise InputError(
            f"{element.name} runs at {element.number('frequency'):g} Hz, but the circuit is solved "
            f"at {frequency:g} Hz; put 'Set DefaultBaseFrequency' before 'New Circuit'"
        )
    step = -360 / size * element.integer("sequence")
    angles = tuple((k * step + 180) % 360 - 180 for k in range(size))
    return Source(
        element.name,
        bus,
        vm_pu=tidy(element.number("pu") * phase_kv(element) * math.sqrt(3) / buses[bus].kv),
        va_deg=element.number("angle"),
        z_ohm=np.linalg.inv(element.admittance()[:size, :size]).tolist(),
        phases=nodes,
        phase_angles_deg=None if angles == (0, -120, 120)[:size] else angles,
    )
