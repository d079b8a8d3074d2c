"""What is known so far: the best confirmed point, the best bound, any proof of infeasibility.

Solvers only make offers. A point counts once a power flow, started cold, has confirmed it here.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from time import perf_counter

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.curvature import bound_by_curvature
from opfrelax.bounds.from_prices import bound_from_prices
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.norton import MOST_CLUSTER_NODES
from opfrelax.circuit.ports import Setpoints
from opfrelax.circuit.topology import Tree, find_loop
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.lifting.branch_flow import BranchFlow, lift_tree
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.operable import operable_flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices, prices
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose
from opfrelax.ranges.tree_program import TreeProgram
from opfrelax.relaxations.solution import Solution
from opfrelax.solving.clock import Clock

FEASIBILITY_TOL = (
    1e-6  # of a limit's size (1 pu for a voltage): what a confirmed point may be outside it
)
STRICT_TOL = 1e-9  # a point further out than this is polished, and loses to one that is not
GAP_SHARE = 0.9  # of the tolerance: what a bound aims for
_ROUNDING = 1e-11  # of the load: an objective smaller than this is zero
_INOPERABLE_NOTE = (
    "The limits can also be met at an objective of {:.8g}, but on a solution of the power flow "
    "that a simulator does not reach from those set-points. That point is not returned. The bound "
    "covers every solution, so the gap may be wide even where no operable point is better."
)


@dataclass
class Point:
    """A power flow at some set-points, with its objective and its worst limit."""

    opf: Opf  # whose rows the multipliers are of
    flow: Flow
    value: float
    excess: float  # beyond the worst limit
    method: str
    multipliers: Array | None = None
    known_prices: Prices | None = None
    cold_start_differs: bool = False  # it does not reach the solution that was offered

    def prices(self) -> Prices | None:
        if self.known_prices is None and self.multipliers is not None:
            try:
                self.known_prices = prices(self.opf, self.flow, self.multipliers)
            except ConvergenceError:
                self.multipliers = None
        return self.known_prices


def _has_small_clusters(circuit: Circuit) -> bool:
    return bool(np.bincount(Tree.of(circuit).node_cluster).max() <= MOST_CLUSTER_NODES)


@dataclass
class Search:
    """The state of one solve. `best` is the incumbent, and `bound` the best lower bound."""

    opf: Opf
    tolerance: float  # on the relative gap
    method: str  # the one at work
    clock: Clock = field(default_factory=Clock)
    user_terms: Callable[[Flow], tuple[float, float]] | None = None  # the user's cost, and excess
    objective_size: float | None = None  # of a custom objective, which has no known units
    best: Point | None = None
    bound: float = -math.inf
    bound_method: str | None = None
    infeasible: bool = False
    unique: bool = False  # there is nothing to set, and only one power flow within the limits
    least_violating: Flow | None = None  # the least violation found
    inoperable: Point | None = None  # the best that meets the limits, but is not operable
    farkas_multipliers: Array | None = None  # multipliers that prove infeasibility
    solution: Solution | None = None
    last_sweep: tuple[Prices, float] | None = None  # the latest sweep's prices and bound
    why_infeasible: str = "The network cannot carry the load at any voltage within them."
    wants_bound: bool = True  # False where only a point is wanted
    is_whole: bool = False  # the user's own problem, and not a part or a variant of it
    tried_safe_start: bool = False
    _bound_dropped: bool = False
    notes: list[str] = field(default_factory=list)
    history: list[tuple[float, str, float, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < 1):
            raise InputError(f"the gap tolerance must be between 0 and 1, not {self.tolerance!r}")

    @cached_property
    def radial(self) -> bool:
        return find_loop(self.opf.circuit) is None

    @cached_property
    def enclosure(self) -> Enclosure:
        with self.clock.stage("build"):
            return enclose(self.opf)

    @cached_property
    def from_limits_alone(self) -> Enclosure:
        return Enclosure.of(self.opf)

    @cached_property
    def tree_lifting(self) -> BranchFlow | None:
        """For the sweep. A multiphase feeder with a few loops is a tree of pairs of buses."""
        circuit = self.opf.circuit
        with self.clock.stage("build"):
            if not self.radial and not (
                circuit.net.kind == "multiphase" and _has_small_clusters(circuit)
            ):
                return None
            try:
                return lift_tree(self.enclosure, reduced=True)
            except InputError:
                if self.radial:
                    raise
                return None

    @cached_property
    def tree_program(self) -> TreeProgram | None:
        """For the contraction, which needs a tree as the sweep does, and voltage limits on it."""
        if self.user_terms is not None:
            return None
        if not self.radial and not (self.is_feeder and _has_small_clusters(self.opf.circuit)):
            return None
        with self.clock.stage("build"), suppress(InputError):
            return TreeProgram(self.opf)
        return None

    @property
    def ranges_so_far(self) -> Enclosure:
        """The enclosure, if it has been needed; tightening it costs more than most proofs."""
        known: Enclosure = vars(self).get("enclosure") or self.from_limits_alone
        return known

    @property
    def is_feeder(self) -> bool:
        """Whether a local optimum is likely to be found, and proved, without a relaxation."""
        return self.radial or self.opf.circuit.net.kind == "multiphase"

    @property
    def proves_by_curvature(self) -> bool:
        """Otherwise the sweep of the tree is exact, and is tried alone."""
        return self.from_limits_alone.needs_envelopes or not self.radial

    def gap_of(self, value: float, bound: float) -> float | None:
        if not math.isfinite(bound):
            return None
        load = self.opf.ports.total_size * self.opf.circuit.kva
        noise = _ROUNDING * (self.objective_size or load)
        if self.opf.objective == "cost":
            noise *= self.opf.cost_per_kw
        if max(abs(value), abs(bound)) <= noise:
            return 0.0  # both are zero, as far as the arithmetic can tell
        return (value - bound) / max(abs(value), 1e-3 * noise, 1e-300)

    @property
    def gap(self) -> float | None:
        return None if self.best is None else self.gap_of(self.best.value, self.bound)

    @property
    def best_flow(self) -> Flow | None:
        """The best point, or failing that the least infeasible one."""
        return self.best.flow if self.best else self.least_violating

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to find out."""
        if self.best is None:
            return self.infeasible
        return self._strict(self.best) and self.optimal

    @property
    def goes_on(self) -> bool:
        """Whether there is more to find out, and time to do so."""
        return not self.finished and self.clock.left > 0

    @property
    def optimal(self) -> bool:
        return self.gap is not None and self.gap <= self.tolerance

    def _strict(self, point: Point) -> bool:
        """A point below the bound can only be so by lying a hair outside a limit."""
        return point.excess <= STRICT_TOL and (self.gap_of(point.value, self.bound) or 0) >= 0

    def flow_at(self, setpoints: Setpoints, start: Array | None = None) -> Flow | None:
        with self.clock.stage("verify"):
            try:
                return solve_flow(self.opf.ports, self.opf.clipped(setpoints), start)
            except ConvergenceError:
                return None

    def offer(
        self, setpoints: Setpoints, start: Array | None = None, multipliers: Array | None = None
    ) -> Point | None:
        """Run the power flow at `setpoints`, and keep the point if it is feasible and the best."""
        if (flow := self.flow_at(setpoints, start)) is None:
            return None
        return self.confirm(flow, multipliers)

    def confirm(self, flow: Flow, multipliers: Array | None = None) -> Point:
        """A flow within the limits is judged again, as a simulator would reach it from cold."""
        with self.clock.stage("verify"):
            point = self._evaluated(flow, multipliers)
            if point.excess <= FEASIBILITY_TOL and not flow.operable:
                point = self._from_cold(point)
        self.keep(point)
        return point

    def _evaluated(self, flow: Flow, multipliers: Array | None = None) -> Point:
        cost, excess = self.user_terms(flow) if self.user_terms else (0.0, -math.inf)
        excess = float(np.append(self.opf.excess(flow), excess).max())
        return Point(self.opf, flow, self.opf.value(flow) + cost, excess, self.method, multipliers)

    def _from_cold(self, point: Point) -> Point:
        reached = operable_flow(point.flow)
        if reached is not None and reached.state is point.flow.state:
            return replace(point, flow=reached)
        self.keep_inoperable(point)
        if reached is None:
            return replace(point, excess=math.inf, multipliers=None, cold_start_differs=True)
        # On another solution, generators need other kvar to hold their voltages.
        beyond = abs(reached.setpoints.device - self.opf.clipped(reached.setpoints).device)
        evaluated = replace(self._evaluated(reached), cold_start_differs=True)
        return (
            evaluated
            if beyond.max(initial=0) <= STRICT_TOL
            else replace(evaluated, excess=math.inf)
        )

    def keep_inoperable(self, point: Point | None) -> None:
        if point is not None and (self.inoperable is None or point.value < self.inoperable.value):
            self.inoperable = point

    @property
    def inoperable_is_better(self) -> bool:
        """Whether a point that is not operable beats every confirmed one."""
        if self.inoperable is None or self.best is None:
            return self.inoperable is not None
        return (self.gap_of(self.best.value, self.inoperable.value) or 0) > self.tolerance

    @property
    def all_notes(self) -> list[str]:
        if self.inoperable is None or not self.inoperable_is_better:
            return self.notes
        return [*self.notes, _INOPERABLE_NOTE.format(self.inoperable.value)]

    def keep(self, point: Point) -> None:
        confirmed = (
            point.flow.operable and point.excess <= FEASIBILITY_TOL and math.isfinite(point.value)
        )
        if confirmed and self._improves(point):
            self.best = point
            self.record(point.value)
            self.check_bound(strictly=True)

    def _improves(self, point: Point) -> bool:
        if self.best is None:
            return True
        gain = (self.best.value - point.value) / max(abs(self.best.value), 1e-300)
        # Between near-equals, strictly feasible wins, and then having multipliers.
        old, new = ((self._strict(p), p.multipliers is not None) for p in (self.best, point))
        if old[0] != new[0]:
            return gain > (-1e-4 if new[0] else 1e-4)
        return gain > 1e-9 * (old[1] - new[1])

    def raise_bound(self, bound: float) -> None:
        if bound > self.bound and not self._bound_dropped:
            self.bound, self.bound_method = bound, self.method
            self.record(self.best.value if self.best else math.nan)
            self.check_bound(strictly=True)

    def check_bound(self, strictly: bool = False) -> None:
        """Drop the bound, for good, if the best point shows that it cannot be relied on.

        With `strictly`, a point that is a hair outside a limit is no evidence.
        """
        if self.best is None or self._bound_dropped or (strictly and self.best.excess > STRICT_TOL):
            return
        if (self.gap or 0) < -self.tolerance:
            self.notes.append("A bound came out above a confirmed point, and was dropped.")
        elif not self.from_limits_alone.covers(self.best.flow):
            self.notes.append("No bound is given: the point lies outside what a bound assumes.")
        else:
            return
        self.bound, self.last_sweep, self._bound_dropped = -math.inf, None, True

    def record(self, objective: float) -> None:
        """Add a step to the history. A local solver's iterates go here too, unconfirmed."""
        bound = self.bound if math.isfinite(self.bound) else math.nan
        self.history.append((perf_counter() - self.clock.started, self.method, objective, bound))
        if self.is_whole and self.best:
            gap = "no bound yet" if self.gap is None else f"gap {100 * self.gap:.3g}%"
            self.clock.has_point, self.clock.standing = True, f"best {self.best.value:.6g}, {gap}"

    def bound_at(self, point: Point | None) -> None:
        """Raise the bound from the prices of `point`: by curvature, and then by the tree sweep."""
        if point is None or not self.wants_bound or self._bound_dropped or not self.is_feeder:
            return
        with self.clock.stage("verify"):
            if (known := point.prices()) is None:
                return
            if self.proves_by_curvature:
                gap = GAP_SHARE * self.tolerance * abs(point.value)
                ranges = self.ranges_so_far.for_opf(point.opf)
                bound = float(bound_by_curvature(ranges, known, gap, point.value))
                self.raise_bound(bound)
                if point.value - bound <= gap:
                    return
            if self.clock.left > 0 and self.tree_lifting is not None:
                bound = bound_from_prices(
                    self.enclosure.for_opf(point.opf), self.tree_lifting, known
                )
                self.last_sweep = known, bound
                self.raise_bound(bound)
