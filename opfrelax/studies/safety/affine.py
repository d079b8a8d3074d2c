"""Over a box of moves, taps and banks: the limits and the bands as linear functions, with slack.

The variables are the moves and then the choices, measured from the flow at the box's centre. A tap
is measured by its gain.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.studies.safety.bends import Bending
from opfrelax.studies.safety.formulas import FAR, Formulas, Slopes
from opfrelax.studies.safety.gains import responses
from opfrelax.studies.safety.linearised import Excursion, Linearised, Solved
from opfrelax.studies.safety.operated_way import Operated

_TINY = 1e-30


class LinearForms(NamedTuple):
    """Functions offset + slope·d, each as a share of its own size."""

    offset: Array
    slope: Array

    def pick(self, which: Array) -> "LinearForms":
        return LinearForms(self.offset[which], self.slope[which])

    def most(self, low: Array, high: Array) -> Array:
        return np.asarray(self.offset + np.maximum(self.slope * low, self.slope * high).sum(axis=1))


class AffineBounds(NamedTuple):
    """Linear bounds, over a box, on the limits' excess and on the sides of the bands.

    Each excess is at most `limits`, and also at most `ceiling`. Each side of a band is at least
    `bands` less its edge.

    Each side of a band is at least `bands` less its edge.
    """

    limits: LinearForms
    ceiling: Array
    bands: LinearForms
    spread: Array  # how far above `bands` each side can be
    rounds: int
    centre: Array  # the variables, where d is zero


class LinearResponse(NamedTuple):
    """The linear model itself: where it goes, and the slopes of the watched rows."""

    region: Excursion
    of_taps: Array  # how far each tap's site moves
    of_rows: Array
    radial: Array  # the slopes of each port's |U|
    swell: Array  # how far above that line it can be
    pull: Array  # of each variable, on the U that it moves most


def linear_model(
    operated: Operated, linearised: Linearised, at: Solved, half: Array
) -> LinearResponse:
    """Linearise at a flow, for variables within `half` of theirs there. Raises RuntimeError."""
    watched, flow, moves = operated.watched, at.flow, operated.moves.device.shape[1]
    taps, ports, across = watched.taps, flow.ports, flow.across
    setpoints = _setpoint_slopes(operated, len(half))
    u = across[ports.devices]
    per_setpoint = -np.where(ports.ranges.susceptance, u, 1 / np.where(u == 0, np.inf, u.conj()))
    first = taps.count + ports.devices.start
    shape = linearised.across.shape[0], len(half)
    direct = sparse(per_setpoint, first + np.arange(len(u)), np.arange(len(u)), (shape[0], len(u)))
    sites = taps.across @ taps.unknowns(flow.state, at.gain)
    direct = direct @ setpoints.conj() + sparse(
        sites, np.arange(taps.count), moves + taps.tap, shape
    )
    slopes = responses(linearised.factorised(at), linearised.followed, linearised.inputs @ direct)
    of_taps, of_ports, of_rows, of_sensed = np.split(
        slopes, np.cumsum([taps.count, ports.count, len(at.rows)])
    )
    size, reach = abs(across).clip(_TINY), abs(of_ports) @ half
    outward = (of_ports * (across.conj() / size)[:, None]).real
    along = abs(outward) @ half
    swell = reach**2 / (2 * (size - along).clip(_TINY))
    radial = np.minimum(along + swell, reach)
    turned = half[moves : moves + len(at.gain)]
    span, moved = (size - along, size + radial), abs(setpoints) @ half
    region = Excursion(at, reach, radial, *span, moved, turned, abs(of_sensed) @ half)
    return LinearResponse(
        region, abs(of_taps) @ half, of_rows, outward, swell, abs(of_ports).max(axis=0)
    )


def _setpoint_slopes(operated: Operated, width: int) -> Sparse:
    """How each device port's set-point moves with each variable."""
    device, controls = operated.moves.device.tocoo(), operated.controls
    first, nameplate = device.shape[1] + len(controls.regulators), controls.ports.ranges.nameplate
    shape = device.shape[0], width
    slopes = sparse(device.data + 0j, device.row, device.col, shape)
    for k, bank in enumerate(controls.banks, first):
        slopes += sparse(1j * nameplate[bank.members], bank.members, k, shape)
    return slopes


