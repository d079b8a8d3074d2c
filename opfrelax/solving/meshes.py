"""What `auto` tries on a single-phase mesh once `bim-sdp` has left a gap."""

from collections.abc import Iterator
from contextlib import suppress

from opfrelax.errors import TooLarge
from opfrelax.lifting.base import Lifting
from opfrelax.lifting.cover import by_cliques
from opfrelax.ranges.polar import PolarRanges
from opfrelax.relaxations import qc, socp
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.solving import relaxing
from opfrelax.solving.search import Search

_NEAR = 1e-4  # relative: a bound this near the solver's value shows that the solve went well


def relax_further(search: Search, settings: Settings) -> None:
    """Each relaxation is looser than the one before, so it is needed only if that solve failed."""
    for method, lifting in _liftings(search):
        if not search.goes_on:
            return
        search.method, before = method, search.bound
        solution = relaxing.solve_lifted(search, search.enclosure, lifting, settings)
        if search.best is None:
            relaxing.conclude(search, solution, settings)
        with search.clock.stage("verify"):
            search.raise_bound(solution.bound())
        if search.bound > before or search.infeasible:
            search.solution = solution
            notes = qc.FORMULATION.notes(search.opf) if method != "socp" else []
            search.notes += [note for note in notes if note not in search.notes]
        if _went_well(search, solution):
            return


def _liftings(search: Search) -> Iterator[tuple[str, Lifting]]:
    if len(PolarRanges.of(search.opf, from_ratings=True).known):
        with suppress(TooLarge):
            yield "bim-sdp", qc.lift(search.enclosure, by_cliques)
        yield "qc", qc.lift(search.enclosure)
    elif search.solution and _went_well(search, search.solution):
        return
    yield "socp", socp.lift(search.enclosure)


def _went_well(search: Search, solution: Solution) -> bool:
    if solution.value is None or not solution.status.lower().endswith("solved"):
        return False
    gap = search.gap_of(solution.value, search.bound)
    return gap is not None and gap <= _NEAR
