"""Tools for loads whose laws have steps or kinks within reach of the devices.

They start from the best point's prices and from the hulls' sectors, and branch on the devices'
voltages. `bounds/departures/` has the mathematics.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from opfrelax import _deadline
from opfrelax.bounds.curvature import fits
from opfrelax.bounds.departures.ascent import ascended
from opfrelax.bounds.departures.model import DepartureModel
from opfrelax.bounds.departures.narrowing import best_split, narrowed
from opfrelax.bounds.departures.relaxation import DepartureRelaxation, Multipliers
from opfrelax.bounds.expansion import Expansion
from opfrelax.problem.prices import marginal_costs
from opfrelax.ranges.hulls.sectors import Sectors
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.node import Node, Obstacle, brancher, tightener
from opfrelax.tools.hulls import sites_of

NAME = "the loads' departures from their tangents"
MAX_DEVICE_PORTS = 300  # each step factorises a dense matrix of four times this size


@dataclass(frozen=True)
class PortRanges:
    model: DepartureModel
    sectors: Sectors  # by port
    multipliers: Multipliers
    bound: float = -math.inf
    to_split: tuple[int, float] | None = None


@tightener(NAME, method="contraction")
def first_ranges(node: Node) -> None:
    """Expand the Lagrangian around the best point."""
    ports, best = node.opf.ports, node.best
    if not 0 < ports.count - len(ports.laws) <= MAX_DEVICE_PORTS:
        raise Obstacle(f"it takes 1 to {MAX_DEVICE_PORTS} phases of devices")
    if best is None or best.opf is not node.opf or not fits(best.flow):
        raise Obstacle("it needs a point, with a finite range for every device")
    # An optimum on a step has no multipliers, and any will do.
    point = (
        best if best.prices() else replace(best, multipliers=marginal_costs(best.opf, best.flow))
    )
    if (prices := point.prices()) is None or (expansion := Expansion.of(node.opf, prices)) is None:
        raise Obstacle("it needs prices at the best point, with the sources' voltages fixed")
    try:
        with stage("build", "expanding around the best point"):
            model = DepartureModel(expansion)
    except (np.linalg.LinAlgError, TimeoutError) as error:
        raise Obstacle(str(error)) from None
    sectors = node.ranges[Sectors][sites_of(node).phasor[: ports.count]]
    zero = np.zeros(2 * ports.count)
    node.ranges[PortRanges] = PortRanges(model, sectors, Multipliers(zero, zero, zero, zero))


@tightener(NAME, method="contraction")
def narrow(node: Node) -> Bound:
    """Raise the bound by a step in the multipliers and narrow the sectors to within it, twice."""
    before, cutoff = node.ranges[PortRanges], node.cut_off()
    with stage("solve", "bounding the loads' departures"), np.errstate(all="ignore"):
        after = node.ranges[PortRanges] = _stepped(_stepped(before, cutoff), cutoff)
    node.shrink = after.sectors.width / before.sectors.width
    return Bound(min(after.bound, cutoff))


def _stepped(known: PortRanges, cutoff: float) -> PortRanges:
    if known.bound >= cutoff or _deadline.expired():
        return known
    relaxation = DepartureRelaxation(known.model, known.sectors)
    if not math.isfinite(bound := relaxation.bound(known.multipliers)):
        return replace(known, to_split=None)
    if bound >= cutoff:
        return replace(known, bound=cutoff)
    multipliers, weight = ascended(relaxation, known.multipliers, cutoff - bound)
    if (bound := relaxation.bound(multipliers)) >= cutoff:
        return replace(known, bound=cutoff)
    sectors, moves = narrowed(relaxation, multipliers, cutoff - bound)
    bound = cutoff if sectors.empty else max(bound, known.bound)
    return PortRanges(
        known.model, sectors, multipliers, bound, best_split(relaxation, weight, moves)
    )


@brancher("branching on the devices' voltages", method="contraction")
def halve(node: Node) -> list[Node]:
    known: PortRanges = node.ranges[PortRanges]
    if known.to_split is None:
        return []
    return [
        node.child(None, replace(known, sectors=half))
        for half in known.sectors.halves(*known.to_split)
    ]
