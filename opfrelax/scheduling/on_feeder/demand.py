"""The requests and batteries, as the scalars and rows that tie a feeder's copies together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.program import Builder, Expr
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.charging import Charging, TimeGrid
from opfrelax.scheduling.on_feeder.sites import ChargingSites
from opfrelax.scheduling.projection import project
from opfrelax.scheduling.task import Objective

Aim: TypeAlias = Objective | Literal["shortfall", "share"]
_POINT = 1e-13  # of a request: a range narrower than this is rounding


@dataclass(frozen=True)
class Demand:
    """The aim "shortfall" serves the most in all, and "share" the greatest share to each."""

    charging: Charging
    storage: Storage
    sites: ChargingSites
    aim: Aim
    target_kw: Array  # by slot
    first_energy: Array  # for set-points that come without a schedule
    peak_price: float = 0.0  # of a kW of the greatest slot's mean, over the hours in a slot
    floor: Array | None = None  # what each request gets at least, where it may fall short
    is_charging: Array | None = None  # slots × batteries: holds each to one direction

    @property
    def grid(self) -> TimeGrid:
        return self.charging.grid

    @property
    def may_fall_short(self) -> bool:
        return self.aim in ("shortfall", "share")

    def following(self, charging: Charging, energy: Array) -> Self:
        """With other requests or intervals, which must be no longer than those of `energy`."""
        rates = self.charging.rates(energy)[self.grid.holding(charging.grid.edges[:-1])]
        return replace(self, charging=charging, first_energy=rates * charging.presence)

    @cached_property
    def energy_range(self) -> tuple[Array, Array]:
        """Narrowed by each request's total, so that an energy with no choice is a constant."""
        low, room, need = self.charging.freedom
        most = np.minimum(room, need)
        least = np.clip(need - (most.sum(axis=0) - most), 0, most) * (not self.may_fall_short)
        return low + np.where(most - least <= _POINT * need, most, least), low + most

    def at_sites(self, energy: Array, power: Array) -> Array:
        """Intervals × sites, in kW."""
        requests = self.sites.requests @ energy.T / self.grid.length
        drawn: Array = (requests + self.sites.batteries @ power[self.grid.slot].T).T
        return drawn

    @cached_property
    def site_range(self) -> tuple[Array, Array]:
        least, most = self.energy_range
        kw = np.broadcast_to(self.storage.kw, self.storage.floor.shape)
        return self.at_sites(least, -kw), self.at_sites(most, kw)

    def met(self, energy: Array) -> Array:
        """The nearest energies that keep every request's limits and total exactly."""
        low, room, need = self.charging.freedom
        if self.may_fall_short:
            least = 0 if self.floor is None else self.floor - low.sum(axis=0)
            need = np.minimum(need, np.maximum(np.clip(energy - low, 0, room).sum(axis=0), least))
        met: Array = low + project(energy - low, room, need)[0]
        return met

    @cached_property
    def _can_be_served(self) -> Array:
        return np.flatnonzero(self.charging.freedom.need > 0)

    def worst_share(self, energy: Array) -> float:
        own = self._can_be_served
        return float((energy.sum(axis=0)[own] / self.charging.fleet.energy[own]).min(initial=1))

    def write_requests(self, builder: Builder) -> Expr:
        """The energies, interval by interval."""
        (least, most), (low, _, need) = self.energy_range, self.charging.freedom
        size = np.maximum(most.max(axis=0, initial=0), 1e-9)
        sizes = np.outer(self.grid.length, size).ravel()
        energy, _ = builder.between(least.ravel(), most.ravel(), sizes)
        own, total = np.flatnonzero((least < most).any(axis=0)), low.sum(axis=0) + need
        floor = total
        if self.may_fall_short:
            floor = (
                np.full(len(total), -np.inf)
                if self.floor is None
                else np.minimum(self.floor, total)
            )
        builder.require(self._served(energy)[own], floor[own], total[own], size[own])
        return energy

    def _served(self, energy: Expr) -> Expr:
        count = len(self.charging.fleet)
        return energy.summed(np.tile(np.arange(count), len(self.grid)), count)

    def write_serving(self, builder: Builder, energy: Expr) -> None:
        """The objective of an aim that lets requests fall short, in kW·slots."""
        if self.aim == "shortfall":
            builder.minimise(energy * -1.0)
            return
        asked, own = self.charging.fleet.energy, self._can_be_served
        share = builder.scalar(np.zeros(1), np.ones(1), 1.0)[0]
        part = share[np.zeros(len(own), dtype=int)] * asked[own]
        builder.require(self._served(energy)[own] - part, 0, np.inf, asked[own])
        builder.minimise(share * -asked.sum())

    def serving_value(self, energy: Array) -> float:
        if self.aim == "shortfall":
            return -float(energy.sum())
        return -self.worst_share(energy) * float(self.charging.fleet.energy.sum())

    def write_batteries(self, builder: Builder) -> Expr:
        """Charge + discharge ≤ kW is the convex hull of doing one or the other."""
        s, (slots, count) = self.storage, self.storage.floor.shape
        kw, gain, drain, capacity = (np.tile(v, slots) for v in (s.kw, s.gain, s.drain, s.capacity))
        kw = np.where(capacity > 0, kw, 0)
        size, zero = np.maximum(kw, 1e-9), np.zeros(len(kw))
        ways = (
            (True, True)
            if self.is_charging is None
            else (self.is_charging.ravel(), ~self.is_charging.ravel())
        )
        charge, discharge = (builder.between(zero, kw * way, size)[0] for way in ways)
        own = np.flatnonzero(kw)
        if self.is_charging is None:
            builder.require((charge + discharge)[own], -np.inf, kw[own], size[own])
        stored, _ = builder.between(s.floor.ravel(), capacity, np.maximum(capacity, size))
        before = Expr.join([Expr.of(s.initial), stored[slice(len(kw) - count)]])
        builder.require((stored - before - charge * gain + discharge * drain)[own], scale=size[own])
        return charge - discharge
