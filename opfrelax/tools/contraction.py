"""Tools that contract the ranges of a tree's flows to what could still beat the best point.

They close the gap where the relaxation is inexact. `ranges/contraction.py` has the mathematics.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.bounds.dual import dual_cut
from opfrelax.bounds.from_prices import bound_from_prices
from opfrelax.errors import SolverFailed
from opfrelax.lifting.branch_flow import lift_tree
from opfrelax.lifting.relaxed import relax
from opfrelax.lifting.within_region import with_fewer_limits, within
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.contraction import closed_box, contracted, propagated
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.from_vertex import VertexRounds
from opfrelax.ranges.linear_model import LinearModel, reproduces
from opfrelax.ranges.region import Region
from opfrelax.ranges.tree_program import TreeProgram
from opfrelax.ranges.vertex import Vertex
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.search.node import Node, Obstacle, brancher, heuristic, tightener
from opfrelax.search.tree import STALL_RATIO
from opfrelax.tools import local, on_tree

NAME = "the contraction of the flows' ranges"
CUTOFF_STEP_FRACTION = 0.25  # of the gap: what each lower cut-off would take off it
MIN_GAP_FOR_CONIC = 0.6  # beyond which a linear bound is worth a conic solve
MAX_BLOCKS_FOR_CONIC = 600
_MOST_CUTS = 4
_LOOK_STEPS = 5
_NEAR = 1e-3  # per unit: the ranges of points that beat the best one may just miss it
_LOOSE = {"tol_gap_abs": 1e-4, "tol_gap_rel": 1e-4, "tol_feas": 1e-4}
_SINGULAR = np.linalg.LinAlgError, RuntimeError


@dataclass
class _Progress:
    """What the regions of one problem share."""

    ends: float = math.inf  # on the clock, by the user's time limit
    rounds: int = 0
    next_look: int = 3
    whole: Region | None = None  # before any cut-off, so that it holds the best point
    vertex: Vertex | None = None
    vertex_flow: Flow | None = None


def rounds(node: Node) -> int:
    return node.found.hint(_Progress).rounds


def is_late(node: Node) -> bool:
    """Whether the contraction has had the time that the user's limit gives it."""
    return node.search.clock.elapsed > node.found.hint(_Progress).ends


def program_of(node: Node) -> TreeProgram:
    if (program := node.problem.tree_program) is None:
        raise Obstacle("it needs a feeder that is radial or nearly so, with voltage limits")
    return program


@tightener(NAME, method="contraction")
def first_ranges(node: Node) -> Bound:
    """Give the node a region that holds every feasible point."""
    program, problem, nearest = program_of(node), node.problem, node.nearest
    if nearest and not reproduces(program, nearest.flow):
        raise Obstacle("the branch-flow equations do not reproduce this network's power flow")
    with stage("build"), np.errstate(all="ignore"):
        ranges = FlowRanges.widest(program.equations, problem.ranges_so_far)
        if not np.isfinite([ranges.low, ranges.high]).all():
            raise Obstacle("the limits leave a flow without a range")
        highest = ranges.high[2, program.equations.port_entry]
        region = Region(ranges, program.box(highest, problem.ranges_so_far.max_current))
        region = propagated(program, region)
    if node.best and not _holds(node, region, node.best.flow):
        raise Obstacle("its first ranges leave out a confirmed point")
    ends = node.search.clock.elapsed + (problem.settings.time_limit or math.inf)
    node.found.hints[_Progress] = _Progress(ends, whole=region)
    return kept(node, region)


def _holds(node: Node, region: Region, flow: Flow) -> bool:
    flows = FlowRanges.at(program_of(node).equations, flow)
    return region.bound < math.inf and region.ranges.holds(flows, 10 * FEASIBILITY_TOL)


def kept(node: Node, region: Region) -> Bound:
    """Make that the node's region, and return its bound."""
    node.ranges[Region] = region
    return Bound(region.bound)


