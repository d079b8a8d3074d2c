"""The joint problem's own local solver, as heuristics for the search."""

from dataclasses import replace
from functools import partial

from opfrelax.powerflow.flow import Flow
from opfrelax.scheduling.on_feeder import sqp
from opfrelax.scheduling.on_feeder.joint_opf import Joint, plan_of
from opfrelax.search import tree
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.search.node import Node, heuristic
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.methods import with_own_solver
from opfrelax.tools import local

_MOST_DENSE = 50_000_000  # entries of the state × set-points in a slot, for the local solver
_CHEAP_CONIC = 6000  # nodes × slots, counting a multiphase node five times
_NAME = "sequential quadratic programs"


def optimise(search: Search, relaxation_first: bool) -> None:
    joint = search.problem.opf
    assert isinstance(joint, Joint)
    circuit, controls = joint.circuit, len(joint.ports.ranges.p_min) / len(joint.demand.target_kw)
    fits = 2 * (circuit.size + joint.ports.count) * controls <= _MOST_DENSE
    cheap = circuit.nodes.count * (5 if circuit.net.kind == "multiphase" else 1) <= _CHEAP_CONIC
    solver = (_descend, _least_violation, _one_way) if fits else ()
    root = tree.run(search, partial(with_own_solver, solver, relaxation_first, cheap))
    if fits and search.status == "infeasible" and search.incumbent.closest is None:
        with search.clock.stage("solve"):
            tree.use(_least_violation, root)  # to say which limits are broken


def _joint(node: Node) -> Joint:
    assert isinstance(node.opf, Joint)
    return node.opf


def _first_start(node: Node) -> Flow:
    """A fleet can be so large that its network-blind schedule has no power flow."""
    joint = _joint(node)
    if point := node.offer(joint.ports.as_found):
        return point.flow
    idle = replace(joint.demand, aim="shortfall", first_rates=0 * joint.demand.first_rates)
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
        narrower = replace(joint, demand=replace(joint.demand, charging=plan.wanted > 0))
        for flow, _ in sqp.minimise(narrower, start, node.search.tolerance):
            node.confirm(flow)
