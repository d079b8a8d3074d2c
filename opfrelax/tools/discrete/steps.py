"""Tools that choose the steps of taps and switched devices."""

from dataclasses import dataclass, field

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.search.bound import AT_THESE_TAPS
from opfrelax.search.node import Node, brancher, heuristic
from opfrelax.tools.discrete.stepping import Stepper, Trial


@dataclass
class _Rounded:
    """The settings that have been tried anywhere in a tree."""

    settings: set[bytes] = field(default_factory=set)


@heuristic("stepping the taps and switched devices", method="gradient", is_instant=True)
def step(node: Node) -> Trial | None:
    """Solve locally, and return the best trial. Compiling is dear, so few are confirmed."""
    start, variables, trial = node.found.start, node.problem.variables, None
    net = (start or node.opf).circuit.net
    setting = variables.nearest(net, start.setpoints if start else node.opf.ports.as_found)
    for trial in Stepper(node).improvements(setting):
        if not trial.merit[0]:
            confirm(node, trial)
        if node.search.finished:
            break
    if trial is not None and node.search.best is None:
        confirm(node, trial)
    return trial


def confirm(node: Node, trial: Trial) -> None:
    """Offer a trial on the network that has its taps, if it could be the best."""
    if (best := node.search.best) is None or trial.merit[1] < best.value:
        child = node.child(node.problem.at(trial.setting))
        if point := child.offer(trial.flow.setpoints, trial.flow.state, trial.multipliers):
            child.keep_closest(point)


def nearest_setpoints(node: Node) -> Setpoints:
    """Return the incumbent's set-points, as a start at another setting."""
    point, own = node.search.best or node.search.incumbent.closest, node.opf.ports.as_found
    is_alike = point and len(point.flow.setpoints.device) == len(own.device)
    return point.flow.setpoints if point and is_alike else own


def at_setting(node: Node, setting: Array) -> Node:
    return node.child(node.problem.at(setting, nearest_setpoints(node)))


def _nearest_setting(node: Node) -> Array:
    point = node.search.best or node.search.incumbent.closest
    net = (point.flow if point else node.opf).circuit.net
    return node.problem.variables.nearest(net, nearest_setpoints(node))


@brancher("the setting of least violation", covers=False)
def closest_setting(node: Node) -> list[Node]:
    """Where stepping has found no point, other tools may."""
    return [] if node.search.best else [at_setting(node, _nearest_setting(node))]


@brancher("bounding at the chosen taps", patience=np.inf)
def best_taps(node: Node) -> list[Node]:
    child = node.child(node.problem.at_taps(_nearest_setting(node)))
    child.assumptions = frozenset([AT_THESE_TAPS])
    return [child]


def _levels(node: Node) -> Array:
    """Where the best point of the relaxed problem puts each switched device, in steps."""
    ports = node.opf.ports
    setpoints = node.best.flow.setpoints if node.best else ports.as_found
    return np.array([each.level(ports, setpoints.device) for each in node.problem.choices.switched])


def _start(node: Node) -> Setpoints | None:
    return node.best.flow.setpoints if node.best else None


@brancher("rounding the steps", covers=False)
def rounded(node: Node) -> list[Node]:
    node.ranges.setdefault(_Rounded, _Rounded())
    levels = np.round(_levels(node)).astype(int)
    problem = node.problem.between_steps(levels, levels, _start(node))
    ranges, tried = problem.opf.ports.ranges, node.ranges[_Rounded].settings
    if (key := np.round([ranges.p_max, ranges.q_max], 12).tobytes()) in tried:
        return []
    tried.add(key)
    return [node.child(problem)]


@brancher("branching on the switched devices", method="gradient", patience=np.inf)
def split(node: Node) -> list[Node]:
    """Split at the device that is furthest from a step."""
    levels, last = _levels(node), node.problem.variables.last
    k = int(abs(levels - np.round(levels)).argmax())
    below, above = last.copy(), 0 * last
    below[k] = min(int(levels[k]), last[k] - 1)
    above[k] = below[k] + 1
    sides = (0 * last, below), (above, last)
    parts = (node.problem.between_steps(*side, _start(node)) for side in sides)
    return [node.child(part, node.ranges.get(_Rounded, _Rounded())) for part in parts]
