"""Ganged devices, whose ports share one set-point.

Equal powers are linear rows. A capacitor's ports share a susceptance b instead, and q = b·|U|² is
not linear in the atoms: a local solver gets exact rows in the ports' currents, and a relaxation
the envelope of that product.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array, add_by
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.problem.controls import Controls, clip
from opfrelax.problem.layout import Layout
from opfrelax.problem.program import Builder, Expr


@dataclass(frozen=True, eq=False)
class Gangs:
    """`leader` is, for each device port, the first port of those that move with it."""

    leader: Array

    @classmethod
    def of(cls, ports: Ports, ganged: bool) -> Self:
        owner = ports.owner[ports.devices]
        _, first, device = np.unique(owner, return_index=True, return_inverse=True)
        return cls(first[device] if ganged else np.arange(len(owner)))

    @property
    def followers(self) -> Array:
        return np.flatnonzero(self.leader != np.arange(len(self.leader)))

    @property
    def sizes(self) -> Array:
        """For each port, how many move with it, itself included."""
        return np.bincount(self.leader, minlength=1)[self.leader]

    def common(self, r: Ranges) -> Ranges:
        """What all the ports of a gang can do. A search may have narrowed them one by one."""

        def reduced(extreme: np.ufunc, values: Array) -> Array:
            values = values.copy()
            extreme.at(values, self.leader, values.copy())
            return values[self.leader]

        p_min, q_min = reduced(np.maximum, r.p_min), reduced(np.maximum, r.q_min)
        p_max, q_max = reduced(np.minimum, r.p_max), reduced(np.minimum, r.q_max)
        return replace(r, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max)

    def clip(self, r: Ranges, device: Array) -> Array:
        """Set-points within every range, with each gang at its mean."""
        if not len(self.followers):
            return clip(r, device)
        offset = add_by(self.leader, device - device[self.leader], len(device))[self.leader]
        return clip(self.common(r), device[self.leader] + offset / self.sizes)

    def add_equal_powers(self, builder: Builder, ports: Ports, controls: Controls) -> None:
        port = self.followers[~ports.ranges.susceptance[self.followers]]
        for index, unit in ((controls.p_index, 1), (controls.q_index, -1j)):
            free = port[(index[port] >= 0) | (index[self.leader[port]] >= 0)]
            if len(free):
                difference = controls.injection[free] - controls.injection[self.leader[free]]
                builder.require(difference * unit, scale=ports.size[ports.devices][free])

    def banks(self, r: Ranges) -> Array:
        """The ports of ganged capacitors that are free to move."""
        common = self.common(r)
        return np.flatnonzero(r.susceptance & (self.sizes > 1) & (common.q_min < common.q_max))

    def add_equal_susceptances(self, builder: Builder, layout: Layout) -> None:
        """With J = j·b·U at each port, J₁·conj(U₂) + U₁·conj(J₂) = j(b₁ − b₂)·U₁·conj(U₂)."""
        ports = layout.ports
        own = np.intersect1d(self.banks(ports.ranges), self.followers)
        if not len(own):
            return
        a, b = ports.devices.start + own, ports.devices.start + self.leader[own]
        across, current = layout.across, layout.port_current
        unequal = builder.product(current[a], across[b]) + builder.product(across[a], current[b])
        unloaded = ports.across[:, : ports.circuit.nodes.count] @ ports.circuit.open_circuit
        turn = np.exp(-1j * np.angle(unloaded[a] * unloaded[b].conj()))
        builder.require((unequal * turn).imag(), scale=ports.size[a])

    def add_envelopes(
        self, builder: Builder, r: Ranges, q: Expr, v: Expr, v_low: Array, v_high: Array
    ) -> slice:
        """McCormick's four planes around q = b·v, with one b a gang. Arrays are by device port."""
        if not len(own := self.banks(r)):
            return slice(0)
        r, (leaders, gang) = self.common(r), np.unique(self.leader[own], return_inverse=True)
        b = builder.scalar(r.q_min[leaders], r.q_max[leaders], r.q_max[leaders])[0][gang]
        corners = [(r.q_min, v_low), (r.q_max, v_high), (r.q_min, v_high), (r.q_max, v_low)]
        planes = [q[own] - v[own] * b0[own] - (b + -b0[own]) * v0[own] for b0, v0 in corners]
        low, high = np.repeat([[0, -np.inf], [np.inf, 0]], 2 * len(own), axis=1)
        return builder.require(Expr.join(planes), low, high, np.tile(r.q_max[own], 4))

    def envelope_multipliers(self, r: Ranges, device: Array, price: Array) -> Array:
        """The mix of those planes that is worth each port's `price` of q, with slope b in v."""
        own, r = self.banks(r), self.common(r)
        share = np.clip((device.imag - r.q_min)[own] / (r.q_max - r.q_min)[own], 0, 1)
        below, above = np.minimum(-price[own], 0), np.maximum(-price[own], 0)
        return np.concatenate(
            [side * part for side in (below, above) for part in (1 - share, share)]
        )
