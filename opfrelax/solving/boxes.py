"""Boxes of device ranges, and the ways to cut one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.problem.prices import Prices
from opfrelax.ranges.enclosure import Enclosure


@dataclass(frozen=True)
class Switched:
    """A device whose ports move together, in steps: rising `shares` of their ranges."""

    device: int
    shares: Array

    @property
    def steps(self) -> int:
        return len(self.shares) - 1


@dataclass(frozen=True)
class Box:
    """`edges` is [p, q] × [least, most] × device ports. `levels` is [least, most] × switched."""

    ports: Ports
    switched: Sequence[Switched]
    edges: Array
    levels: Array

    @classmethod
    def whole(cls, ports: Ports, switched: Sequence[Switched]) -> Self:
        r = ports.ranges
        levels = np.array([[0] * len(switched), [s.steps for s in switched]], dtype=int)
        return cls(ports, switched, np.array([[r.p_min, r.p_max], [r.q_min, r.q_max]]), levels)

    def _ports_of(self, switched: Switched) -> Array:
        return np.flatnonzero(self.ports.owner[self.ports.devices] == switched.device)

    @property
    def steps_fixed(self) -> bool:
        return bool((self.levels[0] == self.levels[1]).all())

    @property
    def ranges(self) -> Ranges:
        (p_min, p_max), (q_min, q_max) = edges = self.edges.copy()
        for switched, levels in zip(self.switched, self.levels.T, strict=True):
            members, share = self._ports_of(switched), switched.shares[levels, None]
            least, most = edges[:, :1, members], edges[:, 1:, members]
            edges[:, :, members] = least * (1 - share) + most * share
        tied = np.isfinite(ratio := self.ports.ranges.q_per_p)
        edges[1][:, tied] = np.sort(edges[0][:, tied] * ratio[tied], axis=0)
        return replace(self.ports.ranges, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max)

    def level_of(self, device: Array) -> Array:
        """Where set-points put each switched device, counted in steps."""
        levels = []
        for switched in self.switched:
            members = self._ports_of(switched)
            least, most = self.edges[:, :, members].sum(axis=2).T
            axis = int(most[0] == least[0])
            value = (device.real, device.imag)[axis][members].sum()
            share = (value - least[axis]) / (most[axis] - least[axis])
            levels.append(np.interp(share, switched.shares, np.arange(switched.steps + 1)))
        return np.clip(levels, *self.levels)  # type: ignore[no-any-return]

    def at(self, levels: Array) -> Self:
        return replace(self, levels=np.tile(np.round(levels).astype(int), (2, 1)))

    def split_levels(self, levels: Array) -> list[Self]:
        """At the device that is furthest from a step."""
        open_ = self.levels[0] < self.levels[1]
        k = np.argmax(np.where(open_, abs(levels - np.round(levels)), -1))
        cut = min(int(levels[k]), self.levels[1, k] - 1)
        below, above = self.levels.copy(), self.levels.copy()
        below[1, k], above[0, k] = cut, cut + 1
        return [replace(self, levels=below), replace(self, levels=above)]

    def _free(self) -> Array:
        """[p, q] × ports: the ranges that may be cut anywhere."""
        free = self.edges[:, 1] > self.edges[:, 0]
        free[1] &= np.isnan(self.ports.ranges.q_per_p)
        for switched in self.switched:
            free[:, self._ports_of(switched)] = False
        return free

    def voltage_effect(self, enclosure: Enclosure) -> Array:
        """[p, q] × ports: how much each range unsettles the voltages across the ports."""
        if enclosure.discs is None:
            return np.zeros(self.edges[:, 0].shape)
        impedance = self.ports.size @ enclosure.discs.thevenin.abs_impedance[:, self.ports.devices]
        return np.where(self._free(), self.edges[:, 1] - self.edges[:, 0], 0) * impedance  # type: ignore[no-any-return]

    def halves(self, enclosure: Enclosure) -> list[Self]:
        voltage_effect = self.voltage_effect(enclosure)
        axis, port = np.unravel_index(voltage_effect.argmax(), voltage_effect.shape)
        below, above = self.edges.copy(), self.edges.copy()
        gang = enclosure.opf.gangs.leader == enclosure.opf.gangs.leader[port]
        below[axis, 1, gang] = above[axis, 0, gang] = self.edges[axis, :, port].mean()
        return [replace(self, edges=below), replace(self, edges=above)]

    def tightened_by_reduced_costs(self, prices: Prices, enclosure: Enclosure, gap: float) -> Self:
        """Without the parts where the bound from `prices` would be higher by `gap` or more.

        The Lagrangian is linear in a set-point, with its reduced cost as the slope. So a move of d
        from its cheaper end raises the bound by at least |slope|·d.
        """
        r = self.ports.ranges
        gain = np.where(r.susceptance, enclosure.low[self.ports.devices] ** 2, 1)
        slope = np.array([prices.device.real, prices.device.imag]) * gain
        plain = self._free() & np.isinf(r.s_max) & np.isnan(r.q_per_p)
        plain &= enclosure.opf.gangs.sizes == 1
        max_move = np.where(plain, gap / np.maximum(abs(slope), 1e-200), np.inf)
        least, most = self.edges[:, 0], self.edges[:, 1]
        edges = [
            np.where(slope < 0, np.fmax(least, most - max_move), least),
            np.where(slope > 0, np.fmin(most, least + max_move), most),
        ]
        return replace(self, edges=np.stack(edges, axis=1))

    @property
    def empty(self) -> bool:
        """Whether some inverter's box has been cut clear of its rating."""
        nearest = np.clip(0, self.edges[:, 0], self.edges[:, 1])
        return bool((np.hypot(*nearest) > self.ports.ranges.s_max * (1 + 1e-12)).any())
