"""Capacitors and generators on nodes that no source holds: open phases and floating neutrals.

An OPF cannot set those, but what they draw can still shift the voltages, so they become fixed
admittances.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.circuit.anchoring import IDLE, is_idle
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.supply import is_held
from opfrelax.circuit.terminals import Terminals
from opfrelax.io.opendss.connections import element_kv, incidence, part_names
from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.generators import dispatch
from opfrelax.io.opendss.linear import conductors, series_parts
from opfrelax.network.components import Shunt
from opfrelax.network.model import Network

_NO_VOLTAGE = 1e-9  # of a rated voltage


def with_stranded_fixed(
    parts: list[Any], devices: Sequence[Element], circuit: Circuit
) -> list[Any]:
    """A phase without voltage is fixed on its own. One that is fed back fixes its whole device."""
    at, held = Terminals.of(circuit.nodes, circuit.net.devices), is_held(circuit.nodes)
    unusual = ~held[at.plus] | ~held[at.minus] | is_idle(circuit, at) | at.unwired(circuit.nodes)
    names = {circuit.net.devices[k].name for k in at.owner[unusual]}
    for element in (e for e in devices if names and names & part_names(e)):
        volts, signs = element.volts() / (1e3 * element_kv(element)), incidence(element)
        idle = abs(volts @ signs) < IDLE
        nodes = circuit.nodes.find([(element.terminals[0][0], n) for _, n in conductors(element)])
        loose = ~held[nodes] @ abs(signs) > 0
        if element.kind == "capacitor":  # it may be all that grounds an ungrounded system
            loose |= np.append(circuit.nodes.wired, [0, 0])[nodes] @ signs != 0
        if loose[~idle].any():
            parts = [part for part in parts if part.name not in part_names(element)]
            parts += _fixed(element)
        elif (abs(volts) @ abs(signs))[idle].max(initial=0) > _NO_VOLTAGE:
            parts = [*parts, _shunt(element, f"{element.name}.idle", idle * _siemens(element))]
    return parts


def _fixed(element: Element) -> list[Any]:
    if element.kind == "capacitor":
        return list(series_parts(element))
    return [_shunt(element, element.name, _siemens(element))]


def _siemens(element: Element) -> Array:
    """The admittance of each phase that draws the snapshot's currents."""
    signs, rated = incidence(element), 1e3 * element_kv(element)
    if element.kind == "capacitor":
        return np.full(element.phases, -element.admittance()[tuple(np.nonzero(signs[:, 0])[0])])
    # Below Vminpu the engine makes an impedance of it. That settles phases without voltage.
    low = rated * (element.number("vminpu") or 1)
    guess = np.full(element.phases, -1e3 * dispatch(element).conjugate() / element.phases / low**2)
    across = element.volts() @ signs
    gain = signs * across * (abs(across) > 1e3 * _NO_VOLTAGE * rated)
    siemens: Array = guess + np.linalg.lstsq(gain, element.amps() - signs @ (across * guess))[0]
    return siemens


def _shunt(element: Element, name: str, siemens: Array) -> Shunt:
    signs, nodes = incidence(element), [node for _, node in conductors(element)]
    return Shunt(name, element.terminals[0][0], ((signs * siemens) @ signs.T).tolist(), nodes=nodes)


def fixed_notes(devices: Sequence[Element], net: Network) -> Iterator[str]:
    shunts = {shunt.name for shunt in net.shunts}
    if names := [element.name for element in devices if element.name in shunts]:
        yield (
            "An OPF cannot set a filter, a bank given as a matrix, a grounded bank on an "
            "ungrounded system, or a device on an open phase or a floating neutral, so these "
            f"are fixed admittances: {listed(names)}."
        )
