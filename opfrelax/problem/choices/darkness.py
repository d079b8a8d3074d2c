"""What a bound needs to cover the configurations that leave a part of a feeder dark.

A dark part is like a live one whose load is all shed and whose devices are off: its voltages are
then those of the bus that feeds it, and so within the limits. That fails only beyond a *changer*,
which is a branch that changes the voltage or its limits. So it is enough to cut some changers out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax.circuit.ports import Ranges
from opfrelax.problem.choices.radiality import ROOT, SwitchGraph
from opfrelax.problem.opf import Opf

SAME_VOLTAGE = 1e-3  # pu without load, at the two ends of a branch


class Changer(NamedTuple):
    """The branches between two buses, such as a bank of regulators."""

    buses: tuple[str, ...]
    branches: list[str]


def changers(opf: Opf, graph: SwitchGraph) -> list[Changer]:
    """Return those that a switch can cut off."""
    c, limits = opf.circuit, opf.voltages
    node, found = c.conductor_node, dict[tuple[str, ...], list[str]]()
    own = np.flatnonzero(c.nodes.phase[node] & (c.conductor_element < c.branch_count))
    own = own[limits.limited[node[own]]]
    key = 2 * c.conductor_element[own] + c.conductor_end[own].clip(max=1)
    count = np.bincount(key, minlength=2 * c.branch_count)
    differs = np.zeros(c.branch_count, dtype=bool)
    for value in (abs(c.open_circuit), limits.low, limits.high):
        mean = np.bincount(key, value[node[own]], len(count)) / count.clip(1)
        differs |= abs(mean[::2] - mean[1::2]) > SAME_VOLTAGE
    if opf.at_rest:  # a regulator that is at neutral now may not stay there
        acting = {each.control.branch for each in opf.at_rest.controls(opf.ports).regulators}
        differs |= [part.name in acting for part in c.elements[: c.branch_count]]
    switched = {bus for (bus, _), vertex in graph.vertex.items() if vertex != ROOT}
    for k in np.flatnonzero(differs & (count[::2] > 0) & (count[1::2] > 0)).tolist():
        buses = tuple(sorted(set(c.nodes.bus_name[node[c.conductor_element == k]])))
        if switched.intersection(buses):
            found.setdefault(buses, []).append(c.elements[k].name)
    return [Changer(*item) for item in found.items()]


def with_devices_off(r: Ranges) -> Ranges:
    """Return the ranges, widened so that every device can also give nothing."""
    sides = {name: np.minimum(getattr(r, name), 0) for name in ("p_min", "q_min")}
    return replace(r, **sides, p_max=np.maximum(r.p_max, 0), q_max=np.maximum(r.q_max, 0))
