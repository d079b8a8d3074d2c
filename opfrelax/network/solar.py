"""Solar plants: which devices they are, what they have available, and how they follow the sun."""

import math
from dataclasses import replace
from typing import TypeGuard

from opfrelax.network.devices import Device, Generator, Inverter


def is_solar(device: Device) -> TypeGuard[Inverter | Generator]:
    return isinstance(device, Inverter) or (isinstance(device, Generator) and device.solar)


def offered_kw(plant: Inverter | Generator) -> float:
    """What the sun offers, before any rating clips it."""
    offered = plant.available_kw if isinstance(plant, Inverter) else plant.kw_max
    return plant.kw if offered is None else offered


def available_kw(plant: Inverter | Generator) -> float:
    """The most real power that the plant can give."""
    return min(v for v in (offered_kw(plant), plant.kva, plant.kw_max) if v is not None)


def as_generator(inverter: Inverter) -> Generator:
    """The generator with the same present output and the same range."""
    most, asleep = available_kw(inverter), _is_asleep(inverter)
    return Generator(
        inverter.name,
        inverter.bus,
        kw=most if inverter.available_kw is None else inverter.kw,
        kvar=0.0 if asleep else inverter.kvar,
        kw_min=0.0 if inverter.curtailable else most,
        kw_max=most,
        kvar_min=0.0 if asleep else inverter.kvar_min,
        kvar_max=0.0 if asleep else inverter.kvar_max,
        kva=inverter.kva,
    )


def _is_asleep(inverter: Inverter) -> bool:
    return inverter.wake_kw > 0 and offered_kw(inverter) < inverter.wake_kw


def in_the_sun(device: Device, factor: float) -> Device:
    """With `factor` times the real power, as far as its rating allows."""
    if factor == 1 or not isinstance(device, Inverter | Generator):
        return device
    if isinstance(device, Inverter):
        return offered(device, offered_kw(device) * factor)
    low, high = (None if kw is None else kw * factor for kw in (device.kw_min, device.kw_max))
    if device.solar and high is None:
        high = device.kw * factor
    return _within_rating(device, device.kw * factor, low, high)


def offered(plant: Inverter | Generator, kw: float) -> Inverter | Generator:
    """The plant when the sun offers `kw`, giving all that it can."""
    if isinstance(plant, Generator):
        curtailable = plant.kw_min != plant.kw_max
        return _within_rating(plant, kw, min(plant.kw_min or 0.0, kw) if curtailable else kw, kw)
    return _lit(plant, kw)


def _lit(plant: Inverter, kw: float) -> Inverter:
    """Its present kvar must fit in what the real power leaves of its rating."""
    kw = max(kw, -plant.kva)
    lit = replace(plant, available_kw=kw) if kw >= 0 else replace(plant, available_kw=None, kw=kw)
    most = available_kw(lit)
    spare = math.sqrt(max(plant.kva**2 - most**2, 0))
    return replace(lit, kw=most, kvar=min(max(plant.kvar, -spare), spare))


def uncurtailed(device: Device) -> Device:
    """A solar plant held at all that it has available. Any other device is returned as it is."""
    if not is_solar(device):
        return device
    if isinstance(device, Inverter):
        return replace(_lit(device, offered_kw(device)), curtailable=False)
    most = available_kw(device)
    return _within_rating(device, most, most, most)


def _within_rating(plant: Generator, kw: float, low: float | None, high: float | None) -> Generator:
    """Real power gives way to any reactive power that the generator must give."""
    least_kvar = max(plant.kvar_min or 0.0, -(plant.kvar_max or 0.0), 0.0)
    room = math.inf if plant.kva is None else math.sqrt(max(plant.kva**2 - least_kvar**2, 0))
    low, high = (None if v is None else min(max(v, -room), room) for v in (low, high))
    return replace(plant, kw=min(max(kw, -room), room), kw_min=low, kw_max=high)
