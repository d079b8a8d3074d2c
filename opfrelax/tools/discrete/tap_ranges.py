"""Tools that bound over every setting of the taps and the switched devices.

A box of settings is bounded by the linear relaxation, and shrunk to the part that could beat the
best point. One that holds a single setting is solved as an ordinary OPF. Without the relaxation,
every setting is.
"""

import math
from dataclasses import dataclass, field, replace

import clarabel
import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array
from opfrelax.problem.choices.variables import Variables
from opfrelax.ranges.cuts import Cuts, LinearInputs
from opfrelax.ranges.intervals import implied_box
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.node import Node, Obstacle, brancher, heuristic, tightener
from opfrelax.tools.discrete import steps
from opfrelax.tools.discrete.linear_relaxation import LinearRelaxation, Outputs
from opfrelax.tools.discrete.stepping import Stepper

NAME = "the linear relaxation of the taps"
MOST_SETTINGS, MOST_ENUMERATED = 100, 2000  # tap settings, and those × buses, with no relaxation
_PROGRESS = 0.6  # a pass that leaves less than this of a box's discs is repeated
_MOST_PASSES = 12
_VIOLATION_PRICE = 1e4  # for each limit's size, against the objective's
_SNAP = 1e-9


@dataclass(frozen=True)
class TapBox:
    """[least, most] × the x of `Variables`, and how much each entry's range unsettles it."""

    box: Array
    relaxation: LinearRelaxation | None
    outputs: Outputs | None
    effect: Array | None = None


@dataclass
class _Settings:
    """Boxes that differ only in continuous ranges share the node of a setting."""

    nodes: dict[bytes, Node] = field(default_factory=dict)


@tightener(NAME, method="taps")
def first_ranges(node: Node) -> None:
    variables = node.problem.variables
    with stage("build"):
        relaxation = LinearRelaxation.of(variables)
        outputs = relaxation.first_outputs(variables.box) if relaxation else None
    count = math.prod(len(tap.positions) for tap in variables.taps)
    if outputs is None and not _are_few(count, node):
        raise Obstacle(
            "it takes small feeders with fixed sources and a linear or loss objective, "
            "and there are too many settings to solve each"
        )
    node.ranges[TapBox] = TapBox(variables.box, relaxation, outputs)


def _are_few(settings: int, node: Node) -> bool:
    return settings <= min(MOST_SETTINGS, MOST_ENUMERATED / len(node.opf.circuit.net.buses))


def _settings(variables: Variables, box: Array) -> Array:
    """Return the first and the last step of each discrete control that are in the box."""
    found = [
        (np.searchsorted(v, low - _SNAP), np.searchsorted(v, high + _SNAP) - 1)
        for v, low, high in zip(variables.steps, *box, strict=False)
    ]
    return np.array(found, dtype=int).T


def only_setting(node: Node) -> Array | None:
    first, last = _settings(node.problem.variables, node.ranges[TapBox].box)
    return first if (first == last).all() else None


def _snapped(variables: Variables, box: Array) -> Array | None:
    if (box[0] > box[1]).any() or ((settings := _settings(variables, box))[0] > settings[1]).any():
        return None
    box[:, : settings.shape[1]] = [variables.values(side) for side in settings]
    return box


@tightener(NAME, method="taps")
def narrow(node: Node) -> Bound | None:
    """Shrink the box and the discs of the outputs in turn, while that pays."""
    own, bound = node.ranges[TapBox], -math.inf
    relaxation, box, outputs = own.relaxation, own.box, own.outputs
    if outputs is None:
        return None
    cutoff = node.cut_off(node.search.best.value if node.search.best else math.inf)
    node.search.clock.say("bounding over every tap position")
    for _ in range(_MOST_PASSES):
        model = relaxation.model(box, outputs)
        if (narrowed := relaxation.narrowed(model, outputs, cutoff)) is None:
            return Bound(math.inf)
        least, cuts = _least(node, model, box, cutoff)
        if (inner := _snapped(node.problem.variables, implied_box(box, *cuts))) is None:
            return Bound(math.inf)
        bound, effect = max(bound, least), relaxation.voltage_effect(model)
        left = effect * np.diff(inner, axis=0)[0] / (2 * model.half).clip(1e-300)
        shrunk = narrowed.radius.sum() < _PROGRESS * outputs.radius.sum()
        box, outputs = inner, narrowed
        if node.search.closes(bound) or not (shrunk or left.sum() < _PROGRESS * effect.sum()):
            break
    node.ranges[TapBox] = TapBox(box, relaxation, outputs, left)
    return Bound(bound)


