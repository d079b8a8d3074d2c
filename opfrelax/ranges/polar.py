"""Ranges of the voltages in polar form: each node's magnitude, and the angle across each link.

A *link* is a pair of nodes that a line joins; parallel lines share one. Its angle is that of
V_i·conj(V_j), in radians, and is unknown (infinite) unless it lies in a sector of 180° or less.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from opfrelax._arrays import Array, add_by, sparse
from opfrelax.problem.limits import AngleLimits, ApparentLimits
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure

NARROWEST = 1e-5  # radians or per unit: a conic solver needs a range to have an interior
_LEAST_POWER = 1e-4  # of the load, added to a limit on a flow for the same reason
_WINDING_NOTE = (
    "The bound covers the solutions whose angles add up around each loop as they do without load. "
    "It leaves out any where they gain a whole turn."
)


@dataclass(frozen=True)
class PolarRanges:
    """`low` and `high` hold the nodes' magnitudes, and then the links' angles."""

    ends: Array  # 2 × links: i and j, as the conductors of one of the link's lines
    nodes: Array  # 2 × links: i and j
    unloaded: Array  # each link's angle without load
    low: Array
    high: Array

    @classmethod
    def of(cls, opf: Opf, from_ratings: bool = False) -> Self:
        """From the limits on voltages and angles; and, if asked, on what lines may carry."""
        c, voltages = opf.circuit, opf.voltages
        ends = _line_ends(opf)
        low, high = _stated_angles(opf, ends)
        if from_ratings:
            low, high = _within_ratings(opf, ends, low, high)
        wide = ~(high - low <= np.pi)
        low[wide], high[wide] = -np.inf, np.inf
        turned = c.conductor_node[ends[0]] > c.conductor_node[ends[1]]
        ends = np.where(turned, ends[::-1], ends)
        low, high = np.where(turned, [-high, -low], [low, high])
        nodes, first, link = np.unique(
            c.conductor_node[ends], axis=1, return_index=True, return_inverse=True
        )
        least, most = np.full(len(first), -np.inf), np.full(len(first), np.inf)
        np.maximum.at(least, link.ravel(), low)
        np.minimum.at(most, link.ravel(), high)
        # Limits that contradict each other are for the OPF's own rows to expose.
        least, most = np.where(least > most, [[-np.inf], [np.inf]], [least, most])
        unloaded = np.angle(c.open_circuit[nodes[0]] * c.open_circuit[nodes[1]].conj())
        low, high = np.append(voltages.low, least), np.append(voltages.high, most)
        return cls(ends[:, first], nodes, unloaded, low, high)

    @property
    def node_count(self) -> int:
        return len(self.low) - len(self.unloaded)

    @cached_property
    def known(self) -> Array:
        """The links whose angle has a range."""
        return np.flatnonzero(np.isfinite(self.high - self.low)[self.node_count :])

    @cached_property
    def sectors(self) -> tuple[Array, Array]:
        """The middle and half the width of each known link's range."""
        low, high = (side[self.node_count + self.known] for side in (self.low, self.high))
        return (low + high) / 2, np.maximum(high - low, NARROWEST) / 2

    @cached_property
    def unloaded_in_sector(self) -> Array:
        """For the known links, by whole turns as near as it can be to the sector's middle."""
        middle = self.sectors[0]
        nearest: Array = middle + np.angle(np.exp(1j * (self.unloaded[self.known] - middle)))
        return nearest

    @cached_property
    def _farthest(self) -> Array:
        farthest: Array = abs(self.sectors[0] - self.unloaded_in_sector) + self.sectors[1]
        return farthest

    @cached_property
    def angle_reach(self) -> Array:
        """The most that load can turn each node against one reference, over known links."""
        i, j = self.nodes[:, self.known]
        graph = sparse(self._farthest, i, j, (self.node_count,) * 2)
        references = np.unique(connected_components(graph)[1], return_index=True)[1]
        reach: Array = dijkstra(graph, directed=False, indices=references, min_only=True)
        return reach

    def notes(self) -> list[str]:
        """Angles at the nodes leave out flows that circle a loop, if the ranges allow any."""
        i, j = self.nodes[:, self.known]
        has_loop = len(i) > np.count_nonzero(self.angle_reach)
        around = self.angle_reach[i] + self.angle_reach[j] + self._farthest
        return [_WINDING_NOTE] if has_loop and (around >= 2 * np.pi).any() else []

    def within(self, place: int, low: float, high: float) -> Self:
        """With one magnitude or angle held to this range as well."""
        lows, highs = self.low.copy(), self.high.copy()
        lows[place], highs[place] = max(lows[place], low), min(highs[place], high)
        return replace(self, low=lows, high=highs)


