"""Proves that the limits hold between two flows on a straight way, from the chord that joins them.

At a share t of the way, the chord misses the ports' currents by at most t(1 − t)·*bow*, and by any
step in a load's law. So the true flow is near the chord, and nearest at its ends, which lets a
ramp run right up to a limit.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.studies.safety.bends import Bending
from opfrelax.studies.safety.formulas import Formulas, Slopes
from opfrelax.studies.safety.linearised import Errors, Excursion, Linearised, Solved

_TINY = 1e-30


class Sag(NamedTuple):
    """How far each limited value can be from its own chord: t(1 − t)·bow + `step`."""

    bow_up: Array
    bow_down: Array
    step: Array


def chord_region(start: Solved, end: Solved) -> Excursion:
    """How far the chord between two flows goes. The taps are the same at both ends."""
    first, last = start.flow.across, end.flow.across
    sizes, length = (abs(first), abs(last)), abs(last - first)
    least = np.minimum(*sizes).clip(_TINY)
    dip = length**2 / least  # four times what |U| can sink below its own chord
    radial = np.minimum(abs(sizes[1] - sizes[0]) + dip, length)
    moved = abs(end.flow.setpoints.device - start.flow.setpoints.device)
    sensed = abs(end.sensed - start.sensed)
    span = least - dip / 4, np.maximum(*sizes)
    return Excursion(start, length, radial, *span, moved, 0 * start.gain, sensed)


def chord_errors(linearised: Linearised, region: Excursion) -> Errors | None:
    """How far the rows can be from the chord: a column for their bow, and one for their step."""
    sites, length = linearised.taps.count, region.reach

    def forcing(bent: Bending, _: Array) -> Array:
        missed = np.zeros((sites + len(length), 2))
        curvature = bent.curvature + 2 * bent.twist / region.low.clip(_TINY)  # at any set-point
        bow = (curvature * length / 2 + bent.twist) * length + bent.curve_bow
        missed[sites:, 0] = (bow + bent.kinks.sum(axis=0) * region.radial) / 4
        missed[sites:, 1] = bent.step
        return missed

    found = linearised.errors(region, forcing)
    return found and found._replace(of_rows=found.of_rows * [4, 1])


def rounds_at(linearised: Linearised, flow: Solved) -> float:
    """How long errors take to settle at that very flow. Few mean that it is well linearised."""
    found = chord_errors(linearised, Excursion.at(flow))
    return found.rounds if found else np.inf


def sag(limits: Formulas, start: Array, end: Array, errors: Array) -> Sag:
    """The sag of the limited values, from the rows' values at the two ends and their errors."""
    parts = [np.zeros((3, 0))]
    for k, formula in enumerate(limits.formulas):
        if formula.unit is not None:
            own = limits.rows_of(k)[0]
            bow, step = errors[own].T
            parts.append(np.array([bow, bow + _turn(start[own], end[own]), step]) * formula.unit)
        else:
            parts.append(_sag_of_formula(limits, k, start, end, errors))
    return Sag(*np.hstack(parts))


def _turn(start: Array, end: Array) -> Array:
    """The most that a magnitude, which is convex, bows below its chord."""
    sizes = abs(start), abs(end)
    aside = abs(end - start) ** 2 - (sizes[1] - sizes[0]) ** 2
    return np.asarray(aside / np.minimum(*sizes).clip(_TINY))


def _sag_of_formula(limits: Formulas, k: int, start: Array, end: Array, errors: Array) -> Array:
    """The sag of a formula that is within a slack of a line all the way, as is its chord."""
    half, secant = np.ones(1), (end - start)[:, None] / 2
    linear = Slopes.along((start + end) / 2, secant, errors @ [0.25, 1])
    slack = limits.combined(k, linear, half).slack
    return np.array([0 * slack, 0 * slack, 2 * slack])


def peak(start: Array, end: Array, bow: Array) -> Array:
    """The most of (1 − t)·start + t·end + t(1 − t)·bow."""
    t = (0.5 + (end - start) / (2 * bow + _TINY)).clip(0, 1)
    return np.asarray(start + t * (end - start + (1 - t) * bow))
