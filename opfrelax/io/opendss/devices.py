"""Capacitors, PV systems, generators and storage, as the snapshot leaves them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.opendss import connections
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.linear import NEGLIGIBLE_SIEMENS, Node, conductors, series_parts
from opfrelax.network.components import Branch, Bus, Shunt
from opfrelax.network.devices import Capacitor, Generator, Inverter


class _Limits(NamedTuple):
    """Ratings, which are then widened to take in the present output."""

    kw_min: float
    kw_max: float
    kvar_min: float
    kvar_max: float
    kva: float


def capacitor_parts(
    element: Element, buses: Mapping[str, Bus], frequency: float, loose: Mapping[Node, int]
) -> Iterator[Capacitor | Branch | Shunt]:
    """A bank in series, with a reactor, or given as a matrix is a fixed admittance instead."""
    if not element.number("kv") > 0:
        raise InputError(f"{element.name}: kV must be positive")
    live = {bus for bus, nodes in element.terminals if any(nodes)}
    steps = 2e-6 * math.pi * frequency * np.array(element.numbers("cuf"))
    setting = _setting(element, steps) if len(live) == 1 and steps.sum() > 0 else None
    users = [loose[node] for node in conductors(element) if node in loose]
    lone_star = element.phases == 3 and users == [1, 1, 1] and len(set(conductors(element))) == 4
    if setting is None or (users and not lone_star):
        yield from series_parts(element)
        return
    bus, kv = live.pop(), connections.element_kv(element)
    count = len(steps) if np.allclose(steps, steps[0], atol=0) else 1  # unequal ones move as one
    for name, members, wiring in connections.parts(element, buses[bus]):
        kvar = tidy(1e3 * kv**2 * steps.sum() * len(members))
        bank = Capacitor(name, bus, kvar, kv=kv, setting=setting, steps=count, **wiring)
        if lone_star:  # an ungrounded wye, which is the same as a delta
            bank = replace(bank, connection="delta", neutral=0, kv=tidy(kv * math.sqrt(3)))
        yield bank


def loose_neutrals(
    holders: Iterable[Element], others: Iterable[Element], buses: Mapping[str, Bus]
) -> dict[Node, int]:
    """The neutrals that none of `holders` ties to the network, with how many `others` use each."""
    loose = {(bus.name, node) for bus in buses.values() for node in bus.neutrals}
    if not loose:
        return {}
    loose.difference_update(*map(conductors, holders))
    return Counter(node for element in others for node in loose.intersection(conductors(element)))


def _setting(element: Element, steps: Array) -> float | None:
    """The share that is switched on, if the bank is equal, pure capacitances."""
    y, incidence = element.admittance(), _incidence(element)
    if abs(y).max() <= NEGLIGIBLE_SIEMENS:
        return 0.0
    on = steps @ element.integers("states")
    if abs(y - 1j * on * incidence @ incidence.T).max() > 1e-9 * on:
        return None
    return tidy(on / steps.sum())


def generator_parts(
    element: Element, buses: Mapping[str, Bus], tolerance: float
) -> Iterator[Inverter | Generator]:
    """A device whose phases give unequal power becomes one component a phase."""
    bus, nodes = element.terminals[0]
    if not any(nodes):
        return
    limits = _LIMITS[element.kind](element)
    outputs, balanced = _outputs(element, 100 * tolerance * limits.kva)
    for name, members, wiring in connections.parts(element, buses[bus], balanced):
        share = len(members) / element.phases
        found = outputs[list(members)].sum()
        # What lies below the solution's accuracy is noise, and may have the wrong sign.
        kw, kvar = (round(float(x), 7) + 0.0 for x in (found.real, found.imag))
        kva = max(share * limits.kva, math.hypot(kw, kvar))
        if element.kind == "pvsystem" and min(limits.kvar_max, -limits.kvar_min) >= limits.kva:
            yield Inverter(name, bus, kva, max(kw, 0.0), kvar=kvar, curtailable=True, **wiring)
            continue
        yield Generator(
            name,
            bus,
            kw=kw,
            kvar=kvar,
            kw_min=min(share * limits.kw_min, kw),
            kw_max=max(share * limits.kw_max, kw),
            kvar_min=min(share * limits.kvar_min, kvar),
            kvar_max=max(share * limits.kvar_max, kvar),
            kva=kva or None,
            **wiring,
        )


def _incidence(element: Element) -> Array:
    """Conductors by phases: +1 where a phase starts and -1 where it ends."""
    incidence = np.zeros((sum(len(nodes) for _, nodes in element.terminals), element.phases))
    for phase, (start, end) in enumerate(connections.conductor_pairs(element)):
        incidence[[start, end], phase] = 1, -1
    return incidence


def _outputs(element: Element, slack_kva: float) -> tuple[Array, bool]:
    """The kW and kvar that each phase gives, and whether they are equal."""
    incidence, amps = _incidence(element), -element.amps()
    kv = element.volts() @ incidence / 1e3
    outputs = kv * np.linalg.lstsq(incidence, amps)[0].conj()
    equal = np.full_like(outputs, outputs.mean())
    if not kv.all():
        return outputs, not outputs.any()
    # The current that circles a delta is unseen, so equal shares are tested at the terminals.
    balanced = abs(incidence @ (equal / kv).conj() - amps).max() * abs(kv).max() <= slack_kva
    return (equal if balanced else outputs), bool(balanced)


def _pv_limits(element: Element) -> _Limits:
    absorbs, gives, kva = map(element.number, ("kvarmaxabs", "kvarmax", "kva"))
    return _Limits(0.0, 0.0, -absorbs, gives, kva)


def _generator_limits(element: Element) -> _Limits:
    kw, kva = element.number("kw"), element.number("kva")
    low, high = sorted(map(element.number, ("minkvar", "maxkvar")))
    return _Limits(min(kw, 0.0), max(kw, 0.0), low, high, max(kva, abs(kw)))


def _storage_limits(element: Element) -> _Limits:
    rated = element.number("kwrated") * element.number("%kwrated") / 100
    stored = element.number("%stored")
    return _pv_limits(element)._replace(
        kw_min=-rated if stored < 100 else 0.0,
        kw_max=rated if stored > element.number("%reserve") else 0.0,
    )


_LIMITS = {"pvsystem": _pv_limits, "generator": _generator_limits, "storage": _storage_limits}
