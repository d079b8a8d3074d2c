"""Everything that a discrete search may move, as one real vector x.

First come the taps, each as 1 − now / new. Then the switched devices, each as the share of its
range that is on. Then each free p and q of the other devices, one for a gang. A *setting* is the
step that each tap and switched device is on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.network.model import Network
from opfrelax.problem.choices.steps import Switched, between_steps
from opfrelax.problem.choices.taps import Tap, TappedConductors, taps_in
from opfrelax.problem.controls import p_range
from opfrelax.problem.opf import Opf


@dataclass(frozen=True)
class Variables:
    opf: Opf  # of the network as it was given
    taps: Sequence[Tap]
    switched: Sequence[Switched]

    @cached_property
    def steps(self) -> list[Array]:
        """The rising values that each discrete entry of x can take."""
        return [*(1 - t.now / t.positions for t in self.taps), *(s.shares for s in self.switched)]

    @cached_property
    def last(self) -> Array:
        return np.array([len(values) - 1 for values in self.steps], dtype=int)

    @cached_property
    def conductors(self) -> TappedConductors:
        return TappedConductors.of(self.opf.circuit, self.taps)

    def nearest(self, net: Network, setpoints: Setpoints) -> Array:
        """The setting that is nearest to that network's taps, and to those set-points."""
        levels = [round(s.level(self.opf.ports, setpoints.device)) for s in self.switched]
        return np.array([*map(Tap.nearest, self.taps, taps_in(net, self.taps)), *levels], int)

    def positions(self, setting: Array) -> dict[str, float]:
        return {t.name: float(t.positions[k]) for t, k in zip(self.taps, setting, strict=False)}

    def values(self, setting: Array) -> Array:
        return np.array([values[k] for values, k in zip(self.steps, setting, strict=True)])

    def pinned(self, opf: Opf, setting: Array) -> Opf:
        """`opf`, with the switched devices held on their steps."""
        if not self.switched:
            return opf
        levels = setting[len(self.taps) :]
        return opf.within(between_steps(opf.ports, self.switched, levels, levels)[0])

    def approximate_opf(self, setting: Array) -> Opf:
        """The OPF at a setting, on a circuit that is only scaled."""
        circuit = self.conductors.scaled(1 - self.values(setting)[: len(self.taps)])
        opf = replace(self.opf, ports=replace(self.opf.ports, circuit=circuit))
        return self.pinned(opf, setting)

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array]:
        ports, leader = self.opf.ports, self.opf.gangs.leader
        r, owner, tied = ports.ranges, ports.owner[ports.devices], ports.ranges.q_per_p
        stepped = np.isin(owner, [k for s in self.switched for k in s.devices])
        columns = [np.zeros(len(owner))] * len(self.taps)
        edges = [(values[0], values[-1]) for values in self.steps]
        floor = np.zeros(len(owner), dtype=complex)
        q_range = np.where(np.isnan(tied), [r.q_min, r.q_max], 0)
        axes: list[tuple[Any, ...]] = [(1 + 1j * np.nan_to_num(tied), *p_range(r)), (1j, *q_range)]
        span = sum(unit * np.where(stepped, high - low, 0) for unit, low, high in axes)
        columns += [np.isin(owner, s.devices) * span for s in self.switched]
        for unit, low, high in axes:
            free = (low < high) & ~stepped
            floor += unit * np.where(free, 0, low)
            for port in np.unique(leader[free]):
                columns.append((leader == port) * unit)
                edges.append((low[port], high[port]))
        matrix = np.array(columns, dtype=complex).reshape(len(edges), len(owner))
        return matrix.T, floor, np.reshape(edges, (-1, 2)).T

    @property
    def to_setpoints(self) -> Array:
        """Device ports × x. The set-points are `offset` plus this times x."""
        return self._columns[0]

    @property
    def offset(self) -> Array:
        return self._columns[1]

    @property
    def box(self) -> Array:
        """[least, most] × x."""
        return self._columns[2]

    def within(self, box: Array) -> Opf:
        """Return the OPF with each device's ranges cut to what that box of x allows."""
        r, on_x = self.opf.ports.ranges, self.to_setpoints
        middle, half = self.offset + on_x @ box.mean(axis=0), (box[1] - box[0]) / 2
        swing = abs(on_x.real) @ half + 1j * abs(on_x.imag) @ half
        low, high = middle - swing, middle + swing
        sides = {"p_min": low.real, "p_max": high.real, "q_min": low.imag, "q_max": high.imag}
        return self.opf.within(replace(r, **sides))

    @property
    def has_continuous(self) -> bool:
        return self.box.shape[1] > len(self.steps) or len(self.opf.free_sources) > 0