def enclose(
    operated: Operated,
    linearised: Linearised,
    excess: Array,
    model: LinearResponse,
    centre: Array,
    half: Array,
    rise_and_fall: Array | None = None,
) -> AffineBounds | None:
    """Bound the limits and bands over the box, or return None if it is too wide.

    `excess` is that of the limits at the centre.

    With `rise_and_fall`, it holds only where the model moves each |U| up and down by no more.
    """
    region, watched = model.region, operated.watched
    moves = np.minimum(
        region.radial, np.full((2, 1), np.inf) if rise_and_fall is None else rise_and_fall
    )

    def forcing(bent: Bending, drift: Array) -> Array:
        reach, edges, sites = region.reach, linearised.bends.edges, len(model.of_taps)
        size, edges = abs(region.start.flow.across[: edges.shape[1]]), edges.clip(max=FAR)
        rise, fall = moves[:, : len(size)]
        past = np.maximum(size + rise - edges, 0) * (edges > size * (1 - KINK_WIDTH))
        past = np.maximum(past, (edges - size + fall) * (edges < size * (1 + KINK_WIDTH)))
        missed = (bent.curvature * reach / 2 + bent.twist) * reach
        missed[: len(size)] += (bent.kinks[:, : len(size)] * past).sum(axis=0)
        missed = np.minimum(missed, drift[sites:] * reach) + bent.step + bent.curve_missed
        return np.append(region.turned[watched.taps.tap] * model.of_taps, missed)[:, None]

    if (found := linearised.errors(region, forcing)) is None:
        return None
    none = np.broadcast_to(0.0, model.of_rows.shape)
    linear = Slopes(region.start.rows, model.of_rows, none, found.of_rows[:, 0])
    limits, bands = watched.limits, watched.bands
    slope, over, under, top = _real(limits, linear, half)
    for k, formula in enumerate(limits.formulas):
        if formula.direct is not None:
            own = slice(*limits.first_limit[k : k + 2])
            slope[own] += (formula.direct @ _setpoint_slopes(operated, len(half))).toarray().real
    size, upper = limits.size, excess[: len(top)]
    sides = LinearForms(
        excess + (np.array([over, under]) / size).ravel(),
        np.vstack([slope, -slope]) / np.tile(size, 2)[:, None],
    )
    ceiling = np.append(upper + top / size, np.full(len(top), np.inf))
    sensed = linear.pick(watched.of_bands)
    slope, over, under, _ = _real(bands.quantities, sensed, half)
    values = bands.sensed(sensed.value)
    least = (
        bands.weights @ values - bands.weights.clip(0) @ under + bands.weights.clip(max=0) @ over
    )
    return AffineBounds(
        sides,
        ceiling,
        LinearForms(least, bands.weights @ slope),
        abs(bands.weights) @ (over + under),
        found.rounds,
        centre,
    )


def _real(formulas: Formulas, linear: Slopes, half: Array) -> tuple[Array, Array, Array, Array]:
    """The real values' slopes, and how far over and under those lines the values can be.

    Last comes how far a magnitude can rise, which is less if it first falls through zero.
    """
    parts = [formulas.combined(k, linear, half) for k in range(len(formulas.formulas))]
    value, centre, _, slack = map(np.concatenate, zip(linear.pick(slice(0)), *parts, strict=True))
    magnitude, size = formulas.magnitude, abs(value)
    centre = centre * np.where(magnitude, np.exp(-1j * np.angle(value)), 1)[:, None]
    along, aside = abs(centre.real) @ half, abs(centre.imag) @ half
    bent = magnitude * (np.hypot(size - along, aside) - (size - along))
    top = np.where(magnitude, np.hypot(size + along, aside) - size + slack, np.inf)
    return centre.real, slack + bent, slack, top
