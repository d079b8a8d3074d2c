"""A network whose customers export."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import sparse, zeros
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.problem.opf import Opf
from opfrelax.studies.safety.moves import Moves


class Customers(NamedTuple):
    """Loads by name, and the share of the total export that each may have."""

    names: Sequence[str]
    shares: Sequence[float]


def with_exports(net: Network, customers: Customers) -> Network:
    """Add each customer's export as a last device, of 1 kW and wired as its load is."""
    loads, prefix = {load.name: load for load in net.loads}, "export of "
    while any(part.name.startswith(prefix) for part in (*net.loads, *net.devices, *net.sources)):
        prefix += " "
    exports = [
        Generator(
            prefix + load.name,
            load.bus,
            phases=load.phases,
            connection=load.connection,
            neutral=load.neutral,
            kw=1.0,
            kvar_min=0.0,
            kvar_max=0.0,
        )
        for load in (loads[name] for name in customers.names)
    ]
    return net.replace(devices=[*net.devices, *exports])


class Exports:
    """The customers' exports as moves, in the OPF of `with_exports`. The rest stay as found.

    Customers that are wired alike at one bus make one move, in kW, with their `shares` summed.
    """

    def __init__(self, opf: Opf, shares: Sequence[float]) -> None:
        ports, devices = opf.ports, opf.circuit.net.devices
        places: dict[tuple[object, ...], int] = {}
        wirings = (
            (d.bus, d.phases and tuple(d.phases), d.connection, d.neutral)
            for d in devices[-len(shares) :]
        )
        move = np.array([places.setdefault(wiring, len(places)) for wiring in wirings])
        customer = ports.owner[ports.devices] - (len(devices) - len(shares))
        own, found = np.flatnonzero(customer >= 0), ports.as_found
        per_kw = found.device[own].real / np.bincount(move)[move[customer[own]]]
        device = sparse(per_kw, own, move[customer[own]], (len(customer), len(places)))
        origin = replace(found, device=np.where(customer >= 0, 0, found.device))
        self.shares = np.bincount(move, shares)
        self.moves = Moves(opf, origin, device, zeros(len(found.source), len(places)))
