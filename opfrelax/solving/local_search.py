"""Looks for good points with the local solvers, and for the least violation if there is none."""

from contextlib import suppress
from functools import partial
from importlib.util import find_spec

import numpy as np

from opfrelax.bounds.from_prices import bound_from_prices
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.local import cutting, interior, quasi_newton
from opfrelax.local.nonlinear import LocalOptimum
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses, set_voltages
from opfrelax.problem.prices import marginal_costs, prices
from opfrelax.solving import on_tree
from opfrelax.solving.operable_side import Solver, minimise_on_operable_side
from opfrelax.solving.search import FEASIBILITY_TOL, STRICT_TOL, Point, Search

_MANY_PORTS = 100
_STATIONARY = 1e-10  # of the objective: what a linear step could still gain
NEEDS_IPOPT = "A local solve on a meshed AC network needs Ipopt: install the extra opfrelax[mesh]."


def gradient(search: Search, iteration: str = "default") -> None:
    """The fast path: a local optimum, and a proof from its prices."""
    opf = search.opf
    found = search.offer(opf.ports.as_found)
    start = found.flow if found else any_start(search)
    if iteration != "default":
        _thesis_iteration(search, start, iteration)
        return
    if found and quasi_newton.applies(opf, start):
        point, stationary = _descend(search, start)
        if point and point.excess < max(found.excess, 0) + 0.01:
            start = point.flow
        if point and point.excess <= STRICT_TOL:
            search.bound_at(point)
            if search.finished or stationary:
                return
    descended = _suits_linear_programs(search)
    if descended and (point := on_tree.descend(search)):
        search.bound_at(point)
        return
    start = search.best.flow if descended and search.best else start
    if (
        not (converged := polish(search, start))
        and found
        and found.excess <= FEASIBILITY_TOL
        and start is not found.flow
    ):
        polish(search, found.flow)  # the descent may have crossed into a dead end
    if search.best is None:
        least_violation(search, start)
    missed = search.best is None or not (converged or search.least_violating)
    if missed and not descended and search.goes_on:
        search.bound_at(on_tree.descend(search))
    from_safe_start(search)


def _suits_linear_programs(search: Search) -> bool:
    """Limits stop a linear cost at a vertex, which on a large feeder has many nearly alike."""
    opf = search.opf
    linear = opf.objective in ("cost", "supply") and not opf.program.scalars.curvature.any()
    return linear and opf.ports.count > _MANY_PORTS


def _thesis_iteration(search: Search, start: Flow, iteration: str) -> None:
    from opfrelax.gradient.minimise import minimise

    if search.best is None:  # the barrier needs a start within the limits
        least_violation(search, start, then_polish=False)
    if search.best is not None:
        with search.clock.stage("solve", "running the thesis's gradient projection"):
            linear = iteration == "thesis-linear"
            optimum = minimise(search.opf, search.best.flow, "linear" if linear else "exact")
        search.bound_at(search.offer(optimum.setpoints, optimum.state, optimum.multipliers))


def stationary_for(tolerance: float) -> float:
    """The curvature bound spends a share of the gap anyway, so it needs a less exact point."""
    return float(np.clip(1e-3 * tolerance, _STATIONARY, 100 * _STATIONARY))


def _descend(search: Search, start: Flow) -> tuple[Point | None, bool]:
    """The last point of the descent, and whether it is stationary."""
    enough = stationary_for(search.tolerance) if search.proves_by_curvature else _STATIONARY
    with search.clock.stage("solve", "descending on the set-points"):
        try:
            batch, done = quasi_newton.minimise(search.opf, start.pick(None), enough, search.record)
        except (ConvergenceError, np.linalg.LinAlgError):
            return None, False
    reached, stationary = batch.pick(0), bool(done[0])
    point = search.offer(reached.flow.setpoints, reached.flow.state, reached.multipliers)
    if (
        point is None
        or point.cold_start_differs
        or abs(point.flow.setpoints.device - reached.flow.setpoints.device).max(initial=0) > 1e-12
    ):
        return point, False
    if stationary:
        point.known_prices = reached
    return point, stationary


def any_start(search: Search) -> Flow:
    """Devices at zero if the network has a solution there, and otherwise no load at all."""
    ports, circuit = search.opf.ports, search.opf.circuit
    idle = search.opf.clipped(Setpoints(0 * ports.as_found.device, ports.as_found.source))
    unloaded = np.concatenate([circuit.open_circuit, np.zeros(len(circuit.series_element))])
    return search.flow_at(idle) or Flow(ports, idle, unloaded)


