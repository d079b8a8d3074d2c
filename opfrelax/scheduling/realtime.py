"""Algorithm 2 on arrays: plan the slots that are left, carry out the first, and move on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.valley import Filled, fill_valley


@dataclass(frozen=True)
class Backlog:
    """The loads that are known and not yet gone, with time counted from the present slot.

    Their `energy` is what is still owed, and `plan` (slots × loads) is where the next solve starts.
    """

    fleet: Fleet
    plan: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(Fleet.of([], [], [], []), np.zeros((0, 0)))

    def __getitem__(self, which: Array) -> Self:
        return type(self)(self.fleet[which], self.plan[:, which])

    def joined(self, arrivals: Fleet) -> Self:
        plan = np.hstack([self.plan, np.zeros((len(self.plan), len(arrivals)))])
        return type(self)(self.fleet.joined(arrivals), plan)

    def solve(self, forecast: Array, expected: float, gap: float) -> Filled:
        """ODLC(t), (3.11). `expected` is the energy of the loads that are yet to be known."""
        start = np.zeros((len(forecast), len(self.fleet)))
        start[: len(self.plan)] = self.plan
        fleet = self.fleet.within(0, len(forecast))
        return fill_valley(forecast, fleet, gap, start=start, expected=expected)

    def advanced(self, rates: Array) -> tuple[Self, Array]:
        """After the first slot of `rates`; and which loads are still there."""
        owed = np.maximum(self.fleet.energy - rates[0], 0)
        fleet = replace(self.fleet.within(1, np.inf), energy=owed)
        stays = fleet.stop > 0
        return type(self)(fleet, rates[1:])[stays], stays
