"""A network's ports in many scenarios, without compiling each."""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import LIMITS, Ports, compile_ports, device_range
from opfrelax.circuit.supply import served
from opfrelax.modelling.changes import on_same_circuit
from opfrelax.powerflow.run import Loads
from opfrelax.studies.scaling import Scaling, changed


class Batches:
    """Makes the ports of many scenarios, for a circuit without anchors, which follow the loads."""

    def __init__(self, ports: Ports, scaling: Scaling, loads: Loads) -> None:
        self.ports, self.scaling, net = ports, scaling, scaling.net
        self.served = np.isin(np.arange(len(net.loads)), ports.owner[ports.loads])
        at = served(ports.circuit, net.devices)
        self._per_unit = at.share / ports.circuit.kva  # of each device port, from its device's kW
        units = 1, 0 if net.kind == "dc" else 1j
        self._unit_laws = [self._with_loads_of(kva, loads).laws for kva in units]

    def _with_loads_of(self, kva: complex, loads: Loads) -> Ports:
        net = self.scaling.net
        own = zip(net.loads, self.served.tolist(), strict=True)
        units = [replace(d, kw=kva.real * fed, kvar=kva.imag * fed) for d, fed in own]
        return compile_ports(on_same_circuit(self.ports.circuit, net.replace(loads=units)), loads)

    def of(self, factors: Array) -> tuple[Ports, Array]:
        """The batch, and its devices' set-points as found. A law is linear in kW and in kvar."""
        ports, (of_kw, of_kvar) = self.ports, self._unit_laws
        kva = self.scaling.load_kva(factors)[ports.owner[ports.loads]].T.copy()
        nominal = kva.real * of_kw.nominal + kva.imag * of_kvar.nominal
        kva = kva[..., None, None]
        coefficient = kva.real * of_kw.coefficient + kva.imag * of_kvar.coefficient
        laws = replace(of_kw, nominal=nominal, coefficient=coefficient)
        p, q, *limits = self._devices(factors)
        ranges = replace(ports.ranges, **dict(zip(LIMITS, limits, strict=True)))
        return ports.varied(laws, ranges), p + 1j * q

    def _devices(self, factors: Array) -> Array:
        """(p, q and `LIMITS`) × scenarios × device ports."""
        ports, net, found = self.ports, self.scaling.net, self.ports.as_found.device
        given = np.array([found.real, found.imag, *(getattr(ports.ranges, n) for n in LIMITS)])
        table, owner = given[:, None].repeat(len(factors), axis=1), ports.owner[ports.devices]
        for k, changes in enumerate(self.scaling.device_changes(factors)):
            if np.isfinite(changes[:, [0, 1, 3, 4]]).any() or (changes[:, [2, 5]] != 1).any():
                devices = (changed(net.devices[k], *change) for change in changes.tolist())
                own = np.array([device_range(d, net.kind == "dc")[:7] for d in devices])
                table[:, :, owner == k] = own.T[..., None] * self._per_unit[owner == k]
        return table
