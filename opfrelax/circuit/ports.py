"""Loads and devices in per unit. A *port* is one element of either, across two nodes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from opfrelax._arrays import Array, Scenarios, Sparse, select
from opfrelax._words import listed
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.circuit.nodes import GROUND
from opfrelax.circuit.supply import served, supply_notes, unserved_kw
from opfrelax.circuit.terminals import Terminals
from opfrelax.errors import InputError, one_of
from opfrelax.network.devices import (
    Capacitor,
    Device,
    FlexibleLoad,
    Inverter,
)
from opfrelax.network.solar import as_generator

LIMITS = ("p_min", "p_max", "q_min", "q_max", "s_max")  # the fields of Ranges that scenarios change


@dataclass(frozen=True, eq=False)
class Setpoints:
    """What each device port injects (times |U|², if it is a susceptance), and source voltages."""

    device: Array
    source: Array

    def pick(self, which: Scenarios) -> Self:
        return type(self)(self.device[which], self.source)


@dataclass(frozen=True, eq=False)
class Ranges:
    """What each device port may inject. A finite `q_per_p` ties q to p."""

    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array
    s_max: Array
    q_per_p: Array
    susceptance: Array  # the set-point is a susceptance, so the power goes with |U|²
    nameplate: Array  # a capacitor's set-point when it is all on, and zero for other devices


@dataclass(frozen=True, eq=False)
class Ports:
    """The loads' ports, then the devices'. `owner` indexes the network's loads or devices.

    In a *batch*, the laws and the ranges have a first axis for the scenarios.
    """

    circuit: Circuit
    plus: Array
    minus: Array
    owner: Array
    laws: LoadLaws
    ranges: Ranges
    as_found: Setpoints

    @property
    def count(self) -> int:
        return len(self.plus)

    @cached_property
    def loads(self) -> slice:
        return slice(0, len(self.laws))

    @cached_property
    def devices(self) -> slice:
        return slice(len(self.laws), self.count)

    @property
    def is_batch(self) -> bool:
        return self.laws.nominal.ndim > 1

    def varied(self, laws: LoadLaws, ranges: Ranges) -> Self:
        """The ports with other laws and ranges, keeping what was worked out of the circuit."""
        ports = replace(self, laws=laws, ranges=ranges)
        vars(ports).update(across=self.across, drawn_from=self.drawn_from, dense=self.dense)
        return ports

    def pick(self, which: Scenarios) -> Self:
        """Those scenarios of a batch. Ports that are no batch serve every scenario."""
        if not self.is_batch:
            return self
        limits = {name: getattr(self.ranges, name)[which] for name in LIMITS}
        return self.varied(self.laws.pick(which), replace(self.ranges, **limits))

    @cached_property
    def size(self) -> Array:
        """The apparent power to expect of each port, for scaling only."""
        r, loads = self.ranges, abs(self.laws.nominal)
        reach = np.hypot(np.maximum(-r.p_min, r.p_max), np.maximum(-r.q_min, r.q_max))
        reach = np.minimum(reach, r.s_max)
        ceiling = 3 * loads.sum(axis=-1, keepdims=True)
        for fallback in (reach.sum(axis=-1, keepdims=True, where=np.isfinite(reach)), 1.0):
            ceiling = np.where(ceiling > 0, ceiling, fallback)
        size: Array = np.concatenate([loads, np.minimum(reach, ceiling)], axis=-1)
        floor = 1e-6 * size.max(axis=-1, keepdims=True, initial=0)
        return size.clip(np.where(floor > 0, floor, 1e-3))

    @property
    def total_size(self) -> float:
        return float(abs(self.laws.nominal).sum() or self.size.sum() or 1.0)

    @cached_property
    def across(self) -> Sparse:
        """Ports × state: the voltage U across each."""
        return select(self.plus, self.circuit.size) - select(self.minus, self.circuit.size)

    @cached_property
    def drawn_from(self) -> Sparse:
        """State × ports: where the ports' currents enter the circuit's equations."""
        return self.across.T.tocsr()

    @cached_property
    def dense(self) -> list[Array]:
        """Holds the impedance matrix between the ports, once a batch has asked for it."""
        return []

    @cached_property
    def found_state(self) -> list[Array]:
        """Holds the power flow's state as found, once it has been solved: many ask for it."""
        return []

    @cached_property
    def anchored(self) -> Array:
        """The per-unit admittance that the circuit holds in place of a part of each port's law."""
        c = self.circuit
        admittance: Array = np.zeros(self.count, dtype=complex)
        number = np.append(c.nodes.number, 0)
        for k in range(len(self.laws)) if c.anchors else ():
            element = c.net.loads[self.owner[k]].name, number[self.plus[k]], number[self.minus[k]]
            admittance[k] = c.anchors.get(element, 0) * c.nodes.volts[self.plus[k]] ** 2
        admittance /= 1e3 * c.kva
        return admittance

    def power(self, v: Array, setpoints: Setpoints, derivative: int = 0) -> Array:
        """What each port draws at v = |U|², or its first derivative in v."""
        susceptance, v_device = self.ranges.susceptance, v[..., self.devices]
        gain = susceptance * 1.0 if derivative else v_device**susceptance
        power = np.empty(v.shape, dtype=complex)
        power[..., self.loads] = self.laws.power(v[..., self.loads], derivative)
        power[..., self.devices] = -setpoints.device * gain
        return power

    def current(self, u: Array, setpoints: Setpoints) -> Array:
        current: Array = np.conj(self.power(abs(u) ** 2, setpoints) / u)
        return current

    @property
    def loosely_held(self) -> Array:
        """Ports whose current has no way back but through other ports, or stray admittance."""
        wired = np.append(self.circuit.nodes.wired, 0)
        loose: Array = (wired[self.plus] != wired[self.minus]) | (self.anchored != 0)
        return loose

    @property
    def unserved_kw(self) -> float:
        return unserved_kw(self.circuit, self.owner[self.loads])

    def notes(self) -> list[str]:
        """Notes on the loads and devices that no source reaches, or that nothing else holds."""
        owners = self.owner[self.loads], self.owner[self.devices]
        notes = list(supply_notes(self.circuit, *owners))
        if buses := list(dict.fromkeys(self.circuit.nodes.bus_name[self.plus[self.loosely_held]])):
            notes.append(
                "Only loads and devices fix the voltage of a neutral, an open phase or an "
                f"ungrounded system, so there may be other solutions, at {listed(buses)}."
            )
        return notes

    def constant_power(self) -> Self:
        """The thesis's model: nameplate powers, with deltas split to wye at balanced voltages.

        A delta on an ungrounded system stays one, since no current could return through ground.
        """
        return self._with_wye_loads()._with_constant_kvar()

    @property
    def _splittable(self) -> Array:
        nodes = self.circuit.nodes
        delta: Array = (self.minus >= 0) & ~nodes.neutral[self.minus] & ~nodes.floating[self.plus]
        delta &= self.anchored == 0
        return delta

    def _with_wye_loads(self) -> Self:
        """Each delta element keeps V₊/(V₊ − V₋) of its power, and a new port takes the rest."""
        split, voltage = np.flatnonzero(self._splittable[self.loads]), self.circuit.open_circuit
        turn = np.angle(voltage[self.minus[split]] / voltage[self.plus[split]], deg=True)
        split, turn = split[abs(turn) > 15], 30 * np.round(turn[abs(turn) > 15] / 30)
        kept, minus, end = self.laws.nominal.copy(), self.minus.copy(), self.loads.stop
        moved = kept[split] * (1 - 1 / (1 - np.exp(1j * np.radians(turn))))
        kept[split] -= moved
        minus[split] = GROUND
        return replace(
            self,
            plus=np.insert(self.plus, end, self.minus[split]),
            minus=np.insert(minus, end, np.full(len(split), GROUND)),
            owner=np.insert(self.owner, end, self.owner[split]),
            laws=LoadLaws.constant(np.concatenate([kept, moved])),
        )

    def _with_constant_kvar(self) -> Self:
        r, owner, minus = self.ranges, self.owner[self.devices], self.minus.copy()
        banks, size = r.susceptance, np.bincount(owner)[owner]
        minus[self.devices][self._splittable[self.devices] & banks & (size == 3)] = GROUND
        parts: list[Any] = [self.circuit.net.devices[k] for k in owner[banks]]
        q_max, nameplate, found = r.q_max.copy(), r.nameplate.copy(), self.as_found.device.copy()
        q_max[banks] = nameplate[banks] = [p.kvar / self.circuit.kva for p in parts] / size[banks]
        found[banks] = 1j * q_max[banks] * [part.setting for part in parts]
        ranges = replace(r, q_max=q_max, susceptance=np.zeros_like(banks), nameplate=nameplate)
        return replace(
            self, minus=minus, ranges=ranges, as_found=replace(self.as_found, device=found)
        )


