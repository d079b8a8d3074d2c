"""Finds where a large plant's voltages can point, which tightening alone cannot.

Tightening starts from currents of unknown angle, and with a large plant never gets going. Here
each of the plant's phases is confined to a sector in turn. Most combinations contradict the
network, and the rest give discs to start from.
"""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.ranges.enclosure import Discs, Enclosure

_HALVINGS = 14  # for each phase
_MOST_ENTRIES = 500_000  # ports × combinations
_ENOUGH = 0.1  # of a voltage: from discs this small, tightening does better
_SWEEPS = 4
_ROUNDING = 1e-8


def located(enclosure: Enclosure, own: Array) -> Enclosure:
    """With smaller discs. The ports `own` must draw a fixed power.

    A sector is a rectangle in log U: `cells` holds the centres, and `half` the half-sides.
    """
    assert enclosure.discs is not None
    discs, (low, high) = enclosure.discs, np.log([enclosure.low[own], enclosure.high[own]])
    cells, half = (low + high)[:, None] / 2 + 0j, (high - low) / 2 + np.pi * 1j
    for _ in range(_HALVINGS * len(own)):
        if 2 * cells.shape[1] * len(enclosure.low) > _MOST_ENTRIES:
            break
        step, widest = np.zeros_like(half), half.view(float).argmax()
        step.view(float)[widest] = half.view(float)[widest] / 2
        cells, half = np.hstack([cells - step[:, None], cells + step[:, None]]), half - step
        centre, radius, possible = _voltages(enclosure, own, cells, half[:, None])
        if not possible.any():
            return replace(enclosure, empty=True)
        cells, centre, radius = cells[:, possible], centre[:, possible], radius[:, possible]
        middle = centre.mean(axis=1)
        discs = Discs(discs.thevenin, middle, (abs(centre - middle[:, None]) + radius).max(axis=1))
        if (discs.radius < _ENOUGH * abs(middle)).all():
            break
    return replace(enclosure, discs=discs)


def _disc(cells: Array, half: Array) -> tuple[Array, Array]:
    """A disc around the exponential of each rectangle. Its farthest point is a corner."""
    middle = np.cosh(half.real) * np.maximum(np.cos(half.imag), 0)
    radius = np.maximum(abs(np.exp(half) - middle), abs(np.exp(-half) - middle))
    return middle * np.exp(cells), radius * np.exp(cells.real)


def _voltages(
    enclosure: Enclosure, own: Array, cells: Array, half: Array
) -> tuple[Array, Array, Array]:
    """Discs around every port's voltage in each combination, and which are possible."""
    assert enclosure.discs is not None
    thevenin, low, high = enclosure.discs.thevenin, enclosure.low, enclosure.high
    (power, doubt), shape = enclosure.power_disc, (len(low), cells.shape[1])
    current, spread = (
        np.zeros(shape, dtype=complex),
        np.zeros(shape) + enclosure.max_current[:, None],
    )
    inverse, inverse_radius = _disc(-cells, half)
    current[own] = np.conj(power[own, None] * inverse)
    spread[own] = abs(power[own, None]) * inverse_radius
    for _ in range(_SWEEPS):
        u = thevenin.open_circuit[:, None] - thevenin.impedance @ current
        radius = thevenin.source_radius[:, None] + thevenin.abs_impedance @ spread + _ROUNDING
        room = np.maximum(abs(u) ** 2 - radius**2, 1e-100)  # 1/U lies in a disc, if U ≠ 0
        new = (abs(power[:, None]) * radius + doubt[:, None] * (abs(u) + radius)) / room
        current = np.where(new < spread, power[:, None].conj() * u / room, current)
        spread = np.minimum(new, spread)
    sector, sector_radius = _disc(cells, half)
    outside = (abs(u) - radius > high[:, None]) | (abs(u) + radius < low[:, None])
    apart = abs(u[own] - sector) > radius[own] + sector_radius
    return u, radius, ~(outside.any(axis=0) | apart.any(axis=0))
