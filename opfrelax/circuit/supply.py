"""Which elements of loads and devices a source supplies, and what to say of the others."""

from collections.abc import Iterator, Sequence

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.circuit.anchoring import is_idle
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.nodes import ABSENT, Nodes
from opfrelax.circuit.terminals import Terminals
from opfrelax.errors import InputError
from opfrelax.network.devices import Capacitor, Connected, Load
from opfrelax.network.wiring import elements


def served(circuit: Circuit, parts: Sequence[Connected], allows_dark: bool = False) -> Terminals:
    """The elements that have a voltage across them.

    Open phases and switches are part of a multiphase model. In any other, an island is a mistake,
    unless the job is to restore it.
    """
    nodes, at = circuit.nodes, Terminals.of(circuit.nodes, parts)
    if circuit.net.kind != "multiphase":
        fed = at.present & nodes.live[at.plus.clip(0)]
        _refuse_islands([] if allows_dark else [parts[k] for k in np.unique(at.owner[~fed])])
        return at[fed]
    for k in at.owner[(at.plus >= 0) & nodes.live[at.plus.clip(0)] & (at.minus == ABSENT)]:
        if parts[k].connection == "wye" and not isinstance(parts[k], Load):
            raise InputError(
                f"{parts[k].name!r}: nothing but loads and devices is on its neutral, node "
                f"{parts[k].neutral} of bus {parts[k].bus!r}; "
                "ground it, or give the equivalent delta"
            )
    # On a dead conductor, a device needs loads or shunts to give it a voltage.
    shunted = nodes.wired[circuit.conductor_node[circuit.conductor_element >= circuit.branch_count]]
    defined = is_held(nodes) | np.append(np.isin(nodes.wired, shunted), [False, True])
    return at[defined[at.plus] & defined[at.minus] & ~is_idle(circuit, at)]


def is_held(nodes: Nodes) -> Array:
    """Whether each node is live or joined to ground. ABSENT and GROUND index it too."""
    return np.append(nodes.live | (nodes.wired == 0), [False, True])


def _refuse_islands(unfed: list[Connected]) -> None:
    if stranded := [f"{part.name!r} at bus {part.bus!r}" for part in unfed if _has_power(part)]:
        raise InputError(
            f"no source reaches {listed(stranded)}: an island. "
            "Reconnect it, or take out what is on it"
        )


def _has_power(part: Connected) -> bool:
    return bool(part.kw or part.kvar) if isinstance(part, Load) else not isinstance(part, Capacitor)


def supply_notes(circuit: Circuit, loads: Array, devices: Array) -> Iterator[str]:
    """On what is left out, given the owner of each load's and each device's port."""
    net = circuit.net
    if net.kind != "multiphase" and not unserved_kw(circuit, loads):
        return
    if unserved := _unserved(circuit, net.loads, loads):
        kw = unserved_kw(circuit, loads)
        names = listed([net.loads[k].name for k in unserved])
        yield f"{kw:.6g} kW of load is unserved, behind an open switch or on a dead phase: {names}."
    if unserved := _unserved(circuit, net.devices, devices):
        names = listed([net.devices[k].name for k in unserved])
        yield f"No source reaches some or all phases of {names}. Those phases are left out."


def unserved_kw(circuit: Circuit, owner: Array) -> float:
    """The nameplate load that is cut off, given the owner of each load's port."""
    loads = circuit.net.loads
    if circuit.net.kind != "multiphase" and len(owner) == len(loads):
        return 0.0
    return float(sum(share * loads[k].kw for k, share in _unserved(circuit, loads, owner).items()))


def _unserved(circuit: Circuit, parts: Sequence[Connected], owner: Array) -> dict[int, float]:
    """The share of each part's elements that has no port."""
    buses, index = circuit.net.buses, circuit.nodes.bus_index
    whole = [len(elements(part, buses[index[part.bus]])) for part in parts]
    missing = 1 - np.bincount(owner, minlength=len(parts)) / whole
    return {k: float(missing[k]) for k in np.flatnonzero(missing > 0).tolist()}