def compile_ports(circuit: Circuit, loads: str, allows_dark: bool = False) -> Ports:
    one_of("loads", loads, ("as-given", "constant-power"))
    ports = _as_given(circuit, allows_dark)
    ports = ports.constant_power() if loads == "constant-power" else ports
    if not circuit.anchors:
        return ports
    return replace(ports, laws=ports.laws.less_admittance(ports.anchored[ports.loads]))


def _as_given(circuit: Circuit, allows_dark: bool) -> Ports:
    net = circuit.net
    loads, devices = (served(circuit, parts, allows_dark) for parts in (net.loads, net.devices))
    ranges, found = _device_ranges(circuit, devices)
    return Ports(
        circuit,
        np.concatenate([loads.plus, devices.plus]),
        np.concatenate([loads.minus, devices.minus]),
        np.concatenate([loads.owner, devices.owner]),
        _load_laws(circuit, loads),
        ranges,
        Setpoints(found, np.array([source.vm_pu for source in net.sources], dtype=float)),
    )


def _load_laws(circuit: Circuit, at: Terminals) -> LoadLaws:
    loads = circuit.net.loads
    # Models are told apart by identity first: hashing thousands of equal ones is slow.
    models = {id(part.model): part.model for part in loads}
    distinct = {model: k for k, model in enumerate(dict.fromkeys(models.values()))}
    index = {key: distinct[model] for key, model in models.items()}
    model = np.array([index[id(part.model)] for part in loads], dtype=int)
    power = np.array([complex(part.kw, part.kvar) for part in loads], dtype=complex)
    per_unit = at.share / circuit.kva
    return LoadLaws.of(power[at.owner] * per_unit, at.rated, model[at.owner], list(distinct))


