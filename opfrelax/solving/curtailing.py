"""Least curtailment: a local optimum, and the least loss among ties."""

from dataclasses import replace

import numpy as np

from opfrelax.solving import local_search, on_tree
from opfrelax.solving.search import STRICT_TOL, Point, Search

_MOST_PORTS = 600  # beyond which an interior-point solve would eat the budget


def find_point(search: Search) -> None:
    """A local optimum; and the bound that no plant gives more than its range allows."""
    opf = search.opf
    search.method = "gradient" if search.is_feeder else search.method
    if search.wants_bound:
        search.raise_bound(
            float(np.nansum(opf.available - opf.ports.ranges.p_max)) * opf.circuit.kva
        )
    if not search.is_feeder:
        return
    optimum = on_tree.descend(search)
    if search.finished or search.clock.left <= 0:
        return
    if search.best is None:
        local_search.gradient(search)
    elif optimum is None and opf.ports.count <= _MOST_PORTS:
        local_search.polish(search, search.best.flow)
    else:
        search.bound_at(optimum)


def break_ties(search: Search) -> None:
    """If every plant gives all that it has, set what else can move for the least loss."""
    best, opf = search.best, search.opf
    if best is None or search.clock.left <= 0 or not _has_ties(search):
        return
    ranges, found, solar = opf.ports.ranges, best.flow.setpoints, np.isfinite(opf.available)
    p_min, p_max = (np.where(solar, found.device.real, p) for p in (ranges.p_min, ranges.p_max))
    ports = replace(opf.ports, ranges=replace(ranges, p_min=p_min, p_max=p_max), as_found=found)
    loss = replace(opf, ports=ports, objective="loss")
    inner = Search(loss, search.tolerance, search.method, search.clock, wants_bound=False)
    local_search.gradient(inner)
    if inner.best is None or inner.best.excess > max(best.excess, STRICT_TOL):
        return
    flow = replace(inner.best.flow, ports=opf.ports)
    unpriced = np.zeros(len(opf.program.low))  # no limit costs any solar
    search.best = Point(opf, flow, best.value, inner.best.excess, best.method, unpriced)


def _gives_all(search: Search) -> bool:
    assert search.best is not None
    held_back = search.opf.ports.ranges.p_max - search.best.flow.setpoints.device.real
    return bool((held_back[np.isfinite(search.opf.available)] <= 1e-12).all())


def _has_ties(search: Search) -> bool:
    """A limit that costs solar settles every set-point that bears on it."""
    opf, r = search.opf, search.opf.ports.ranges
    sources = (opf.voltages.low < opf.voltages.high)[opf.circuit.nodes.internal]
    free = (r.q_min < r.q_max) | ((r.p_min < r.p_max) & np.isnan(opf.available))
    return bool(free.any() or sources.any()) and _gives_all(search)
