"""Rows that tie w_i = |V_i|² and W_ij = V_i·conj(V_j) to ranges of magnitudes and angles.

Each holds at every point within the ranges, and is linear in the blocks and in some bounded
scalars. So `bounds/dual.py::dual_bound` takes them as it takes any other row.
"""

import numpy as np

from opfrelax._arrays import Array, select, sparse
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Builder, Expr
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.polar import NARROWEST, PolarRanges, most_power

_TANGENTS = np.linspace(-1, 1, 7)  # where in a magnitude's range its square has a tangent
_ARCS = 2  # that an angle's range is cut into
_CORNERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])


def angle_limit_cuts(builder: Builder, enclosure: Enclosure) -> None:
    add_sector_cuts(builder, enclosure.opf, PolarRanges.of(enclosure.opf))


def add_sector_cuts(builder: Builder, opf: Opf, ranges: PolarRanges) -> None:
    """The two lifted nonlinear cuts of each link: W cannot be much shorter than √(w_i·w_j).

    With l ≤ |V| ≤ u, σ = l + u, and the angle within δ of φ; for (e, f) = (u, l) and (l, u):

        σ_i σ_j Re(W·exp(−jφ)) ≥ cos δ·(e_j σ_j w_i + e_i σ_i w_j + e_i e_j (f_i f_j − e_i e_j))
    """
    if not len(ranges.known):
        return
    nodes, cosine = ranges.nodes[:, ranges.known], np.cos(ranges.sectors[1])
    low, high = ranges.low[nodes], ranges.high[nodes]
    total, squares = low + high, [builder.square(opf.layout.node(end)) for end in nodes]
    along = _turned_products(builder, opf, ranges) * total.prod(axis=0)
    for e, f in ((high, low), (low, high)):
        on_squares = squares[0] * (e[1] * total[1]) + squares[1] * (e[0] * total[0])
        least = cosine * e.prod(axis=0) * (f.prod(axis=0) - e.prod(axis=0))
        builder.require(along - on_squares * cosine, least, np.inf, 4.0)


def add_envelopes(builder: Builder, opf: Opf, ranges: PolarRanges) -> None:
    """W = |V_i||V_j|·exp(j(θ_i − θ_j)), with each factor in its convex hull.

    The point (|V_i|, |V_j|, angle, W) of a link is a convex combination of corners: those of the
    magnitudes' box, each with each vertex of a polytope around the helix (t, cos t, sin t).
    """
    add_sector_cuts(builder, opf, ranges)
    _limit_currents(builder, opf, ranges)
    middle, half = magnitude_ranges(ranges)
    position = _add_magnitudes(builder, opf, ranges)
    if not (count := len(ranges.known)):
        return
    nodes, reach = ranges.nodes[:, ranges.known], ranges.angle_reach
    turn, phasor = _helix_vertices(ranges.sectors[1])
    shape = count, _CORNERS.shape[1], turn.shape[1]
    weights = builder.scalar(np.zeros(np.prod(shape)), np.ones(np.prod(shape)), 0.1)[0]

    def mean(values: Array | float) -> Expr:
        link, column = np.arange(count)[:, None, None], np.arange(len(weights)).reshape(shape)
        return weights.mapped(sparse(values, link, column, (count, len(weights))))

    builder.require(mean(1.0), 1, 1)
    for end, corner in zip(nodes, _CORNERS, strict=True):
        builder.require(mean(corner[:, None]) - position[end])
    angle = builder.between(-reach, reach, 0.1)[0]
    offset = ranges.sectors[0] - ranges.unloaded_in_sector
    builder.require(angle[nodes[0]] - angle[nodes[1]] - mean(turn[:, None]), offset, offset, 0.1)
    lengths = (middle[nodes, None] + half[nodes, None] * _CORNERS[:, None]).prod(axis=0)
    hull = mean(lengths[:, :, None] * phasor[:, None])
    builder.require((_turned_products(builder, opf, ranges) - hull).parts(), scale=0.1)


def link_products(builder: Builder, opf: Opf, ranges: PolarRanges) -> Expr:
    """W of each link whose angle has a range."""
    first, second = (select(end, opf.layout.size) for end in ranges.ends[:, ranges.known])
    return builder.product(first, second)


def _turned_products(builder: Builder, opf: Opf, ranges: PolarRanges) -> Expr:
    """W·exp(−jφ), where φ is the middle of that range."""
    return link_products(builder, opf, ranges) * np.exp(-1j * ranges.sectors[0])


def magnitude_ranges(ranges: PolarRanges) -> tuple[Array, Array]:
    """The middle and half the width of each node's."""
    low, high = ranges.low[: ranges.node_count], ranges.high[: ranges.node_count]
    return (low + high) / 2, np.maximum(high - low, NARROWEST) / 2


def _add_magnitudes(builder: Builder, opf: Opf, ranges: PolarRanges) -> Expr:
    """Where each |V| is in its range, from −1 to 1. w lies between its tangents and its chord."""
    used = np.unique(ranges.nodes)
    middle, half = (values[used] for values in magnitude_ranges(ranges))
    position = builder.scalar(-np.ones(len(used)), np.ones(len(used)), 1.0)[0]
    rest = builder.square(opf.layout.node(used)) - position * (2 * middle * half) + -(middle**2)
    builder.require(rest, -np.inf, half**2, 0.1)  # rest = (half·position)²
    for at in _TANGENTS:
        builder.require(rest - position * (2 * at * half**2), -((at * half) ** 2), np.inf, 0.1)
    return position.summed(used, ranges.node_count)


def _helix_vertices(half: Array) -> tuple[Array, Array]:
    """t and cos t + j·sin t at the vertices of a polytope that holds the helix for |t| ≤ half.

    An arc of α < 2π is a Bézier curve in the functions 1, t, cos t and sin t, so it lies in the
    hull of its ends and of the two points (α − sin α)/(1 − cos α) along their tangents.
    """
    arc = 2 * half[:, None] / _ARCS
    series = arc / 3 + arc**3 / 90 + arc**5 / 2520  # the formula loses its digits on a short arc
    step = np.where(arc < 0.03, series, (arc - np.sin(arc)) / (2 * np.sin(arc / 2) ** 2))
    joints = np.repeat(np.linspace(-1, 1, _ARCS + 1), 2) * half[:, None]
    along = np.concatenate([[0], np.tile([1, -1], _ARCS), [0]]) * step
    return joints + along, np.exp(1j * joints) * (1 + 1j * along)


def _limit_currents(builder: Builder, opf: Opf, ranges: PolarRanges) -> None:
    """|I|² ≤ S²/w under a rating S, and 1/w lies below its chord."""
    c, most = opf.circuit, most_power(opf)
    with_impedance = np.isin(c.conductor_element, c.series_element[c.z.diagonal() != 0])
    useful = (most < 10 * opf.ports.total_size) & (ranges.low[c.conductor_node] > 0)
    rated = np.flatnonzero(with_impedance & useful)
    low, high = (side[c.conductor_node[rated]] ** 2 for side in (ranges.low, ranges.high))
    current = builder.square(opf.layout.local(c.conductor_current[rated]))
    voltage = builder.square(opf.layout.local(c.conductor_voltage[rated]))
    builder.require(current * (low * high / most[rated] ** 2) + voltage, -np.inf, low + high)
