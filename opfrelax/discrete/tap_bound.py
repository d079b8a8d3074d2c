"""Branch and bound over every setting of the taps and the switched devices.

Every feasible point lies in some box, so the least of the boxes' bounds covers them all. A box is
bounded by the linear relaxation, and shrunk to the part that could beat the best point. One that
holds a single setting is solved as an ordinary OPF. Without the relaxation, every setting is.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Protocol

import numpy as np
from scipy.optimize import linprog

from opfrelax._arrays import Array
from opfrelax.discrete.linear_relaxation import LinearRelaxation, Minorant, Outputs
from opfrelax.discrete.variables import Variables
from opfrelax.ranges.cuts import Cuts, LinearInputs, propagated

_PROGRESS = 0.6  # a pass that leaves less than this of a box's discs is repeated
_MOST_PASSES = 12
_TANGENTS = 3  # to the objective, in one pass
_VIOLATION_PRICE = 1e4  # for each limit's size, against the objective's
_SNAP = 1e-9


class Effort(IntEnum):
    """What to spend on one setting."""

    POWER_FLOW = 0
    LOCAL_SOLVE = 1
    WHOLE_METHOD = 2


class Incumbent(Protocol):
    @property
    def value(self) -> float:
        """The objective at the best confirmed point, or inf."""

    def closes(self, bound: float) -> bool:
        """Whether the best point is within the gap of `bound`."""

    def solve_at(self, setting: Array, effort: Effort) -> float:
        """Look for a better point at a setting, and return a bound there."""


@dataclass(order=True)
class _Node:
    bound: float
    box: Array = field(compare=False)
    outputs: Outputs | None = field(compare=False)
    effort: Effort = field(default=Effort.POWER_FLOW, compare=False)  # the next to spend


class TapBound:
    def __init__(
        self, variables: Variables, relaxation: LinearRelaxation | None, best: Incumbent
    ) -> None:
        self._variables, self._relaxation, self._best = variables, relaxation, best
        outputs = relaxation.first_outputs(variables.box) if relaxation else None
        self.is_relaxed = outputs is not None
        self._open = [_Node(-math.inf, variables.box, outputs)]
        self._closed = math.inf  # the least bound on what has been closed
        self._solved: dict[tuple[bytes, Effort], float] = {}

    @property
    def bound(self) -> float:
        """Infinite if no setting is feasible. Nothing that was cut off beats the best point."""
        return min(self._closed, self._best.value, *(node.bound for node in self._open[:1]))

    @property
    def finished(self) -> bool:
        return not self._open or self._best.closes(self._open[0].bound)

    def advance(self) -> None:
        """Work on the box with the least bound. It stays open until then, for Ctrl-C's sake."""
        children = self._explored(self._open[0])
        kept = [child for child in children if not self._best.closes(child.bound)]
        closed = (child.bound for child in children if self._best.closes(child.bound))
        self._closed = min([self._closed, *closed])
        remaining = [*self._open[1:], *kept]
        heapq.heapify(remaining)
        self._open = remaining

    def _explored(self, node: _Node) -> list[_Node]:
        effect = np.zeros(node.box.shape[1])
        effect[: len(self._variables.steps)] = np.diff(self._settings(node.box), axis=0)[0]
        if node.outputs is not None and node.effort is Effort.POWER_FLOW:
            if (contracted := self._contracted(node)) is None:
                return []
            node, effect = contracted
        first, last = self._settings(node.box)
        if self._best.closes(node.bound):
            return [node]
        if (first == last).all():
            return self._at_setting(node, first)
        k = int(np.where(node.box[0] < node.box[1], effect, -1).argmax())
        below, above = node.box.copy(), node.box.copy()
        if k < len(first):
            middle = (first[k] + last[k]) // 2
            below[1, k], above[0, k] = self._variables.steps[k][middle : middle + 2]
        else:
            below[1, k] = above[0, k] = node.box[:, k].mean()
        return [replace(node, box=below), replace(node, box=above)]

    def _at_setting(self, node: _Node, setting: Array) -> list[_Node]:
        if (key := (setting.tobytes(), node.effort)) not in self._solved:
            self._solved[key] = self._best.solve_at(setting, node.effort)
        bound = max(node.bound, self._solved[key])
        if node.effort is Effort.WHOLE_METHOD or bound == math.inf:
            self._closed = min(self._closed, bound)
            return []
        return [replace(node, bound=bound, effort=Effort(node.effort + 1))]

    def _settings(self, box: Array) -> Array:
        """The first and the last step of each discrete control that are in the box."""
        found = [
            (np.searchsorted(v, low - _SNAP), np.searchsorted(v, high + _SNAP) - 1)
            for v, low, high in zip(self._variables.steps, *box, strict=False)
        ]
        return np.array(found, dtype=int).T

    def _snapped(self, box: Array | None) -> Array | None:
        if box is None or ((settings := self._settings(box))[0] > settings[1]).any():
            return None
        snapped = box.copy()
        snapped[:, : settings.shape[1]] = [self._variables.values(side) for side in settings]
        return snapped

    def _contracted(self, node: _Node) -> tuple[_Node, Array] | None:
        """With how much each entry of x unsettles it; None if nothing in it beats the best."""
        relaxation, (bound, box, outputs) = self._relaxation, (node.bound, node.box, node.outputs)
        assert relaxation is not None and outputs is not None
        for _ in range(_MOST_PASSES):
            model = relaxation.model(box, outputs)
            if (narrowed := relaxation.narrowed(model, outputs)) is None:
                return None
            least, cuts = self._least(model, box)
            inner = self._snapped(propagated(box, *cuts))
            if inner is None:
                return None
            bound, effect = max(bound, least), relaxation.voltage_effect(model)
            left = effect * np.diff(inner, axis=0)[0] / (2 * model.half).clip(1e-300)
            shrunk = narrowed.radius.sum() < _PROGRESS * outputs.radius.sum()
            box, outputs = inner, narrowed
            if self._best.closes(bound) or not (shrunk or left.sum() < _PROGRESS * effect.sum()):
                break
        return _Node(bound, box, outputs), left

    def _least(self, model: LinearInputs, box: Array) -> tuple[float, Cuts]:
        """A bound, and cuts that every feasible point keeps if it is no worse than the best."""
        assert self._relaxation is not None
        matrix, limit = self._relaxation.cuts(model)
        biting = matrix @ model.middle + abs(matrix) @ model.half > limit
        limits, tangents = Cuts(matrix[biting], limit[biting]), []
        x, bound, rows, sides = model.middle, -math.inf, [limits.matrix], limits.limit.tolist()
        for _ in range(_TANGENTS):
            tangents.append(tangent := self._relaxation.minorant(model, x))
            if len(tangents) > 1 and not _deepens(tangent, x, bound, self._best.value):
                break
            x, lagrangian, priced = _solved(tangents, limits, box)
            least = lagrangian.least + np.minimum(*(lagrangian.slope * box)).sum()
            bound = max(bound, float(least))
            rows += [priced @ limits.matrix, lagrangian.slope]
            sides += [priced @ limits.limit, self._best.value - lagrangian.least]
            if self._best.closes(bound):
                break
        return bound, Cuts(np.vstack(rows), np.array(sides))


