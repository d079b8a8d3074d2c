"""Searches the joint problem, by the relaxation and by a local optimum with its proof."""

from contextlib import suppress
from dataclasses import replace

from opfrelax.bounds.from_prices import bound_from_prices
from opfrelax.errors import ConvergenceError
from opfrelax.local import interior
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.prices import prices
from opfrelax.relaxations.settings import Settings
from opfrelax.scheduling.on_feeder import sqp
from opfrelax.scheduling.on_feeder.joint_opf import Joint, plan_of
from opfrelax.solving import local_search, methods
from opfrelax.solving.search import FEASIBILITY_TOL, STRICT_TOL, Point, Search

_MOST_DENSE = 50_000_000  # entries of the state × set-points in a slot, for the local solver
_CHEAP_CONIC = 6000  # nodes × slots, counting a multiphase node five times


def optimise(search: Search, relaxation_first: bool) -> None:
    joint = search.opf
    assert isinstance(joint, Joint)
    circuit, slots = joint.circuit, len(joint.demand.target_kw)
    controls = len(joint.ports.ranges.p_min) / slots
    fits = 2 * (circuit.size + joint.ports.count) * controls <= _MOST_DENSE
    cheap = circuit.nodes.count * (5 if circuit.net.kind == "multiphase" else 1) <= _CHEAP_CONIC
    if joint.demand.aim == "flatten":
        search.raise_bound(0.0)  # of a square
    start = _relax(search) if relaxation_first or not fits else None
    if fits and not (search.best and search.finished):
        found = search.offer(joint.ports.as_found)
        _solve_locally(search, start or (found.flow if found else _unloaded(search)))
    if fits and not relaxation_first and not search.finished and (cheap or search.best is None):
        before, start = search.best, _relax(search)
        if start and not search.finished and (search.best is None or search.best is not before):
            _solve_locally(search, start)
    if search.best and not search.finished:
        _in_short_steps(search, search.best.flow)
    local_search.from_safe_start(search)


def _in_short_steps(search: Search, start: Flow) -> None:
    """Where a device can dwarf the load, the quadratic steps leap past what the feeder takes."""
    if interior.dwarfs_the_load(search.opf) or search.inoperable_is_better:
        local_search.polish(search, start)


def _unloaded(search: Search) -> Flow:
    """A start for a fleet so large that its network-blind schedule has no power flow."""
    joint = search.opf
    assert isinstance(joint, Joint)
    idle = replace(
        joint,
        demand=replace(joint.demand, aim="shortfall", first_rates=0 * joint.demand.first_rates),
    )
    return Search(idle, search.tolerance, "").flow_at(
        joint.ports.as_found
    ) or local_search.any_start(search)


def _solve_locally(search: Search, start: Flow) -> None:
    last = None if search.infeasible else _descend(search, start)
    if search.best is None and (within := _least_violation(search, last.flow if last else start)):
        last = _descend(search, within)
    if last is not None and not search.finished:
        _one_way(search, last.flow)


def _descend(search: Search, start: Flow) -> Point | None:
    steps = sqp.minimise(search.opf, start, search.tolerance)
    if not (points := [search.confirm(flow, multipliers) for flow, multipliers in steps]):
        return None
    search.bound_at(points[-1])
    # Where a limit is very dear, a point a hair outside it can be well below the optimum.
    inside = [point for point in points if point.excess <= STRICT_TOL]
    if inside and search.best and search.best.excess > STRICT_TOL and (search.gap or 0) < 0:
        search.best = min(inside, key=lambda point: point.value)
    return points[-1]


def _least_violation(search: Search, start: Flow) -> Flow | None:
    """A flow within the limits if there is one; if not, try to prove that."""
    soft, last = search.opf.with_soft_limits(), None
    for last in sqp.minimise(soft, start, search.tolerance):
        if search.confirm(last[0]).excess <= FEASIBILITY_TOL:
            return last[0]
    if last is not None and search.tree_lifting is not None:
        search.least_violating = last[0]
        with suppress(ConvergenceError):
            least = bound_from_prices(
                search.enclosure.for_opf(soft), search.tree_lifting, prices(soft, *last)
            )
            search.infeasible |= least > FEASIBILITY_TOL
    return None


def _one_way(search: Search, start: Flow) -> None:
    """Where the program charges and discharges at once, hold each battery to its net direction.

    That problem is narrower, so only its points are of use, and not its multipliers.
    """
    joint, plan = search.opf, plan_of(start)
    assert isinstance(joint, Joint)
    if joint.demand.storage.wastes(plan.power, plan.wanted):
        narrower = replace(joint, demand=replace(joint.demand, charging=plan.wanted > 0))
        for flow, _ in sqp.minimise(narrower, start, search.tolerance):
            search.confirm(flow)


def _relax(search: Search) -> Flow | None:
    """Raises the bound by the SOCP or SDP, and returns the power flow at its set-points."""
    from opfrelax.solving import relaxing  # CVXPY is slow to load

    assert search.tree_lifting is not None
    search.method = methods.relaxation_for(search.opf.ports)
    solution = relaxing.solve_lifted(search, search.enclosure, search.tree_lifting, Settings())
    point = None
    if solution.x is not None:
        search.raise_bound(solution.bound())
        point = search.offer(solution.recovered.setpoints, solution.recovered.state)
    if search.best is None and solution.proves_infeasible():
        search.infeasible, search.farkas_multipliers = True, solution.multipliers
    return point.flow if point else None
