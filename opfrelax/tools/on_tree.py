"""Looks for good points on a tree by successive linear programs, from a start that is safe."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.local.successive import Iterate, SuccessiveLinear
from opfrelax.powerflow.flow import Flow
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL, Point
from opfrelax.search.node import Node, heuristic
from opfrelax.search.problem import Problem

_TURNED_DOWN = (1.0, 0.5, 0.25, 0.0)  # shares of each device's output, for a start
_MOST_DESCENTS = 3
_FIRST_REACH, _SHORT_REACH = 0.5, 0.1  # of a set-point's range, in the first step
_NEAR = 1e-3  # of a limit's size


@heuristic("successive linear programs", method="gradient", is_instant=True)
def descend(node: Node) -> None:
    """Start as found, with devices turned down until the limits hold or as near as may be.

    That start is looked for even when time is up, so that there is a point to report.
    """
    if node.problem.tree_program is None:
        return
    found, as_found, starts = node.found, node.opf.ports.as_found, []
    for share in _TURNED_DOWN:
        if point := node.offer(replace(as_found, device=share * as_found.device)):
            starts.append(point)
            if point.excess <= FEASIBILITY_TOL:
                break
    last = _descended(node, min(starts, key=lambda p: p.excess).flow) if starts else None
    if last and last.multipliers is not None:
        found.optimum, found.has_converged = last, True
    if node.best:
        found.start = node.best.flow


def descend_from(node: Node, setpoints: Setpoints, steps: int) -> None:
    """Take that many steps, and then go on only while ahead of the best point."""
    if (flow := node.problem.flow_at(setpoints)) is None:
        return
    with stage("solve", "solving locally by linear programs"):
        for count, iterate in enumerate(_iterates(node.problem, flow, _SHORT_REACH, 0.0)):
            known = node.best.value if node.best else math.inf
            if node.confirm(iterate.flow, iterate.multipliers).value > known and count >= steps:
                return


def _descended(node: Node, start: Flow) -> Point | None:
    """Near steps in the loads' laws a cold start may end on another flow, so go on from that."""
    point, reach, margin = None, _FIRST_REACH, 0.0
    with stage("solve", "solving locally by linear programs"):
        for _ in range(_MOST_DESCENTS):
            for iterate in _iterates(node.problem, start, reach, margin):
                point = node.confirm(iterate.flow, iterate.multipliers)
            if not (point and point.inoperable and abs(point.excess) < _NEAR):
                break
            start, reach = point.flow, _SHORT_REACH
            margin += 3 * max(point.excess, 0)  # a row holds |V|², so this is half as much again
    return point


def _iterates(problem: Problem, start: Flow, reach: float, margin: float) -> Iterator[Iterate]:
    if (program := problem.tree_program) and (box := box_of(problem)) is not None:
        yield from SuccessiveLinear(program, box, problem.flow_at).descend(start, reach, margin)


def box_of(problem: Problem) -> Array | None:
    """Return [least, most] × the tree program's x, if there is one and each set-point has ends."""
    if (program := problem.tree_program) is None:
        return None
    enclosure = problem.from_limits_alone
    with np.errstate(invalid="ignore"):
        box = program.box(enclosure.high**2, enclosure.max_current)
    return box if np.isfinite(box[:, program.is_setpoint]).all() else None
