"""A network whose customers export, and its power flow at any exports."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, sparse
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.solving.search import STRICT_TOL


class Customers(NamedTuple):
    """Loads by name, and the share of the total export that each may have."""

    names: Sequence[str]
    shares: Sequence[float]


def with_exports(net: Network, customers: Customers) -> Network:
    """The last devices are the customers' exports, each of 1 kW and wired as its load is."""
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
    """Of the OPF of `with_exports`. `kw` is each customer's export; other devices stay as found."""

    def __init__(self, opf: Opf, shares: Sequence[float]) -> None:
        ports, self.opf, self.shares = opf.ports, opf, np.array(shares)
        customer = ports.owner[ports.devices] - (len(opf.circuit.net.devices) - len(shares))
        own, found = np.flatnonzero(customer >= 0), ports.as_found.device
        self.per_kw = sparse(found[own].real, own, customer[own], (len(found), len(shares)))
        self._others = np.where(customer >= 0, 0, found)
        self.low, self.high, self.size = (
            np.concatenate([[], *(getattr(family, name) for family in opf.limits)])
            for name in ("low", "high", "size")
        )

    def setpoints(self, kw: Array) -> Setpoints:
        return replace(self.opf.ports.as_found, device=self._others + self.per_kw @ kw)

    def flow(self, kw: Array) -> Flow | None:
        """Started cold, as a simulator would."""
        try:
            return solve_flow(self.opf.ports, self.setpoints(kw))
        except ConvergenceError:
            return None

    def measured(self, flow: Flow) -> Array:
        """The value of every limit."""
        y = self.opf.layout.at(flow)
        return np.concatenate([[], *(family.measure(flow, y) for family in self.opf.limits)])

    def excess(self, flow: Flow) -> float:
        """Positive if a limit is broken."""
        return float(self.opf.excess(flow).max(initial=-1)) - STRICT_TOL
