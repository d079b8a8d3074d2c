"""What a scenario's columns do to a network."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.network.devices import Capacitor, Device, FlexibleLoad, Generator, Inverter, Load
from opfrelax.network.model import Network
from opfrelax.network.solar import Plant, in_the_sun, is_solar, offered, offered_kw

_POWERS = ("kw", "kvar", "found_kw", "found_kvar")
_SIZES = (
    "kva",
    "kw",
    "kvar",
    "available_kw",
    "kw_min",
    "kw_max",
    "kvar_min",
    "kvar_max",
    "wake_kw",
)


class Scaling:
    """Applies `factors`, which is scenarios × the `columns` of a scenario table, to a network.

    "kw:NAME" and "kvar:NAME" replace a power, and the factors multiply it. "found_kw:NAME" and
    "found_kvar:NAME" replace a plant's present output, and leave its limits.
    `reached` holds each column's places among the loads and then the devices.
    """

    def __init__(self, net: Network, columns: Sequence[str]) -> None:
        self.net = net
        self._parts: list[Load | Device] = [*net.loads, *net.devices]
        self.reached = {column: self._reach(*column.partition(":")[::2]) for column in columns}

    @cached_property
    def _named(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """By name, and as people say it: OpenDSS's "Load.S1a" is "load.s1a", and is called S1a."""
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for k, part in enumerate(self._parts):
            exact.setdefault(part.name, []).append(k)
            for alias in {part.name.casefold(), part.name.casefold().split(".", 1)[-1]}:
                loose.setdefault(alias, []).append(k)
        return exact, loose

    def _reach(self, kind: str, name: str) -> list[int]:
        loads = len(self.net.loads)
        if not name and kind in ("solar", "solar_size"):
            return [k for k, device in enumerate(self.net.devices, loads) if is_solar(device)]
        if not name:
            return list(range(loads))
        for candidates in (self._named[0].get(name), self._named[1].get(name.casefold())):
            found = [k for k in candidates or () if _takes(self._parts[k], kind)]
            if len(found) > 1 and kind in _POWERS:
                names = listed([repr(self._parts[k].name) for k in found], last=" or ")
                raise InputError(f"the column '{kind}:{name}' could be for {names}; say which")
            if found:
                return found[:1]
        # The OpenDSS reader makes NAME.1, NAME.2, ... of an element whose phases differ.
        phases = (self._named[1].get(f"{name.casefold()}.{k}", ()) for k in (1, 2, 3))
        return [k for own in phases for k in own if "." in name and _takes(self._parts[k], kind)]

    def _columns(self, factors: Array, *kinds: str) -> Iterator[tuple[list[int], Array]]:
        for (column, parts), values in zip(self.reached.items(), factors.T, strict=True):
            if column.partition(":")[0] in kinds:
                yield parts, values

    def _product(self, factors: Array, *kinds: str) -> Array:
        total = np.ones((len(self._parts), len(factors)))
        for parts, values in self._columns(factors, *kinds):
            total[parts] *= values
        return total

    def _stated(self, factors: Array, kind: str) -> Array:
        """The power that the columns state for each part; NaN where none does."""
        stated = np.full((len(self._parts), len(factors)), np.nan)
        for parts, values in self._columns(factors, kind):
            stated[parts] = values / max(len(parts), 1)
        return stated

    @property
    def moves_limits(self) -> bool:
        """Whether scenarios differ in a capability curve, which is among the network's limits."""
        resized = (self._parts[k] for k in self.reached.get("solar_size", ()))
        return any(isinstance(plant, Generator) and plant.pq_limits for plant in resized)

    def hour(self, factors: Array) -> float | None:
        """The hour of the day in one scenario, if it has one."""
        return next((float(hours[0]) for _, hours in self._columns(factors[None], "hour")), None)

    def load_kva(self, factors: Array) -> Array:
        """Loads × scenarios: kW + j·kvar, after every column."""
        own = slice(len(self.net.loads))
        given = np.array([complex(d.kw, d.kvar) for d in self.net.loads], dtype=complex)[:, None]
        kw, kvar = (self._stated(factors, kind)[own] for kind in ("kw", "kvar"))
        # A load whose kW alone is stated keeps its power factor.
        tied = np.where(np.isnan(kw) | (given.real == 0), 1, kw / (given.real + (given.real == 0)))
        kvar = np.where(np.isnan(kvar), given.imag * tied, kvar)
        kw = np.where(np.isnan(kw), given.real, kw)
        p, q = (self._product(factors, "load", kind)[own] for kind in ("load_p", "load_q"))
        kva: Array = kw * p + 1j * kvar * q
        return kva

    def device_changes(self, factors: Array) -> Array:
        """Devices × scenarios × the arguments of `changed`."""
        kw, kvar, *found = (self._stated(factors, kind) for kind in _POWERS)
        changes = [kw, kvar, self._product(factors, "solar"), *found]
        changes.append(self._product(factors, "solar_size"))
        return np.stack([change[len(self.net.loads) :] for change in changes], axis=2)

    def devices_in(self, factors: Array) -> list[Device]:
        """The devices in one scenario. One that no column changes is the network's own object."""
        changes = self.device_changes(factors[None])[:, 0].tolist()
        return [changed(d, *change) for d, change in zip(self.net.devices, changes, strict=True)]

    def network(self, factors: Array) -> Network:
        """The network in one scenario."""
        powers = zip(self.net.loads, self.load_kva(factors[None])[:, 0].tolist(), strict=True)
        loads = [replace(load, kw=kva.real, kvar=kva.imag) for load, kva in powers]
        return self.net.replace(loads=loads, devices=self.devices_in(factors))


