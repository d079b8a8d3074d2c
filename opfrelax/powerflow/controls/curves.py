"""Volt-var and volt-watt curves, as laws of each plant's own voltage. All is in per unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, limit
from opfrelax.network.control_wiring import Parts
from opfrelax.network.controls import Curve, InverterControl
from opfrelax.network.solar import offered_kw
from opfrelax.network.wiring import elements
from opfrelax.powerflow.controls.probes import Probes, nominal_volts

_CURVES = ("volt_var", "volt_watt")
_FLAGS = (*_CURVES, "of_spare_kvar", "of_available_kw", "watt_priority")


class Polylines(NamedTuple):
    """A curve for each plant, as its first value and a row for each segment."""

    first: Array
    start: Array
    width: Array
    slope: Array

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> Self:
        """An absent curve is level at zero."""
        distinct = {curve: k for k, curve in enumerate(dict.fromkeys(curves))}
        points = np.zeros((len(distinct), max([2, *map(len, distinct)]), 2))
        for curve, k in distinct.items():
            if curve:
                points[k] = curve[-1]
                points[k, : len(curve)] = curve
        x, y = points[[distinct[curve] for curve in curves]].T
        width = np.diff(x, axis=0)
        return cls(y[0], x[:-1], width, np.diff(y, axis=0) / np.where(width > 0, width, 1))

    def at(self, voltage: Array) -> Array:
        along = np.minimum(np.maximum(voltage[..., None, :] - self.start, 0), self.width)
        share: Array = self.first + (self.slope * along).sum(axis=-2)
        return share


class Offer(NamedTuple):
    """What each plant has to work with in one scenario."""

    available: Array
    watt_base: Array
    kvar: Array  # what it gives without a volt-var curve
    awake: Array


class ByPlant:
    """Entries that come plant after plant, such as ports or probes."""

    def __init__(self, entries: Sequence[Sequence[int]]) -> None:
        self.index = np.array([k for own in entries for k in own], int)
        self.count = np.array([len(own) for own in entries], int)
        self.plant = np.arange(len(entries)).repeat(self.count)
        self.first = self.count.cumsum() - self.count

    def total(self, values: Array) -> Array:
        """The sum for each plant, along the last axis."""
        if len(self.plant) == len(self.count):
            return values
        total: Array = np.add.reduceat(values, self.first, axis=-1)
        return total


@dataclass(frozen=True)
class Curves:
    """The plants that follow curves. Arrays are by plant."""

    controls: Sequence[InverterControl]
    devices: list[list[int]]  # each plant's places among the network's devices
    ports: ByPlant  # among the device ports
    probes: ByPlant
    volts: Array  # that 1 pu stands for
    rating: Array
    ceiling: Array  # of the real power
    most: Array  # [given, absorbed] kvar
    wake: Array
    kva: float  # the base
    var: Polylines
    watt: Polylines
    fields: dict[str, Array]  # of the controls, with defaults filled in

    @classmethod
    def of(
        cls, controls: Sequence[InverterControl], parts: Parts, probes: Probes, ports: Ports
    ) -> Self:
        """Wire the controls in. A plant with a phase that no source reaches is left as it is."""
        owner, kva = ports.owner[ports.devices], ports.circuit.kva
        starts = np.searchsorted(owner, np.arange(len(parts.devices) + 1)).tolist()
        kept, places, members, sensors, rows = [], [], [], [], []
        for control in controls:
            own, plants = parts.places(control.inverter), parts.driven(control)
            live = [k for device in own for k in range(*starts[device : device + 2])]
            if len(live) < sum(len(elements(plant, parts.buses[plant.bus])) for plant in plants):
                continue
            bus, pairs = parts.sensed_pairs(control)
            kept.append(control)
            places.append(own)
            members.append(live)
            sensors.append(probes.volts(bus, pairs))
            base = 1e3 * control.kv if control.kv else nominal_volts(bus, pairs[0][1] in bus.phases)
            rows.append([base, *np.sum([_limits(plant) for plant in plants], axis=0) / kva])
        volts, rating, ceiling, given, absorbed, wake = np.reshape(rows, (-1, 6)).T
        wiring, none = (ByPlant(members), ByPlant(sensors)), Polylines.of([])
        limits = volts, rating, ceiling, np.array([given, absorbed]), wake
        return cls(kept, places, *wiring, *limits, kva, none, none, {}).retuned(kept)

    def retuned(self, controls: Sequence[InverterControl]) -> Self:
        """A copy with other curves for the same plants."""

        def column(name: str, kind: type = float) -> Array:
            return np.array([getattr(control, name) for control in controls], kind)

        plant, factor = self.probes.plant, column("power_factor")
        var_base = (
            np.reshape([c.kvar_base or (np.nan,) * 2 for c in controls], (-1, 2)).T / self.kva
        )
        watt_base, phase = column("kw_base") / self.kva, column("pt_phase", object)[plant]
        chosen = phase == np.arange(len(phase)) - self.probes.first[plant] + 1
        fields = {name: np.array([bool(getattr(c, name)) for c in controls]) for name in _FLAGS} | {
            "var_base": np.where(np.isnan(var_base), self.most, var_base),
            "watt_base": np.where(np.isnan(watt_base), self.rating, watt_base),
            "power_factor": factor,
            "weight": np.where(phase == "mean", 1 / self.probes.count[plant], chosen),
            "extreme": (phase == "max") * 1 - (phase == "min"),
        }
        var, watt = (Polylines.of([getattr(c, name) for c in controls]) for name in _CURVES)
        return replace(self, controls=controls, var=var, watt=watt, fields=fields)

    def __len__(self) -> int:
        return len(self.controls)

    @property
    def members(self) -> Array:
        """The device ports that the curves set."""
        return self.ports.index

    def weights(self, readings: Array) -> Array:
        """Each probe's part in its plant's voltage, in pu for each volt."""
        weight, extreme, probes = self.fields["weight"], self.fields["extreme"], self.probes
        if extreme.any():
            score = extreme * abs(readings[probes.index])
            leads = np.lexsort((-score, probes.plant))[probes.first]
            weight = np.where(extreme, np.isin(np.arange(len(score)), leads), weight)
        scaled: Array = weight / self.volts[probes.plant]
        return scaled

    def voltage(self, readings: Array) -> Array:
        """What each plant senses, in pu of its own base."""
        return self.probes.total(self.weights(readings) * abs(readings[self.probes.index]))

    def offer(self, ports: Ports, setpoints: Array) -> Offer:
        """What the plants have, with the sun that `ports` allow and those device `setpoints`."""
        available, f = self.ports.total(ports.ranges.p_max[self.members]), self.fields
        base = f["watt_base"]
        if f["of_available_kw"].any():  # the ranges do not show what a rating has clipped
            plants: Any = ports.circuit.net.devices
            sun = np.array([sum(offered_kw(plants[k]) for k in own) for own in self.devices])
            clipped = available >= self.ceiling * (1 - 1e-9)
            offered = np.maximum(available, clipped * sun / self.kva)
            base = np.where(f["of_available_kw"], offered, base)
        kvar = self.ports.total(setpoints.imag[self.members])
        return Offer(available, base, kvar, (available >= self.wake) | (self.wake == 0))

    def power(self, voltage: Array, offer: Offer) -> Array:
        """What each plant injects at those voltages."""
        f, rating = self.fields, self.rating
        cap = np.maximum(self.watt.at(voltage), 0) * offer.watt_base
        p = np.where(f["volt_watt"], np.minimum(offer.available, cap), offer.available)
        spare = np.sqrt(np.maximum(rating**2 - p**2, 0))
        share = np.minimum(np.maximum(self.var.at(voltage), -1), 1)
        base = np.where(f["of_spare_kvar"], spare, np.where(share > 0, *f["var_base"]))
        q = np.where(f["volt_var"], share * base, self._without_curve(p, offer)) * offer.awake
        room = [np.minimum(np.where(f["watt_priority"], spare, rating), most) for most in self.most]
        q = np.minimum(np.maximum(q, -room[1]), room[0])
        power: Array = np.minimum(p, np.sqrt(rating**2 - q**2)) + 1j * q
        return power

    def _without_curve(self, p: Array, offer: Offer) -> Array:
        """The kvar of a plant that has no volt-var curve."""
        factor = self.fields["power_factor"]
        if np.isnan(factor).all():
            return offer.kvar
        most = self.rating * np.where(self.fields["watt_priority"], 1, abs(factor))
        tied = np.minimum(p, most) * np.sqrt(1 - factor**2) / factor
        return np.where(np.isnan(factor), offer.kvar, tied)

    def shared(self, power: Array) -> Array:
        """The set-points of `members`: a plant's phases give alike."""
        shared: Array = (power / self.ports.count)[self.ports.plant]
        return shared


def _limits(plant: Any) -> list[float]:
    """Its rating, its most kW, the most kvar that it gives and absorbs, and `wake_kw`."""
    limits = limit(plant.kw_max), limit(plant.kvar_max), -limit(plant.kvar_min, -math.inf)
    return [plant.kva, *(min(value, plant.kva) for value in limits), plant.wake_kw]
