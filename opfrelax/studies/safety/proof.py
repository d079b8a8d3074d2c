"""Proves that every limit holds all over a box of moves, such as any mix of exports.

A box is done with once the mean value theorem puts a limit's whole range inside it. If not, a
variable whose derivative has one sign is fixed at its worse end, for that limit's worst point lies
there. That leaves a smaller box, with tighter discs. If no sign is known, the box is split.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.steps import Steps
from opfrelax.studies.safety.departures import Departures
from opfrelax.studies.safety.formulas import Slopes
from opfrelax.studies.safety.gains import Gains
from opfrelax.studies.safety.moves import STRICT, Moves
from opfrelax.studies.safety.sites import PortSites
from opfrelax.studies.safety.slopes import LimitSlopes

_FEW = 6  # variables: with more that matter, halving a box would never end
_SHARED = 0.7  # of the variables that one limit fixes: limits that agree on so much share a box
_LOOSE = 0.4  # a contraction past which a smaller box gets gains of its own
_PAYS = 0.8  # of the departures' ranges: narrowing them goes on while it leaves less
_MOST_BOXES = 400
_MOST_SLOPES = 10_000_000  # sides × variables at a time


class MoveBox(NamedTuple):
    """A box of moves, and the `sides` in doubt: k for the upper side of row k, ~k the lower.

    Until it has `gains`, a box has only the moves, and not the loads' departures.
    """

    low: Array
    high: Array
    sides: Array
    gains: Gains | None = None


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
        self.sites = PortSites(moves, Departures(moves.opf, np.unique(own), flow))
        self.slopes = slopes = LimitSlopes(self.sites)
        self.low = slopes.low - STRICT * slopes.size
        self.high = slopes.high + STRICT * slopes.size
        self._last: Gains | None = None  # they serve any box within theirs

    def prove(self, low: Array, high: Array) -> BoxVerdict:
        """Try to prove that the flows reached from cold keep the limits all over the box."""
        has_floor = self.low > np.where(self.slopes.magnitude, 0, -np.inf)
        sides = np.append(np.flatnonzero(self.high < np.inf), ~np.flatnonzero(has_floor))
        boxes = [MoveBox(low, high, sides)]
        for _ in range(_MOST_BOXES):
            box = boxes.pop()
            if (rest := self._narrowed(box) if box.gains else self._enclosed(box)) is None:
                x = (box.low + box.high)[: len(low)] / 2
                return BoxVerdict(False, None if self.moves.holds(self.moves.flow(x)) else x)
            if not (boxes := boxes + rest):
                return BoxVerdict(True)
        return BoxVerdict(False)

    def _enclosed(self, box: MoveBox) -> list[MoveBox] | None:
        """The box with gains, and with the departures that it allows; or else its halves."""
        gains, count = self._last, len(box.low)
        if not (
            gains
            and gains.contraction <= _LOOSE
            and (gains.low[:count] <= box.low).all()
            and (box.high <= gains.high[:count]).all()
        ):
            centre = (box.low + box.high) / 2
            if (flow := self.moves.flow(centre)) is None or not self.moves.holds(flow):
                return None
            own = np.mean(self.sites.departures_within(flow, 0 * self.sites.voltage(flow).real), 0)
            if (flow := self.sites.flow(np.append(centre, own), flow.state)) is None:
                return None
            low, high = np.append(box.low, own), np.append(box.high, own)
            gains = self._last = Gains.around(self.sites, self.slopes.rows, flow, low, high, True)
        if gains is None:
            return self._halves(box, box.high - box.low)
        low, high = np.append(box.low, gains.low[count:]), np.append(box.high, gains.high[count:])
        while (width := (high - low)[count:].sum()) and (flow := gains.flow_at((low + high) / 2)):
            ends = self.sites.departures_within(flow, gains.reach(flow, (high - low) / 2))
            low[count:], high[count:] = np.clip(ends, low[count:], high[count:])
            if (high - low)[count:].sum() > _PAYS * width:
                break
        return [MoveBox(low, high, box.sides, gains)]

    def _narrowed(self, box: MoveBox) -> list[MoveBox] | None:
        """Smaller boxes that hold the worst points of the sides in doubt. None gives up."""
        low, high, sides, gains = box
        assert gains is not None
        centre, free = (low + high) / 2, np.flatnonzero(low < high)
        if len(self.sites.followed):
            free = free[free < self.sites.move_count]
        if len(sides) * len(free) > _MOST_SLOPES:
            return [box._replace(sides=part) for part in np.array_split(sides, 2)]
        if (flow := gains.flow_at(centre)) is None or not self.moves.holds(flow):
            return None
        if (low == high).all() or not len(sides):
            return []
        if gains.contraction > _LOOSE and 2 * (high - low).sum() < (gains.high - gains.low).sum():
            gains = Gains.around(self.sites, self.slopes.rows, flow, low, high, False) or gains
        limits, place = np.unique(np.maximum(sides, ~sides), return_inverse=True)
        try:
            slopes = self.slopes.over(flow, limits, free, high - centre, gains)
        except ConvergenceError:
            return None
        return self._parts(box._replace(gains=gains), free, slopes.pick(place))

    def _parts(self, box: MoveBox, free: Array, slopes: Slopes) -> list[MoveBox] | None:
        """Split the box by the sides in doubt, the worst first, so that a proof fails soon."""
        half = (box.high - box.low)[free] / 2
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
            parts.append(MoveBox(low, high, box.sides[doubtful[members]], box.gains))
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
        value, centre, radius, slack = slopes
        magnitude, low, high = self.slopes.magnitude[row], self.low[row], self.high[row]
        turn = np.where(magnitude, np.exp(-1j * np.angle(value)), 1)
        level, centre = (value * turn).real, centre * turn[:, None]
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
