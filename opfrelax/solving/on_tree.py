"""Looks for good points on a tree by successive linear programs, from a start that is safe."""

from dataclasses import replace

import numpy as np

from opfrelax.circuit.ports import Setpoints
from opfrelax.local.successive import SuccessiveLinear
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.linear_model import reproduces
from opfrelax.solving.search import FEASIBILITY_TOL, Point, Search

_TURNED_DOWN = (1.0, 0.5, 0.25, 0.0)  # shares of each device's output, for a start


def is_modelled(search: Search) -> bool:
    """Whether the tree's equations are the whole problem, as checked at a flow if one is known."""
    if (program := search.tree_program) is None:
        return False
    with search.clock.stage("verify"):
        return search.best_flow is None or reproduces(program, search.best_flow)


def descend(search: Search) -> Point | None:
    """From the network as found, turned down until it is within its limits or as near as may be.

    Returns the local optimum, if the descent reached one.
    """
    if search.tree_program is None:
        return None
    found, starts = search.opf.ports.as_found, []
    for share in _TURNED_DOWN:
        if point := search.offer(replace(found, device=share * found.device)):
            starts.append(point)
            if point.excess <= FEASIBILITY_TOL:
                break
    return descend_from_flow(search, min(starts, key=lambda p: p.excess).flow) if starts else None


def descend_from(search: Search, setpoints: Setpoints) -> None:
    if (flow := search.flow_at(setpoints)) is not None:
        descend_from_flow(search, flow, reach=0.1)


def descend_from_flow(search: Search, start: Flow, reach: float = 0.5) -> Point | None:
    program, enclosure, point = search.tree_program, search.from_limits_alone, None
    if program is None:
        return None
    with np.errstate(invalid="ignore"):
        box = program.box(enclosure.high**2, enclosure.max_current)
    if not np.isfinite(box).all():
        return None
    with search.clock.stage("solve", "solving locally by linear programs"):
        for iterate in SuccessiveLinear(program, box, search.flow_at).descend(start, reach):
            point = search.confirm(iterate.flow, iterate.multipliers)
            if search.clock.left <= 0:
                break
    return point if point and point.multipliers is not None else None
