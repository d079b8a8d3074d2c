"""Tighteners that need no solver of their own: floors, prices, and the uniqueness of a flow."""

import math

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.bounds import curvature
from opfrelax.bounds.scalars import scalar_bound
from opfrelax.circuit.ports import Ranges
from opfrelax.problem.controls import p_range
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import marginal_costs
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL, Point
from opfrelax.search.node import Node, tightener
from opfrelax.search.state import GAP_SHARE

_UNIQUE_NEARBY = (
    "There is nothing to set. The power flow has no other solution in which the voltage across "
    "every load, as a phasor, is within {:.0%} of this one's. The bound leaves out any beyond that."
)


@tightener("the least that the objective can be", is_instant=True)
def floor(node: Node) -> Bound | None:
    """Bound an objective that is written in scalars alone, such as a sum of squares."""
    opf, program = node.opf, node.opf.program
    if opf.objective == "curtailment" and not opf.terms:
        return Bound(float(np.nansum(opf.available - opf.ports.ranges.p_max)) * opf.circuit.kva)
    if program.cost[program.product_atom].any():
        return None
    return Bound(scalar_bound(program, np.zeros(len(program.low)), program.cost, 1.0))


@tightener("the ranges of the voltages")
def enclose(node: Node) -> Bound:
    """Narrow the parent's enclosure to this node's devices."""
    return Bound(math.inf if node.problem.enclosure.empty else -math.inf)


@tightener("the prices at a local optimum")
def from_prices(node: Node) -> Bound | None:
    """Make the latest local optimum's multipliers into a bound, or a proof of infeasibility."""
    point, node.found.optimum = node.found.optimum, None
    if point is None or not node.problem.is_feeder:
        return None
    with stage("verify"):
        if point.prices() is None:
            return None
        if point.opf.objective == "violation":
            return Bound(math.inf if _swept(node, point) > FEASIBILITY_TOL else -math.inf)
        return Bound(_priced(node, point))


def _priced(node: Node, point: Point) -> float:
    """Bound by curvature, and then by the sweep of the tree."""
    prices, bound = point.prices(), -math.inf
    assert prices is not None
    gap = GAP_SHARE * node.search.tolerance * abs(point.value)
    if node.problem.proves_by_curvature:
        ranges = node.problem.ranges_so_far.for_opf(point.opf)
        bound = float(curvature.bound_by_curvature(ranges, prices, gap, point.value))
    if point.value - bound <= gap or node.search.closes(bound):
        return bound
    node.found.sweep = prices, _swept(node, point)
    return max(bound, node.found.sweep[1])


def _swept(node: Node, point: Point) -> float:
    from opfrelax.bounds.from_prices import bound_from_prices

    problem, prices = node.problem, point.prices()
    if prices is None or _deadline.expired() or problem.tree_lifting is None:
        return -math.inf
    return bound_from_prices(problem.enclosure.for_opf(point.opf), problem.tree_lifting, prices)


def is_fixed(r: Ranges) -> Array:
    """Whether no device has a range. For a batch, it is by scenario."""
    p_min, p_max = p_range(r)
    return np.asarray(((p_min == p_max) & (r.q_min == r.q_max)).all(axis=-1))


def has_nothing_to_set(opf: Opf) -> bool:
    return (
        bool(is_fixed(opf.ports.ranges))
        and not len(opf.free_sources)
        and all(costs.smooth for costs in opf.formulated.quadratic_costs)
        and not opf.terms
    )


@tightener("the uniqueness of the power flow", method="gradient")
def unique_flow(node: Node) -> Bound | None:
    """With nothing to set, a power flow that is unique is the optimum, or there is none."""
    problem = node.problem
    flow = problem.flow_at(node.opf.ports.as_found)
    if flow is None or not flow.operable or not curvature.fits(flow):
        return None
    point = node.confirm(flow, marginal_costs(node.opf, flow))
    with stage("verify", "proving that the power flow is unique"):
        radius = float(curvature.unique_within(flow, problem.from_limits_alone))
        if radius == math.inf:
            node.keep_closest(point)
            return Bound(point.value if point.is_confirmed else math.inf)
        if not point.is_confirmed:
            return None
        # Other solutions may still be shown to be no better.
        bound = _priced(node, point) if problem.is_feeder and point.prices() else -math.inf
    if not radius or node.search.closes(bound):
        return Bound(bound)
    return Bound.assuming(point.value, [_UNIQUE_NEARBY.format(radius)])
