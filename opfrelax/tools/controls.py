"""Looks for good set-points among those whose resting state the controls do reach."""

from dataclasses import dataclass, field, replace

import numpy as np

from opfrelax.network.ties import is_closed
from opfrelax.problem.at_rest import AtRest
from opfrelax.search import tree
from opfrelax.search.node import Heuristic, Node, Portfolio
from opfrelax.search.problem import Problem
from opfrelax.tools.prices import has_nothing_to_set

MOST_STATES = 10  # that one walk solves at
MARGIN = 2e-5  # of a control's set-point: what a point keeps from the edge of its band


@dataclass
class _Walked:
    states: set[bytes] = field(default_factory=set)


def walk(heuristics: Portfolio) -> Heuristic:
    """Return the tool that solves at a state, sees where the controls then go, and repeats."""

    def propose(node: Node) -> None:
        search, walked = node.search, node.found.hint(_Walked).states
        ahead = [] if walked else [_as_found(node.problem)]
        for child in map(node.child, ahead):
            if point := child.offer(child.opf.ports.as_found):
                child.keep_closest(point)
        for _ in range(MOST_STATES):
            ahead += [point.problem for point in (search.best, search.reached.best) if point]
            ahead = [problem for problem in ahead if _state(problem) not in walked]
            if not ahead or (walked and search.clock.left <= 0):
                return
            walked.add(_state(problem := ahead.pop()))
            for at_rest in () if has_nothing_to_set(problem.opf) else _variants(node):
                child = node.child(replace(problem, opf=replace(problem.opf, at_rest=at_rest)))
                for tool in heuristics(child):
                    tree.use(tool, child)
                if child.nearest and (reached := search.simulate(child.nearest)):
                    child.keep_closest(reached)
                    ahead.append(reached.problem)

    return Heuristic(propose, name="following the controls", method="gradient", is_instant=True)


def _variants(node: Node) -> list[AtRest]:
    """With the bands drawn far out, a solve shows where the controls would go."""
    at_rest = node.opf.at_rest
    assert at_rest is not None
    start = {tap.name: tap.now for tap in node.problem.choices.taps}
    return [replace(at_rest, margin=-1.0), replace(at_rest, margin=MARGIN, start=start)]


def _as_found(problem: Problem) -> Problem:
    if problem.choices.switches:
        problem = problem.at_switches(problem.choices.first_closed)
    opf = problem.opf
    return problem.at(problem.variables.nearest(opf.circuit.net, opf.ports.as_found))


def _state(at: Problem) -> bytes:
    """Return a key for the problem's taps, banks and switches."""
    circuit = at.opf.circuit
    closed = [*map(is_closed, circuit.net.branches)]
    return np.concatenate([circuit.n.data, at.opf.ports.ranges.q_max, closed]).round(9).tobytes()