def _line_ends(opf: Opf) -> Array:
    """The two ends of each conductor of a line, where limits bound both voltages to ground."""
    c = opf.circuit
    is_line = np.array([hasattr(part, "from_bus") for part in c.elements])
    start, end = (c.conductor_end == k for k in (0, 1))
    count = [np.bincount(c.conductor_element, side, len(is_line)) for side in (start, end)]
    paired = (is_line & (count[0] == count[1]))[c.conductor_element]
    ends = np.array([np.flatnonzero(paired & side) for side in (start, end)])
    nodes = c.conductor_node[ends]
    usable = (c.nodes.phase & ~c.nodes.floating)[nodes].all(axis=0) & (nodes[0] != nodes[1])
    return ends[:, usable]


def _stated_angles(opf: Opf, ends: Array) -> tuple[Array, Array]:
    high = np.full(len(opf.circuit.conductor_node), np.inf)
    low = -high
    for family in opf.limits:
        if isinstance(family, AngleLimits):
            low[family.first.indices] = np.radians(np.maximum(family.low, -180))
            high[family.first.indices] = np.radians(np.minimum(family.high, 180))
    return low[ends[0]], high[ends[0]]


def most_power(opf: Opf) -> Array:
    """The most |S| of each conductor, per unit: its rating, or all that meets it at its node."""
    c, ports, most = opf.circuit, opf.ports, _rated_power(opf)
    centre, radius = Enclosure.of(opf).power_disc
    node, count = c.conductor_node, c.nodes.count
    drawn = abs(add_by(ports.plus, centre, count)) + np.bincount(ports.plus, radius, count)
    between_nodes = np.append(ports.plus[ports.minus >= 0], ports.minus[ports.minus >= 0])
    drawn[between_nodes] = drawn[~c.nodes.phase] = np.inf
    is_shunt = (np.bincount(c.conductor_element)[c.conductor_element] == 1) & c.nodes.phase[node]
    is_shunt &= ~np.isin(c.conductor_element, c.series_element)
    most[is_shunt] = (abs(c.y.diagonal()) * opf.voltages.high[node] ** 2)[is_shunt]
    unlimited, finite = np.isinf(most), np.where(np.isinf(most), 0, most)
    others = (drawn + np.bincount(node, finite, count))[node] - finite
    others[np.bincount(node, unlimited, count)[node] > unlimited] = np.inf
    least: Array = np.minimum(most, others + _LEAST_POWER * ports.total_size)
    return least


def _rated_power(opf: Opf) -> Array:
    """Infinite unless one conductor carries all of a rating."""
    most = np.full(len(opf.circuit.conductor_node), np.inf)
    for family in opf.limits if opf.circuit.net.kind == "single-phase" else ():
        if isinstance(family, ApparentLimits):
            rated = np.flatnonzero(family.group >= 0)
            rated = rated[np.bincount(family.group[rated])[family.group[rated]] == 1]
            most[rated] = family.high[family.group[rated]] / abs(family.weight)
    return most


def _within_ratings(opf: Opf, ends: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """An end's current is a·V_i + b·V_j. If it is at most I, then b·V_j lies within I of −a·V_i.

    Two phasors of lengths A and B that are δ apart differ by at least 2·√(AB)·sin(δ/2).
    """
    c, voltages = opf.circuit, opf.voltages
    with np.errstate(divide="ignore"):
        current = np.minimum(most_power(opf) / voltages.low[c.conductor_node], _most_current(opf))
    z = c.z.diagonal()
    alone = np.bincount(c.series_element, minlength=len(c.elements)) == 1
    invertible = alone[c.series_element] & (z != 0)
    rows = np.flatnonzero(invertible)
    admittance = c.y + c.n[rows].conj().T @ c.n[rows].multiply(1 / z[rows, None])
    simple = np.isin(c.conductor_element[ends[0]], c.series_element[rows])
    if not simple.any():
        return low, high
    low, high, (i, j) = low.copy(), high.copy(), ends[:, simple]
    least = voltages.low[c.conductor_node[i]] * voltages.low[c.conductor_node[j]]
    for end in (i, j):
        a, b = admittance.tocsr()[end, i], admittance.tocsr()[end, j]
        with np.errstate(divide="ignore", invalid="ignore"):
            half = 2 * np.arcsin(current[end] / (2 * np.sqrt(abs(a * b) * least)))
        middle = np.angle(-b * a.conj())
        plain = abs(middle) + half < np.pi  # False where there is no limit, or it passes 180°
        low[simple] = np.maximum(low[simple], np.where(plain, middle - half, -np.inf))
        high[simple] = np.minimum(high[simple], np.where(plain, middle + half, np.inf))
    return low, high


def _most_current(opf: Opf) -> Array:
    c = opf.circuit
    if opf.easing:  # only some of the network's limits count
        return np.full(len(c.conductor_node), np.inf)
    amps = np.array([getattr(part, "max_amps", None) or np.inf for part in c.elements], dtype=float)
    ratio = np.array([getattr(part, "from_amps_ratio", None) or 1.0 for part in c.elements])
    most: Array = (amps * np.maximum(ratio, 1))[c.conductor_element] / c.conductor_amps
    return most
