"""The order in which each method tries its tools."""

from opfrelax.errors import TooLarge
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.solving import local_search, methods, uncontrolled
from opfrelax.solving.branching import branch
from opfrelax.solving.search import Search

_QUICK_SDP_BUSES = 100


def optimise(search: Search, method: str, settings: Settings, iteration: str = "default") -> None:
    """Work on `search` by `method`. In auto the cheap tools go first, until the gap closes."""
    if method in FORMULATIONS:
        relax(search, method, settings)
        close_envelopes(search, settings)
        return
    if iteration == "default" and search.wants_bound and uncontrolled.applies(search.opf):
        uncontrolled.settle(search)
    if search.is_feeder and not search.finished:
        search.method = "gradient"
        local_search.gradient(search, iteration)
        if iteration == "default":
            close_envelopes(search, settings)
    large = len(search.opf.circuit.net.buses) > _QUICK_SDP_BUSES
    if method == "auto" and search.goes_on and large and _is_light_mesh(search):
        relax(search, "socp", settings)  # a point and a bound, should the budget cut bim-sdp short
    if method == "auto" and search.goes_on:
        try:
            relax(search, methods.relaxation_for(search.opf.ports), settings, tighten=True)
        except TooLarge:
            search.notes.append("The network is too densely meshed for a semidefinite bound.")
            search.method = "gradient"
            local_search.gradient(search)
        if search.goes_on and _is_light_mesh(search):
            from opfrelax.solving import meshes  # loads CVXPY

            meshes.relax_further(search, settings)
        if search.goes_on and search.tree_lifting and not search.enclosure.needs_envelopes:
            branch(search, seconds=settings.time_limit)
    if iteration == "default":
        local_search.add_prices(search)


def _is_light_mesh(search: Search) -> bool:
    ports = search.opf.ports
    return ports.circuit.net.kind == "single-phase" and methods.relaxation_for(ports) == "bim-sdp"


def close_envelopes(search: Search, settings: Settings) -> None:
    """Where loads are relaxed over their voltage ranges, narrowing the ranges narrows the gap."""
    if search.best and search.goes_on and search.enclosure.needs_envelopes and search.tree_lifting:
        branch(search, seconds=settings.time_limit)
        local_search.add_prices(search)


def relax(search: Search, method: str, settings: Settings, tighten: bool = False) -> None:
    from opfrelax.solving import relaxing  # CVXPY is slow to load

    search.method = method
    search.notes += FORMULATIONS[method].notes(search.opf)
    with search.clock.stage("build"):
        lifting = FORMULATIONS[method].lift(search.enclosure)
        lifting = (
            lifting.with_current_caps() if tighten and isinstance(lifting, BranchFlow) else lifting
        )
    solution = relaxing.solve_lifted(search, search.enclosure, lifting, settings)
    relaxing.conclude(search, solution, settings)
