"""Closes the gap on a tree where the relaxation is inexact, by contracting the ranges of its flows.

`ranges/frontier.py` does the search. This gives it the incumbent as a cut-off, looks for better
points where its linear programs suggest them, and decides when more rounds will not pay.
"""

import math
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.dual import dual_cut
from opfrelax.bounds.from_prices import bound_from_prices
from opfrelax.lifting.branch_flow import lift_tree
from opfrelax.lifting.relaxed import relax
from opfrelax.lifting.within_region import with_fewer_limits, within
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.flow_ranges import HIGHEST_NEUTRAL, WIDEST_ANGLE_DEG, FlowRanges
from opfrelax.ranges.frontier import Frontier
from opfrelax.ranges.linear_model import LinearModel
from opfrelax.ranges.region import Region
from opfrelax.ranges.vertex import Vertex
from opfrelax.relaxations.settings import Settings
from opfrelax.solving import on_tree
from opfrelax.solving.search import FEASIBILITY_TOL, Search

ASSUMES_ANGLES = (
    f"The bound takes the angle between two phases of a bus to be within {WIDEST_ANGLE_DEG}° of "
    f"its value without load, and a neutral's shift to be under {HIGHEST_NEUTRAL:.0%} of a phase."
)
_PATIENCE = 30  # rounds, in which the gap must fall by a tenth under the default budget
_FEW_ROUNDS = 30  # with time for fewer, halving regions cannot pay
_RUNG = 0.25  # of the gap: what each lower cut-off would then take off it
_HOPELESS = 5  # times the gap: no lower cut-off makes up for a linear model's error this large
_LOOK_STEPS = 5
_WEAK = 0.6  # the gap beyond which a linear bound is worth a conic solve
_MOST_BLOCKS = 600  # for that conic solve
_MOST_CUTS = 4
_LOOSE = {"tol_gap_abs": 1e-4, "tol_gap_rel": 1e-4, "tol_feas": 1e-4}


def contract(search: Search, settings: Settings) -> None:
    """Raise the bound and improve the point, or prove that there is none, if the model allows."""
    if not search.wants_bound or not on_tree.is_modelled(search):
        return
    try:
        contraction = _Contraction(search, settings)
    except ValueError:
        return
    if contraction.holds_best_point():
        search.method = "contraction"
        contraction.run()


