"""Switched devices: capacitors and flexible loads whose ports move together, in steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Ranges


@dataclass(frozen=True, eq=False)
class Switched:
    """A device, or the phases of one, and the rising `shares` of its ranges that it can take."""

    devices: tuple[int, ...]
    shares: Array

    @property
    def steps(self) -> int:
        return len(self.shares) - 1

    def members(self, ports: Ports) -> Array:
        return np.flatnonzero(np.isin(ports.owner[ports.devices], self.devices))

    def level(self, ports: Ports, setpoints: Array) -> float:
        """Where those set-points put it, counted in steps."""
        members = self.members(ports)
        least, most = edges_of(ports.ranges)[:, :, members].sum(axis=2).T
        axis = int(most[0] == least[0])
        value = (setpoints.real, setpoints.imag)[axis][members].sum()
        share = (value - least[axis]) / (most[axis] - least[axis])
        return float(np.interp(share, self.shares, np.arange(self.steps + 1)))


def edges_of(r: Ranges) -> Array:
    """[p, q] × [least, most] × device ports."""
    return np.array([[r.p_min, r.p_max], [r.q_min, r.q_max]])


def with_edges(ranges: Ranges, edges: Array) -> Ranges:
    """Where q is tied to p, its range follows from p's."""
    (p_min, p_max), (q_min, q_max) = edges = edges.copy()
    tied = np.isfinite(ratio := ranges.q_per_p)
    edges[1][:, tied] = np.sort(edges[0][:, tied] * ratio[tied], axis=0)
    return replace(ranges, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max)


def between_steps(
    ports: Ports, switched: Sequence[Switched], first: Array, last: Array
) -> tuple[Ranges, list[Switched]]:
    """The ranges with each device held from one step to another, and those that can still move."""
    edges, free = edges_of(ports.ranges), []
    for each, low, high in zip(switched, first, last, strict=True):
        members, shares = each.members(ports), each.shares[low : high + 1]
        ends = shares[[0, -1], None]
        edges[:, :, members] = edges[:, :1, members] * (1 - ends) + edges[:, 1:, members] * ends
        if low < high:
            free.append(Switched(each.devices, (shares - shares[0]) / (shares[-1] - shares[0])))
    return with_edges(ports.ranges, edges), free
