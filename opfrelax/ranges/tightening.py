"""Narrows an enclosure by passing its ranges through the network's equations and back.

Every power flow obeys U = U₀ − Z·J (`ranges/thevenin.py`). So ranges of J that hold at every
feasible point give ranges of U that do, and the ports' laws turn those into new ranges of J. Old
and new both hold, so their intersection does; if it is empty, there is no feasible point.

`_first_order` works from any start. `_second_order` carries the loads' linear response exactly and
encloses only what is left; it needs a fair start, and then ends close to the true ranges. Arrays
are by port, per unit.
"""

from dataclasses import replace

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Discs, Enclosure
from opfrelax.ranges.thevenin import Thevenin

MOST_PORTS = 4000  # the transfer matrix is dense
MOST_PORTS_SECOND_ORDER = 400  # and the second kind of step inverts one of twice its size
_ROUNDS = 30
_ROUNDING = 1e-9  # per unit, allowed for the error of the linear solves
_CONTRADICTION = 1e-6


def enclose(opf: Opf) -> Enclosure:
    """Return the enclosure to relax with. It is tightened only if the loads' hulls gain by that."""
    enclosure = Enclosure.of(opf)
    return tighten(enclosure) if enclosure.needs_hulls else enclosure


def tighten(enclosure: Enclosure) -> Enclosure:
    """Narrow it by the network's equations, if there is time and not too many ports."""
    count = enclosure.opf.ports.count
    if not 0 < count <= MOST_PORTS or not np.isfinite(enclosure.power_disc[1]).all():
        return enclosure
    steps = [_first_order, _second_order] if count <= MOST_PORTS_SECOND_ORDER else [_first_order]
    for step in steps[-1:] if enclosure.discs else steps:
        for _ in _deadline.in_time(range(_ROUNDS)):
            before, enclosure = enclosure.discs, step(enclosure)
            if enclosure.empty or enclosure.discs is None:
                return enclosure
            if before and enclosure.discs.radius.sum() > 0.93 * before.radius.sum():
                break
    return enclosure


def _intersected(old: Enclosure, discs: Discs, low: Array, high: Array) -> Enclosure:
    low, high = np.maximum(old.low, low - _ROUNDING), np.minimum(old.high, high + _ROUNDING)
    if (low > high + _CONTRADICTION)[~old.assumed].any():
        return replace(old, empty=True)
    if not (low <= high).all():
        return old
    centre, radius = discs.centre, discs.radius + _ROUNDING
    if old.discs:
        kept = old.discs.radius < radius
        centre, radius = (
            np.where(kept, old.discs.centre, centre),
            np.minimum(old.discs.radius, radius),
        )
    return replace(old, low=low, high=high, discs=Discs(discs.thevenin, centre, radius))


def _first_order(enclosure: Enclosure) -> Enclosure:
    """If |J − c| ≤ r, the triangle inequality gives |U − (U₀ − Z·c)| ≤ source_radius + |Z|·r."""
    try:
        thevenin = enclosure.discs.thevenin if enclosure.discs else Thevenin.of(enclosure.opf)
    except TimeoutError:
        return enclosure
    centre, radius = current_discs(enclosure, enclosure.voltage_discs)
    u = thevenin.open_circuit - thevenin.impedance @ centre
    u_radius = thevenin.source_radius + thevenin.abs_impedance @ radius
    return _intersected(
        enclosure, Discs(thevenin, u, u_radius), abs(u) - u_radius, abs(u) + u_radius
    )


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


def _second_order(enclosure: Enclosure) -> Enclosure:
    """Rotate each port so that its centre is the real number m, and write U = m + δ.

    With its admittance g + σ(v − m²) + ε, a port's current is g·U + 2σm²·Re δ, plus the effect of
    its set-point, plus the remainder σ((v − m²)·δ + m·|δ|²) + ε·U, which the present ranges bound.
    Then U = U₀ − Z·J is a real linear system in δ, 2·ports square, whose right side lies in known
    boxes and discs. Its inverse maps those into a box that holds δ.
    """
    assert enclosure.discs is not None
    thevenin, rho = enclosure.discs.thevenin, enclosure.discs.radius
    m, count = abs(enclosure.discs.centre), len(rho)
    if not (m > rho).all():
        return enclosure
    rotation = enclosure.discs.centre / m
    g, sigma, epsilon = _admittance_line(enclosure, m**2)
    inputs, cross = _setpoint_effects(enclosure, m, rho)
    swing = np.maximum(abs(enclosure.high**2 - m**2), abs(enclosure.low**2 - m**2))
    remainder = abs(sigma) * (swing * rho + rho**2 * m) + epsilon * enclosure.high + cross

    z = rotation.conj()[:, None] * thevenin.impedance * rotation
    system = np.eye(2 * count) + _parts(np.hstack([z * (g + 2 * sigma * m**2), z * 1j * g]))
    inverse = np.linalg.inv(system)
    centre = inverse @ _parts(rotation.conj() * thevenin.open_circuit - m - z @ (g * m))
    on_real, on_imaginary = inverse @ _parts(z), inverse @ _parts(1j * z)
    radius = abs(on_real) @ inputs.real + abs(on_imaginary) @ inputs.imag
    radius += np.hypot(on_real, on_imaginary) @ remainder + abs(inverse) @ np.tile(
        thevenin.source_radius, 2
    )

    (along, across), (along_radius, across_radius) = centre.reshape(2, -1), radius.reshape(2, -1)
    along = along + m
    discs = Discs(thevenin, rotation * (along + 1j * across), np.hypot(along_radius, across_radius))
    high = np.hypot(abs(along) + along_radius, abs(across) + across_radius)
    return _intersected(enclosure, discs, along - along_radius, high)


def _parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])


def _admittance_line(enclosure: Enclosure, v: Array) -> tuple[Array, Array, Array]:
    """g, σ and the most |ε|, with each device at the middle of its range."""
    ports, low, high = enclosure.opf.ports, enclosure.low**2, enclosure.high**2
    r = ports.ranges
    middle = -(r.p_min + r.p_max + 1j * (r.q_min + r.q_max)) / 2
    constant = LoadLaws.constant(np.where(r.susceptance, 0, middle))
    lines = []
    for laws, members in ((ports.laws, ports.loads), (constant, ports.devices)):
        admittance = laws.per_volt_squared()
        slope = admittance.chord(low[members], high[members])
        least, most = admittance.span(low[members], high[members], slope)
        lines.append([(least + most) / 2 + slope * v[members], slope, abs(most - least) / 2])
    lines[1][0] += np.where(r.susceptance, middle, 0)
    g, sigma, epsilon = np.hstack(lines).conj()
    return g, sigma, epsilon.real


def _setpoint_effects(enclosure: Enclosure, m: Array, rho: Array) -> tuple[Array, Array]:
    """How far the set-points can move each current's two parts at U = m, and how much more else."""
    ports = enclosure.opf.ports
    r, devices = ports.ranges, ports.devices
    half = (r.p_max - r.p_min + 1j * (r.q_max - r.q_min)) / 2
    inputs, cross = np.zeros(len(m), dtype=complex), np.zeros(len(m))
    inputs[devices] = half * np.where(r.susceptance, m[devices], 1 / m[devices])
    cross[devices] = (
        abs(half) * rho[devices] / np.where(r.susceptance, 1, m[devices] * enclosure.low[devices])
    )
    return inputs, cross
