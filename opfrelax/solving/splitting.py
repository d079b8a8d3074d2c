"""Branch and bound with tuned curvature, for a large feeder whose loads have kinks within reach.

Each box of the devices' ranges is expanded around its own local optimum. Every feasible point lies
in some box, so the least of their bounds is a bound on the OPF.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.curvature import bound_by_tuning
from opfrelax.circuit.ports import Ranges
from opfrelax.errors import ConvergenceError
from opfrelax.local import quasi_newton
from opfrelax.powerflow.exact import solve_flow
from opfrelax.problem.controls import clip
from opfrelax.problem.prices import Prices
from opfrelax.solving.local_search import stationary_for
from opfrelax.solving.search import GAP_SHARE, Search

FEWEST_PORTS = 400  # below this, `branching` has tight ranges, and is the quicker
MOST_PORTS = 10_000  # a box would take a good part of the budget
_MOST_BOXES = 40
_PATIENCE = 6  # boxes, in which the gap must fall by a tenth
_NARROW = 1e-3  # a gap that the sampling of a tuned bound would swamp
_BINDS = 1e-6  # of a limit's size


@dataclass(order=True)
class _Box:
    bound: float
    ranges: Ranges = field(compare=False)
    swing: Array | None = field(default=None, compare=False)  # None until the box has been tuned


def applies(search: Search) -> bool:
    """Boxes are descended in without the network's limits, so none of those may bind."""
    return (
        search.best is not None
        and search.best.excess < -_BINDS
        and (search.gap is None or search.gap > _NARROW)
        and search.user_terms is None
        and search.proves_by_curvature
        and FEWEST_PORTS < search.opf.ports.count <= MOST_PORTS
        and quasi_newton.applies(search.opf, search.best.flow)
    )


def split(search: Search, seconds: float | None = None) -> None:
    """Raise the bound. It gives up at once if tuning does no better than what is known."""
    boxes, deadline = (
        [_Box(-math.inf, search.opf.ports.ranges)],
        perf_counter() + (seconds or math.inf),
    )
    gaps: list[float] = []
    while search.goes_on and not search.optimal and perf_counter() < deadline:
        box = heapq.heappop(boxes)
        if box.swing is not None:
            if not (halves := _halves(box.ranges, box.swing)):
                return
            for ranges in halves:
                heapq.heappush(boxes, _Box(box.bound, ranges))
            continue
        with search.clock.stage("verify", f"tuning the curvature bound in box {len(gaps) + 1}"):
            box = _tuned(search, box)
        if box.swing is None or box.bound < search.bound:
            return
        heapq.heappush(boxes, box)
        search.raise_bound(boxes[0].bound)
        gaps.append(math.inf if search.gap is None else search.gap)
        if len(gaps) >= _MOST_BOXES or (
            len(gaps) > _PATIENCE and gaps[-1] >= 0.9 * gaps[-1 - _PATIENCE]
        ):
            return


def _tuned(search: Search, box: _Box) -> _Box:
    try:
        reached = _descended(search, box.ranges)
    except (ConvergenceError, np.linalg.LinAlgError):
        return box
    assert search.best is not None
    gap = GAP_SHARE * search.tolerance * abs(search.best.value)
    if search.opf.value(reached.flow) < search.best.value - gap:
        search.offer(reached.flow.setpoints, reached.flow.state, reached.multipliers)
    ranges = search.ranges_so_far.for_opf(search.opf)
    bound, swing = bound_by_tuning(ranges, reached, gap, search.best.value)
    return _Box(max(bound, box.bound), box.ranges, swing)


def _descended(search: Search, ranges: Ranges) -> Prices:
    """From the best point, moved into the ranges."""
    assert search.best is not None
    opf, best = search.opf, search.best.flow
    setpoints = replace(best.setpoints, device=clip(ranges, best.setpoints.device))
    start = solve_flow(opf.ports.varied(opf.ports.laws, ranges), setpoints, best.state)
    return quasi_newton.minimise(opf, start.pick(None), stationary_for(search.tolerance))[0].pick(0)


def _halves(r: Ranges, swing: Array) -> list[Ranges]:
    """At the range that costs the bound most; never a rated one, as a half could miss its disc."""
    width = np.array([r.p_max - r.p_min, (r.q_max - r.q_min) * np.isnan(r.q_per_p)])
    score = np.minimum(width, swing) * np.isinf(r.s_max) * (width == width.max(axis=0))
    if not score.max(initial=0) > 0:
        return []
    axis, port = np.unravel_index(score.argmax(), score.shape)
    names = ("q_min", "q_max") if axis else ("p_min", "p_max")
    middle = sum(getattr(r, name)[port] for name in names) / 2
    own = np.arange(len(swing)) == port
    return [replace(r, **{name: np.where(own, middle, getattr(r, name))}) for name in names]
