"""The set-points that a dispatcher may move to make room, and a linear program that sets them.

It only proposes. Whatever figure comes of its settings is then proved like any other.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.network.solar import is_solar
from opfrelax.studies.rows import Row
from opfrelax.studies.safety.moves import Moves

NUDGE = 1e-3  # of a range, for a slope
_THRIFT = 1e-4  # of the size: what moving one lever all the way must gain
_MOST_EXCESS = 1e3  # a side further inside than this is no limit


class _Lever(NamedTuple):
    """It moves those device ports together, or else that source, from `low` to `high`."""

    ports: Array
    unit: complex
    source: int
    low: float
    high: float


class Levers:
    """What may be set, each 0 as found. A device's phases move together, and no solar gives way."""

    def __init__(self, moves: Moves, free: Collection[str]) -> None:
        self._moves, self.opf, found = moves, (opf := moves.opf), moves.origin
        ports, net = opf.ports, opf.circuit.net
        r, owner = ports.ranges, ports.owner[ports.devices]
        self._levers: list[_Lever] = []
        for k in np.unique(owner).tolist():
            own, first = np.flatnonzero(owner == k), int((owner == k).argmax())
            if net.devices[k].name not in free:
                continue
            at, size = found.device[first], ports.size[ports.devices][first]
            tied = np.nan_to_num(r.q_per_p[first])
            if not is_solar(net.devices[k]):
                self._add(
                    _Lever(own, 1 + 1j * tied, -1, r.p_min[first], r.p_max[first]), at.real, size
                )
            if np.isnan(r.q_per_p[first]):
                self._add(_Lever(own, 1j, -1, r.q_min[first], r.q_max[first]), at.imag, size)
        for k in opf.free_sources.tolist():
            if net.sources[k].name in free:
                node = opf.circuit.nodes.internal[k]
                ends = opf.voltages.low[node], opf.voltages.high[node]
                self._add(_Lever(np.zeros(0, int), 0, k, *ends), found.source[k], 1)
        self.low = np.array([lever.low for lever in self._levers], float)
        self.high = np.array([lever.high for lever in self._levers], float)

    def _add(self, whole: _Lever, at: float, size: float) -> None:
        """Add a lever, if it can move from where it is `at`, with its range measured from there."""
        low, high = max(whole.low - at, -2 * size), min(whole.high - at, 2 * size)
        if high - low > 1e-9 * size:
            self._levers.append(whole._replace(low=low, high=high))

    def __len__(self) -> int:
        return len(self._levers)

    def moves(self, y: Array) -> Moves:
        """The same moves, from where the levers at `y` put the set-points."""
        found = self._moves.origin
        device, source = found.device.copy(), found.source.copy()
        for lever, amount in zip(self._levers, y, strict=True):
            device[lever.ports] += lever.unit * amount
            source[lever.source] += amount * (lever.source >= 0)
        for lever in self._levers:  # a rating may cut the kvar, but not a plant's kW
            room = self.opf.ports.ranges.s_max[lever.ports] ** 2 - device[lever.ports].real ** 2
            most = np.sqrt(room.clip(0))
            device.imag[lever.ports] = device.imag[lever.ports].clip(-most, most)
        return replace(self._moves, origin=Setpoints(device, source))

    def slopes(self, excess: Callable[[Array], Array | None], y: Array, at: Array) -> Array:
        """The slopes of the excess, which is `at` with the levers at `y`, by finite differences."""
        steps = NUDGE * (self.high - self.low) * np.where(y > (self.low + self.high) / 2, -1, 1)
        moved = (excess(y + step) for step in np.diag(steps))
        rises = np.array([0 * at if own is None else own - at for own in moved])
        return np.asarray(rises.T / steps)

    def best(
        self, y: Array, excess: Array, slopes: Array, rise: Array, reach: float
    ) -> tuple[Array, float] | None:
        """The levers that let a size grow most, up to 1, and that growth, which may be negative.

        The excess rises by `rise` for a growth of 1. No lever moves more than `reach` of its range.
        """
        width, near = self.high - self.low, excess > -_MOST_EXCESS
        room = np.concatenate([self.high - y, y - self.low]) / np.tile(width, 2)
        rows = np.column_stack([slopes * width, -slopes * width, rise])[near]
        bounds = [*((0, most) for most in room.clip(0, reach)), (-1, 1)]
        found = linprog(
            np.append(np.full(len(room), _THRIFT), -1), rows, -excess[near], bounds=bounds
        )
        if not found.success:
            return None
        up, down = found.x[:-1].reshape(2, -1)
        return np.clip(y + (up - down) * width, self.low, self.high), float(found.x[-1])

    def cells(self, y: Array) -> Row:
        """What each device or source that has moved is set to."""
        ports, net, setpoints = self.opf.ports, self.opf.circuit.net, self.moves(y).origin
        cells: Row = {}
        for lever in (self._levers[k] for k in np.flatnonzero(y)):
            if lever.source >= 0:
                name = net.sources[lever.source].name
                cells[f"vm_pu:{name}"] = float(setpoints.source[lever.source])
                continue
            name = net.devices[ports.owner[ports.devices][lever.ports[0]]].name
            power = setpoints.device[lever.ports].sum()
            nameplate = ports.ranges.nameplate[lever.ports].sum()
            if nameplate:
                cells[f"setting:{name}"] = float(power.imag / nameplate)
            else:
                power *= ports.circuit.kva
                cells |= {f"kw:{name}": float(power.real), f"kvar:{name}": float(power.imag)}
        return cells
