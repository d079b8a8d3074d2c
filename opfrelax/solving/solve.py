"""`opfrelax.solve`."""

from collections.abc import Mapping
from typing import Any, Literal

from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.solving import local, methods
from opfrelax.solving.report import report
from opfrelax.solving.search import Clock, Search


def solve(
    net: Network,
    method: str = "auto",
    *,
    objective: Literal["loss", "cost"] | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    solver: str = "CLARABEL",
    gap: float = 1e-5,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Result:
    """Find set-points, confirm them by power flow, and bound how far from optimal they are.

    `objective` defaults to the network's costs, or loss if it has none. `vmin` and `vmax` replace
    the buses' own limits (default 0.9 and 1.1 pu). The status is "optimal" at a relative gap of
    `gap` or less. `time_limit` is in seconds, for each run of the conic `solver`.
    """
    settings, clock = Settings(solver, time_limit, solver_options), Clock()
    with clock.stage("build", "setting up the problem"):
        opf = methods.set_up(net, method, objective, loads, vmin, vmax)
        opf.program  # noqa: B018  # bad costs are refused before any solving
    search = Search(opf, gap, method, clock, notes=methods.notes_on(loads))
    if method == "gradient" or (method == "auto" and search.radial):
        search.method = "gradient"
        local.gradient(search)
    if method == "auto" and not search.closed:
        search.method = methods.relaxation_for(opf.ports)
        _relax(search, settings, tighten=True)
    elif method in FORMULATIONS:
        _relax(search, settings, tighten=False)
    return report(search)


def _relax(search: Search, settings: Settings, tighten: bool) -> None:
    from opfrelax.solving import relaxing  # CVXPY is slow to load

    with search.clock.stage("build"):
        lifting = FORMULATIONS[search.method].lift(search.enclosure)
        lifting = lifting.tightened() if tighten and isinstance(lifting, BranchFlow) else lifting
    solution = relaxing.solve_lifted(search, search.enclosure, lifting, settings)
    relaxing.conclude(search, solution, settings)
