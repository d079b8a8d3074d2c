"""The network's own storage units, as batteries of the schedule."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeGuard

from opfrelax._words import listed
from opfrelax.network.devices import Device, Generator
from opfrelax.network.model import Network
from opfrelax.scheduling.battery import Battery


def is_storage(device: Device) -> TypeGuard[Generator]:
    return isinstance(device, Generator) and device.kwh is not None


def with_own_storage(net: Network, given: Sequence[Battery]) -> tuple[list[Battery], list[str]]:
    """A battery that is `given` under a unit's name stands for that unit."""
    names = {battery.name for battery in given}
    own = [_battery(d) for d in net.devices if is_storage(d) and d.name not in names]
    note = (
        "The network's storage is scheduled without idling losses, with the kvar that full power "
        f"leaves, and to end no emptier than it began: {listed([battery.name for battery in own])}."
    )
    return [*given, *own], [note] * bool(own)


def _battery(unit: Generator) -> Battery:
    assert unit.kwh is not None
    ends = (abs(kw) for kw in (unit.kw_min, unit.kw_max) if kw is not None)
    kw = max(ends, default=unit.kva or 0.0) if unit.rated_kw is None else unit.rated_kw
    return Battery(
        unit.name,
        kw=min(kw, unit.kva or math.inf),
        kwh=unit.kwh,
        initial_kwh=unit.stored_kwh,
        min_kwh=unit.min_kwh,
        charge_efficiency=unit.charge_efficiency,
        discharge_efficiency=unit.discharge_efficiency,
    )


def reactive_only(net: Network, batteries: Sequence[Battery]) -> Network:
    """Each unit's real power is now a battery's. It keeps the kvar that full power leaves it."""
    kw = {battery.name: battery.kw for battery in batteries}

    def idle(unit: Generator) -> Generator:
        spare = unit.kva and math.sqrt(max(unit.kva**2 - kw[unit.name] ** 2, 0))
        if (unit.kw_min or 0) > 0 or (unit.kw_max or 0) < 0:  # its kvar needs that real power
            spare = 0.0
        most = math.inf if spare is None else spare
        kvar, low, high = (
            q and min(max(q, -most), most) for q in (unit.kvar, unit.kvar_min, unit.kvar_max)
        )
        low, high = (spare and -spare) if low is None else low, spare if high is None else high
        return replace(
            unit,
            kw=0.0,
            kw_min=0.0,
            kw_max=0.0,
            kvar=kvar or 0.0,
            kvar_min=low,
            kvar_max=high,
            cost=None,
        )

    return net.replace(devices=[idle(d) if is_storage(d) else d for d in net.devices])
