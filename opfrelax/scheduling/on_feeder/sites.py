"""Where requests and batteries connect. A *site* is one pair of nodes of one bus."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfrelax._arrays import Sparse, sparse
from opfrelax.circuit.circuit import Circuit
from opfrelax.errors import InputError
from opfrelax.io.parsing import headers
from opfrelax.io.parsing.cells import cell_text
from opfrelax.io.parsing.table import Table
from opfrelax.network.components import Bus
from opfrelax.network.devices import Generator
from opfrelax.scheduling.battery import Battery
from opfrelax.scheduling.columns import BUS
from opfrelax.scheduling.on_feeder.own_storage import is_storage

SITE = "\0site "  # stands before a site's number, so that no user's name clashes with it


@dataclass(frozen=True)
class Site:
    bus: Bus
    phases: tuple[int, ...]  # one, to neutral; or two, line to line


@dataclass(frozen=True)
class ChargingSites:
    sites: Sequence[Site]
    requests: Sparse  # sites × requests: the share of each one's power that each site carries
    batteries: Sparse

    def wiring(self, number: int) -> dict[str, Any]:
        """Return the name and the connection of a load or device that stands for that site."""
        bus, phases = self.sites[number].bus, self.sites[number].phases
        return {
            "name": f"{SITE}{number}",
            "bus": bus.name,
            "phases": phases,
            "connection": "wye" if len(phases) == 1 else "delta",
            "neutral": bus.neutrals[0] if bus.neutrals else 0,
        }


class _Misplaced(ValueError):
    """The column at fault, and why."""


def locate(circuit: Circuit, requests: Table, batteries: Sequence[Battery]) -> ChargingSites:
    places = _places(requests)
    known: dict[tuple[str, str], list[int]] = {}
    index: dict[Site, int] = {}
    units = {device.name: device for device in circuit.net.devices if is_storage(device)}
    for battery in batteries:
        places.append((cell_text(battery.bus), cell_text(battery.phase)))
        if battery.bus is None and battery.name in units:
            places[-1] = "", battery.name  # no request's bus is empty
            own = _sites_of(circuit, units[battery.name])
            known[places[-1]] = [index.setdefault(site, len(index)) for site in own]
    for row, place in enumerate(places):
        try:
            if place not in known:
                known[place] = [index.setdefault(s, len(index)) for s in _sites(circuit, *place)]
        except _Misplaced as error:
            column, cause = error.args
            if row < len(requests):
                raise requests.error(row, column, cause) from None
            battery = batteries[row - len(requests)]
            raise InputError(
                f"battery {battery.name!r}: {column} {getattr(battery, column)!r} {cause}"
            ) from None
    counts = np.array([len(known[place]) for place in places], dtype=int)
    user = np.repeat(np.arange(len(places)), counts)
    site = np.array([s for place in places for s in known[place]], dtype=int)
    share = sparse(1 / counts[user], site, user, (len(index), len(places)))
    return ChargingSites(list(index), share[:, : len(requests)], share[:, len(requests) :])


def _places(requests: Table) -> list[tuple[str, str]]:
    if not len(requests):
        return []
    headers.require(requests, BUS)
    return list(zip(requests.text("bus"), requests.text("phase", ""), strict=True))


def refuse_misplaced(circuit: Circuit, requests: Table) -> None:
    """Names every row with the first bad place's fault, so that they can be skipped together."""
    places, faults = _places(requests), {}
    for place in dict.fromkeys(places):
        try:
            _sites(circuit, *place)
        except _Misplaced as error:
            faults[place] = error.args
    for fault in faults.values():
        requests.refuse([faults.get(place) == fault for place in places], *fault)


def _sites_of(circuit: Circuit, unit: Generator) -> list[Site]:
    bus = _bus(circuit, unit.bus)
    phases = tuple(unit.phases or bus.phases)
    if (circuit.nodes.live[circuit.nodes.find([(bus.name, p) for p in phases])] == 0).any():
        raise InputError(f"storage {unit.name!r} has a conductor that no source reaches")
    if unit.connection == "wye":
        return [Site(bus, (number,)) for number in phases]
    pairs = (tuple(sorted((p, phases[k - 1]))) for k, p in enumerate(phases))
    return [Site(bus, pair) for pair in dict.fromkeys(pairs)]


def _sites(circuit: Circuit, name: str, phase: str) -> list[Site]:
    """Without a phase, the power is shared equally between all of the bus's."""
    bus, nodes = _bus(circuit, name), circuit.nodes
    phases = _phases(phase) if phase else tuple(bus.phases)
    if not set(phases) <= set(bus.phases):
        if circuit.net.kind == "single-phase":
            raise _Misplaced("phase", "has no meaning on a single-phase equivalent; leave it empty")
        raise _Misplaced(
            "phase", f"is not at bus {name!r}, which has {', '.join(map(str, bus.phases))}"
        )
    found = nodes.find([(bus.name, number) for number in phases])
    if not ((found >= 0) & nodes.live[found]).all():
        raise _Misplaced("phase" if phase else "bus", "has a conductor that no source reaches")
    floating = nodes.floating[found].any() and not bus.neutrals
    if floating and len(phases) == 1:
        raise _Misplaced(
            "phase" if phase else "bus",
            "is ungrounded, and takes loads between two phases, such as 1-2",
        )
    if len(phases) == 2 and (phase or floating):
        return [Site(bus, tuple(sorted(phases)))]
    if floating:
        return [Site(bus, tuple(sorted((p, phases[k - 1])))) for k, p in enumerate(phases)]
    return [Site(bus, (number,)) for number in phases]


def _bus(circuit: Circuit, name: str) -> Bus:
    buses = circuit.net.buses
    if name in circuit.nodes.bus_index:
        return buses[circuit.nodes.bus_index[name]]
    alike = [bus for bus in buses if bus.name.casefold() == name.casefold()]
    if len(alike) != 1:
        raise _Misplaced("bus", f"is not a bus of {circuit.net.name!r}")
    return alike[0]


def _phases(text: str) -> tuple[int, ...]:
    """From 1, a or L1; or several, as in 1-2, ab or 1.2.3."""
    digits = re.sub(r"[-.,+/ l]", "", text.lower().removesuffix(".0")).translate(
        str.maketrans("abc", "123")
    )
    if not re.fullmatch("[1-9]{1,3}", digits) or len(set(digits)) < len(digits):
        raise _Misplaced(
            "phase", "is not a phase; write 1, 2 or 3 (or a, b, c), or a pair such as 1-2"
        )
    return tuple(map(int, digits))
