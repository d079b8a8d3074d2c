"""Over a box of moves, taps and banks: the limits and the bands as linear functions, with slack.

The variables are the moves and then the choices, measured from the flow at the box's centre. A tap
is measured by its gain.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse
from opfrelax.studies.safety.formulas import Formulas, Slopes
from opfrelax.studies.safety.linearised import Linearised, Solved
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.tangent import Tangent, tangent_at, tangent_errors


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
    """

    limits: LinearForms
    ceiling: Array
    bands: LinearForms
    spread: Array  # how far above `bands` each side can be
    rounds: int
    centre: Array  # the variables, where d is zero


def linear_model(operated: Operated, linearised: Linearised, at: Solved, half: Array) -> Tangent:
    """The tangent by the moves and the choices. Raises RuntimeError."""
    setpoints, moves = _setpoint_slopes(operated, len(half)), operated.moves.device.shape[1]
    return tangent_at(linearised, at, setpoints, half, moves)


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
    model: Tangent,
    centre: Array,
    half: Array,
    rise_and_fall: Array | None = None,
) -> AffineBounds | None:
    """Bound the limits and bands over the box, or return None if it is too wide.

    `excess` is that of the limits at the centre.

    With `rise_and_fall`, it holds only where the model moves each |U| up and down by no more.
    """
    region, watched = model.region, operated.watched
    if (found := tangent_errors(linearised, region, model.of_taps, rise_and_fall)) is None:
        return None
    linear = Slopes.along(region.start.rows, model.of_rows, found.of_rows[:, 0])
    limits, bands, setpoints = watched.limits, watched.bands, model.setpoints
    slope, over, under, top = _real(limits, linear, half, setpoints)
    size, upper = limits.size, excess[: len(top)]
    sides = LinearForms(
        excess + (np.array([over, under]) / size).ravel(),
        np.vstack([slope, -slope]) / np.tile(size, 2)[:, None],
    )
    ceiling = np.append(upper + top / size, np.full(len(top), np.inf))
    sensed = linear.pick(watched.of_bands)
    slope, over, under, _ = _real(bands.quantities, sensed, half, setpoints)
    level = bands.sensed(sensed.value)
    least = bands.weights @ level - bands.weights.clip(0) @ under + bands.weights.clip(max=0) @ over
    return AffineBounds(
        sides,
        ceiling,
        LinearForms(least, bands.weights @ slope),
        abs(bands.weights) @ (over + under),
        found.rounds,
        centre,
    )


def _real(
    formulas: Formulas, linear: Slopes, half: Array, setpoints: Sparse
) -> tuple[Array, Array, Array, Array]:
    """The real values' slopes, and how far over and under those lines the values can be.

    Last comes how far a magnitude can rise, which is less if it first falls through zero.
    """
    value, centre, _, slack = formulas.slopes(linear, half, setpoints).turned(formulas.magnitude)
    magnitude, size = formulas.magnitude, abs(value)
    along, aside = abs(centre.real) @ half, abs(centre.imag) @ half
    bent = magnitude * (np.hypot(size - along, aside) - (size - along))
    top = np.where(magnitude, np.hypot(size + along, aside) - size + slack, np.inf)
    return centre.real, slack + bent, slack, top
