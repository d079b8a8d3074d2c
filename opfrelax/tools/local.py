"""Heuristics that run the local solvers: for a local optimum, or for the least violation."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.local import quasi_newton
from opfrelax.local.nonlinear import LocalOptimum, Solver
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses, set_voltages
from opfrelax.problem.prices import marginal_costs
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL, STRICT_TOL, Point
from opfrelax.search.node import Heuristic, Node, heuristic
from opfrelax.search.problem import Problem
from opfrelax.tools.prices import has_nothing_to_set

NEEDS_IPOPT = "A local solve on a meshed AC network needs Ipopt: install the extra opfrelax[mesh]."
NO_PRICES = "Prices are NaN: a limit binds, and no solver found what it costs."
_STATIONARY = 1e-10  # of the objective: what a linear step could still gain
_BESIDE = 1e-3  # pu, across every port
_NEAR_START = 0.01  # of a limit's size: how much further outside a descent may end, and be a start


@dataclass(eq=False)
class _Starts:
    as_found: Point | None = None
    tried_safe: bool = False


@heuristic("the network as found", is_instant=True)
def as_found(node: Node) -> None:
    node.offer(node.opf.ports.as_found)


@heuristic("the network as found", method="gradient", is_instant=True)
def start_as_found(node: Node) -> None:
    point = node.found.hint(_Starts).as_found = node.offer(node.opf.ports.as_found)
    node.found.start = point.flow if point else any_start(node.problem)
    node.found.has_converged = False


@heuristic("the descent on the set-points")
def descend(node: Node) -> None:
    """Run the quasi-Newton method, which sees the devices' ranges but no other limit."""
    found, first = node.found, node.found.hint(_Starts).as_found
    if first is None or not quasi_newton.applies(node.opf, first.flow):
        return
    point, stationary = _descended(node, first.flow)
    if point and point.excess < max(first.excess, 0) + _NEAR_START:
        found.start = point.flow
    if point and point.excess <= STRICT_TOL:
        found.optimum, found.has_converged = point, stationary


def stationary_for(tolerance: float) -> float:
    """The curvature bound spends a share of the gap anyway, so it needs a less exact point."""
    return float(np.clip(1e-3 * tolerance, _STATIONARY, 100 * _STATIONARY))


def _descended(node: Node, start: Flow) -> tuple[Point | None, bool]:
    """Return the last point of the descent, and whether it is stationary."""
    search = node.search
    enough = stationary_for(search.tolerance) if node.problem.proves_by_curvature else _STATIONARY
    watch = search.record if node.is_root else None
    with stage("solve", "descending on the set-points"):
        try:
            batch, done = quasi_newton.minimise(node.opf, start.pick(None), enough, watch)
        except (ConvergenceError, np.linalg.LinAlgError):
            return None, False
    reached, stationary = batch.pick(0), bool(done[0])
    point = node.offer(reached.flow.setpoints, reached.flow.state, reached.multipliers)
    if (
        point is None
        or point.inoperable
        or abs(point.flow.setpoints.device - reached.flow.setpoints.device).max(initial=0) > 1e-12
    ):
        return point, False
    if stationary:
        point.known_prices = reached
    return point, stationary


def thesis_iteration(linear: bool) -> Heuristic:
    """Return the heuristic that runs Algorithm 7 from a point within the limits."""

    def propose(node: Node) -> None:
        from opfrelax.gradient.minimise import minimise

        if node.best is not None:
            with stage("solve", "running the thesis's gradient projection"):
                last = minimise(node.opf, node.best.flow, "linear" if linear else "exact")
            node.found.optimum = node.offer(last.setpoints, last.state, last.multipliers)

    return Heuristic(propose, name="the thesis's gradient projection")


@heuristic("the local solver")
def interior_point(node: Node) -> None:
    found, first = node.found, node.found.hint(_Starts).as_found
    start = found.start or any_start(node.problem)
    found.has_converged = polish(node, start)
    if not found.has_converged and first and first.is_confirmed and start is not first.flow:
        polish(node, first.flow)  # the descent may have crossed into a dead end


@heuristic("the local solver")
def polish_relaxed(node: Node) -> None:
    """Solve locally from a relaxation's point."""
    assert node.found.start is not None
    if not polish(node, node.found.start) and node.problem.radial:
        # A relaxation that wastes power can point far beyond what the network takes.
        idle = node.offer(any_start(node.problem).setpoints)
        if idle and node.best:
            polish(node, idle.flow)


@heuristic("the search for the least violation")
def least_violation(node: Node) -> None:
    """Find a start within the limits, or else the prices that may prove that there is none."""
    found = node.found
    if found.closest is not None or not (minimise := solver_for(node)):
        return
    soft = node.opf.with_soft_limits()
    with stage("solve", "looking for the smallest violation of the limits"):
        optimum = minimise(soft, found.start or any_start(node.problem))
    if (point := node.offer(optimum.setpoints, optimum.state)) is None:
        return
    if optimum.multipliers is not None or not _deadline.expired():  # or it is far from the least
        node.keep_closest(point)
    if point.excess <= FEASIBILITY_TOL:
        found.start = point.flow
    elif not point.inoperable:
        found.optimum = replace(point, opf=soft, multipliers=optimum.multipliers)


