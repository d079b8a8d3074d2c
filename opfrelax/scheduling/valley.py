"""Algorithm 1, and the inner loop of Algorithm 2: fill the valleys of a base load.

The coordinator broadcasts the total load over n, and each load projects its profile, less that
signal, onto what it can do (2.8). Two things differ from the thesis's text. n is the most loads
present in one slot, which is all that its proof needs. And each load adds momentum to its profile
from the third iteration on, which takes several times fewer iterations to the same optimum.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import gap_in_percent
from opfrelax.scheduling.fleet import Fleet, Freedom
from opfrelax.scheduling.projection import cheapest, project

TIGHT = 1e-12  # a gap that puts the total load within 1e-6 of the optimal one
MOST_ITERATIONS = 5000
_BLOCK = 40_000  # entries in a block, so that a projection stays in the processor's cache
_PROOF_EVERY = 4  # iterations; a proof costs about half as much as one
_NEGLIGIBLE = 1e-2  # of the load: a smaller distance from the target is not a gap's yardstick
_ROUNDING = 8 * np.finfo(float).eps

Narrowed: TypeAlias = Callable[[Array, slice], Freedom]
"""What some of the loads may do in some of the slots, if less than their windows allow."""

log = logging.getLogger("opfrelax")


@dataclass(frozen=True)
class Filled:
    """`objective` is the mean square of the total load, and no schedule has less than `bound`."""

    rates: Array  # slots × loads
    objective: float
    bound: float
    gap: float
    iterations: int


class _Block:
    """Loads with similar windows, over just the slots that those windows touch."""

    def __init__(self, fleet: Fleet, members: Array, start: Array | None, of: Narrowed) -> None:
        self.members = members
        self.slots = slice(int(fleet.start[members].min()), math.ceil(fleet.stop[members].max()))
        low, self.room, self.need = of(members, self.slots)
        self.least = low.sum(axis=1)
        self.x = np.zeros(low.shape) if start is None else start[self.slots, members] - low
        self.before, self.level = self.x, np.zeros(len(members))

    def advance(self, signal: Array, momentum: float) -> None:
        point = self.x - signal[self.slots, None]
        if momentum:
            point += momentum * (self.x - self.before)
        self.before = self.x
        self.x, self.level = project(point, self.room, self.need, self.level)


def _whole(fleet: Fleet, members: Array, slots: slice) -> Freedom:
    return fleet[members].freedom(range(slots.start, slots.stop))


def _blocks(fleet: Fleet, slots: int, start: Array | None, of: Narrowed) -> Iterator[_Block]:
    present = np.flatnonzero(fleet.stop > fleet.start)
    size = max(2 * _BLOCK // slots, 64)
    bands = math.isqrt(len(present) // size) + 1
    by_start = present[np.argsort(fleet.start[present], kind="stable")]
    for band in np.array_split(by_start, bands):
        band = band[np.argsort(fleet.stop[band], kind="stable")]
        for members in np.array_split(band, len(band) // size + 1) if len(band) else ():
            yield _Block(fleet, members, start, of)


class _Coordinator:
    """Sees only sums over the loads. `expected` is the energy of the pseudo load (3.9)."""

    def __init__(
        self,
        base: Array,
        fleet: Fleet,
        start: Array | None,
        expected: float,
        narrowed: Narrowed | None = None,
    ) -> None:
        self.freedom = narrowed or partial(_whole, fleet)
        self.slots, self.blocks = len(base), list(_blocks(fleet, len(base), start, self.freedom))
        self.base = base + self.summed(block.least for block in self.blocks)
        present = self.summed((block.room > 0).sum(axis=1) for block in self.blocks)
        self.crowd = max(present.max(), 1)
        self.expected = np.array([expected if self.slots > 1 else 0.0])
        self.pseudo_room = np.where(np.arange(self.slots) > 0, self.expected, 0)[:, None]

    def summed(self, parts: Iterator[Array]) -> Array:
        total = np.zeros(self.slots)
        for block, part in zip(self.blocks, parts, strict=True):
            total[block.slots] += part
        return total

    def drawn(self) -> Array:
        return self.summed(block.x.sum(axis=1) for block in self.blocks)

    def total(self, drawn: Array) -> Array:
        """With the pseudo load placed where it flattens most (3.12)."""
        total: Array = self.base + drawn
        if self.expected[0]:
            total += project(-total[:, None], self.pseudo_room, self.expected)[0][:, 0]
        return total

    def bound(self, total: Array) -> float:
        """For any prices c, |p|² ≥ 2c·p − |c|², and c·p is least where each load buys cheapest.

        That answer depends only on the order of the prices. So they are taken in the order of
        `total`, and otherwise as good as possible, which is an isotonic regression.
        """
        drawn = self.summed(
            cheapest(total[b.slots], b.room, b.need).sum(axis=1) for b in self.blocks
        )
        if self.expected[0]:
            drawn += cheapest(total, self.pseudo_room, self.expected)[:, 0]
        order = np.argsort(total, kind="stable")
        load, size = (self.base + drawn)[order], (abs(self.base) + drawn)[order]
        price = _isotonic(load)
        return float(price @ (2 * load - price) - _ROUNDING * abs(price) @ size) / self.slots


def _isotonic(values: Array) -> Array:
    from scipy.optimize import isotonic_regression  # slow to load

    fitted: Array = isotonic_regression(values).x
    return fitted


def relative_gap(objective: float, bound: float, drawn: Array) -> float:
    """Where a target is met almost exactly, the gap is relative to the load that is moved."""
    yardstick = max(abs(objective), _NEGLIGIBLE**2 * float(np.mean(drawn**2)))
    return (objective - bound) / yardstick if yardstick else 0.0


def lower_bound(base: Array, fleet: Fleet, total: Array) -> float:
    """On the mean square of every schedule's total load. It is tight if `total` is optimal."""
    return max(_Coordinator(base, fleet, None, 0.0).bound(total), 0.0)


