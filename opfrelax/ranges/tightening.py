"""Narrows an enclosure by passing its ranges through the network's equations and back.

Every power flow obeys U = U₀ − Z·J (`ranges/thevenin.py`). So ranges of J that hold at every
feasible point give ranges of U that do, and the ports' laws turn those into new ranges of J. Old
and new both hold, so their intersection does; if it is empty, there is no feasible point.

`_first_order` works from any start, at any size. `_second_order` uses the disc model of
`ranges/discs.py`, which needs a fair start, and then ends close to the true ranges. Arrays are by
port, per unit.
"""

from dataclasses import replace

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf
from opfrelax.ranges.discs import MOST_INPUTS, ROUNDING, DiscModel, Discs, port_laws
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.thevenin import Thevenin

_ROUNDS = 30
_PROGRESS = 0.93  # a round must shrink the discs by this
_CONTRADICTION = 1e-6


def enclose(opf: Opf) -> Enclosure:
    """Return the enclosure to relax with. It is tightened only if the loads' hulls gain by that."""
    enclosure = Enclosure.of(opf)
    return tighten(enclosure) if enclosure.needs_hulls else enclosure


def tighten(enclosure: Enclosure) -> Enclosure:
    """Narrow it by the network's equations, if there is time."""
    count = enclosure.opf.ports.count
    if not count or not np.isfinite(enclosure.power_disc[1]).all():
        return enclosure
    try:
        thevenin = enclosure.thevenin or Thevenin(enclosure.opf)
    except TimeoutError:
        return enclosure
    steps = [_first_order, _second_order] if count <= MOST_INPUTS else [_first_order]
    for step in steps[-1:] if enclosure.voltage_discs else steps:
        for _ in _deadline.in_time(range(_ROUNDS)):
            before, (centre, radius, low, high) = enclosure.voltage_discs, step(enclosure, thevenin)
            if (low > high + _CONTRADICTION)[~enclosure.assumed].any():
                return replace(enclosure, empty=True)
            if not (low <= high).all():
                return enclosure
            enclosure = replace(
                enclosure, low=low, high=high, voltage_discs=(centre, radius), thevenin=thevenin
            )
            if before and not radius.sum() < _PROGRESS * before[1].sum():
                break
    return enclosure


def _first_order(enclosure: Enclosure, thevenin: Thevenin) -> Discs:
    """If |J − c| ≤ r, the triangle inequality gives |U − (U₀ − Z·c)| ≤ source_radius + |Z|·r."""
    current, spread = current_discs(enclosure, enclosure.voltage_discs)
    u, radius = thevenin.at(current), thevenin.source_radius + thevenin.spread(spread) + ROUNDING
    low = np.maximum(enclosure.low, abs(u) - radius)
    high = np.minimum(enclosure.high, abs(u) + radius)
    old, old_radius = enclosure.voltage_discs or (u, radius)
    return Discs(np.where(old_radius < radius, old, u), np.minimum(old_radius, radius), low, high)


def _second_order(enclosure: Enclosure, thevenin: Thevenin) -> Discs:
    """Narrow by the disc model, in which x is each device port's p and then each one's q."""
    assert enclosure.voltage_discs is not None
    ports, r = enclosure.opf.ports, enclosure.opf.ports.ranges
    discs = Discs(*enclosure.voltage_discs, enclosure.low, enclosure.high)
    if not (abs(discs.centre) > discs.radius).all():
        return discs
    box = np.hstack([[r.p_min, r.p_max], [r.q_min, r.q_max]])
    laws = port_laws(ports, discs, box, np.kron([1, 1j], np.eye(len(r.p_min))))
    by_sources = (abs(laws.a) + abs(laws.b)) * thevenin.source_radius
    model = DiscModel(laws._replace(remainder=laws.remainder + by_sources), thevenin.response, box)
    return model.narrowed(discs, thevenin.response, thevenin.source_radius)


def current_discs(
    enclosure: Enclosure, voltages: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Centre and radius of the smallest of three discs that hold each port's current.

    `voltages` are the centres and radii of discs that hold the ports' voltages, if any are known.

    They come from |J| ≤ max_current, from J = y·U, and from J = conj(s/U). A product of a within α
    of a₀ and b within β of b₀ lies within |a₀|·β + α·max|b| of a₀·b₀.
    """
    nothing = np.zeros(len(enclosure.low), dtype=complex)
    if voltages is None:
        return nothing, enclosure.max_current
    u, u_radius = voltages
    (y, y_radius), (s, s_radius) = enclosure.admittance_disc, enclosure.power_disc
    clearance = abs(u) ** 2 - u_radius**2
    safe = np.where(clearance > 0, clearance, 1)
    inverse, inverse_radius = u.conj() / safe, u_radius / safe  # the disc of 1/U
    by_power = abs(s) * inverse_radius + s_radius * (abs(inverse) + inverse_radius)
    by_admittance = abs(y) * u_radius + y_radius * enclosure.high
    centres = np.array([nothing, y * u, np.conj(s * inverse)])
    radii = np.array(
        [enclosure.max_current, by_admittance, np.where(clearance > 0, by_power, np.inf)]
    )
    pick = radii.argmin(axis=0), np.arange(len(u))
    return centres[pick], radii[pick]
