"""Narrows the ports' sectors to the points that are within `room` of the departures' bound.

Those have |w|² ≤ room, for the w of `bounds/departures/model.py` measured from t₀. The devices'
own ranges cut that ball with slabs. Each voltage is linear in w, give or take the loads' swing.
"""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.departures.relaxation import DepartureRelaxation, Multipliers
from opfrelax.ranges.hulls.narrowing import grouped
from opfrelax.ranges.hulls.sectors import SIDES, Sectors

_ROUNDING = 1e-7  # per unit
_PENALTY, _OVER_RELAXATION = 1.5, 1.6
_STEERING = (False, True) * 4 + (False,) * 4  # at each step of ADMM
_THINNEST_SLAB = 0.01  # of the ball's radius
_LARGE = 0.15  # of the largest device: a smaller one's voltage says little of the others'
_SHORT_OF_STEPS = 0.6  # of the mean way to them
_SHARES = 0.5 ** np.arange(1, 8, 2)  # of a departure's range: what to try narrowing it to


def narrowed(
    relaxation: DepartureRelaxation, multipliers: Multipliers, room: float
) -> tuple[Sectors, Array]:
    """Also return how each voltage moves along the axes of what is left of the ball."""
    model, sectors = relaxation.model, relaxation.sectors
    centre, half = _departure_ranges(relaxation, multipliers, room)
    loads, own = half * ~model.is_device, model.expansion.flow.ports.devices
    # With the loads at the middle of their ranges, and w zero.
    shift = (centre - multipliers.t) * ~model.is_device
    shift[model.is_device] = model.led @ shift
    turned = model.expansion.flow.across * sectors.turn
    middle = turned * (1 + [1, 1j] @ (multipliers.delta + model.apply(shift)[0]).reshape(2, -1))
    moved = turned[:, None] * np.tensordot([1, 1j], model.moved.reshape(2, len(turned), -1), 1)
    swing = model.swing(loads).reshape(2, -1) + _ROUNDING
    swing = abs(turned.real) * swing + abs(turned.imag) * swing[::-1]
    lowest = np.minimum(sectors.low * np.cos(sectors.half), sectors.high * np.cos(sectors.half))
    normals = np.vstack([model.root, moved[own].real])
    centres = (centre - multipliers.t - shift)[model.is_device], (sectors.high + lowest)[own] / 2
    halves = (
        half[model.is_device] + abs(model.led) @ loads,
        ((sectors.high - lowest) / 2 + swing[0])[own],
    )
    slabs = normals, np.append(centres[0], centres[1] - middle.real[own]), np.concatenate(halves)
    cuts = normals / slabs[2][:, None].clip(_ROUNDING)
    values, axes = np.linalg.eigh(cuts.T @ cuts)
    moves = moved @ (axes / np.sqrt(values.clip(0) + 1 / room))
    functions = (SIDES[:, None, None] * moved).real
    most = _most_in_ball(functions, grouped(moves), np.sqrt(room), *slabs)
    return sectors.within(most + np.outer(SIDES, middle).real + np.tile(swing, (2, 1))), moves


def _departure_ranges(
    relaxation: DepartureRelaxation, multipliers: Multipliers, room: float
) -> tuple[Array, Array]:
    """Return the centre and half-width of each, as no port's term can rise by over the room."""
    terms, port = (
        relaxation.terms(multipliers.on_departures, multipliers.on_voltages),
        relaxation.port,
    )
    beyond, both = (
        terms + relaxation.most(-terms)[port] - room,
        np.vstack([relaxation.t, -relaxation.t]),
    )
    most = relaxation.most(both)
    rate = np.tile(most[:2] + most[2:], (2, 1)).repeat(relaxation.counts, axis=1) * beyond / room
    for share in _SHARES:
        most = np.minimum(most, relaxation.most(both - share * rate))
    half = (most[:2] + most[2:]) / 2 + relaxation.doubt
    return (most[:2] - most[2:]).ravel() / 2, half.ravel()