def _least(node: Node, model: LinearInputs, box: Array, cutoff: float) -> tuple[float, Cuts]:
    """Return a bound, and cuts that every feasible point under the cut-off keeps."""
    relaxation = node.ranges[TapBox].relaxation
    matrix, limit = relaxation.cuts(model)
    biting = matrix @ model.middle + abs(matrix) @ model.half > limit
    limits = Cuts(matrix[biting], limit[biting])
    x, priced = _solved(relaxation, model, limits)
    tangent = relaxation.minorant(model, x)
    slope, least = tangent.slope + priced @ limits.matrix, tangent.least - priced @ limits.limit
    rows = np.vstack([limits.matrix, priced @ limits.matrix, slope])
    sides = np.append(limits.limit, [priced @ limits.limit, cutoff - least])
    return float(least + np.minimum(*(slope * box)).sum()), Cuts(rows, sides)


@brancher("branching on the taps", method="taps", patience=math.inf)
def halve(node: Node) -> list[Node]:
    """Halve the range that unsettles the box most."""
    own, variables = node.ranges[TapBox], node.problem.variables
    first, last = _settings(variables, own.box)
    effect = own.effect
    # Solving each of a few settings is quicker than halving the ranges of many set-points.
    if effect is None or _are_few(math.prod((last - first + 1).tolist()), node):
        effect = np.pad(last - first, (0, own.box.shape[1] - len(first)))
    k = int(np.where(own.box[0] < own.box[1], effect, -1).argmax())
    below, above = own.box.copy(), own.box.copy()
    if k < len(first):
        middle = (first[k] + last[k]) // 2
        below[1, k], above[0, k] = variables.steps[k][middle : middle + 2]
    else:
        below[1, k] = above[0, k] = own.box[:, k].mean()
    return [node.child(None, replace(own, box=box)) for box in (below, above)]


@heuristic("a power flow at the setting")
def try_setting(node: Node) -> None:
    setting = only_setting(node)
    assert setting is not None
    if setting.tobytes() not in node.found.hint(_Settings).nodes:
        trial = Stepper(node).trial(setting, steps.nearest_setpoints(node), None)
        if trial and not trial.merit[0]:
            steps.confirm(node, trial)


@brancher("branching on the taps", patience=math.inf)
def to_setting(node: Node) -> list[Node]:
    """Return the node of the whole setting, which owes nothing to this box's bound."""
    setting, nodes = only_setting(node), node.found.hint(_Settings).nodes
    assert setting is not None
    if (key := setting.tobytes()) not in nodes:
        nodes[key] = Node(node.search, steps.at_setting(node, setting).problem)
    return [nodes[key]]


def _solved(relaxation: LinearRelaxation, model: LinearInputs, limits: Cuts) -> tuple[Array, Array]:
    """Return where the model's objective is least, and the limits' multipliers there.

    They only suggest a tangent and its prices, so nothing rests on the solver. Limits are soft at
    a high price, so that there are multipliers when they conflict too.
    """
    half, count, tangent = model.half, len(limits.limit), relaxation.minorant(model, model.middle)
    slope, hessian = tangent.slope * half, relaxation.curvature(model) * np.outer(half, half)
    size = max(abs(tangent.slope @ model.middle + tangent.least), abs(slope).max(), 1e-300)
    # The unknowns are x, over its half-width from the middle, and then the worst violation.
    own = np.eye(len(half) + 1)
    rows = np.vstack([np.column_stack([limits.matrix * half, -np.ones(count)]), own[:-1], -own])
    sides = [limits.limit - limits.matrix @ model.middle, np.ones(2 * len(half)), [0]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(np.pad(hessian / size, (0, 1)))),
        np.append(slope / size, _VIOLATION_PRICE),
        sp.csc_matrix(rows),
        np.concatenate(sides),
        [clarabel.NonnegativeConeT(len(rows))],
        settings,
    ).solve()
    x, priced = np.nan_to_num(found.x[:-1]).clip(-1, 1), np.nan_to_num(found.z[:count]).clip(0)
    return model.middle + half * x, priced * size