def _deepens(tangent: Minorant, x: Array, bound: float, best: float) -> bool:
    """Whether a new tangent could close much of the gap."""
    return bool(tangent.slope @ x + tangent.least - bound > 0.2 * (best - bound))


def _solved(tangents: list[Minorant], limits: Cuts, box: Array) -> tuple[Array, Minorant, Array]:
    """The least of the highest tangent: where it is, its Lagrangian, and the limits' multipliers.

    The Lagrangian is a minorant whatever the multipliers, so nothing rests on the solver. Limits
    are soft at a high price, so that there are multipliers when they conflict too.
    """
    slopes, leasts = (np.array(part) for part in zip(*tangents, strict=True))
    size, count = max(abs(leasts).max(), abs(slopes).max(), 1e-300), len(tangents)
    extra = -np.repeat(np.eye(2), [count, len(limits.limit)], axis=0)
    found = linprog(
        np.append(0 * box[0], [1, _VIOLATION_PRICE]),
        np.hstack([np.vstack([slopes / size, limits.matrix]), extra]),
        np.concatenate([-leasts / size, limits.limit]),
        bounds=[*box.T, (None, None), (0, None)],
        options={"presolve": False},
    )
    duals = np.maximum(-found.ineqlin.marginals, 0) if found.success else np.zeros(len(extra))
    if not (total := duals[:count].sum()) > 0:
        return box.mean(axis=0), tangents[-1], np.zeros(len(limits.limit))
    weights, priced = duals[:count] / total, duals[count:] * size / total
    slope = weights @ slopes + priced @ limits.matrix
    return found.x[:-2], Minorant(slope, float(weights @ leasts - priced @ limits.limit)), priced
