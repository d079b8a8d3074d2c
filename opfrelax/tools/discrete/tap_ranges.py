"""Tools that bound over every setting of the taps and the switched devices.

A box of settings is bounded by the linear relaxation, and shrunk to the part that could beat the
best point. One that holds a single setting is solved as an ordinary OPF. Without the relaxation,
every setting is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.choices.variables import Variables
from opfrelax.ranges.discs import Discs
from opfrelax.ranges.intervals import implied_box
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.node import Node, Obstacle, brancher, heuristic, tightener
from opfrelax.tools.discrete import steps
from opfrelax.tools.discrete.box_bound import BoxBound
from opfrelax.tools.discrete.linear_relaxation import LinearRelaxation
from opfrelax.tools.discrete.stepping import Stepper

NAME = "the linear relaxation of the taps"
MOST_SETTINGS, MOST_ENUMERATED = 100, 2000  # tap settings, and those × buses, with no relaxation
_PROGRESS = 0.6  # a pass that leaves less than this of a box's discs is repeated
_MOST_PASSES = 12
_SNAP = 1e-9


@dataclass(frozen=True)
class TapBox:
    """[least, most] × the x of `Variables`, and how much each entry's range unsettles it."""

    box: Array
    relaxation: LinearRelaxation | None
    outputs: Discs | None
    x: Array  # where the relaxation was last least
    effect: Array | None = None


@tightener(NAME, method="taps")
def first_ranges(node: Node) -> None:
    variables = node.problem.variables
    with stage("build"):
        relaxation = LinearRelaxation.of(variables)
        outputs = relaxation.first_outputs(variables.box) if relaxation else None
    count = math.prod(len(tap.positions) for tap in variables.taps)
    most = min(MOST_SETTINGS, MOST_ENUMERATED / len(node.opf.circuit.net.buses))
    if outputs is None and count > most:
        raise Obstacle(
            "it takes small feeders with fixed sources and a linear or loss objective, "
            "and there are too many settings to solve each"
        )
    node.ranges[TapBox] = TapBox(variables.box, relaxation, outputs, variables.box.mean(axis=0))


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
    if own.outputs is None:
        return None
    cutoff = node.cut_off(node.search.best.value if node.search.best else math.inf)
    node.search.clock.say("bounding over every tap position")
    for _ in range(_MOST_PASSES):
        least, narrower, has_paid = _one_pass(own, cutoff)
        bound, own = max(bound, least), narrower
        if node.search.closes(bound) or not has_paid:
            break
    node.ranges[TapBox] = own
    return Bound(bound)


def _one_pass(own: TapBox, cutoff: float) -> tuple[float, TapBox, bool]:
    """Return a bound, the narrower box, and whether it is much narrower."""
    relaxation, old, empty = own.relaxation, own.outputs, (math.inf, own, False)
    assert relaxation is not None and old is not None
    model, x = relaxation.model(own.box, old), np.clip(own.x, *own.box)
    if (outputs := model.narrowed(old, relaxation.outputs)).empty:
        return empty
    box_bound = BoxBound(relaxation, model, outputs, x, cutoff)
    least, cuts, x = box_bound.least, box_bound.cuts, box_bound.x
    if least < cutoff < math.inf:
        outputs = model.narrowed(outputs, *box_bound.lagrangian.outputs_within(cutoff - least))
    box = _snapped(relaxation.variables, implied_box(own.box, *cuts))
    if outputs.empty or box is None:
        return empty
    effect = relaxation.voltage_effect(model)
    left = effect * np.diff(box, axis=0)[0] / (2 * model.half).clip(1e-300)
    has_shrunk = outputs.radius.sum() < _PROGRESS * old.radius.sum()
    has_paid = bool(has_shrunk or left.sum() < _PROGRESS * effect.sum())
    return least, TapBox(box, relaxation, outputs, x, left), has_paid


@brancher("branching on the taps", method="taps", patience=math.inf)
def halve(node: Node) -> list[Node]:
    """Halve the steps of the tap or switched device that unsettles the box most."""
    own, variables = node.ranges[TapBox], node.problem.variables
    first, last = _settings(variables, own.box)
    effect = last - first if own.effect is None else own.effect[: len(first)]
    k = int(np.where(first < last, effect, -1).argmax())
    below, above, middle = own.box.copy(), own.box.copy(), (first[k] + last[k]) // 2
    below[1, k], above[0, k] = variables.steps[k][middle : middle + 2]
    return [node.child(None, replace(own, box=box)) for box in (below, above)]


@heuristic("a power flow at the setting")
def try_setting(node: Node) -> None:
    setting = only_setting(node)
    assert setting is not None
    trial = Stepper(node).trial(setting, steps.nearest_setpoints(node), None)
    if trial and not trial.merit[0]:
        steps.confirm(node, trial)


@brancher("branching on the taps", patience=math.inf)
def to_setting(node: Node) -> list[Node]:
    """Return the node of the whole setting, which owes nothing to this box's bound."""
    setting = only_setting(node)
    assert setting is not None
    return [Node(node.search, steps.at_setting(node, setting).problem)]
