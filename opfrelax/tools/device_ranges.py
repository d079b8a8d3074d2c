"""Branches on the devices' ranges.

A smaller box gives narrower voltage ranges, so the hulls of delta and voltage-dependent loads close
in on their curves.
"""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.scalars import unbounded_scalars
from opfrelax.problem.choices.steps import edges_of, with_edges
from opfrelax.problem.prices import Prices
from opfrelax.search.node import Node, brancher
from opfrelax.search.tree import STALL_RATIO


@brancher("branching on the devices' ranges", method="gradient", patience=8, most_splits=60)
def split(node: Node) -> list[Node]:
    """Cut off what the prices rule out. If that leaves most of the box, halve it."""
    ranges, best = node.opf.ports.ranges, node.search.best
    with np.errstate(invalid="ignore"):  # unbounded ranges have no middle, and are never cut
        edges = edges_of(ranges)
        if not (before := _voltage_effect(node, edges).sum()):
            return []
        if best and node.found.sweep and not unbounded_scalars(node.opf.program).any():
            prices, bound = node.found.sweep
            edges = _within_gap(node, edges, prices, max(node.cut_off(best.value) - bound, 0))
        effect = _voltage_effect(node, edges)
        boxes = [edges] if effect.sum() < STALL_RATIO * before else _halves(node, edges, effect)
    start = node.best.flow.setpoints if node.best else None
    return [
        node.child(node.problem.within(with_edges(ranges, box), start))
        for box in boxes
        if (np.hypot(*np.clip(0, box[:, 0], box[:, 1])) <= ranges.s_max * (1 + 1e-12)).all()
    ]


def _is_free(node: Node, edges: Array) -> Array:
    """[p, q] × ports: the ranges that may be cut anywhere."""
    free: Array = edges[:, 1] > edges[:, 0]
    free[1] &= np.isnan(node.opf.ports.ranges.q_per_p)
    return free


def _voltage_effect(node: Node, edges: Array) -> Array:
    """[p, q] × ports: how much each range unsettles the voltages across the ports."""
    ports, thevenin = node.opf.ports, node.problem.enclosure.thevenin
    if thevenin is None:
        return np.zeros(edges[:, 0].shape)
    impedance = thevenin.spread(ports.size)[ports.devices]  # as Z is symmetric, or nearly
    effect: Array = np.where(_is_free(node, edges), edges[:, 1] - edges[:, 0], 0) * impedance
    return effect


def _halves(node: Node, edges: Array, effect: Array) -> list[Array]:
    axis, port = np.unravel_index(effect.argmax(), effect.shape)
    below, above, leader = edges.copy(), edges.copy(), node.opf.gangs.leader
    gang = leader == leader[port]
    below[axis, 1, gang] = above[axis, 0, gang] = edges[axis, :, port].mean()
    return [below, above]


def _within_gap(node: Node, edges: Array, prices: Prices, gap: float) -> Array:
    """Leave out the parts where the bound from `prices` would be higher by `gap` or more.

    The Lagrangian is linear in a set-point, with its reduced cost as the slope. So a move of d
    from its cheaper end raises the bound by at least |slope|·d.
    """
    ports, r = node.opf.ports, node.opf.ports.ranges
    gain = np.where(r.susceptance, node.problem.enclosure.low[ports.devices] ** 2, 1)
    slope = np.array([prices.device.real, prices.device.imag]) * gain
    plain = _is_free(node, edges) & np.isinf(r.s_max) & np.isnan(r.q_per_p)
    plain &= node.opf.gangs.sizes == 1
    max_move = np.where(plain, gap / np.maximum(abs(slope), 1e-200), np.inf)
    least, most = edges[:, 0], edges[:, 1]
    ends = [
        np.where(slope < 0, np.fmax(least, most - max_move), least),
        np.where(slope > 0, np.fmin(most, least + max_move), most),
    ]
    return np.stack(ends, axis=1)
