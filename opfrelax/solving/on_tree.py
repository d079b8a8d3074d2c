"""Looks for good points on a tree by successive linear programs, from a start that is safe."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.local.successive import Iterate, SuccessiveLinear
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.linear_model import reproduces
from opfrelax.solving.search import FEASIBILITY_TOL, Point, Search

_TURNED_DOWN = (1.0, 0.5, 0.25, 0.0)  # shares of each device's output, for a start
_MOST_DESCENTS = 3
_FIRST_REACH, _SHORT_REACH = 0.5, 0.1  # of a set-point's range, in the first step
_NEAR = 1e-3  # of a limit's size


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
    return _descend(search, min(starts, key=lambda p: p.excess).flow) if starts else None


def descend_from(search: Search, setpoints: Setpoints, steps: int) -> None:
    """Past that many steps, it goes on only while it is ahead of the best point."""
    if (flow := search.flow_at(setpoints)) is None:
        return
    with search.clock.stage("solve", "solving locally by linear programs"):
        for count, iterate in enumerate(_iterates(search, flow, _SHORT_REACH, 0.0)):
            known = search.best.value if search.best else math.inf
            point = search.confirm(iterate.flow, iterate.multipliers)
            if search.clock.left <= 0 or (count >= steps and point.value > known):
                return


def _descend(search: Search, start: Flow) -> Point | None:
    """Near steps in the loads' laws a cold start may end on another flow, so go on from that."""
    point, reach, margin = None, _FIRST_REACH, 0.0
    with search.clock.stage("solve", "solving locally by linear programs"):
        for _ in range(_MOST_DESCENTS):
            for iterate in _iterates(search, start, reach, margin):
                point = search.confirm(iterate.flow, iterate.multipliers)
                if search.clock.left <= 0:
                    break
            again = point and point.cold_start_differs and abs(point.excess) < _NEAR
            if not (point and again) or search.clock.left <= 0:
                break
            start, reach = point.flow, _SHORT_REACH
            margin += 3 * max(point.excess, 0)  # a row holds |V|², so this is half as much again
    return point if point and point.multipliers is not None else None


def _iterates(search: Search, start: Flow, reach: float, margin: float) -> Iterator[Iterate]:
    if (program := search.tree_program) and (box := box_of(search)) is not None:
        yield from SuccessiveLinear(program, box, search.flow_at).descend(start, reach, margin)


def box_of(search: Search) -> Array | None:
    """[least, most] × the tree program's x, if there is one and each entry has a range."""
    if (program := search.tree_program) is None:
        return None
    enclosure = search.from_limits_alone
    with np.errstate(invalid="ignore"):
        box = program.box(enclosure.high**2, enclosure.max_current)
    return box if np.isfinite(box).all() else None
