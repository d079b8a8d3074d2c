"""What is known of one problem: the incumbent, the bound, and so the status.

Tools only make offers. Nothing else changes these three.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.result import Status
from opfrelax.search.bound import Assumption, Bound
from opfrelax.search.clock import Clock
from opfrelax.search.incumbent import STRICT_TOL, Incumbent, Point
from opfrelax.search.problem import Problem

if TYPE_CHECKING:
    from opfrelax.relaxations.solution import Solution

GAP_SHARE = 0.9  # of the tolerance: what a bound aims for
_NEARLY_WITHIN = 1e-4  # of a limit's size: a point further out is not worth a simulation
_NOTICEABLE = 0.05  # of the gap: a smaller rise in the bound gets no step of its own in the history


class Operation(Protocol):
    """What a simulator makes of a point, where that takes more than a power flow."""

    def resting(self, point: Point) -> Point | None:
        """Return the point, unless a control would move from it."""

    def reached(self, point: Point) -> Point | None:
        """Return where the simulator ends, from cold, at the point's set-points."""

    def notes(self, point: Point) -> list[str]: ...


@dataclass(eq=False)
class Search:
    """With an `operation`, tools work against the best point at rest, as no bound can pass that.

    The point to report is then the best that is reached.
    """

    problem: Problem
    tolerance: float  # on the relative gap
    clock: Clock = field(default_factory=Clock)
    method: str = "gradient"  # the one at work
    keeps_method: bool = False  # the user named a relaxation, and local tools only serve it
    shows_progress: bool = False  # it is the user's own problem, and not a step towards that
    notes: list[str] = field(default_factory=list)
    incumbent: Incumbent = field(default_factory=Incumbent)
    operation: Operation | None = None
    reached: Incumbent = field(default_factory=Incumbent)
    best_at_rest: float = math.inf  # once the reported point has taken its place
    least_total: float | None = None  # that was found without fairness
    bound: Bound = field(default_factory=Bound)
    solution: "Solution | None" = None  # the relaxation that is reported
    relaxation_bound: Bound | None = None  # and its own bound
    certificate: Array | None = None  # multipliers of the problem's rows that prove infeasibility
    tools_run: dict[str, str | None] = field(default_factory=dict)  # or what kept each from it
    history: list[tuple[float, str, float, float]] = field(default_factory=list)
    _bounds: dict[frozenset[Assumption], Bound] = field(default_factory=dict)
    _withdrawn: set[frozenset[Assumption]] = field(default_factory=set)

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < 1):
            raise InputError(f"the gap tolerance must be between 0 and 1, not {self.tolerance!r}")

    @property
    def best(self) -> Point | None:
        return self.incumbent.best

    @property
    def gap(self) -> float | None:
        return self.gap_to(self.bound.value)

    def gap_to(self, bound: float) -> float | None:
        return self.problem.gap_of(self.best.value, bound) if self.best else None

    @property
    def status(self) -> Status:
        is_proved = self.closes(self.bound.value) and not self.bound.is_partial
        if self.best is not None:
            return "optimal" if is_proved else "feasible"
        if is_proved:
            return "infeasible"
        return "bound_only" if math.isfinite(self.bound.value) else "failed"

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to find out."""
        best, bound = self.best, self.bound.value
        return self.closes(bound) and (best is None or best.is_strict(bound))

    @property
    def cutoff(self) -> float:
        """The bound that would close the gap. No tool need look at points above it."""
        if self.best is None:
            return math.inf
        return self.best.value - GAP_SHARE * self.tolerance * abs(self.best.value)

    def closes(self, bound: float) -> bool:
        """Whether the best point is within the tolerance of that bound."""
        gap = self.gap_to(bound)
        return bound == math.inf or (gap is not None and gap <= self.tolerance)

    def note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]

    def keep(self, point: Point) -> None:
        """Take note of a point at which every choice is made."""
        known = self.reached.best
        if point.excess < _NEARLY_WITHIN and not (known and known.value <= point.value):
            self.simulate(point)
        self._keep(self.operation.resting(point) if self.operation else point)

    def _keep(self, point: Point | None) -> None:
        if point and self.incumbent.keep(point, self.bound.value):
            self._review()
            self.record((self.reported or point).value)

    def simulate(self, point: Point) -> Point | None:
        """Take note of where a simulator ends at the point's set-points, and return that."""
        if reached := self.operation.reached(point) if self.operation else None:
            self.reached.keep(reached, self.bound.value)
            self._keep(reached)
        return reached

    @property
    def reported(self) -> Point | None:
        return self.reached.best if self.operation else self.best

    def prefer(self, point: Point) -> bool:
        """Put a point that is better in some other way in the place of the best, if as good."""
        own, best = self.operation.reached(point) if self.operation else point, self.reported
        if not (own and own.is_confirmed and best):
            return False
        if (self.problem.gap_of(own.value, best.value) or 0) > (1 - GAP_SHARE) * self.tolerance:
            return False
        self.incumbent.best = own if self.best is best else self.best
        self.reached.best = own if self.operation else None
        return True

    def prefer_reached(self) -> None:
        """End the search for points at rest, and put the best that is reached in their place."""
        if self.operation and (best := self.best) is not self.reached.best:
            self.best_at_rest = min(self.best_at_rest, best.value if best else math.inf)
            self.conclude(self.reached.best)
            self.record(self.best.value if self.best else math.nan)

    def prove(self, bound: Bound) -> None:
        """Take note of a bound on the whole problem."""
        known, before = self._bounds.get(bound.assumptions, Bound()), self.bound.value
        if bound.value > known.value and not self._withdrawn & {bound.assumptions, frozenset()}:
            self._bounds[bound.assumptions] = bound
            self._review()
        if before < self.bound.value < math.inf:
            self._record_bound()

    def _review(self) -> None:
        """Withdraw what the best point refutes. Of equal bounds, the one on least is used."""
        best, inside = self.best, self.incumbent.inside
        for assumptions, bound in list(self._bounds.items()):
            if best and (bound.value == math.inf or self._refutes(best, bound)):
                self._bounds.pop(assumptions, None)
        self.bound = max(
            self._bounds.values(), key=lambda b: (b.value, -len(b.assumptions)), default=Bound()
        )
        if inside and (self.gap or 0) < -self.tolerance:
            # Where a limit is very dear, a point a hair outside it can be well below the optimum.
            self.incumbent.best = inside

    def _refutes(self, point: Point, bound: Bound, strictly: bool = True) -> bool:
        """With `strictly`, a point that is a hair outside a limit is no evidence."""
        if strictly and point.excess > STRICT_TOL:
            return False
        is_above = (self.problem.gap_of(point.value, bound.value) or 0) < -self.tolerance
        if not point.problem.whole.from_limits_alone.covers(point.flow):
            self._withdraw(
                frozenset(), "No bound is given: the point lies outside what a bound assumes."
            )
        elif not bound.assumptions and is_above:
            self._withdraw(
                frozenset(), "A bound came out above a confirmed point, and was dropped."
            )
        elif is_above or not all(each.holds_at(point.flow) for each in bound.assumptions):
            why = "A bound was withdrawn, as a confirmed point lies outside what it assumed."
            self._withdraw(bound.assumptions, why)
        return bool(self._withdrawn & {bound.assumptions, frozenset()})

    def _withdraw(self, assumptions: frozenset[Assumption], why: str) -> None:
        """For good. Where a bound that assumes nothing is wrong, none can be trusted."""
        self._withdrawn.add(assumptions)
        self.note(why)
        if not assumptions:
            self._bounds.clear()

    def conclude(self, best: Point | None) -> None:
        """Make that the point to report. A bound must hold at it, however near a limit it is."""
        self.incumbent.best, self.incumbent.inside = best, None
        for assumptions, bound in list(self._bounds.items()):
            if best and self._refutes(best, bound, strictly=False):
                self._bounds.pop(assumptions, None)
        self._review()

    def _record_bound(self) -> None:
        value = self.reported.value if self.reported else math.nan
        if len(steps := self.history[-2:]) == 2 and steps[0][1:3] == (self.method, value):
            earlier = steps[0][3]
            if self.bound.value - earlier < _NOTICEABLE * (value - earlier):
                self.history.pop()
        self.record(value)

    def record(self, objective: float) -> None:
        """Add a step to the history. A local solver's iterates go here too, unconfirmed."""
        bound = self.bound.value if math.isfinite(self.bound.value) else math.nan
        self.history.append((self.clock.elapsed, self.method, objective, bound))
        if self.shows_progress and (best := self.reported):
            gap = self.problem.gap_of(best.value, self.bound.value)
            text = "no bound yet" if gap is None else f"gap {100 * gap:.3g}%"
            self.clock.has_point, self.clock.standing = True, f"best {best.value:.6g}, {text}"