def fill_valley(
    base: Array,
    fleet: Fleet,
    gap: float = TIGHT,
    *,
    start: Array | None = None,
    expected: float = 0.0,
    accelerated: bool = True,
    most_iterations: int = MOST_ITERATIONS,
    narrowed: Narrowed | None = None,
) -> Filled:
    """Iterate from the rates `start` until the duality gap is at most `gap`.

    Every iterate is feasible. Windows must lie within the base load's slots.
    """
    coordinator = _Coordinator(base, fleet, start, expected, narrowed)
    drawn = before = coordinator.drawn()
    objective, bound, run, next_proof = math.inf, 0.0, 0, 1
    for iteration in range(1, most_iterations + 1):
        momentum = max(run - 1, 0) / (run + 2) if accelerated else 0.0
        ahead = coordinator.total(drawn + momentum * (drawn - before))
        signal = (ahead - ahead.mean()) / coordinator.crowd  # a constant changes no load's choice
        for block in coordinator.blocks:
            block.advance(signal, momentum)
        before, drawn, last = drawn, coordinator.drawn(), objective
        total = coordinator.total(drawn)
        objective = float(np.mean(total**2))
        run = 1 if objective > last else run + 1  # momentum that overshoots starts afresh
        settled = relative_gap(last, objective, drawn) <= gap
        if iteration in (1, most_iterations) or (settled and iteration >= next_proof):
            bound = max(bound, coordinator.bound(total))
            next_proof = iteration + min(iteration, _PROOF_EVERY)
        if (reached := relative_gap(objective, bound, drawn)) <= gap:
            break
        log.info("filling the valleys: iteration %d, gap %s", iteration, gap_in_percent(reached))
    return Filled(_rates(coordinator, len(fleet)), objective, bound, reached, iteration)


def _rates(coordinator: _Coordinator, loads: int) -> Array:
    for block in coordinator.blocks:  # frees the memory that the result needs
        del block.before, block.room
    rates = np.zeros((coordinator.slots, loads), order="F")
    for block in coordinator.blocks:
        low = coordinator.freedom(block.members, block.slots).low
        rates[block.slots, block.members] = low + block.x
    return rates
