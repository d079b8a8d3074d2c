"""Among the points of least curtailment, finds the one of least loss."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.ranges.linear_model import LinearModel
from opfrelax.search import tree
from opfrelax.search.incumbent import STRICT_TOL, Point
from opfrelax.search.node import Heuristic, Node, Portfolio, Tool
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search

_UNPRICED = 1e-9  # of the largest price or effect


def least_loss(heuristics: Portfolio) -> Heuristic:
    """Return the tool that sets, by those heuristics, what has no bearing on the curtailment."""

    def propose(node: Node) -> None:
        search, best = node.search, node.search.best
        assert best is not None
        gives_all, choices = _gives_all(search.problem.opf, best.flow), search.problem.choices
        is_free = not choices or (gives_all and not choices.switches)
        problem = search.problem if is_free else best.problem
        if (tied := _among_ties(problem, best, gives_all)) is None:
            return

        def from_the_best(inner: Node) -> Iterator[Tool]:
            inner.found.start = best.flow
            yield from heuristics(inner)

        inner = Search(tied, search.tolerance, search.clock)
        tree.run(inner, from_the_best)
        if inner.best and inner.best.excess <= max(best.excess, STRICT_TOL):
            search.conclude(_as_curtailment(problem, inner.best, best, gives_all))

    return Heuristic(propose, name="the least loss among ties")


def _as_curtailment(problem: Problem, tied: Point, best: Point, gives_all: bool) -> Point:
    flow = tied.flow
    if problem.choices:
        problem = problem.at(problem.variables.nearest(flow.circuit.net, flow.setpoints))
    multipliers = np.zeros(len(problem.opf.program.low)) if gives_all else best.multipliers
    flow = replace(flow, ports=problem.opf.ports)
    return Point(problem, problem.opf, flow, best.value, tied.excess, multipliers)


def _gives_all(opf: Opf, flow: Flow) -> bool:
    held_back = opf.ports.ranges.p_max - flow.setpoints.device.real
    return bool((held_back[np.isfinite(opf.available)] <= 1e-12).all())


def _among_ties(problem: Problem, best: Point, gives_all: bool) -> Problem | None:
    """Return the problem of least loss with all else held, if anything is then left to set."""
    opf, r, found = problem.opf, problem.opf.ports.ranges, best.flow.setpoints
    free = np.full(len(r.p_min), True) if gives_all else _bear_on_no_limit(problem, best)
    p_free = free & np.isnan(opf.available)
    p_min, p_max = (np.where(p_free, p, found.device.real) for p in (r.p_min, r.p_max))
    q_min, q_max = (np.where(free, q, found.device.imag) for q in (r.q_min, r.q_max))
    moves = ((p_min < p_max) | (q_min < q_max)).any() or problem.choices
    if not (moves or (gives_all and len(opf.free_sources))):
        return None
    held = opf.within(replace(r, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max), found)
    return replace(problem, opf=replace(held, objective="loss"), parent=None)


def _bear_on_no_limit(problem: Problem, best: Point) -> Array:
    """Find the device ports that move no priced limit, as on another feeder of a stiff source."""
    opf, multipliers = problem.opf, best.multipliers
    none = np.zeros(len(opf.available), dtype=bool)
    if multipliers is None or best.opf is not opf or not (program := problem.tree_program):
        return none
    controls = opf.formulated.controls
    priced = abs(multipliers) > _UNPRICED * abs(multipliers).max()
    priced[controls.capacitor_rows] = False  # a bank's own limit
    try:
        model = LinearModel.tangent(program, best.flow)
    except (np.linalg.LinAlgError, RuntimeError):
        return none
    slopes = abs(model.affine(model.rows.picked(np.flatnonzero(priced))).slope).sum(axis=0)
    effect = np.append(slopes, 0)[[controls.p_index, controls.q_index]].sum(axis=0)
    unmoved: Array = effect <= _UNPRICED * effect.max()
    return unmoved
