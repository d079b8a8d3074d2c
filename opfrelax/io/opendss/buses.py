"""Buses, with their nodes, base voltages and coordinates."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from opfrelax.io.opendss.bases import completed_bases
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import GENERATORS
from opfrelax.io.opendss.linear import live_nodes
from opfrelax.io.opendss.neutrals import find_neutrals
from opfrelax.network.components import Bus


def with_starts(engine: Engine, buses: Iterable[Bus]) -> Iterator[Bus]:
    """The buses with the engine's solution as the start of a power flow."""
    volts = engine.node_volts()
    for bus in buses:
        nodes = (*bus.phases, *bus.neutrals)
        solved = np.array([volts[bus.name, node] for node in nodes]) * math.sqrt(3) / (1e3 * bus.kv)
        angles = np.angle(solved, deg=True).tolist()
        yield replace(bus, start_vm_pu=abs(solved).tolist(), start_va_deg=angles)


def read_buses(engine: Engine, elements: Sequence[Element], notes: list[str]) -> dict[str, Bus]:
    volts = {node: abs(phasor) for node, phasor in engine.node_volts().items()}
    for element in elements:  # one that had to be disabled may have had nodes of its own
        if element.kind in GENERATORS:
            volts |= {node: 0.0 for node in live_nodes(element) if node not in volts}
    neutrals = find_neutrals(elements, volts)
    nodes = dict.fromkeys(bus for bus, _ in volts)
    bases, places = {}, {}
    for index, bus in enumerate(map(str.lower, engine.texts("Circuit_Get_AllBusNames"))):
        engine.call("Circuit_SetActiveBusi", index)
        if bus in nodes:
            bases[bus] = engine.call("Bus_Get_kVBase") * math.sqrt(3)
        if engine.call("Bus_Get_Coorddefined"):
            places[bus] = engine.call("Bus_Get_x"), engine.call("Bus_Get_y")
    bases |= {bus: 0.0 for bus in nodes if bus not in bases}
    if missing := sum(not kv > 0 for kv in bases.values()):
        bases = completed_bases(bases, elements, neutrals)
        notes.append(
            f"The script gives no voltage base to {missing} of its buses: "
            "theirs follow from the ratings of sources and transformers."
        )
    phases: dict[str, list[int]] = defaultdict(list)
    returns: dict[str, list[int]] = defaultdict(list)
    for node in volts:
        (returns if node in neutrals else phases)[node[0]].append(node[1])
    tidied = {kv: tidy(kv) for kv in set(bases.values())}
    return {
        bus: Bus(
            bus,
            tidied[kv],
            phases=sorted(phases.get(bus, ())),
            neutrals=sorted(returns.get(bus, ())),
            xy=places.get(bus),
        )
        for bus, kv in bases.items()
    }
