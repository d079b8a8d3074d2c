"""Narrows a mesh's ranges of magnitudes and angles, by optimising each over the relaxation.

Let t be linear in the blocks, f the objective, and U a cut-off. For any μ ≥ 0, every point with
f ≤ U has t ≥ t + μ·(f − U). The solver only suggests μ and the other multipliers;
`bounds/dual.py::dual_bound` then bounds the right side. So a new range holds at every point that
is within the old ones and no dearer than U.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, select, vstack
from opfrelax.bounds.dual import dual_bound
from opfrelax.lifting.bus_injection import BusInjection
from opfrelax.lifting.polar_cuts import add_envelopes
from opfrelax.lifting.relaxed import RelaxedOpf, relax
from opfrelax.problem.program import Expr
from opfrelax.ranges.polar import PolarRanges
from opfrelax.relaxations.conic import Conic
from opfrelax.relaxations.solution import Solution
from opfrelax.search.clock import stage
from opfrelax.search.problem import Problem
from opfrelax.tools import conic as solver

_MARGIN = 1e-7  # per unit or radians, left outside each new edge for rounding
_REACHED = 0.02  # of a range: an edge that a relaxed point comes this near is not worth a solve
_TARGET_SIZE = 10.0


class Edge(NamedTuple):
    """The lower (1) or upper (−1) end of a range, or (0) both of an angle that has none yet."""

    place: int
    side: int


@dataclass(frozen=True)
class PolarRelaxation:
    """The blocks of `lifting`, with the QC envelopes of whichever ranges it is given."""

    problem: Problem
    lifting: BusInjection

    def _relaxed(self, ranges: PolarRanges) -> RelaxedOpf:
        cut = replace(self.lifting, cuts=lambda builder, e: add_envelopes(builder, e.opf, ranges))
        with stage("build"):
            return relax(self.problem.enclosure, cut)

    def solve(self, ranges: PolarRanges) -> Solution:
        return solver.solve(self._relaxed(ranges), self.problem.settings)

    def narrowed(self, ranges: PolarRanges, edges: list[Edge], cutoff: float) -> PolarRanges:
        """Move each edge in turn, until the deadline."""
        weights, size = cp.Parameter(len(edges)), abs(cutoff) or 1.0
        with stage("build"):
            relaxed, targets = _with_targets(self._relaxed(ranges), ranges, edges)
            conic = Conic(relaxed)
            on_x = conic.on_x(targets).matrix.real
            cheap = [conic.objective_at_most(cutoff, size)] if math.isfinite(cutoff) else []
            problem = cp.Problem(cp.Minimize(weights @ (on_x @ conic.x)), conic.constraints + cheap)
        new, open_edges = ranges, np.ones(len(edges), dtype=bool)
        for k, edge in enumerate(edges):
            if not open_edges[k] or _deadline.expired():
                continue
            weights.value = 1.0 * (np.arange(len(edges)) == k)
            answer = solver.run(problem, conic, self.problem.settings, _TARGET_SIZE)
            if answer.z is None or answer.x is None or answer.infeasible:
                break
            price = max(answer.z[answer.rows(cheap[0])][0], 0) / size if cheap else 0.0
            with stage("verify"):
                target = targets[slice(k, k + 1)]
                least = _least(*conic.duals(answer), target, price, cutoff)
            new = new.within(edge.place, *_range_from(ranges, edge, least))
            values = on_x @ answer.x[answer.columns(conic.x)]
            open_edges &= [_could_move(ranges, *pair) for pair in zip(edges, values, strict=True)]
        return new


def _with_targets(
    relaxed: RelaxedOpf, ranges: PolarRanges, edges: list[Edge]
) -> tuple[RelaxedOpf, Expr]:
    """What to minimise for each edge: ±|V|², or W's component away from the edge of its sector."""
    layout, builder = relaxed.enclosure.opf.layout, relaxed.builder.fork()

    def factors(place: int, side: int) -> tuple[Sparse, Sparse, complex]:
        if (link := place - ranges.node_count) < 0:
            return layout.node(np.array([place])), layout.node(np.array([place])), side
        angle = {1: ranges.low[place], -1: ranges.high[place], 0: ranges.unloaded[link]}[side]
        first, second = (select([end], layout.size) for end in ranges.ends[:, link])
        return first, second, np.exp(-1j * (angle + side * np.pi / 2))

    left, right, turn = zip(*(factors(*edge) for edge in edges), strict=True)
    products = builder.product(*(vstack(list(f)) @ relaxed.lifting.basis for f in (left, right)))
    return replace(relaxed, builder=builder), products * np.array(turn)


def _least(
    relaxed: RelaxedOpf, multipliers: Array, target: Expr, price: float, cutoff: float
) -> float:
    """A lower bound on target + price·(objective − cutoff)."""
    p = relaxed.program
    priced = replace(
        p,
        cost=price * p.cost + target.matrix.toarray().ravel(),
        offset=price * (p.offset - cutoff) if price else 0.0,
        scalars=replace(p.scalars, curvature=price * p.scalars.curvature),
    )
    voltage = relaxed.enclosure.opf.circuit.open_circuit
    return dual_bound(relaxed.with_program(priced), multipliers, voltage)


def _range_from(ranges: PolarRanges, edge: Edge, least: float) -> tuple[float, float]:
    """The range that holds wherever the edge's target is at least `least`."""
    place, side = edge
    if (link := place - ranges.node_count) < 0:
        end = math.sqrt(max(side * least, 0))
    elif not least > 0:
        return -math.inf, math.inf
    else:  # the target is |V_i||V_j| times the sine of the angle from the edge
        share = min(least / ranges.high[ranges.nodes[:, link]].prod(), 1)
        if side == 0:
            half = min(math.acos(share) + _MARGIN, math.pi / 2)
            return ranges.unloaded[link] - half, ranges.unloaded[link] + half
        end = (ranges.low if side > 0 else ranges.high)[place] + side * math.asin(share)
    return (end - _MARGIN, math.inf) if side > 0 else (-math.inf, end + _MARGIN)


def _could_move(ranges: PolarRanges, edge: Edge, value: float) -> bool:
    """Whether a relaxed point at which the edge's target has this value leaves room for a gain."""
    low, high = _range_from(ranges, edge, value)
    if edge.side == 0:
        return math.isfinite(low)
    gain = max(low - ranges.low[edge.place], ranges.high[edge.place] - high)
    return bool(gain > _REACHED * (ranges.high - ranges.low)[edge.place])
