"""Confirms the points that tools offer, by a power flow started cold, and keeps the best."""

import math
from dataclasses import dataclass, replace

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.operable import operable_flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices, prices
from opfrelax.search.clock import stage
from opfrelax.search.problem import Problem

FEASIBILITY_TOL = 1e-6  # of a limit's size (1 pu for a voltage): what a point may be outside it
STRICT_TOL = 1e-9  # a point further out than this is polished, and loses to one that is not
_BINDS = 1e-4  # of a limit's size: a step in a load's law can keep a point this far inside
_NEARLY_EQUAL = 1e-4  # relative: what a point may cost more, for being strictly within the limits


@dataclass(eq=False)
class Point:
    """A power flow at some set-points, with its objective and its worst limit."""

    problem: Problem
    opf: Opf  # whose rows the multipliers are of
    flow: Flow
    value: float
    excess: float  # beyond the worst limit
    multipliers: Array | None = None
    known_prices: Prices | None = None
    inoperable: "Point | None" = None  # what was offered, if a cold start does not reach that

    @classmethod
    def at(cls, problem: Problem, flow: Flow, multipliers: Array | None = None) -> "Point":
        opf = problem.opf
        return cls(problem, opf, flow, opf.value(flow), opf.worst_excess(flow), multipliers)

    @property
    def is_confirmed(self) -> bool:
        return self.flow.operable and self.excess <= FEASIBILITY_TOL and math.isfinite(self.value)

    @property
    def has_binding_limit(self) -> bool:
        return self.excess > -_BINDS

    def is_strict(self, bound: float) -> bool:
        """A point below the bound can only be so by lying a hair outside a limit."""
        return self.excess <= STRICT_TOL and (self.problem.gap_of(self.value, bound) or 0) >= 0

    def prices(self) -> Prices | None:
        if self.known_prices is None and self.multipliers is not None:
            try:
                self.known_prices = prices(self.opf, self.flow, self.multipliers)
            except ConvergenceError:
                self.multipliers = None
        return self.known_prices


def confirm(problem: Problem, flow: Flow, multipliers: Array | None = None) -> Point:
    """Judge a flow. One within the limits is judged again, as a simulator reaches it from cold."""
    with stage("verify"):
        point = Point.at(problem, flow, multipliers)
        return _from_cold(point) if point.excess <= FEASIBILITY_TOL and not flow.operable else point


def _from_cold(point: Point) -> Point:
    reached = operable_flow(point.flow)
    if reached is None:
        return replace(point, excess=math.inf, multipliers=None, inoperable=point)
    if reached.state is point.flow.state:
        return replace(point, flow=reached)
    other = replace(Point.at(point.problem, reached), inoperable=point)
    # On another solution, generators need other kvar to hold their voltages.
    beyond = abs(reached.setpoints.device - point.opf.clipped(reached.setpoints).device)
    return other if beyond.max(initial=0) <= STRICT_TOL else replace(other, excess=math.inf)


@dataclass(eq=False)
class Incumbent:
    """The best confirmed point, and the best of the points that fall short of that."""

    best: Point | None = None
    inside: Point | None = None  # the best that is strictly within the limits
    inoperable: Point | None = None  # the best that meets the limits, but is not operable
    closest: Point | None = None  # where a search for the least violation ended

    def keep(self, point: Point, bound: float) -> bool:
        """Take note of a point, and say whether it is now the best."""
        if (far := point.inoperable) and not (
            self.inoperable and self.inoperable.value <= far.value
        ):
            self.inoperable = far
        if not point.is_confirmed:
            return False
        if point.excess <= STRICT_TOL and not (self.inside and self.inside.value <= point.value):
            self.inside = point
        if improves := self._is_improved_by(point, bound):
            self.best = point
        return improves

    def _is_improved_by(self, point: Point, bound: float) -> bool:
        """Between near-equals, strictly feasible wins, and then having multipliers."""
        if self.best is None:
            return True
        gain = (self.best.value - point.value) / max(abs(self.best.value), 1e-300)
        old, new = ((p.is_strict(bound), p.multipliers is not None) for p in (self.best, point))
        if old[0] != new[0]:
            return gain > (-_NEARLY_EQUAL if new[0] else _NEARLY_EQUAL)
        return gain > 1e-9 * (old[1] - new[1])

    def keep_closest(self, point: Point) -> None:
        if self.closest is None or point.excess < self.closest.excess:
            self.closest = point

    def inoperable_is_better(self, tolerance: float) -> bool:
        """Whether a point that is not operable beats every confirmed one."""
        if self.inoperable is None or self.best is None:
            return self.inoperable is not None
        return (self.best.problem.gap_of(self.best.value, self.inoperable.value) or 0) > tolerance