class _Contraction:
    def __init__(self, search: Search, settings: Settings) -> None:
        assert search.tree_program is not None
        self._search, self._settings, self._program = search, settings, search.tree_program
        self._ends = perf_counter() + (settings.time_limit or math.inf)
        self._rounds, self._round_seconds, self._next_look = 0, 0.0, 3
        with search.clock.stage("build"):
            self._frontier = Frontier(self._program, search.ranges_so_far, self._relaxed)
        self._box = self._frontier.root.box
        self._vertex_at: tuple[Flow | None, Vertex | None] = None, None

    @property
    def _left(self) -> float:
        return min(self._search.clock.left, self._ends - perf_counter())

    @property
    def _goal(self) -> float:
        """The cut-off: a bound this high closes the gap, as far as any bound can."""
        best, far = self._search.best, self._search.inoperable
        if best and far and self._search.inoperable_is_better:  # no bound can pass that one
            return far.value - 0.1 * (best.value - far.value)
        return best.value - 0.9 * self._search.tolerance * abs(best.value) if best else math.inf

    def holds_best_point(self) -> bool:
        """The first ranges owe nothing to a cut-off, so they must hold every feasible point."""
        if (best := self._search.best) is None:
            return True
        root, flows = self._frontier.root, FlowRanges.at(self._program.equations, best.flow)
        return root.bound < math.inf and root.ranges.holds(flows, 10 * FEASIBILITY_TOL)

    @property
    def _goes_on(self) -> bool:
        return not self._search.finished and self._search.bound < self._goal and self._left > 0

    def run(self) -> None:
        frontier, gaps = self._frontier, list[float]()
        while len(frontier) and self._goes_on and not self._has_stalled(gaps):
            was_whole, region = not frontier.has_split, self._advance(frontier, self._goal)
            if was_whole and frontier.has_split and self._left < _FEW_ROUNDS * self._round_seconds:
                if region.error < _HOPELESS * (self._goal - region.bound):
                    self._aim_lower()
                return
            if region.bound < self._goal:
                self._look_near(region)
            gaps.append(self._goal - frontier.bound if self._search.best else math.inf)

    def _has_stalled(self, gaps: list[float]) -> bool:
        """A budget that the user gave is spent to the end."""
        clock, window = self._search.clock, max(_PATIENCE, len(gaps) // 2)
        if (not clock.patient and math.isfinite(clock.budget)) or len(gaps) <= window:
            return False
        return not gaps[-1] < 0.9 * gaps[-1 - window]

    def _aim_lower(self) -> None:
        """Under a lower cut-off the ranges are narrower. If nothing is left, it is a bound."""
        while self._goes_on and math.isfinite(gap := self._goal - self._search.bound):
            frontier, cutoff = self._frontier.from_root(), self._search.bound + _RUNG * gap
            while len(frontier) and self._left > 0:
                self._advance(frontier, cutoff)
            if frontier.bound < cutoff:
                return

    def _advance(self, frontier: Frontier, cutoff: float) -> Region:
        search, started = self._search, perf_counter()
        self._rounds += 1
        with search.clock.stage("solve", f"contracting the ranges, round {self._rounds}"):
            frontier.vertex = self._vertex()
            region = frontier.advance(cutoff, lambda: self._left > 0)
        self._round_seconds += (perf_counter() - started - self._round_seconds) / self._rounds
        self._conclude(frontier)
        return region

    def _vertex(self) -> Vertex | None:
        """That of the best point, which is found again when the point changes."""
        if (best := self._search.best) is not None and best.flow is not self._vertex_at[0]:
            self._vertex_at = best.flow, None
            with suppress(np.linalg.LinAlgError, RuntimeError), np.errstate(all="ignore"):
                self._vertex_at = best.flow, Vertex(self._program, best.flow, self._box)
        return self._vertex_at[1]

    def _conclude(self, frontier: Frontier) -> None:
        search = self._search
        if frontier.bound <= search.bound or (
            frontier.assumes_angles and not self._within_angles()
        ):
            return
        if frontier.assumes_angles and ASSUMES_ANGLES not in search.notes:
            search.notes.append(ASSUMES_ANGLES)
        if frontier.bound == math.inf:
            search.infeasible = search.best is None
        else:
            search.raise_bound(frontier.bound)

    def _within_angles(self) -> bool:
        """An assumption that the best flow known breaks is no basis for a bound."""
        equations, flow = self._program.equations, self._search.best_flow
        return flow is None or FlowRanges.at(equations, flow).within_assumptions(equations)

    def _look_near(self, region: Region) -> None:
        """A local solve from the linear program's optimum, at ever longer intervals."""
        search = self._search
        promising = region.depth or not search.best or region.error < self._goal - region.bound
        if region.x is None or not promising or self._rounds < self._next_look or self._left <= 0:
            return
        self._next_look = int(1.4 * self._rounds) + 2
        with suppress(np.linalg.LinAlgError, RuntimeError):
            setpoints = LinearModel(self._program, region.ranges).setpoints(region.x)
            on_tree.descend_from(search, setpoints, _LOOK_STEPS)

    def _relaxed(self, region: Region) -> Region:
        """A conic solve is dear, so it is kept for where the linear bound has been far off."""
        weak = self._goal - region.linear_bound > _WEAK * abs(self._goal)
        if not (weak or region.cuts):
            return self._swept(region)
        return self._solved(region) if len(self._program.equations.top) <= _MOST_BLOCKS else region

    def _swept(self, region: Region) -> Region:
        """Narrower ranges give the loads tighter envelopes, so the same prices prove more."""
        search = self._search
        prices = search.best.prices() if search.best and search.best.opf is search.opf else None
        if region.depth or not (
            prices and search.ranges_so_far.needs_envelopes and search.tree_lifting
        ):
            return region
        with search.clock.stage("verify"):
            enclosure = region.ranges.narrowing(search.enclosure, self._program.equations)
            bound = bound_from_prices(enclosure, search.tree_lifting, prices)
        return replace(region, bound=max(region.bound, bound))

    def _binding_rows(self) -> Array:
        opf, flow = self._search.opf, self._search.best_flow
        if flow is None:
            return np.zeros(0, dtype=int)
        program = opf.program
        value = (program.rows @ opf.atoms(flow)).real
        slack = np.minimum(program.high - value, value - program.low) / program.scale
        return np.argsort(slack, kind="stable")[: self._program.width]

    def _solved(self, region: Region) -> Region:
        """With the relaxation's bound within its ranges, and that bound's multipliers as a cut."""
        from opfrelax.solving import relaxing  # CVXPY is slow to load

        search, equations, settings = self._search, self._program.equations, self._settings
        with search.clock.stage("build"):
            enclosure = region.ranges.narrowing(search.ranges_so_far, equations)
            relaxed = relax(enclosure, lift_tree(enclosure, reduced=True))
            kept = np.union1d(region.rows, self._binding_rows())
            relaxed = with_fewer_limits(within(relaxed, equations, region), equations, kept)
        if settings.solver == "CLARABEL":
            settings = replace(settings, options={**_LOOSE, **(settings.options or {})})
        solution = relaxing.solve_relaxed(search, relaxed, settings)
        with search.clock.stage("verify"), np.errstate(all="ignore"):
            if solution.x is None and solution.proves_infeasible():
                return replace(region, bound=math.inf)
            if not math.isfinite(bound := solution.bound()) or solution.multipliers is None:
                return region
            cuts = (*region.cuts, dual_cut(relaxed, solution.multipliers, bound))
        return replace(
            region, bound=max(region.bound, bound), cuts=cuts[-_MOST_CUTS:], has_new_cut=True
        )
