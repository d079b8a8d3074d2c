"""The tuned curvature bound, for a large feeder whose loads have kinks within reach.

Each box of the devices' ranges is expanded around its own local optimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.curvature import bound_by_tuning
from opfrelax.circuit.ports import Ranges
from opfrelax.errors import ConvergenceError
from opfrelax.local import quasi_newton
from opfrelax.powerflow.exact import solve_flow
from opfrelax.problem.controls import clip
from opfrelax.problem.prices import Prices
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import Point
from opfrelax.search.node import Node, Obstacle, brancher, tightener
from opfrelax.search.state import GAP_SHARE
from opfrelax.tools.local import stationary_for

FEWEST_PORTS = 400  # below this, `device_ranges` has tight ranges, and is the quicker
MOST_PORTS = 20_000  # a box would take a good part of the budget
_NARROW = 1e-3  # a gap that the sampling of a tuned bound would swamp
_BINDS = 1e-6  # of a limit's size


@dataclass(frozen=True)
class _TunedRanges:
    ranges: Ranges
    swing: Array | None = None  # what each range costs the bound, once the box has been tuned


def suits(node: Node) -> bool:
    """Whether the feeder is large, its gap wide, and no limit binds: descents leave those out."""
    best = node.best
    if best is None or best.excess >= -_BINDS or node.opf.ports.count <= FEWEST_PORTS:
        return False
    return (
        (node.gap is None or node.gap > _NARROW)
        and node.problem.proves_by_curvature
        and quasi_newton.applies(node.opf, best.flow)
    )


@tightener("the tuned curvature bound", method="gradient")
def tune(node: Node) -> Bound | None:
    if node.opf.ports.count > MOST_PORTS:
        raise Obstacle(f"there are over {MOST_PORTS:,} phases of loads and devices")
    box, best = node.ranges.get(_TunedRanges, _TunedRanges(node.opf.ports.ranges)), node.best
    assert best is not None
    with stage("verify", "tuning the curvature bound"):
        try:
            reached = _descended(node, best, box.ranges)
        except (ConvergenceError, np.linalg.LinAlgError):
            return None
        gap = GAP_SHARE * node.search.tolerance * abs(best.value)
        if node.opf.value(reached.flow) < best.value - gap:
            node.offer(reached.flow.setpoints, reached.flow.state, reached.multipliers)
        value = (node.best or best).value
        bound, swing = bound_by_tuning(node.problem.ranges_so_far, reached, gap, value)
    is_hopeless = _TunedRanges not in node.ranges and bound < node.bound.value
    node.ranges[_TunedRanges] = _TunedRanges(box.ranges, None if is_hopeless else swing)
    return Bound(bound)


def _descended(node: Node, best: Point, ranges: Ranges) -> Prices:
    """From the best point, moved into the ranges."""
    opf, flow = node.opf, best.flow
    setpoints = replace(flow.setpoints, device=clip(ranges, flow.setpoints.device))
    start = solve_flow(opf.ports.varied(opf.ports.laws, ranges), setpoints, flow.state)
    enough = stationary_for(node.search.tolerance)
    return quasi_newton.minimise(opf, start.pick(None), enough)[0].pick(0)


@brancher("branching for the tuned curvature bound", patience=3, most_splits=20)
def split(node: Node) -> list[Node]:
    """Halve the range that costs the bound most; never a rated one, as it could miss its disc."""
    if (box := node.ranges.get(_TunedRanges)) is None or box.swing is None:
        return []
    r = box.ranges
    width = np.array([r.p_max - r.p_min, (r.q_max - r.q_min) * np.isnan(r.q_per_p)])
    score = np.minimum(width, box.swing) * np.isinf(r.s_max) * (width == width.max(axis=0))
    if not score.max(initial=0) > 0:
        return []
    axis, port = np.unravel_index(score.argmax(), score.shape)
    names = ("q_min", "q_max") if axis else ("p_min", "p_max")
    middle = sum(getattr(r, name)[port] for name in names) / 2
    own = np.arange(len(box.swing)) == port
    halves = (replace(r, **{name: np.where(own, middle, getattr(r, name))}) for name in names)
    return [node.child(None, _TunedRanges(half)) for half in halves]
