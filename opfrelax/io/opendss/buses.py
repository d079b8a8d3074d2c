"""Buses, with their nodes, base voltages and coordinates."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from opfrelax.io.opendss.bases import completed_bases
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import GENERATORS
from opfrelax.io.opendss.linear import Node, live_nodes
from opfrelax.io.opendss.neutrals import find_neutrals
from opfrelax.network._frozen import from_columns
from opfrelax.network.components import Bus


def with_starts(buses: Iterable[Bus], volts: Mapping[Node, complex]) -> Iterator[Bus]:
    """The buses with the engine's solution as the start of a power flow."""
    for bus in buses:
        nodes = (*bus.phases, *bus.neutrals)
        solved = np.array([volts[bus.name, node] for node in nodes]) * math.sqrt(3) / (1e3 * bus.kv)
        angles = np.angle(solved, deg=True).tolist()
        yield replace(bus, start_vm_pu=abs(solved).tolist(), start_va_deg=angles)


def read_buses(
    engine: Engine, elements: Sequence[Element], solved: Mapping[Node, complex], notes: list[str]
) -> dict[str, Bus]:
    volts = dict(zip(solved, map(abs, solved.values()), strict=True))
    for element in elements:  # one that had to be disabled may have had nodes of its own
        if element.kind in GENERATORS:
            volts |= {node: 0.0 for node in live_nodes(element) if node not in volts}
    neutrals = find_neutrals(elements, volts)
    phases: dict[str, list[int]] = {bus: [] for bus, _ in volts}
    returns: dict[str, list[int]] = defaultdict(list)
    for node in volts:
        (returns if node in neutrals else phases)[node[0]].append(node[1])
    names = list(map(str.lower, engine.texts("Circuit_Get_AllBusNames")))
    given = zip(names, engine.of_each_bus("kVBase"), strict=True)
    bases = {bus: kv * math.sqrt(3) for bus, kv in given if bus in phases}
    bases |= {bus: 0.0 for bus in phases if bus not in bases}
    if missing := sum(not kv > 0 for kv in bases.values()):
        bases = completed_bases(bases, elements, neutrals)
        notes.append(
            f"The script gives no voltage base to {missing} of its buses: "
            "theirs follow from the ratings of sources and transformers."
        )
    tidied = {kv: tidy(kv) for kv in set(bases.values())}
    buses = from_columns(
        Bus,
        name=list(bases),
        kv=[tidied[kv] for kv in bases.values()],
        phases=[tuple(sorted(phases[bus])) for bus in bases],
        neutrals=[tuple(sorted(returns[bus])) if bus in returns else () for bus in bases],
        xy=list(map(_places(engine, names).get, bases)),
    )
    return dict(zip(bases, buses, strict=True))


def _places(engine: Engine, names: list[str]) -> dict[str, tuple[float, float]]:
    places = zip(engine.of_each_bus("X"), engine.of_each_bus("Y"), strict=True)
    return dict(compress(zip(names, places, strict=True), engine.of_each_bus("CoordDefined")))
