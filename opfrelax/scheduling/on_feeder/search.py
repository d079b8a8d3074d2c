"""The heuristics that solve the joint problem locally, and the search that uses them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.local import sqp
from opfrelax.powerflow.flow import Flow
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.on_feeder.joint_opf import Joint, plan_of
from opfrelax.scheduling.optimum import Solver
from opfrelax.scheduling.site import SiteProblem
from opfrelax.search import tree
from opfrelax.search.incumbent import FEASIBILITY_TOL, STRICT_TOL, confirm
from opfrelax.search.node import Node, Tool, heuristic
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.bounding import contracting
from opfrelax.solving.portfolio.relaxed import with_own_solver
from opfrelax.tools import local

_MOST_DENSE = 50_000_000  # entries of the state × set-points in a slot, for the local solver
_CHEAP_CONIC = 6000  # nodes × slots, counting a multiphase node five times
_NAME = "sequential quadratic programs"


def optimise(search: Search, relaxation_first: bool) -> None:
    joint = search.problem.opf
    assert isinstance(joint, Joint)
    circuit, controls = joint.circuit, len(joint.ports.ranges.p_min) / len(joint.demand.grid)
    fits = 2 * (circuit.size + joint.ports.count) * controls <= _MOST_DENSE
    cheap = circuit.nodes.count * (5 if circuit.net.kind == "multiphase" else 1) <= _CHEAP_CONIC
    solver = (_descend, _least_violation, _one_way) if fits else ()

    def tools(node: Node) -> Iterator[Tool]:
        yield from with_own_solver(solver, relaxation_first, cheap, node)
        if joint.demand.aim == "curtailment":  # a relaxation would rather waste power than curtail
            yield from contracting(node, branches=False)

    root = tree.run(search, tools)
    if fits and search.status == "infeasible" and search.incumbent.closest is None:
        with search.clock.stage("solve"):
            tree.use(_least_violation, root)  # to say which limits are broken
    if fits and search.best and joint.demand.aim == "curtailment":
        with search.clock.stage("solve"):
            tree.use(_least_loss_among_ties, root)


def take_flattest(search: Search, price: Array) -> None:
    """Take the flattest of the cheapest rates, if the feeder's limits and losses allow it."""
    problem, joint, best = search.problem, search.problem.opf, search.best
    assert isinstance(joint, Joint) and best is not None
    plan, charging = plan_of(best.flow), joint.demand.charging
    rest = joint.source_kw(best.flow) - charging.grid.by_slot(plan.energy.sum(axis=1))
    site = SiteProblem(charging, rest, Storage.of([], len(rest), 1.0), price, np.inf + rest)
    flat = Solver().optimum(site)
    flow = problem.flow_at(joint.drawing(replace(plan, energy=flat.energy))) if flat else None
    if flow and (point := confirm(problem, flow)).excess <= max(best.excess, STRICT_TOL):
        search.prefer(point)


def _joint(node: Node) -> Joint:
    assert isinstance(node.opf, Joint)
    return node.opf


def _first_start(node: Node) -> Flow:
    """A fleet can be so large that its network-blind schedule has no power flow."""
    joint = _joint(node)
    if point := node.offer(joint.ports.as_found):
        return point.flow
    idle = replace(
        joint.demand, aim="shortfall", floor=None, first_energy=0 * joint.demand.first_energy
    )
    flow = Problem(replace(joint, demand=idle)).flow_at(joint.ports.as_found)
    return flow or local.any_start(node.problem)


@heuristic(_NAME)
def _descend(node: Node) -> None:
    found = node.found
    found.start = found.start or _first_start(node)
    for flow, multipliers in sqp.minimise(node.opf, found.start, node.search.tolerance):
        found.optimum = node.confirm(flow, multipliers)
        found.start = found.optimum.flow


@heuristic(_NAME)
def _least_violation(node: Node) -> None:
    """Descend from a flow within the limits if there is one; if not, leave the prices of that."""
    found, soft, point = node.found, node.opf.with_soft_limits(), None
    if node.best is not None:
        return
    found.start = found.start or _first_start(node)
    for flow, multipliers in sqp.minimise(soft, found.start, node.search.tolerance):
        if (point := node.confirm(flow)).excess <= FEASIBILITY_TOL:
            found.start, found.optimum = flow, None
            _descend.propose(node)
            return
        found.optimum = replace(point, opf=soft, multipliers=multipliers)
    if point is not None:
        node.keep_closest(point)


@heuristic(_NAME)
def _one_way(node: Node) -> None:
    """Where the program charges and discharges at once, hold each battery to its net direction.

    That problem is narrower, so only its points are of use, and not its multipliers.
    """
    joint, start = _joint(node), node.found.start
    assert start is not None
    plan = plan_of(start)
    if joint.demand.storage.wastes(plan.power, plan.wanted):
        narrower = replace(joint, demand=replace(joint.demand, is_charging=plan.wanted > 0))
        for flow, _ in sqp.minimise(narrower, start, node.search.tolerance):
            node.confirm(flow)


@heuristic(_NAME)
def _least_loss_among_ties(node: Node) -> None:
    """Curtailment alone leaves the night's rates and kvar to chance. So hold the plants' power."""
    joint, best = _joint(node), node.search.best
    assert best is not None
    r, solar, given = (
        joint.ports.ranges,
        np.isfinite(joint.available),
        best.flow.setpoints.device.real,
    )
    held = replace(r, p_min=np.where(solar, given, r.p_min), p_max=np.where(solar, given, r.p_max))
    tied = replace(joint.within(held), objective="loss", terms=())
    start = replace(best.flow, ports=tied.ports)
    least = tied.value(start)
    for flow, _ in sqp.minimise(tied, start, node.search.tolerance):
        point = confirm(node.problem, replace(flow, ports=joint.ports))
        if (
            point.is_confirmed
            and point.excess <= max(best.excess, STRICT_TOL)
            and tied.value(flow) < least
        ):
            least = tied.value(flow)
            node.search.conclude(replace(point, multipliers=best.multipliers))
