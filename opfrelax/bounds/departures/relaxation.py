"""The departures' model with each port relaxed to its hull, and the bound that any prices give.

For any t₀ and ν, with a = 2N·t₀ + Bᵀν, the Lagrangian is

    value − t₀ᵀN·t₀ + (t − t₀)ᵀN(t − t₀) + Σ (rest − ρ·t² + a·t − ν·δ).

Each port's term is concave in (δ, t, rest), so it is least at a vertex of the port's hull.
"""

from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.departures.model import DepartureModel
from opfrelax.problem.controls import p_range
from opfrelax.ranges.hulls.hull import Strands
from opfrelax.ranges.hulls.sectors import Sectors

_LONGEST_ARC = 0.3  # radians on each side of a vertex
_LONGEST_STRAND = 0.12  # of its voltage
_ROUNDING = 1e-7  # of the objective


class Multipliers(NamedTuple):
    """t₀ and ν, with B·t₀ and a. All four mix linearly."""

    t: Array
    on_voltages: Array
    delta: Array
    on_departures: Array

    @classmethod
    def of(cls, model: DepartureModel, t: Array, on_voltages: Array) -> Self:
        delta, half = model.apply(t, on_voltages)
        return cls(t, on_voltages, delta, 2 * half)

    def towards(self, other: "Multipliers", share: float) -> "Multipliers":
        return Multipliers(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))


def _polygons(sectors: Sectors) -> Array:
    """Sectors × vertices: the ends of each unit arc, and the points where its tangents meet."""
    count = int(np.clip(np.ceil(sectors.half.max() / _LONGEST_ARC), 2, 4))
    shares = np.concatenate([[-1], np.arange(1 - count, count, 2) / count, [1]])
    turn = np.exp(1j * (sectors.middle[:, None] + np.outer(sectors.half, shares)))
    turn[:, 1:-1] /= np.cos(sectors.half / count)[:, None]
    return np.asarray(turn)


class DepartureRelaxation:
    """`sectors` are by port. `delta` and `t` are 2 × vertices, in order of `port`."""

    def __init__(self, model: DepartureModel, sectors: Sectors) -> None:
        self.model, self.sectors, flow = model, sectors, model.expansion.flow
        r, (p_min, p_max) = flow.ports.ranges, p_range(flow.ports.ranges)
        strands = Strands.of(flow.ports, sectors, p_min + 1j * r.q_min, p_max + 1j * r.q_max)
        strands = strands.cut(_LONGEST_STRAND)
        currents, sag = strands.chords(strands.coefficient.conj(), strands.exponent - 1)
        rests, rest_sag = strands.chords(*self._rests(strands))
        own, turn = strands.port, _polygons(sectors)[strands.port]
        u, (a, b) = flow.across[own, None], (part[own, None] for part in model.tangent)
        delta = np.hstack([end[:, None] * turn / u - 1 for end in (strands.low, strands.high)])
        iota = (
            np.hstack([end[:, None] * turn for end in currents]) - flow.port_current[own, None]
        ) * u.conj()
        t = iota - a * delta - b * delta.conj()
        self.port = own.repeat(delta.shape[1])
        self.counts = np.bincount(self.port)
        self._starts = np.cumsum(self.counts) - self.counts
        self.delta, self.t = (np.array([z.real.ravel(), z.imag.ravel()]) for z in (delta, t))
        self.doubt = self.most((sag * abs(u[:, 0]) / 4).repeat(delta.shape[1]))  # of t
        stiffness = model.stiffness[:, self.port]
        self.cost = (rests - rest_sag / 4).T.repeat(turn.shape[1])
        # Where t strays from the hull it is no further from zero than the furthest vertex is.
        furthest = self.most(abs(self.t)) + self.doubt
        strays = 2 * self.doubt * (model.stiffness * furthest).sum(axis=0)
        self.cost -= (stiffness * self.t**2).sum(axis=0)
        value, largest = float(model.expansion.value), self.most(abs(iota).ravel()) + self.doubt
        self._constant = (
            value - _ROUNDING * abs(value) - strays.sum() - model.expansion.residual @ largest
        )

    def _rests(self, strands: Strands) -> tuple[Array, Array]:
        """Return, in powers of r, the price of leaving a load's tangent or a set-point."""
        expansion, laws, port = self.model.expansion, self.model.laws, strands.port
        ports, price = expansion.flow.ports, expansion.price[port, None].conj()
        tangent, v = laws.tangent[port] / 2, abs(expansion.flow.across[port]) ** 2
        line = np.column_stack([tangent - laws.power[port], -tangent / v])
        coefficient = (price * np.hstack([strands.coefficient, line])).real
        device = port[port >= len(ports.laws)] - len(ports.laws)
        own = slice(len(port) - len(device), None)
        move = strands.setpoint[own] - expansion.flow.setpoints.device[device]
        coefficient[own] = 0
        coefficient[own, 0] = (expansion.slope[device].conj() * move).real
        return coefficient, np.hstack([strands.exponent, np.tile([0, 2], (len(port), 1))])

    def most(self, values: Array) -> Array:
        """Return each port's greatest, along the last axis."""
        return np.maximum.reduceat(values, self._starts, axis=-1)

    def total(self, values: Array) -> Array:
        """Return each port's sum, along the last axis."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def by_vertex(self, values: Array) -> Array:
        """Return each port's value at each of its vertices, along the last axis."""
        return values.repeat(self.counts, axis=-1)

    def terms(self, on_departures: Array, on_voltages: Array) -> Array:
        """Return the port's term at each vertex."""
        a, nu = (self.by_vertex(part.reshape(2, -1)) for part in (on_departures, on_voltages))
        return np.asarray(self.cost + (a * self.t - nu * self.delta).sum(axis=0))

    def bound(self, multipliers: Multipliers) -> float:
        t, nu, delta, a = multipliers
        least = -self.most(-self.terms(a, nu)) - np.hypot(*a.reshape(2, -1)) * self.doubt
        return float(self._constant - (t @ a - nu @ delta) / 2 + least.sum())
