"""The order in which each method tries its tools."""

from collections.abc import Callable, Iterator

from opfrelax.errors import TooLarge
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.solving import curtailing, local_search, methods, splitting, uncontrolled
from opfrelax.solving.branching import branch
from opfrelax.solving.contracting import contract
from opfrelax.solving.search import Search

_QUICK_SDP_BUSES, _QUICK_SDP_PORTS = 100, 600
_BINDS = 1e-4  # of a limit's size: a step in a load's law can keep a point this far inside
_WIDE = 0.01  # a gap


def optimise(search: Search, method: str, settings: Settings, iteration: str = "default") -> None:
    """Work on `search` by `method`. In auto the cheap tools go first, until the gap closes."""
    if method in FORMULATIONS:
        relax(search, method, settings)
        close_envelopes(search, settings)
        return
    if iteration == "default" and search.wants_bound and uncontrolled.applies(search.opf):
        uncontrolled.settle(search)
    curtails = iteration == "default" and search.opf.objective == "curtailment"
    if curtails:
        curtailing.find_point(search)
    elif search.is_feeder and not search.finished:
        search.method = "gradient"
        local_search.gradient(search, iteration)
    if method == "auto":
        _prove(search, settings)
    elif iteration == "default" and search.is_feeder:
        close_envelopes(search, settings)
    if curtails:
        curtailing.break_ties(search)
    if iteration == "default":
        local_search.add_prices(search)


def _prove(search: Search, settings: Settings) -> None:
    for tool in _tools(search):
        if search.goes_on:
            tool(search, settings)


def _tools(search: Search) -> Iterator[Callable[[Search, Settings], object]]:
    """Where a limit binds and the sweep is far off, a relaxation wastes power to meet the limit."""
    is_large = search.opf.ports.count > _QUICK_SDP_PORTS
    if not (search.best and search.best.excess > -_BINDS and _is_wide(search)):
        yield from (close_envelopes, _relax_by_shape, contract)
    elif (curtails := search.opf.objective == "curtailment") or is_large:
        yield contract
        if is_large and search.bound_method == "contraction" and (curtails or not _is_wide(search)):
            return  # the others would take long to prove less
        yield from (_relax_by_shape, close_envelopes)
    else:
        yield from (_relax_by_shape, contract, close_envelopes)
    yield _branch_on_devices


def _is_wide(search: Search) -> bool:
    return search.gap is None or search.gap > _WIDE


def _branch_on_devices(search: Search, settings: Settings) -> None:
    if search.tree_lifting and not search.enclosure.needs_envelopes:
        branch(search, seconds=settings.time_limit)


def _relax_by_shape(search: Search, settings: Settings) -> None:
    if len(search.opf.circuit.net.buses) > _QUICK_SDP_BUSES and _is_light_mesh(search):
        relax(search, "socp", settings)  # a point and a bound, should the budget cut bim-sdp short
        if not search.goes_on:
            return
    try:
        relax(search, methods.relaxation_for(search.opf.ports), settings, tighten=True)
    except TooLarge:
        search.notes.append("The network is too densely meshed for a semidefinite bound.")
        search.method = "gradient"
        local_search.gradient(search)
    if search.goes_on and _is_light_mesh(search):
        from opfrelax.solving import meshes  # loads CVXPY

        meshes.relax_further(search, settings)


def _is_light_mesh(search: Search) -> bool:
    ports = search.opf.ports
    return ports.circuit.net.kind == "single-phase" and methods.relaxation_for(ports) == "bim-sdp"


def close_envelopes(search: Search, settings: Settings) -> None:
    """Where loads are relaxed over their voltage ranges, narrowing the ranges narrows the gap."""
    if search.goes_on and splitting.applies(search):
        splitting.split(search, settings.time_limit)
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