def _most_in_ball(
    functions: Array, group: Array, radius: float, normals: Array, centre: Array, half: Array
) -> Array:
    """Return the most of each function of w, with |w| ≤ radius and |normals·w − centre| ≤ half.

    For any μ it is at most radius·|function − μ·normals| + μ·centre + |μ|·half. The first function
    of each group finds μ, and the others use the same.
    """
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    leaders = functions[:, first].reshape(-1, functions.shape[2])
    prices = _slab_prices(leaders, normals * radius, centre, half) * radius
    paid = (prices @ centre + abs(prices) @ half).reshape(4, -1)[:, group]
    rest = functions - (prices @ normals).reshape(4, len(first), -1)[:, group]
    return np.asarray(radius * np.sqrt(np.einsum("sfw,sfw->sf", rest, rest)) + paid)


def _slab_prices(functions: Array, normals: Array, centre: Array, half: Array) -> Array:
    """Suggest μ for the unit ball. ADMM minimises |w|² − pull·function·w within the slabs, while
    the pull is steered to put w on the sphere."""
    size, length = (np.linalg.norm(rows, axis=1).clip(1e-100) for rows in (functions, normals))
    scale = length * np.sqrt((2 * half / length).clip(_THINNEST_SLAB, 1))  # thin ones press harder
    rows = normals / scale[:, None]
    inverse = np.linalg.inv(2 * np.eye(rows.shape[1]) + _PENALTY * rows.T @ rows)
    ends = ((centre + np.outer([-1, 1], half)) / scale).clip(-1e6, 1e6)
    parts = functions / size[:, None] @ inverse, _PENALTY * rows @ inverse, rows.T, ends
    pulled, pushed, read, (low, high) = (part.astype(np.float32) for part in parts)
    inside, beyond = np.zeros((2, len(functions), len(rows)), dtype=np.float32)
    pull = np.full((len(functions), 1), 2, dtype=np.float32)
    for is_steered in _STEERING:
        w = pull * pulled + (inside - beyond) @ pushed
        beyond += _OVER_RELAXATION * (w @ read) + (1 - _OVER_RELAXATION) * inside
        inside = np.minimum(np.maximum(beyond, low), high)
        beyond -= inside
        if is_steered:
            pull /= np.linalg.norm(w, axis=1, keepdims=True).clip(0.5, 2)
    return np.asarray(_PENALTY * beyond * (size[:, None] / pull) / scale)


def best_split(relaxation: DepartureRelaxation, weight: Array, moves: Array) -> tuple[int, float]:
    """Return the device whose voltage best follows the loads that are off their laws, and where to
    split that: short of the loads' next steps if the flow is in its range, or else in the middle.
    """
    model, low, high = relaxation.model, relaxation.sectors.low, relaxation.sectors.high
    flow, mean = model.expansion.flow, relaxation.by_vertex(relaxation.total(weight * relaxation.t))
    loads, devices, size = flow.ports.loads, flow.ports.devices, flow.ports.size[flow.ports.devices]
    blame = relaxation.total(weight * np.hypot(*(relaxation.t - mean))) * abs(model.expansion.price)
    along = moves.real / np.linalg.norm(moves.real, axis=1, keepdims=True).clip(1e-100)
    follows = blame[loads, None] * (along[loads] @ along[devices].T) ** 4
    narrower = np.minimum((high - low)[devices] / (high - low)[loads, None], 1)
    device = int(((follows * narrower).sum(axis=0) * (size > _LARGE * size.max())).argmax())
    port, edges = devices.start + device, model.laws.edges[loads]
    here, following = abs(flow.across[port]), follows[:, device]
    for side, room in ((1, high[port] / here - 1), (-1, 1 - low[port] / here)):
        steps = np.where(side * edges > 0, side * edges, np.inf).min(axis=1)
        shares = following * (steps < room)
        short = _SHORT_OF_STEPS * np.nansum(shares * steps) / shares.sum()
        if (
            shares.sum() > following.sum() / 2
            and low[port] < here < high[port]
            and room > 1.5 * short
        ):
            return port, float(here * (1 + side * short))
    return port, float(low[port] + high[port]) / 2