def _solver(search: Search, quiet: bool = False) -> Solver | None:
    solver = _smooth_solver(search, quiet) if search.clock.left > 0 else None
    return solver and partial(cutting.minimise, solver)


def _smooth_solver(search: Search, quiet: bool) -> Solver | None:
    """Our own method has no safeguards for the nonconvexity of a transmission mesh."""
    if search.radial or search.opf.circuit.net.kind != "single-phase":
        return interior.minimise
    if find_spec("casadi") is None:
        if not quiet and NEEDS_IPOPT not in search.notes:
            search.notes.append(NEEDS_IPOPT)
        return None
    from opfrelax.local import ipopt

    return ipopt.minimise


def polish(search: Search, start: Flow) -> bool:
    """Solve locally from `start`, and say whether that converged."""
    if not (minimise := _solver(search)):
        return False
    optimum, point = _solve(search, minimise, start)
    if _past_the_nose(optimum, point) and not search.finished:
        _from_safe_start(search, minimise)
    return optimum.multipliers is not None


def _solve(search: Search, minimise: Solver, start: Flow) -> tuple[LocalOptimum, Point | None]:
    with search.clock.stage("solve", "solving locally within the limits"):
        optimum = minimise(search.opf, start)
    point = search.offer(optimum.setpoints, optimum.state, optimum.multipliers)
    search.bound_at(point)
    return optimum, point


def _past_the_nose(optimum: LocalOptimum, point: Point | None) -> bool:
    """Right at the nose, the power flow finds no solution at all, or only a rough one."""
    if point is not None and point.cold_start_differs:
        return True
    return optimum.multipliers is not None and (point is None or point.excess > FEASIBILITY_TOL)


def from_safe_start(search: Search) -> None:
    """Where the best solution found is not operable, try again on the operable side."""
    if search.inoperable_is_better and (minimise := _solver(search)):
        _from_safe_start(search, minimise)


def _from_safe_start(search: Search, minimise: Solver) -> None:
    if search.tried_safe_start:
        return
    search.tried_safe_start = True
    safe = _safe_start(search)
    optimum, point = _solve(search, minimise, safe)
    if _past_the_nose(optimum, point):
        minimise_on_operable_side(
            search, minimise, safe, Flow(safe.ports, optimum.setpoints, optimum.state)
        )
    elif search.inoperable and search.inoperable_is_better:
        minimise_on_operable_side(search, minimise, safe, search.inoperable.flow)


def _safe_start(search: Search) -> Flow:
    """Devices idle; but a grid cannot do without the generators that hold its voltages."""
    ports = search.opf.ports
    if (held := HeldBuses.among(ports, set_voltages(ports))) is not None:
        with search.clock.stage("verify"), suppress(ConvergenceError):
            return solve_flow(ports, search.opf.clipped(ports.as_found), held=held)
    return any_start(search)


def add_prices(search: Search) -> None:
    """Give an optimal point that came without multipliers those of a local optimum beside it."""
    best = search.best
    if best is None or not search.optimal or best.prices() is not None:
        return
    multipliers = None
    if minimise := _solver(search, quiet=True):
        _, point = _solve(search, minimise, best.flow)
        multipliers = point.multipliers if point else None
    if multipliers is None and search.solution and search.solution.multipliers is not None:
        # The gap is closed, so the relaxation's are as good to within it.
        multipliers = search.solution.multipliers[: len(search.opf.program.low)]
    if best is search.best and (multipliers is not None or search.clock.left > 0):
        if multipliers is None:
            multipliers = marginal_costs(search.opf, best.flow)
        best.opf, best.multipliers = search.opf, multipliers


def least_violation(search: Search, start: Flow, then_polish: bool = True) -> None:
    """Find a feasible start if there is one; if not, try to prove that."""
    if search.least_violating is not None or not (minimise := _solver(search)):
        return
    soft = search.opf.with_soft_limits()
    with search.clock.stage("solve", "looking for the smallest violation of the limits"):
        optimum = minimise(soft, start)
    if (point := search.offer(optimum.setpoints, optimum.state)) is None:
        return
    if optimum.multipliers is not None or search.clock.left > 0:  # or it may be far from the least
        search.least_violating = point.flow
    if point.excess <= FEASIBILITY_TOL:
        if then_polish:
            polish(search, point.flow)
    elif (
        search.wants_bound
        and search.tree_lifting
        and optimum.multipliers is not None
        and not point.cold_start_differs
    ):
        with search.clock.stage("verify"):
            try:
                known = prices(soft, point.flow, optimum.multipliers)
            except ConvergenceError:
                return
            least = bound_from_prices(search.enclosure.for_opf(soft), search.tree_lifting, known)
        search.infeasible |= least > FEASIBILITY_TOL
