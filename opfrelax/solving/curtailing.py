"""Least curtailment: a local optimum, and the least loss among ties."""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.ranges.linear_model import LinearModel
from opfrelax.solving import local_search, on_tree
from opfrelax.solving.search import STRICT_TOL, Point, Search

_MOST_PORTS = 600  # beyond which an interior-point solve would eat the budget
_UNPRICED = 1e-9  # of the largest price or effect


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
    """Set what has no bearing on the curtailment for the least loss."""
    best, opf = search.best, search.opf
    if best is None or search.clock.left <= 0 or (loss := _among_ties(search, best.flow)) is None:
        return
    inner = Search(loss, search.tolerance, search.method, search.clock, wants_bound=False)
    local_search.gradient(inner)
    if inner.best is None or inner.best.excess > max(best.excess, STRICT_TOL):
        return
    flow = replace(inner.best.flow, ports=opf.ports)
    multipliers = np.zeros(len(opf.program.low)) if _gives_all(opf, flow) else best.multipliers
    search.best = Point(opf, flow, best.value, inner.best.excess, best.method, multipliers)


def _gives_all(opf: Opf, flow: Flow) -> bool:
    held_back = opf.ports.ranges.p_max - flow.setpoints.device.real
    return bool((held_back[np.isfinite(opf.available)] <= 1e-12).all())


def _among_ties(search: Search, flow: Flow) -> Opf | None:
    """The OPF of least loss with all else held at `flow`, if anything is then left to set."""
    opf, r, found = search.opf, search.opf.ports.ranges, flow.setpoints
    gives_all = _gives_all(opf, flow)
    free = np.full(len(r.p_min), True) if gives_all else _bear_on_no_limit(search, flow)
    p_free = free & np.isnan(opf.available)
    p_min, p_max = (np.where(p_free, p, found.device.real) for p in (r.p_min, r.p_max))
    q_min, q_max = (np.where(free, q, found.device.imag) for q in (r.q_min, r.q_max))
    sources = (opf.voltages.low < opf.voltages.high)[opf.circuit.nodes.internal]
    if not ((p_min < p_max) | (q_min < q_max)).any() and not (gives_all and sources.any()):
        return None
    ranges = replace(r, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max)
    return replace(opf, ports=replace(opf.ports, ranges=ranges, as_found=found), objective="loss")


def _bear_on_no_limit(search: Search, flow: Flow) -> Array:
    """The device ports that move no priced limit, as on another feeder of a stiff source."""
    assert search.best is not None
    opf, multipliers = search.opf, search.best.multipliers
    none = np.zeros(len(opf.available), dtype=bool)
    if multipliers is None or search.best.opf is not opf or not (program := search.tree_program):
        return none
    controls, priced = (
        opf.formulated.controls,
        abs(multipliers) > _UNPRICED * abs(multipliers).max(),
    )
    priced[controls.capacitor_rows] = False  # a bank's own limit
    try:
        model = LinearModel.tangent(program, flow)
    except (np.linalg.LinAlgError, RuntimeError):
        return none
    slopes = abs(model.affine(model.rows.picked(np.flatnonzero(priced))).slope).sum(axis=0)
    effect = np.append(slopes, 0)[[controls.p_index, controls.q_index]].sum(axis=0)
    unmoved: Array = effect <= _UNPRICED * effect.max()
    return unmoved
