"""Solar plants: which devices they are, what they have available, and how they follow the sun."""

import math
from dataclasses import replace
from typing import TypeAlias, TypeGuard

from opfrelax.network.devices import Device, Generator, Inverter

Plant: TypeAlias = Inverter | Generator
_ROUNDING = 1e-14  # of the rating squared


def is_solar(device: Device) -> TypeGuard[Plant]:
    return isinstance(device, Inverter) or (isinstance(device, Generator) and device.solar)


def offered_kw(plant: Plant) -> float:
    """What the sun offers, before any rating clips it."""
    offered = plant.available_kw if isinstance(plant, Inverter) else plant.kw_max
    return plant.kw if offered is None else offered


def available_kw(plant: Plant) -> float:
    """The most real power that the plant can give."""
    offered = offered_kw(plant)
    return _rated(plant, offered if plant.kw_max is None else min(offered, plant.kw_max))


def _is_asleep(plant: Plant) -> bool:
    return isinstance(plant, Inverter) and plant.wake_kw > 0 and offered_kw(plant) < plant.wake_kw


def _rated(plant: Plant, kw: float) -> float:
    """As much of `kw` as fits in the rating, beside any reactive power that must be given."""
    if plant.kva is None:
        return kw
    room, least_kvar = plant.kva, max(plant.kvar_min or 0.0, -(plant.kvar_max or 0.0))
    if least_kvar > 0 and not _is_asleep(plant):
        room = math.sqrt(max(plant.kva**2 * (1 - _ROUNDING) - least_kvar**2, 0))
    return min(max(kw, -room), room)


def as_generator(plant: Plant) -> Generator:
    """The generator with the same present output and the same range."""
    if isinstance(plant, Generator):
        return plant if plant.kw_max is not None else replace(plant, kw_max=plant.kw)
    most, asleep = available_kw(plant), _is_asleep(plant)
    return Generator(
        plant.name,
        plant.bus,
        kw=most if plant.available_kw is None else plant.kw,  # a simulator may give more
        kvar=0.0 if asleep else plant.kvar,
        kw_min=0.0 if plant.curtailable else most,
        kw_max=most,
        kvar_min=0.0 if asleep else plant.kvar_min,
        kvar_max=0.0 if asleep else plant.kvar_max,
        kva=plant.kva,
    )


def in_the_sun(device: Device, factor: float) -> Device:
    """With `factor` times the real power, as far as its rating allows."""
    if factor == 1 or not isinstance(device, Plant):
        return device
    if is_solar(device):
        return offered(device, offered_kw(device) * factor)
    assert isinstance(device, Generator)
    low, high = (kw and _rated(device, kw * factor) for kw in (device.kw_min, device.kw_max))
    return replace(device, kw=_rated(device, device.kw * factor), kw_min=low, kw_max=high)


def offered(plant: Plant, kw: float) -> Plant:
    """The plant when the sun offers `kw`, giving all that it can."""
    if isinstance(plant, Generator):
        # It can be curtailed by the same share as before.
        before, least = offered_kw(plant), plant.kw_min or 0.0
        share = 1.0 if least >= before else least / before if least > 0 else 0.0
        most = _rated(plant, kw)
        plant = replace(plant, kw_min=min(share * kw, most), kw_max=most)
    elif kw >= 0:
        plant = replace(plant, available_kw=kw)
    else:  # it draws power, which `available_kw` cannot say
        plant = replace(plant, available_kw=None, kw=kw)
    return _at_full_output(plant)


def _at_full_output(plant: Plant) -> Plant:
    """Its present kvar must fit in what the real power leaves of its rating."""
    most = available_kw(plant)
    spare = math.inf if plant.kva is None else math.sqrt(max(plant.kva**2 - most**2, 0))
    return replace(plant, kw=most, kvar=min(max(plant.kvar, -spare), spare))


def uncurtailed(device: Device) -> Device:
    """A solar plant held at all that it has available. Any other device is returned as it is."""
    if not is_solar(device):
        return device
    plant = offered(device, offered_kw(device))
    if isinstance(plant, Inverter):
        return replace(plant, curtailable=False)
    return replace(plant, kw_min=plant.kw_max)
