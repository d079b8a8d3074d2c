"""The buses whose voltage a generator holds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.tracing import label
from opfrelax.powerflow.flow import Flow


def set_voltages(ports: Ports) -> Array:
    """The `vm_pu` of each device port's generator, or NaN."""
    wanted = [getattr(device, "vm_pu", None) for device in ports.circuit.net.devices]
    per_port: Array = np.array(wanted, dtype=float)[ports.owner[ports.devices]]
    return np.where(ports.circuit.nodes.phase[ports.plus[ports.devices]], per_port, np.nan)


@dataclass(frozen=True, eq=False)
class HeldBuses:
    """PV buses. `share` (device ports × buses) splits each one's extra reactive power."""

    node: Array
    magnitude: Array
    share: Sparse

    @classmethod
    def of(cls, ports: Ports, voltages: Array | None = None) -> Self | None:
        """The buses held at `voltages` (NaN for a device port that holds none), or else as set."""
        voltages = set_voltages(ports) if voltages is None else voltages
        if not (holds := np.isfinite(voltages)).any():
            return None
        node, bus = np.unique(ports.plus[ports.devices][holds], return_inverse=True)
        magnitude = np.empty(len(node))
        magnitude[bus] = voltages[holds]
        column = np.full(len(holds), -1)
        column[holds] = bus
        return cls(node, magnitude, select(column, len(node)) @ diagonal(1 / np.bincount(bus)))

    @classmethod
    def at(cls, flow: Flow) -> Self | None:
        """The buses as a simulator holds them, once it is given the voltages of `flow`."""
        ports = flow.ports
        magnitude = abs(flow.voltage[ports.plus[ports.devices]])
        return cls.among(ports, np.where(np.isnan(set_voltages(ports)), np.nan, magnitude))

    @classmethod
    def among(cls, ports: Ports, voltages: Array) -> Self | None:
        """As `of`, but for buses whose voltage a source or another generator has settled."""
        if (holds := np.isfinite(voltages)).any():
            holds[holds] = _independent(ports.circuit, ports.plus[ports.devices][holds])
        return cls.of(ports, np.where(holds, voltages, np.nan))

    def control(self, ports: Ports) -> complex:
        """The kind of power that holds a voltage: reactive, or real in a DC network."""
        return 1.0 if ports.circuit.net.kind == "dc" else 1j


def _independent(circuit: Circuit, node: Array) -> Array:
    """False for each node that is joined without impedance to a source, or to an earlier node."""
    links = abs(circuit.n @ circuit.incidence)[circuit.ideal]
    group = label(links[np.diff(links.indptr) == 2].indices.reshape(-1, 2), circuit.nodes.count)
    _, first, member = np.unique(group[node], return_index=True, return_inverse=True)
    free: Array = (node == node[first][member]) & ~np.isin(
        group[node], group[circuit.nodes.internal]
    )
    return free