def changed(
    device: Device,
    kw: float,
    kvar: float,
    sun: float,
    found_kw: float,
    found_kvar: float,
    size: float,
) -> Device:
    """The device at the stated powers (NaN if none), with those factors on its sun and size."""
    device = _resized(device, size)
    if isinstance(device, Generator) and not (device.solar or math.isnan(kw + kvar)):
        device = replace(device, kva=None)  # nothing is left for the rating to limit
    return _at_kvar(in_the_sun(_found_at(_at_kw(device, kw), found_kw, found_kvar), sun), kvar)


def _resized(device: Device, size: float) -> Device:
    """A plant with every power and rating times `size`."""
    if size == 1 or not is_solar(device):
        return device
    given = {name: getattr(device, name, None) for name in _SIZES}
    sizes: dict[str, Any] = {name: size * own for name, own in given.items() if own is not None}
    if not size:  # a rating must be positive, so the limits say that there is no plant
        sizes |= {"kva": device.kva, "kw_max": 0.0, "kvar_min": 0.0, "kvar_max": 0.0}
    if isinstance(device, Generator):
        sizes["pq_limits"] = [(a, b, size * most) for a, b, most in device.pq_limits]
    return replace(device, **sizes)


def _takes(part: Load | Device, kind: str) -> bool:
    if kind == "kw":
        return not isinstance(part, Capacitor)
    if kind == "kvar":
        return isinstance(part, Load | Plant)
    return isinstance(part, Plant if kind == "solar" or kind in _POWERS else Load)


def _at_kw(device: Device, kw: float) -> Device:
    """The sun offers a solar plant that much. Any other device is held there."""
    if math.isnan(kw):
        return device
    if is_solar(device):
        return offered(device, kw)
    assert isinstance(device, Generator | FlexibleLoad)
    return replace(device, kw=kw, kw_min=kw, kw_max=kw)


def _found_at(device: Device, kw: float, kvar: float) -> Device:
    if not isinstance(device, Plant):
        return device
    if not math.isnan(kw):
        plant = offered(device, offered_kw(device)) if is_solar(device) else device
        device = replace(plant, kw=kw)  # the offer is stated, so that it does not follow `kw`
    if isinstance(device, Inverter) and abs(kvar) > 0:
        device = replace(device, wake_kw=0.0)  # it is seen to be awake
    return device if math.isnan(kvar) else replace(device, kvar=kvar)


def _at_kvar(device: Device, kvar: float) -> Device:
    if math.isnan(kvar):
        return device
    assert isinstance(device, Plant)
    return replace(device, kvar=kvar, kvar_min=kvar, kvar_max=kvar)
