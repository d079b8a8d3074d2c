"""What a solve shows, where the theorems say nothing or need a solution."""

from dataclasses import dataclass

import numpy as np

from opfrelax.exactness.lossless_voltage import LosslessVoltage
from opfrelax.problem.opf import Opf
from opfrelax.relaxations.rank import RANK_ONE
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.result import Result
from opfrelax.solving import local_search, methods
from opfrelax.solving.report import report
from opfrelax.solving.search import FEASIBILITY_TOL, Search

MOST_SDP_BUSES = 500  # past this a multiphase feeder first tries the bound that needs no SDP
_SECOND_OPINION = Settings("SCS", time_limit=3)


@dataclass(frozen=True)
class Verdict:
    result: Result
    c2_holds: bool | None = None
    c2_worst: tuple[str, float, float] | None = None  # bus, √v̂, limit


def solve(opf: Opf, estimate: LosslessVoltage | None, notes: list[str]) -> Verdict:
    """Solve the plain relaxation. C2 is about its own solution, not the confirmed point."""
    search = Search(opf, 1e-5, methods.relaxation_for(opf.ports), notes=notes)
    if search.method == "bfm-sdp" and len(opf.circuit.net.buses) > MOST_SDP_BUSES:
        search.method = "gradient"
        local_search.gradient(search)
        if search.finished:
            return Verdict(report(search))
        search.method = "bfm-sdp"
    solution = _relax(search)
    result = report(search)
    settled = solution.status.lower() in ("solved", "almostsolved")
    if estimate is None or solution.atoms is None or result.exact is None or not settled:
        return Verdict(result)
    injected = np.append(
        -opf.ports.laws.nominal, opf.formulated.controls.injection.at(solution.atoms)
    )
    worst = estimate.worst(opf.formulated.source_squared.at(solution.atoms).real, injected)
    return Verdict(result, worst[1] <= worst[2] + FEASIBILITY_TOL, worst)


def _relax(search: Search) -> Solution:
    from opfrelax.solving import relaxing  # CVXPY is slow to load

    with search.clock.stage("build"):
        lifting = FORMULATIONS[search.method].lift(search.enclosure)
    solution = relaxing.solve_lifted(search, search.enclosure, lifting, Settings())
    stalled = solution.x is not None and solution.status.lower() != "solved"
    if stalled and solution.rank_ratio > RANK_ONE:
        # A solver that stalls can make an exact relaxation look inexact, so ask the other one.
        second = relaxing.solve_lifted(search, search.enclosure, lifting, _SECOND_OPINION)
        solution = second if second.status.lower() == "solved" else solution
    relaxing.conclude(search, solution, Settings())
    return solution