def cutoff_of(node: Node) -> float:
    """Return the node's cut-off: just under any better solution, even one that is not operable."""
    incumbent = node.search.incumbent
    best, far = incumbent.best, incumbent.inoperable
    if best and far and incumbent.inoperable_is_better(node.search.tolerance):
        return node.cut_off(far.value - 0.1 * (best.value - far.value))
    return node.cut_off()


@tightener(NAME, method="contraction")
def contract(node: Node) -> Bound | None:
    """Run one round of linear programs, and then contract towards the best point's vertex."""
    region, progress, clock = node.ranges[Region], node.found.hint(_Progress), node.search.clock
    cutoff = cutoff_of(node)
    if node.bound.value >= cutoff or is_late(node):
        return None
    progress.rounds += 1
    with (
        stage("solve", f"contracting the ranges, round {progress.rounds}"),
        _deadline.following(lambda: min(clock.left, progress.ends - clock.elapsed)),
        np.errstate(all="ignore"),
    ):
        try:
            region = contracted(program_of(node), region, cutoff)
        except SolverFailed:
            raise
        except _SINGULAR:
            region = replace(region, shrink=1.0, blame=None)
        region = _towards_vertex(node, region, cutoff, cutoff)
    node.shrink = region.shrink
    return kept(node, region)


@tightener(NAME, method="contraction")
def towards_vertex(node: Node) -> Bound | None:
    """Contract towards the best point's vertex, with no linear programs, until that has paid."""
    if is_late(node):
        return None
    with stage("solve", "contracting towards the best point"), np.errstate(all="ignore"):
        cutoff = cutoff_of(node)
        enough = cutoff - STALL_RATIO * (cutoff - node.bound.value)
        return kept(node, _towards_vertex(node, node.ranges[Region], cutoff, enough))


def _towards_vertex(node: Node, region: Region, cutoff: float, enough: float) -> Region:
    """Return the region, contracted towards the vertex of the latest best point."""
    progress, best, program = node.found.hint(_Progress), node.best, program_of(node)
    if best is None or not region.bound < cutoff < math.inf or _deadline.expired():
        return region
    if best.flow is not progress.vertex_flow:
        progress.vertex, progress.vertex_flow = None, best.flow
        assert progress.whole is not None
        with suppress(*_SINGULAR):
            box = closed_box(program, progress.whole, cutoff)
            progress.vertex = Vertex(program, best.flow, box)
    vertex = progress.vertex
    if vertex is None or not region.ranges.holds(vertex.anchor, _NEAR) or _deadline.expired():
        return region
    known, earlier = max(region.bound, node.bound.value), node.ranges.get(VertexRounds)
    if earlier and earlier.vertex is vertex:
        rounds = earlier.resumed(region.ranges, cutoff)
    elif not (rounds := VertexRounds(vertex, region.ranges, cutoff)).promises(known):
        return region
    rounds.run(known, enough)
    node.ranges[VertexRounds] = rounds
    return replace(region, ranges=rounds.ranges, bound=min(max(region.bound, rounds.bound), cutoff))


@heuristic("a local solve from the linear program's optimum")
def look_near(node: Node) -> None:
    """Look for a better point, at ever longer intervals."""
    region, progress, program = node.ranges[Region], node.found.hint(_Progress), program_of(node)
    promising = region.depth or not node.best or region.error < node.ceiling - region.bound
    if region.x is None or not promising or progress.rounds < progress.next_look:
        return
    progress.next_look = int(1.4 * progress.rounds) + 2
    with suppress(*_SINGULAR):
        setpoints = LinearModel(program, region.ranges).setpoints(region.x)
        if program.is_linear:
            on_tree.descend_from(node, setpoints, _LOOK_STEPS)
        elif flow := node.problem.flow_at(setpoints):
            local.polish(node, flow)