def _device_ranges(circuit: Circuit, at: Terminals) -> tuple[Ranges, Array]:
    """The ranges, and the set-points as found."""
    devices, dc = circuit.net.devices, circuit.net.kind == "dc"
    table = np.array([device_range(d, dc) for d in devices]).reshape(-1, 8)[at.owner]
    bank = np.array([not getattr(d, "constant_kvar", True) for d in devices], dtype=bool)[at.owner]
    capacitor = np.array([isinstance(d, Capacitor) for d in devices], dtype=bool)[at.owner]
    per_unit = (at.share / circuit.kva / np.where(bank, at.rated**2, 1))[:, None]
    p, q, p_min, p_max, q_min, q_max, s_max = (table[:, :7] * per_unit).T
    nameplate = np.where(capacitor, q_max, 0)
    return Ranges(p_min, p_max, q_min, q_max, s_max, table[:, 7], bank, nameplate), p + 1j * q


def limit(value: float | None, absent: float = math.inf) -> float:
    return absent if value is None else value


def device_range(d: Device, dc: bool) -> tuple[float, ...]:
    """kW and kvar now; least and most kW; least and most kvar; kVA; kvar per kW."""
    if isinstance(d, Capacitor):
        return 0, d.kvar * d.setting, 0, 0, 0, d.kvar, math.inf, math.nan
    if isinstance(d, FlexibleLoad):
        ratio = math.copysign(math.sqrt(1 - d.power_factor**2), d.power_factor)
        ratio /= abs(d.power_factor)
        kw = limit(d.kw, d.kw_max)
        q_min, q_max = sorted([-d.kw_min * ratio, -d.kw_max * ratio])
        return -kw, -kw * ratio, -d.kw_max, -d.kw_min, q_min, q_max, math.inf, ratio
    if isinstance(d, Inverter) or d.solar:
        d = as_generator(d)
    kva = limit(d.kva)
    p_min, p_max = max(limit(d.kw_min, -kva), -kva), min(limit(d.kw_max), kva)
    spare = 0 if dc else math.sqrt(max(kva**2 - max(p_min, -p_max, 0) ** 2, 0))
    q_min, q_max = max(limit(d.kvar_min, -spare), -spare), min(limit(d.kvar_max), spare)
    if (
        p_min > p_max
        or q_min > q_max
        or math.hypot(max(p_min, -p_max, 0), max(q_min, -q_max, 0)) > kva * (1 + 1e-12)
    ):
        raise InputError(f"Generator {d.name!r}: its kW and kvar limits lie outside its kVA rating")
    if math.hypot(max(-p_min, p_max), max(-q_min, q_max)) <= kva or p_min == p_max or dc:
        kva = math.inf  # the box says it all
    return d.kw, d.kvar, p_min, p_max, q_min, q_max, kva, math.nan