@heuristic("the local solver, short of voltage collapse")
def operable_side(node: Node) -> None:
    """Where the best solution found is not operable, try again on the operable side."""
    if node.found.inoperable_is_better(node.search.tolerance) and (minimise := solver_for(node)):
        _from_safe_start(node, minimise)


def any_start(problem: Problem) -> Flow:
    """Return the flow with devices at zero if there is one, and otherwise that of no load."""
    ports, circuit = problem.opf.ports, problem.opf.circuit
    idle = problem.opf.clipped(Setpoints(0 * ports.as_found.device, ports.as_found.source))
    unloaded = np.concatenate([circuit.open_circuit, np.zeros(len(circuit.series_element))])
    return problem.flow_at(idle) or Flow(ports, idle, unloaded)


def solver_for(node: Node, quiet: bool = False) -> Solver | None:
    """Our own method has no safeguards for the nonconvexity of a transmission mesh."""
    from opfrelax.local import cutting, interior

    if _deadline.expired():
        return None
    if not node.problem.is_single_phase_mesh:
        return partial(cutting.minimise, interior.minimise)
    if find_spec("casadi") is None:
        node.search.note(*[NEEDS_IPOPT] * (not quiet))
        return None
    from opfrelax.local import ipopt

    return partial(cutting.minimise, ipopt.minimise)


def polish(node: Node, start: Flow) -> bool:
    """Solve locally from `start`, and say whether that converged."""
    if not (minimise := solver_for(node)):
        return False
    optimum, point = solve_from(node, minimise, start)
    if _is_past_the_nose(optimum, point) and not node.is_closed:
        _from_safe_start(node, minimise)
    return optimum.multipliers is not None


def solve_from(node: Node, minimise: Solver, start: Flow) -> tuple[LocalOptimum, Point | None]:
    with stage("solve", "solving locally within the limits"):
        optimum = minimise(node.opf, start)
    point = node.offer(optimum.setpoints, optimum.state, optimum.multipliers)
    if point and point.multipliers is not None:
        node.found.optimum = point
    return optimum, point


def _is_past_the_nose(optimum: LocalOptimum, point: Point | None) -> bool:
    """Right at the nose, the power flow finds no solution at all, or only a rough one."""
    if point is not None and point.inoperable:
        return True
    return optimum.multipliers is not None and (point is None or point.excess > FEASIBILITY_TOL)


def _from_safe_start(node: Node, minimise: Solver) -> None:
    from opfrelax.tools.operable_side import minimise_on_operable_side

    found, starts = node.found, node.found.hint(_Starts)
    if starts.tried_safe:
        return
    starts.tried_safe, safe = True, _safe_start(node.problem)
    optimum, point = solve_from(node, minimise, safe)
    if _is_past_the_nose(optimum, point):
        beyond = Flow(safe.ports, optimum.setpoints, optimum.state)
        minimise_on_operable_side(node, minimise, safe, beyond)
    elif found.inoperable and found.inoperable_is_better(node.search.tolerance):
        minimise_on_operable_side(node, minimise, safe, found.inoperable.flow)


def _safe_start(problem: Problem) -> Flow:
    """Devices idle; but a grid cannot do without the generators that hold its voltages."""
    ports = problem.opf.ports
    if (held := HeldBuses.among(ports, set_voltages(ports))) is not None:
        with stage("verify"), suppress(ConvergenceError):
            return solve_flow(ports, problem.opf.clipped(ports.as_found), held=held)
    return any_start(problem)


def _of_local_optimum(node: Node, best: Point) -> Array | None:
    """Return the multipliers of one beside the best point, if one is known or can be found.

    A cold start may end just across a step in a load's law from the solver's own optimum.
    """
    own = best.inoperable
    is_beside = own and abs(own.flow.across - best.flow.across).max(initial=0) <= _BESIDE
    if own and is_beside and own.opf is node.opf and own.multipliers is not None:
        return own.multipliers
    minimise = solver_for(node, quiet=True)
    point = solve_from(node, minimise, best.flow)[1] if minimise else None
    return point.multipliers if point else None


@heuristic("the prices of the best point")
def add_prices(node: Node) -> None:
    """Give a point that came without multipliers those of a local optimum beside it."""
    search, best = node.search, node.search.best
    if best is None or best.prices() is not None:
        return
    problem = best.problem if search.problem.choices else search.problem
    is_still = bool(search.problem.choices) and has_nothing_to_set(problem.opf)
    if not (is_still or search.status == "optimal"):
        return
    multipliers = None if is_still else _of_local_optimum(node.child(problem), best)
    if multipliers is None and search.solution and search.solution.multipliers is not None:
        # The gap is closed, so the relaxation's are as good to within it.
        multipliers = search.solution.multipliers[: len(problem.opf.program.low)]
    if multipliers is None and not _deadline.expired():
        if has_nothing_to_set(problem.opf) or not best.has_binding_limit:
            multipliers = marginal_costs(problem.opf, best.flow)
        else:
            search.note(NO_PRICES)
    best.opf, best.multipliers = problem.opf, multipliers
