"""What a point does that no limit forbids, but that its owner would want to be told.

It may curtail solar, overload a branch, or set one device's phases apart.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import counted, listed
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.network.solar import is_solar
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.loading import Ratings

# From a component's name to the one that the user knows, and to words that say when.
Naming: TypeAlias = Callable[[str], tuple[str, str]]

_CURTAILED, _OVERLOADED, _APART = _OPENINGS = (
    "Solar is curtailed by",
    "There is an overload on",
    "Phases are set apart on",
)
_KEEP_RATINGS = "In a solve or a study, the option ratings makes limits of the ratings."
_GANG = "In a solve or a study, the option ganged moves them together."
_NOISE = 1e-5  # of a port's size or a rating: what a solver's tolerance may leave
_UNEQUAL = 0.01  # of a device's largest phase
_NAMED = 3


def among(notes: Iterable[str]) -> list[str]:
    """Those of a result's notes that are concerns."""
    return [note for note in notes if note.startswith(_OPENINGS)]


class Concerns:
    """Writes the notes on a flow. One serves a network, whatever its loads and its sun."""

    def __init__(self, ports: Ports, naming: Naming = lambda name: (name, "")) -> None:
        self._circuit, self._naming, self._ratings = ports.circuit, naming, Ratings(ports.circuit)
        self._devices, self._owner = ports.circuit.net.devices, ports.owner[ports.devices]
        self._solar = np.array([is_solar(d) for d in self._devices], dtype=bool)[self._owner]
        self._noise = _NOISE * ports.size[ports.devices]
        self._first = np.unique(self._owner, return_index=True)[1]  # of each device's ports

    def notes(self, flow: Flow, ranges: Ranges, hours: float | None = None) -> list[str]:
        """Every concern, given the devices' whole `ranges`. With `hours`, curtailment is in kWh."""
        return [*self._curtailment(flow, ranges, hours), *self.overloads(flow), *self._apart(flow)]

    def curtailed_kw(self, flow: Flow, ranges: Ranges) -> Array:
        """The solar power that is given up at each device port."""
        short = np.where(self._solar, ranges.p_max, -np.inf) - flow.setpoints.device.real
        return np.where(short > self._noise, short, 0.0) * self._circuit.kva

    def _curtailment(self, flow: Flow, ranges: Ranges, hours: float | None) -> list[str]:
        unit, scale = ("kW", 1.0) if hours is None else ("kWh", hours)
        lost = self.curtailed_kw(flow, ranges) * scale
        plants: dict[str, float] = {}
        for port in np.flatnonzero(lost).tolist():
            name = self._naming(self._devices[self._owner[port]].name)[0]
            plants[name] = plants.get(name, 0.0) + lost[port]
        if not plants:
            return []
        available = ranges.p_max[self._solar].clip(0).sum() * self._circuit.kva * scale
        worst = sorted(plants, key=lambda name: -plants[name])
        each = [f"{_amount(plants[name])} {unit} at {name!r}" for name in worst]
        return [
            f"{_CURTAILED} {_amount(lost.sum())} {unit}, of {_amount(available)} {unit} available: "
            f"{listed(each, _NAMED)}."
        ]

    def overloads(self, flow: Flow) -> list[str]:
        by_amps, by_kva = self._ratings.shares(flow)
        loading = np.fmax(by_amps, by_kva)
        over = np.flatnonzero(loading > 1 + _NOISE)
        each: dict[str, str] = {}
        for k in over[np.argsort(-loading[over], kind="stable")].tolist():
            name, when = self._naming(self._circuit.elements[k].name)
            amps = loading[k] == by_amps[k]
            rating, unit = (self._ratings.amps[k], "A") if amps else (self._ratings.kva[k], "kVA")
            share = f"{_amount(100 * loading[k])}% of its {_amount(rating)} {unit}"
            each.setdefault(name, f"{name!r} carries {share}{when}")
        branches = counted(len(each), "branch", "branches")
        found = f"{_OVERLOADED} {branches}: {listed([*each.values()], _NAMED)}."
        return [f"{found} {_KEEP_RATINGS}"] * bool(each)

    def _apart(self, flow: Flow) -> list[str]:
        """A note on unequal set-points. A capacitor's kvar is unequal even at one setting."""
        setpoint, first = flow.setpoints.device, self._first
        if len(first) == len(setpoint):
            return []
        kw_spread, kvar_spread = (
            np.maximum.reduceat(part, first) - np.minimum.reduceat(part, first)
            for part in (setpoint.real, setpoint.imag)
        )
        least = np.maximum.reduceat(np.maximum(_UNEQUAL * abs(setpoint), self._noise), first)
        spread = np.maximum(kw_spread, kvar_spread)
        apart = np.flatnonzero(spread > least)
        power = 0.0 - flow.port_power[flow.ports.devices] * self._circuit.kva
        ends, each = [*first[1:], len(power)], dict[str, str]()
        for k in apart[np.argsort(-spread[apart], kind="stable")].tolist():
            name, when = self._naming(self._devices[self._owner[first[k]]].name)
            own = power[first[k] : ends[k]]
            parts = ((own.real, kw_spread[k], "kW"), (own.imag, kvar_spread[k], "kvar"))
            given = [f"{_by_phase(part)} {unit}" for part, by, unit in parts if by > least[k]]
            each.setdefault(name, f"{name!r} gives {' with '.join(given)}{when}")
        devices = f"{counted(len(each), 'device')}, which takes a control for each phase"
        found = f"{_APART} {devices}: {listed([*each.values()], _NAMED)}."
        return [f"{found} {_GANG}"] * bool(each)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:.5g}"


def _by_phase(values: Array) -> str:
    """The values to four figures of the largest, so that a solver's 1e-9 is 0."""
    decimals = max(3 - int(np.log10(abs(values).max() or 1)), 0)
    return " / ".join(map(_amount, values.round(decimals)))
