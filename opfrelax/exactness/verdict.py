"""What a solve shows, where the theorems say nothing or need a solution."""

from dataclasses import dataclass

import numpy as np

from opfrelax.exactness.lossless_voltage import LosslessVoltage
from opfrelax.problem.opf import Opf
from opfrelax.relaxations.rank import RANK_ONE
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.result import Result
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.search.node import Node
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.methods import RelaxationAlone
from opfrelax.solving.run import solved
from opfrelax.tools import relaxation

MOST_SDP_BUSES = 500  # past this a multiphase feeder first tries the bound that needs no SDP
_SECOND_OPINION = Settings("SCS", time_limit=3)


@dataclass(frozen=True)
class Verdict:
    result: Result
    c2_holds: bool | None = None
    c2_worst: tuple[str, float, float] | None = None  # bus, √v̂, limit


def solve(opf: Opf, estimate: LosslessVoltage | None, notes: list[str]) -> Verdict:
    """Solve the plain relaxation. C2 is about its own solution, not the confirmed point."""
    method = relaxation_for(opf.ports)
    search = Search(Problem(opf), 1e-5, notes=notes)
    is_large = method == "bfm-sdp" and len(opf.circuit.net.buses) > MOST_SDP_BUSES
    tool = relaxation.given(method, _relaxed)
    result = solved(search, RelaxationAlone(method, relaxed=tool, locally_first=is_large))
    solution = search.solution
    if estimate is None or solution is None or solution.atoms is None or result.exact is None:
        return Verdict(result)
    if solution.status.lower() not in ("solved", "almostsolved"):
        return Verdict(result)
    injected = np.append(
        -opf.ports.laws.nominal, opf.formulated.controls.injection.at(solution.atoms)
    )
    worst = estimate.worst(opf.formulated.source_squared.at(solution.atoms).real, injected)
    return Verdict(result, worst[1] <= worst[2] + FEASIBILITY_TOL, worst)


def _relaxed(node: Node) -> Solution:
    enclosure = node.problem.enclosure
    lifting = FORMULATIONS[relaxation_for(node.opf.ports)].lift(enclosure)
    solution = relaxation.solved(enclosure, lifting, Settings())
    stalled = solution.x is not None and solution.status.lower() != "solved"
    if stalled and solution.rank_ratio > RANK_ONE:
        # A solver that stalls can make an exact relaxation look inexact, so ask the other one.
        second = relaxation.solved(enclosure, lifting, _SECOND_OPINION)
        return second if second.status.lower() == "solved" else solution
    return solution
