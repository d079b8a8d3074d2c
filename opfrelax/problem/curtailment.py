"""Curtailment: the solar power that is available and is not produced."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.terminals import Terminals
from opfrelax.errors import InputError
from opfrelax.network.devices import Generator, Inverter
from opfrelax.network.model import Network
from opfrelax.network.solar import Plant, available_kw, is_solar
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.terms import Term


@dataclass(frozen=True, eq=False)
class Curtailment(Term):
    available: Array

    def add_to(self, context: ConstraintContext) -> None:
        solar, kva = np.flatnonzero(np.isfinite(self.available)), context.layout.ports.circuit.kva
        context.builder.minimise((context.injection[solar] + -self.available[solar]) * -kva)

    def cost(self, flow: Flow) -> float:
        return float(np.nansum(self.available - flow.setpoints.device.real) * flow.circuit.kva)


def available(ports: Ports) -> Array:
    """Per unit at each device port, and NaN where the device is not solar.

    It comes from the network, so it stays as it is when a search narrows the ports' ranges.
    """
    net = ports.circuit.net
    kw = np.array([available_kw(d) if is_solar(d) else np.nan for d in net.devices], dtype=float)
    elements = np.bincount(Terminals.of(ports.circuit.nodes, net.devices).owner, minlength=len(kw))
    per_port: Array = (kw / elements / ports.circuit.kva)[ports.owner[ports.devices]]
    return per_port


def curtailable(ports: Ports) -> Ports:
    """For least curtailment. Where a file lets no plant give way, its solar generators all may."""
    net = ports.circuit.net
    if not any(map(is_solar, net.devices)):
        raise InputError(
            "the network has no solar to curtail: no PVSystem, Inverter, sgen of type PV, "
            "or Generator that is marked solar"
        )
    names = {plant.name for plant in _freed(net)}
    freed = np.array([d.name in names for d in net.devices])[ports.owner[ports.devices]]
    p_min = np.where(freed, np.minimum(ports.ranges.p_min, 0), ports.ranges.p_min)
    return replace(ports, ranges=replace(ports.ranges, p_min=p_min)) if names else ports


def _gives_way(plant: Plant) -> bool:
    if isinstance(plant, Inverter):
        return plant.curtailable
    return plant.kw_min is None or plant.kw_min < available_kw(plant) or not available_kw(plant)


def _freed(net: Network) -> list[Generator]:
    lit = [d for d in net.devices if is_solar(d) and available_kw(d) > 0]
    return [] if any(map(_gives_way, lit)) else [d for d in lit if isinstance(d, Generator)]


def notes(net: Network) -> Iterator[str]:
    freed = [plant.name for plant in _freed(net)]
    if freed:
        yield f"No plant is marked controllable, so each may be turned down: {listed(freed)}."
    held = [d.name for d in net.devices if is_solar(d) and not _gives_way(d)]
    if held := sorted(set(held) - set(freed)):
        yield f"These plants are not curtailable, and give all that they have: {listed(held)}."
