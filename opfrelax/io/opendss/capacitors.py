"""Capacitor banks, as the snapshot leaves them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.opendss import connections
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.linear import NEGLIGIBLE_SIEMENS, Node, conductors, series_parts
from opfrelax.network.components import Branch, Bus, Shunt
from opfrelax.network.devices import Capacitor

MOST_COMBINED_STEPS = 9  # more unequal steps than this switch only in their order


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
    star = len(set(conductors(element)[3:])) == 1 and all(node for _, node in conductors(element))
    lone_star = star and users == [1, 1, 1] and len(set(conductors(element))) == 4
    if setting is None or (users and not lone_star):
        yield from series_parts(element)
        return
    bus, kv = live.pop(), connections.element_kv(element)
    for name, members, wiring in connections.parts(element, buses[bus]):
        kvar = tidy(1e3 * kv**2 * steps.sum() * len(members))
        bank = Capacitor(
            name, bus, kvar, kv=kv, setting=setting, **_steps(steps, setting), **wiring
        )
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
    y, incidence = element.admittance(), connections.incidence(element)
    if abs(y).max() <= NEGLIGIBLE_SIEMENS:
        return 0.0
    on = steps @ element.integers("states")
    if abs(y - 1j * on * incidence @ incidence.T).max() > 1e-9 * on:
        return None
    return tidy(on / steps.sum())


def _steps(steps: Array, setting: float) -> dict[str, Any]:
    """Equal steps by their number, and unequal ones by the shares that they can add up to."""
    if np.allclose(steps, steps[0], atol=0):
        return {"steps": len(steps)}
    sums = np.append(0, np.cumsum(steps))
    if len(steps) <= MOST_COMBINED_STEPS:
        sums = np.zeros(1)
        for step in steps:
            sums = np.append(sums, sums + step)
    return {"step_settings": sorted({setting, *(tidy(on / steps.sum()) for on in sums.tolist())})}
