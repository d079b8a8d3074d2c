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


@dataclass(frozen=True)
class Curves:
    """Arrays are by plant, but for `members`, `probes` and `plant`, which are by port."""

    controls: Sequence[InverterControl]
    devices: list[list[int]]  # each plant's places among the network's devices
    members: Array  # among the device ports
    probes: Array
    plant: Array
    first: Array  # each plant's first port
    phases: Array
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
        """A plant with a phase that no source reaches is left as it is."""
        owner, kva = ports.owner[ports.devices], ports.circuit.kva
        starts = np.searchsorted(owner, np.arange(len(parts.devices) + 1)).tolist()
        kept, places, members, sensors, rows = [], [], list[int](), list[int](), []
        for control in controls:
            own = parts.places(control.inverter)
            plants, live = (
                parts.driven(control),
                [k for d in own for k in range(*starts[d : d + 2])],
            )
            bus, delta = parts.buses[plants[0].bus], plants[0].connection == "delta"
            pairs = [(a, b * delta) for plant in plants for a, b in elements(plant, bus)]
            if len(live) == len(pairs):
                kept.append(control)
                places.append(own)
                members += live
                sensors += probes.volts(bus, pairs)
                stated = control.kv and 1e3 * control.kv
                limits = np.sum([_limits(plant) for plant in plants], axis=0) / kva
                rows.append([len(live), stated or nominal_volts(bus, delta), *limits])
        count, volts, rating, ceiling, given, absorbed, wake = np.reshape(rows, (-1, 7)).T
        phases, most, none = count.astype(int), np.array([given, absorbed]), Polylines.of([])
        by_port = (
            np.array(members, int),
            np.array(sensors, int),
            np.arange(len(kept)).repeat(phases),
        )
        by_plant = phases.cumsum() - phases, phases, volts, rating, ceiling, most, wake
        return cls(kept, places, *by_port, *by_plant, kva, none, none, {}).retuned(kept)

    def retuned(self, controls: Sequence[InverterControl]) -> Self:
        """With other curves for the same plants."""

        def column(value: Any, kind: type = float) -> Array:
            return np.array([value(control) for control in controls], kind)

        var_base = column(lambda c: c.kvar_base or (np.nan, np.nan)).reshape(-1, 2).T / self.kva
        watt_base = column(lambda c: c.kw_base) / self.kva
        factor = column(lambda c: c.power_factor)
        phase = column(lambda c: c.pt_phase, object)[self.plant]
        chosen = phase == np.arange(len(phase)) - self.first[self.plant] + 1
        fields = {
            name: column(lambda c, name=name: bool(getattr(c, name)), bool)
            for name in (
                "volt_var",
                "volt_watt",
                "of_spare_kvar",
                "of_available_kw",
                "watt_priority",
            )
        } | {
            "var_base": np.where(np.isnan(var_base), self.most, var_base),
            "watt_base": np.where(np.isnan(watt_base), self.rating, watt_base),
            "q_per_p": np.sqrt(1 - factor**2) / factor,
            "weight": np.where(phase == "mean", 1 / self.phases[self.plant], chosen),
            "extreme": (phase == "max") * 1 - (phase == "min"),
        }
        var, watt = (Polylines.of([getattr(c, name) for c in controls]) for name in _CURVES)
        return replace(self, controls=controls, var=var, watt=watt, fields=fields)

    def __len__(self) -> int:
        return len(self.controls)

    def total(self, by_port: Array) -> Array:
        """The sum over each plant's ports, along the last axis."""
        if len(self.plant) == len(self):
            return by_port
        total: Array = np.add.reduceat(by_port, self.first, axis=-1)
        return total

    def weights(self, readings: Array) -> Array:
        """Each port's part in its plant's voltage, in pu for each volt."""
        weight, extreme = self.fields["weight"], self.fields["extreme"]
        if extreme.any():
            score = extreme * abs(readings[self.probes])
            leads = np.lexsort((-score, self.plant))[self.first]
            weight = np.where(extreme, np.isin(np.arange(len(score)), leads), weight)
        scaled: Array = weight / self.volts[self.plant]
        return scaled

    def voltage(self, readings: Array) -> Array:
        """What each plant senses, in pu of its own base."""
        return self.total(self.weights(readings) * abs(readings[self.probes]))

    def offer(self, ports: Ports, setpoints: Array) -> Offer:
        """The sun is what the ranges of `ports` allow. `setpoints` are the device ports'."""
        available, f = self.total(ports.ranges.p_max[self.members]), self.fields
        base = f["watt_base"]
        if f["of_available_kw"].any():  # the ranges do not show what a rating has clipped
            plants: Any = ports.circuit.net.devices
            sun = np.array([sum(offered_kw(plants[k]) for k in own) for own in self.devices])
            clipped = available >= self.ceiling * (1 - 1e-9)
            offered = np.maximum(available, clipped * sun / self.kva)
            base = np.where(f["of_available_kw"], offered, base)
        kvar = self.total(setpoints.imag[self.members])
        return Offer(available, base, kvar, (available >= self.wake) | (self.wake == 0))

    def power(self, voltage: Array, offer: Offer) -> Array:
        """What each plant injects at those voltages."""
        f, rating = self.fields, self.rating
        cap = np.maximum(self.watt.at(voltage), 0) * offer.watt_base
        p = np.where(f["volt_watt"], np.minimum(offer.available, cap), offer.available)
        spare = np.sqrt(np.maximum(rating**2 - p**2, 0))
        share = np.minimum(np.maximum(self.var.at(voltage), -1), 1)
        base = np.where(f["of_spare_kvar"], spare, np.where(share > 0, *f["var_base"]))
        fixed = np.where(np.isnan(f["q_per_p"]), offer.kvar, f["q_per_p"] * p)
        q = np.where(f["volt_var"], share * base, fixed) * offer.awake
        room = np.minimum(np.where(f["watt_priority"], spare, rating), self.most)
        q = np.minimum(np.maximum(q, -room[1]), room[0])
        power: Array = np.minimum(p, np.sqrt(rating**2 - q**2)) + 1j * q
        return power

    def shared(self, power: Array) -> Array:
        """The set-points of `members`: a plant's phases give alike."""
        shared: Array = (power / self.phases)[self.plant]
        return shared


_CURVES = ("volt_var", "volt_watt")


def _limits(plant: Any) -> list[float]:
    """Its rating, its most kW, the most kvar that it gives and absorbs, and `wake_kw`."""
    limits = limit(plant.kw_max), limit(plant.kvar_max), -limit(plant.kvar_min, -math.inf)
    return [plant.kva, *(min(value, plant.kva) for value in limits), plant.wake_kw]
