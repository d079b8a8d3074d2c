"""Tools that narrow the ports' voltages to sectors, over the hull of what each port can do.

They start from the whole circle, so they assume nothing of angles. On a weak feeder they give the
contraction of the flows ranges that are narrow enough to start from. `ranges/hulls/` has the
mathematics.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps

import numpy as np

from opfrelax._arrays import Array
from opfrelax.ranges.contraction import propagated
from opfrelax.ranges.hulls.narrowing import Narrowing
from opfrelax.ranges.hulls.prices import suggested_slack
from opfrelax.ranges.hulls.relaxation import HullRelaxation, Slack
from opfrelax.ranges.hulls.rows import Rows
from opfrelax.ranges.hulls.sectors import Sectors
from opfrelax.ranges.hulls.sites import Sites
from opfrelax.ranges.region import Region
from opfrelax.search.bound import Bound
from opfrelax.search.clock import stage
from opfrelax.search.node import Node, Tightener, brancher
from opfrelax.tools.contraction import cutoff_of, is_late, kept, program_of

NAME = "the ports' hulls"
SOFTNESSES = (1.0, 0.1)  # a round narrows with each in turn: see `Response`
MIN_CHORD_SHARE = 0.02  # of the gap: arcs that answer for less are not worth halving


@dataclass
class _Shared:
    sites: Sites | None = None


def sites_of(node: Node) -> Sites:
    shared = node.found.hint(_Shared)
    if shared.sites is None:
        shared.sites = Sites(program_of(node), node.nearest.flow if node.nearest else None)
    return shared.sites


def _sectors(node: Node) -> Sectors:
    """Return the node's sectors, within the magnitudes that its region allows."""
    sites, ranges = sites_of(node), node.ranges[Region].ranges
    sectors: Sectors = node.ranges.get(Sectors) or sites.from_limits(node.problem.ranges_so_far)
    low, high = np.full((2, len(sectors.low)), np.nan)
    own = slice(len(sites.port_entries))
    low[own], high[own] = np.sqrt([ranges.low[2], ranges.high[2]])[:, sites.port_entries]
    return sectors.with_magnitudes(low, high)


def relaxation_of(node: Node) -> HullRelaxation | None:
    """Return None if the node has no point within the cut-off."""
    sites, sectors = sites_of(node), _sectors(node)
    has_squares = sites.squares.is_convex
    rows = Rows.of(sites.program, node.ranges[Region], cutoff_of(node), has_squares, sites.shed)
    return None if rows.empty or sectors.empty else HullRelaxation(sites, sectors, rows)


def _bounded(node: Node, bound: float) -> Bound:
    region: Region = node.ranges[Region]
    return kept(node, replace(region, bound=min(max(region.bound, bound), node.ceiling)))


def _step(doing: str) -> Callable[[Callable[[Node, HullRelaxation], float]], Tightener]:
    """Make a tightener of a function that narrows a node's ranges, and returns a bound."""

    def decorate(narrow: Callable[[Node, HullRelaxation], float]) -> Tightener:
        @wraps(narrow)
        def tighten(node: Node) -> Bound | None:
            if is_late(node):
                return None
            with stage("solve", doing), np.errstate(all="ignore"):
                if (relaxation := relaxation_of(node)) is None:
                    return _bounded(node, math.inf)
                bound, sectors = narrow(node, relaxation), _sectors(node)
            node.shrink = min(node.shrink, sectors.width / relaxation.sectors.width)
            return _bounded(node, math.inf if sectors.empty else bound)

        return Tightener(tighten, name=NAME, method="contraction")

    return decorate


@_step("narrowing the ports' sectors")
def sweep(node: Node, relaxation: HullRelaxation) -> float:
    """Narrow the sectors with each port's current free within its hull. It needs no solver."""
    node.ranges[Sectors] = Narrowing(relaxation).sectors()
    return -math.inf


@_step("bounding over the ports' hulls")
def narrow(node: Node, relaxation: HullRelaxation) -> float:
    """Bound the objective and narrow the sectors, with each current tied to its own voltage."""
    node.ranges[Slack] = slack = suggested_slack(relaxation)
    if (bound := relaxation.least_objective(slack)) >= node.ceiling:
        return bound
    narrower = _within(node, *relaxation.by_reduced_costs(slack))
    for softness in SOFTNESSES:
        if narrower is not None:
            narrowing = Narrowing(narrower, slack, softness)
            narrower = _within(node, narrowing.sectors(), narrowing.box())
    return bound if narrower else math.inf


def _within(node: Node, sectors: Sectors, box: Array) -> HullRelaxation | None:
    node.ranges[Sectors] = sectors
    node.ranges[Region] = replace(node.ranges[Region], box=box)
    return relaxation_of(node)


@_step("narrowing the flows over the ports' hulls")
def narrow_flows(node: Node, relaxation: HullRelaxation) -> float:
    """Hand what the hulls allow to the contraction, as ranges of the flows."""
    region = node.ranges[Region]
    ranges = Narrowing(relaxation, node.ranges.get(Slack), SOFTNESSES[0]).flows(region.ranges)
    node.ranges[Region] = narrower = propagated(program_of(node), replace(region, ranges=ranges))
    node.shrink = narrower.ranges.half.sum() / region.ranges.half.sum()
    return -math.inf


@brancher("branching on the ports' angles", method="contraction")
def halve(node: Node) -> list[Node]:
    """Halve the arc whose chord gives the relaxation most, as at a lower voltage limit."""
    if Slack not in node.ranges or is_late(node) or (relaxation := relaxation_of(node)) is None:
        return []
    slack: Slack = node.ranges[Slack]
    gain, gap = relaxation.gain_from_chords(slack), node.ceiling - node.bound.value
    if not gain.sum() > MIN_CHORD_SHARE * gap * slack.on_cutoff > 0:
        return []
    return [node.child(None, half) for half in relaxation.sectors.half_arcs(int(gain.argmax()))]
