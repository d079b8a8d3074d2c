"""What differs between the scenarios of a batch: the loads' powers and the devices' ranges."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.dual import argmin_in_disc
from opfrelax.circuit.ports import Ports, Ranges, device_range
from opfrelax.network.solar import in_the_sun
from opfrelax.problem.controls import p_range


@dataclass(frozen=True)
class Demands:
    """A set-point x holds each device port's p, then each one's q (zero where p decides it)."""

    base: Ports
    factor: Array  # on each load port
    limits: Array  # the first five fields of Ranges × device ports × scenarios

    @classmethod
    def of(cls, ports: Ports, loads: Array, devices: Array) -> Self:
        """From the factors on each load and on each device of the network."""
        net, r, owner = ports.circuit.net, ports.ranges, ports.owner[ports.devices]
        limits = np.array([r.p_min, r.p_max, r.q_min, r.q_max, r.s_max])
        limits = np.repeat(limits[:, :, None], loads.shape[1], axis=2)
        for k in np.flatnonzero((devices != 1).any(axis=1)).tolist():
            factors, which = np.unique(devices[k], return_inverse=True)
            lit = (in_the_sun(net.devices[k], factor) for factor in factors.tolist())
            table = np.array([device_range(device, net.kind == "dc")[2:7] for device in lit])
            own = owner == k
            limits[:, own] = table.T[:, None, which] * (1 / own.sum() / ports.circuit.kva)
        return cls(ports, loads[ports.owner[ports.loads]], limits)

    def __len__(self) -> int:
        return int(self.factor.shape[1])

    def __getitem__(self, which: Array) -> Self:
        return type(self)(self.base, self.factor[:, which], self.limits[:, :, which])

    def ports(self, scenario: int) -> Ports:
        base, factor = self.base, self.factor[:, scenario]
        ranges = self._ranges(self.limits[:, :, scenario])
        ports = replace(base, laws=base.laws.scaled(factor, factor), ranges=ranges)
        vars(ports).update(across=base.across, drawn_from=base.drawn_from)  # slow to make again
        return ports

    def _ranges(self, limits: Array) -> Ranges:
        names = ("p_min", "p_max", "q_min", "q_max", "s_max")
        return replace(self.base.ranges, **dict(zip(names, limits, strict=True)))

    @cached_property
    def load_power(self) -> Array:
        """Of loads whose power is constant."""
        laws = self.base.laws
        power: Array = laws.power(np.ones(len(laws)))[:, None] * self.factor
        return power

    def power(self, x: Array, v: Array, derivative: int = 0) -> Array:
        """As `Ports.power`, at the set-points `x`."""
        ports, bank = self.base, self.base.ranges.susceptance[:, None]
        loads = (ports.laws.power(v[ports.loads].T, derivative) * self.factor.T).T
        gain = bank * 1.0 if derivative else np.where(bank, v[ports.devices], 1.0)
        return np.vstack([loads, -self.setpoints(x) * gain])

    @cached_property
    def box(self) -> Array:
        """The least and the most x."""
        r = self._ranges(self.limits)
        q = np.where(np.isfinite(r.q_per_p)[:, None], 0, [r.q_min, r.q_max])
        return np.concatenate([p_range(r), q], axis=1)

    @property
    def rating(self) -> Array:
        rating: Array = self.limits[4]
        return rating

    def setpoints(self, x: Array) -> Array:
        p, q = x[: len(x) // 2], x[len(x) // 2 :]
        setpoints: Array = p + 1j * (q + p * np.nan_to_num(self.base.ranges.q_per_p)[:, None])
        return setpoints

    def cheapest(self, slope: Array) -> Array:
        """The x within the ranges and ratings at which slope·x is least."""
        best: Array = np.where(slope > 0, self.box[0], self.box[1])
        port, scenario = np.nonzero(np.isfinite(self.rating))
        if len(port):
            pair = np.array([port, port + len(self.rating)]), scenario
            low, high = (edge[pair] for edge in self.box)
            best[pair] = argmin_in_disc(slope[pair], low, high, self.rating[port, scenario])
        return best
