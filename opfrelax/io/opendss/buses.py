"""Buses, with their nodes, base voltages and coordinates."""

import math
from collections import defaultdict
from collections.abc import Sequence

from opfrelax.io.opendss.bases import completed_bases
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.linear import Node
from opfrelax.io.opendss.neutrals import find_neutrals
from opfrelax.network.components import Bus


def read_buses(engine: Engine, elements: Sequence[Element], notes: list[str]) -> dict[str, Bus]:
    volts = _node_volts(engine)
    neutrals = find_neutrals(elements, volts)
    nodes: dict[str, list[int]] = defaultdict(list)
    for bus, node in volts:
        nodes[bus].append(node)
    bases, places = {}, {}
    for index, bus in enumerate(map(str.lower, engine.texts("Circuit_Get_AllBusNames"))):
        engine.call("Circuit_SetActiveBusi", index)
        if bus in nodes:
            bases[bus] = engine.call("Bus_Get_kVBase") * math.sqrt(3)
        if engine.call("Bus_Get_Coorddefined"):
            places[bus] = engine.call("Bus_Get_x"), engine.call("Bus_Get_y")
    if missing := sum(not kv > 0 for kv in bases.values()):
        bases = completed_bases(bases, elements, neutrals)
        notes.append(
            f"The script gives no voltage base to {missing} of its buses: "
            "theirs follow from the ratings of sources and transformers."
        )
    return {
        bus: Bus(
            bus,
            tidy(kv),
            phases=sorted(node for node in nodes[bus] if (bus, node) not in neutrals),
            neutrals=sorted(node for node in nodes[bus] if (bus, node) in neutrals),
            xy=places.get(bus),
        )
        for bus, kv in bases.items()
    }


def _node_volts(engine: Engine) -> dict[Node, float]:
    names = (name.lower().rpartition(".") for name in engine.texts("Circuit_Get_AllNodeNames"))
    magnitudes = engine.floats("Circuit_Get_AllBusVmag")
    return {(bus, int(node)): v for (bus, _, node), v in zip(names, magnitudes, strict=True)}
