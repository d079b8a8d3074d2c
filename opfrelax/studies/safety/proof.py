"""Proves that every limit holds all over a box of moves, such as any mix of exports.

A box is done with once the mean value theorem puts a limit's whole range inside it. If not, a
variable whose derivative has one sign is fixed at its worse end, for that limit's worst point lies
there. That leaves a smaller box, with tighter discs. If no sign is known, the box is split.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.steps import Steps
from opfrelax.studies.safety.departures import Departures
from opfrelax.studies.safety.formulas import Slopes
from opfrelax.studies.safety.moves import STRICT, Moves
from opfrelax.studies.safety.slopes import Enclosed, Feedback, LimitSlopes

_FEW = 6  # variables: with more that matter, halving a box would never end
_SHARED = 0.7  # of the variables that one limit fixes: limits that agree on so much share a box
_WIDENING, _MOST_WIDENINGS = 0.05, 12  # of the departures' ranges, beyond what the voltages need
_FEW_PORTS = 1000
_MOST_BOXES = 400
_MOST_SLOPES = 10_000_000  # sides × variables at a time


class MoveBox(NamedTuple):
    """A box of moves, and the `sides` in doubt: k for the upper side of row k, ~k the lower.

    Until it has `feedback`, a box has only the moves, and not the loads' departures.
    """

    low: Array
    high: Array
    sides: Array
    feedback: Feedback | None = None


class BoxVerdict(NamedTuple):
    proved: bool
    breaking: Array | None = None  # moves at which the power flow breaks a limit, or fails


class Prover:
    """Proves boxes of moves. Loads with a step depart from the laws that they follow in `flow`.

    With `kinks`, so do all that have several laws.
    """

    def __init__(self, moves: Moves, flow: Flow, kinks: bool = False) -> None:
        ports, self.moves = moves.opf.ports, moves
        own = np.flatnonzero(np.isfinite(ports.laws.edges[:, 1])) if kinks else Steps.of(ports).port
        self.departures = Departures(moves, np.unique(own), flow)
        self.slopes = slopes = LimitSlopes(self.departures.moves)
        self.low = slopes.low - STRICT * slopes.size
        self.high = slopes.high + STRICT * slopes.size

    def prove(self, low: Array, high: Array) -> BoxVerdict:
        """Try to prove that the flows reached from cold keep the limits all over the box."""
        has_floor = self.low > np.where(self.slopes.magnitude, 0, -np.inf)
        sides = np.append(np.flatnonzero(self.high < np.inf), ~np.flatnonzero(has_floor))
        # A limit's two sides go together, so that they share its slopes if the sides are split.
        boxes = [MoveBox(low, high, sides[np.maximum(sides, ~sides).argsort(kind="stable")])]
        for _ in range(_MOST_BOXES):
            box = boxes.pop()
            if (
                rest := self._narrowed(box) if box.feedback else self._with_departures(box)
            ) is None:
                x = (box.low + box.high)[: len(low)] / 2
                return BoxVerdict(False, None if self.moves.holds(self.moves.flow(x)) else x)
            if not (boxes := boxes + rest):
                return BoxVerdict(True)
        return BoxVerdict(False)

    def _with_departures(self, box: MoveBox) -> list[MoveBox] | None:
        """The box with all the departures that its voltages allow; or else its halves."""
        moves = np.array([box.low, box.high])
        if (flow := self.moves.flow(moves.mean(axis=0))) is None or not self.moves.holds(flow):
            return None
        own, linearised = self.departures.within(abs(flow.across), abs(flow.across)), None
        for _ in range(_MOST_WIDENINGS):
            low, high = np.hstack([moves, own])
            if (flow := self.slopes.moves.flow((low + high) / 2)) is None:
                break
            linearised = linearised or self.slopes.linearised(flow)
            if not (
                found := linearised and self.slopes.enclosed(linearised, flow, (high - low) / 2)
            ):
                break
            least, most = needed = self.departures.within(*found.span)
            if (own[0] <= least).all() and (most <= own[1]).all():
                low, high = np.hstack([moves, needed])
                return [MoveBox(low, high, box.sides, Feedback.over(found))]
            room = _WIDENING * (most - least)
            own = np.array([np.minimum(own[0], least - room), np.maximum(own[1], most + room)])
        return self._halves(box, box.high - box.low)

    def _narrowed(self, box: MoveBox) -> list[MoveBox] | None:
        """Smaller boxes that hold the worst points of the sides in doubt. None gives up."""
        assert box.feedback is not None
        half, slopes = (box.high - box.low) / 2, self.slopes
        if len(box.sides) * np.count_nonzero(half) > _MOST_SLOPES:
            return [box._replace(sides=part) for part in np.array_split(box.sides, 2)]
        flow = slopes.moves.flow(box.low + half)
        if flow is None or not (box.feedback.covers(flow) and slopes.moves.holds(flow)):
            return None
        if not (half.any() and len(box.sides)):
            return []
        found = slopes.enclosed(box.feedback.box.linearised, flow, half)
        parts = found and self._parts(box, found)
        if parts is not None or (found and flow.ports.count > _FEW_PORTS):
            return parts
        # Gains at this box's own centre are tighter, but slow to find on a large network.
        linearised = slopes.linearised(flow)
        found = slopes.enclosed(linearised, flow, half) if linearised else None
        return found and self._parts(box._replace(feedback=Feedback.over(found)), found)

    def _parts(self, box: MoveBox, found: Enclosed) -> list[MoveBox] | None:
        """Split the box by the sides in doubt, the worst first, so that a proof fails soon."""
        assert box.feedback is not None
        free, half = np.flatnonzero(box.low < box.high), found.half
        limits, place = np.unique(np.maximum(box.sides, ~box.sides), return_inverse=True)
        try:
            slopes = self.slopes.over(found, box.feedback, limits).pick(place)
        except RuntimeError:
            return None
        excess, worse = self._excess_and_worse_ends(box.sides, slopes, half)
        doubtful = np.flatnonzero(~(excess <= 0))
        doubtful = doubtful[np.argsort(-excess[doubtful], kind="stable")]
        parts: list[MoveBox] = []
        while len(doubtful):
            first, weight = doubtful[0], np.zeros(len(box.low))
            if not worse[first].any():
                unsigned = ~worse[doubtful].any(axis=1)
                weight[free] = (abs(slopes.centre[first]) + slopes.radius[first]) * half
                halves = self._halves(box._replace(sides=box.sides[doubtful[unsigned]]), weight)
                if halves is None:
                    return None
                parts += halves
                doubtful = doubtful[~unsigned]
                continue
            members, fixed = _agreeing(worse[doubtful], abs(slopes.centre[first]) * half)
            low, high = box.low.copy(), box.high.copy()
            low[free[fixed > 0]] = high[free[fixed > 0]]
            high[free[fixed < 0]] = low[free[fixed < 0]]
            parts.append(MoveBox(low, high, box.sides[doubtful[members]], box.feedback))
            doubtful = np.delete(doubtful, members)
        return parts[::-1]

    def _halves(self, box: MoveBox, weight: Array) -> list[MoveBox] | None:
        """Halve the box across the variable of most weight; None if it is only one of many."""
        if not _FEW * weight.max() >= weight.sum() > 0:
            return None
        own, middle = np.arange(len(weight)) == weight.argmax(), (box.low + box.high) / 2
        return [
            box._replace(low=np.where(own, middle, box.low)),
            box._replace(high=np.where(own, middle, box.high)),
        ]

    def _excess_and_worse_ends(
        self, sides: Array, slopes: Slopes, half: Array
    ) -> tuple[Array, Array]:
        """How far each side may be broken; and, by variable, +1 or -1 if that end is the worse."""
        upper, row = sides >= 0, np.maximum(sides, ~sides)
        magnitude, low, high = self.slopes.magnitude[row], self.low[row], self.high[row]
        value, centre, radius, slack = slopes.turned(magnitude)
        level = value.real
        along, across = abs(centre.real) @ half, magnitude * (abs(centre.imag) @ half)
        least = level - along - slack
        most = np.where(magnitude, np.hypot(level + along, across), level + along) + slack
        # Where a magnitude breaks its limit, its phasor is within an angle θ of the centre's.
        shortest = np.where(upper, np.maximum(high, least), least)
        sin = magnitude * np.minimum((across + slack) / shortest.clip(1e-30), 1)
        cos = np.sqrt(1 - sin**2)
        cos = np.where(magnitude & (least <= -shortest * cos), 0, cos)
        known = abs(centre.real) * cos[:, None] > abs(centre.imag) * sin[:, None] + radius
        worse = known * np.sign(centre.real) * np.where(upper, 1, -1)[:, None]
        return np.where(upper, most - high, low - least) / self.slopes.size[row], worse


def _agreeing(worse: Array, weight: Array) -> tuple[Array, Array]:
    """The rows that fix much the same variables as the first, and the ends that they all fix."""
    agrees = (worse == worse[0]) & (worse[0] != 0)
    order = np.argsort(-(agrees @ weight), kind="stable")
    common = np.logical_and.accumulate(agrees[order])
    count = np.count_nonzero(common @ weight >= _SHARED * (agrees[0] @ weight))
    return order[:count], worse[0] * common[count - 1]