@tightener(NAME, method="contraction")
def relax_within(node: Node) -> Bound | None:
    """Bound a stalled region by a relaxation. A conic solve is kept for a weak linear bound."""
    region, cutoff = node.ranges[Region], cutoff_of(node)
    if region.blame is None or node.bound.value >= cutoff:
        return None
    if not (region.cuts or cutoff - region.linear_bound > MIN_GAP_FOR_CONIC * abs(cutoff)):
        relaxed = _swept(node, region)
    elif len(program_of(node).equations.top) <= MAX_BLOCKS_FOR_CONIC:
        relaxed = _solved(node, region)
    else:
        return None
    node.shrink = (cutoff - relaxed.bound) / (cutoff - region.bound)
    return kept(node, relaxed)


def _swept(node: Node, region: Region) -> Region:
    """Sweep the tree again, as narrower ranges give the loads tighter hulls."""
    problem, best = node.problem, node.best
    prices = best.prices() if best and best.opf is node.opf else None
    if region.depth or not (prices and problem.proves_by_curvature and problem.tree_lifting):
        return region
    with stage("verify"):
        enclosure = region.ranges.narrowing(problem.enclosure, program_of(node).equations)
        bound = bound_from_prices(enclosure, problem.tree_lifting, prices)
    return replace(region, bound=max(region.bound, bound))


def _solved(node: Node, region: Region) -> Region:
    """Add the relaxation's bound within the ranges, and that bound's multipliers as a cut."""
    from opfrelax.tools import conic  # CVXPY is slow to load

    equations, settings = program_of(node).equations, node.problem.settings
    with stage("build"):
        enclosure = region.ranges.narrowing(node.problem.ranges_so_far, equations)
        relaxed = relax(enclosure, lift_tree(enclosure, reduced=True))
        rows = np.union1d(region.rows, _binding_rows(node))
        relaxed = with_fewer_limits(within(relaxed, equations, region), equations, rows)
    if settings.solver == "CLARABEL":
        settings = replace(settings, options={**_LOOSE, **(settings.options or {})})
    solution = conic.solve(relaxed, settings)
    with stage("verify"), np.errstate(all="ignore"):
        if solution.x is None and solution.proves_infeasible():
            return replace(region, bound=math.inf)
        if not math.isfinite(bound := solution.bound()) or solution.multipliers is None:
            return region
        cuts = (*region.cuts, dual_cut(solution.relaxed, solution.multipliers, bound))
    return replace(region, bound=max(region.bound, bound), cuts=cuts[-_MOST_CUTS:])


def _binding_rows(node: Node) -> Array:
    if node.nearest is None:
        return np.zeros(0, dtype=int)
    program = node.opf.program
    value = (program.rows @ node.opf.atoms(node.nearest.flow)).real
    slack = np.minimum(program.high - value, value - program.low) / program.scale
    slack[program.low == program.high] = np.inf  # these stay anyway
    return np.argsort(slack, kind="stable")[: program_of(node).width]


@brancher("branching on the flows' ranges", method="contraction")
def halve(node: Node) -> list[Node]:
    region: Region = node.ranges[Region]
    if region.blame is None or node.bound.value >= cutoff_of(node):
        return []
    return [_part(node, half) for half in region.halves()]


def _part(node: Node, region: Region) -> Node:
    """Return a child with the region's own bound, so that parts are taken in a useful order."""
    child = node.child()
    child.bound = replace(kept(child, region), tool=NAME, method="contraction")
    return child


@brancher("contracting under a lower cut-off", method="contraction")
def lower_cutoff(node: Node) -> list[Node]:
    """Make a part with a lower cut-off. If that contracts to nothing, its cut-off is a bound."""
    region, gap = node.ranges[Region], cutoff_of(node) - node.bound.value
    if not 0 < gap < math.inf:
        return []
    child = _part(node, region)
    child.cut_off(node.bound.value + CUTOFF_STEP_FRACTION * gap)
    return [child]
