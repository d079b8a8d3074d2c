"""A box of moves, taps and banks, and the narrowing of it to where the controls could rest."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import linprog

from opfrelax._arrays import Array
from opfrelax.studies.safety.affine import AffineBounds, LinearForms
from opfrelax.studies.safety.bands import Bands
from opfrelax.studies.safety.moves import TOLERANCE

_MOST_PASSES = 8
_ROUNDING, _INSIDE = 1e-7, 1e-4  # of a band's size


class StateBox(NamedTuple):
    """The moves from `low` to `high`, and each choice from its `first` place to its `last`."""

    low: Array
    high: Array
    first: Array
    last: Array

    def with_places(self, choice: int, first: int, last: int) -> Self:
        firsts, lasts = self.first.copy(), self.last.copy()
        firsts[choice], lasts[choice] = first, last
        return self._replace(first=firsts, last=lasts)

    def ends(self, bands: Bands) -> Array:
        """The least and the most of each variable."""
        choices = np.sort([bands.variables(self.first), bands.variables(self.last)], axis=0)
        return np.hstack([[self.low, self.high], choices])

    def halves(self, variable: int) -> list[Self]:
        if (k := variable - len(self.low)) >= 0:
            middle = (self.first[k] + self.last[k]) // 2
            ends = (self.first[k], middle), (middle + 1, self.last[k])
            return [self.with_places(k, *own) for own in ends]
        own, middle = np.arange(len(self.low)) == variable, (self.low + self.high) / 2
        return [
            self._replace(high=np.where(own, middle, self.high)),
            self._replace(low=np.where(own, middle, self.low)),
        ]


class BandConditions(NamedTuple):
    """At rest each of the `sides` that `applies` is at most zero, unless it is `waived`."""

    sides: LinearForms
    applies: Array
    waived: Array  # at some place in the box

    @classmethod
    def of(cls, bands: Bands, box: StateBox, affine: AffineBounds) -> Self:
        applies, waived = bands.applies(box.first, box.last)
        offset = (affine.bands.offset - bands.edges(box.first, box.last)) / bands.size - _ROUNDING
        sides = LinearForms(offset, affine.bands.slope / bands.size[:, None])
        return cls(sides, applies, waived)


def narrow_to_rest(
    bands: Bands, box: StateBox, affine: AffineBounds, only_taps: bool = False
) -> StateBox | None:
    """Narrow the box to the values at which every side can hold. None if none are left.

    With `only_taps`, each tap is narrowed by its own band, and nothing else is.
    """
    for _ in range(_MOST_PASSES):
        before, conditions = box, BandConditions.of(bands, box, affine)
        sides, (low, high) = conditions.sides, box.ends(bands) - affine.centre
        least = np.minimum(sides.slope * low, sides.slope * high)
        room = -(sides.offset + least.sum(axis=1))
        most = least + room[:, None]  # that each variable may add to each side
        if not only_taps:
            if (room[binding := conditions.applies & ~conditions.waived] < 0).any():
                return None
            box = _in_neutral(
                bands, _moves_within(box, affine, sides.slope[binding], most[binding])
            )
        for k in range(bands.taps if only_taps else len(box.first)):
            if before.first[k] == before.last[k]:
                continue
            places, own = np.arange(box.first[k], box.last[k] + 1), len(box.low) + k
            added = sides.slope[:, own, None] * (bands.variable(k, places) - affine.centre[own])
            broken = (added > most[:, own, None]) & _in_force(bands, conditions, k, places)
            counted = (bands.choice == k) & (bands.waived != 0) | (not only_taps)
            if not len(places := places[~broken[counted].any(axis=0)]):
                return None
            box = box.with_places(k, places[0], places[-1])
        if (box.low > box.high).any() or (box.first > box.last).any():
            return None
        if (box.first == before.first).all() and (box.last == before.last).all():
            break
    return box


def _moves_within(box: StateBox, affine: AffineBounds, slope: Array, most: Array) -> StateBox:
    own = slice(len(box.low))
    slope = slope[:, own]
    edge = affine.centre[own] + most[:, own] / np.where(slope == 0, 1, slope)
    return box._replace(
        low=np.maximum(box.low, edge.max(axis=0, where=slope < 0, initial=-np.inf)),
        high=np.minimum(box.high, edge.min(axis=0, where=slope > 0, initial=np.inf)),
    )


def _in_force(bands: Bands, conditions: BandConditions, choice: int, places: Array) -> Array:
    """Whether each side must hold at each of those places of one choice."""
    at_end = (places - bands.end[:, None]) * bands.waived[:, None] >= 0
    excused = conditions.waived[:, None] & (at_end | (bands.choice != choice)[:, None])
    return np.asarray(conditions.applies[:, None] & ~excused)


def _in_neutral(bands: Bands, box: StateBox) -> StateBox:
    """Narrow the box for regulators that go to their neutral tap under reverse power."""
    for k, r in enumerate(bands.controls.regulators):
        if (
            r.control.reverse == "neutral"
            and bands.values[bands.regimes[k]][box.first[bands.regimes[k]]]
        ):
            away = abs(r.positions - 1)
            near = np.flatnonzero(away <= away.min() + r.step / 2 + 1e-9)
            box = box.with_places(k, max(near[0], box.first[k]), min(near[-1], box.last[k]))
    return box


class Doubts(NamedTuple):
    """The limits that are not shown to hold in a box, the worst first."""

    sides: Array
    slope: Array
    eliminated: Array  # the slope of the best bound on each
    onset: float  # the first move must be at least this, for any of them to be broken


def unproved_limits(bands: Bands, box: StateBox, affine: AffineBounds, sides: Array) -> Doubts:
    limits, ends = affine.limits.pick(sides), box.ends(bands) - affine.centre
    bounds = _bounds(bands, box, affine, limits)
    most = np.array([bound.most(*ends) for bound in bounds]) - TOLERANCE
    if len(box.low) > 1 and most.min(axis=0).max(initial=0) > 0:
        bounds += _bound_by_duals(
            _binding(bands, box, affine), ends, limits, most.min(axis=0).argmax()
        )
        most = np.array([bound.most(*ends) for bound in bounds]) - TOLERANCE
    worst = np.minimum(most.min(axis=0), affine.ceiling[sides] - TOLERANCE)
    left = np.flatnonzero(~(worst <= 0))
    left = left[np.argsort(-worst[left], kind="stable")]
    most, slopes = most[:, left], np.array([bound.slope[left] for bound in bounds])
    room = (most / slopes[:, :, 0].clip(1e-30)).min(axis=0).max(initial=0)
    best = slopes[most.argmin(axis=0), np.arange(len(left))]
    return Doubts(sides[left], slopes[0], best, float(box.high[0] - room))


def most_at_rest(bands: Bands, box: StateBox, affine: AffineBounds, sides: LinearForms) -> Array:
    ends = box.ends(bands) - affine.centre
    most: Array = np.min([each.most(*ends) for each in _bounds(bands, box, affine, sides)], axis=0)
    return most


def _binding(
    bands: Bands, box: StateBox, affine: AffineBounds, margin: Array | float = 0
) -> LinearForms:
    sides, applies, waived = BandConditions.of(bands, box, affine)
    return sides._replace(offset=sides.offset + margin).pick(applies & ~waived)


def _maximise(slope: Array, sides: LinearForms, ends: Array) -> Any:
    """The linear program that maximises slope·d, on variables scaled to the box."""
    width = ends[1] - ends[0]
    rows, room = sides.slope * width, -(sides.offset + sides.slope @ ends[0])
    return linprog(-slope * width, rows, room, bounds=(0, 1), options={"presolve": False})


def _bound_by_duals(
    sides: LinearForms, ends: Array, limits: LinearForms, k: int
) -> list[LinearForms]:
    """The bound from the best multiples of the bands for limit `k`. Any multiples give a bound."""
    if not len(sides.offset) or not (found := _maximise(limits.slope[k], sides, ends)).success:
        return []
    multiples = (-found.ineqlin.marginals).clip(0)
    return [LinearForms(*(a - multiples @ b for a, b in zip(limits, sides, strict=True)))]


def worst_at_rest(
    bands: Bands, box: StateBox, affine: AffineBounds, side: int
) -> tuple[Array, Array] | None:
    """Moves and places at which the controls should rest, with that limit at its worst."""
    for _ in range(2):  # the second time, with the choices rounded
        ends = box.ends(bands)
        sides = _binding(bands, box, affine, affine.spread / bands.size / 2 + _INSIDE)
        if not (found := _maximise(affine.limits.slope[side], sides, ends - affine.centre)).success:
            return None
        x, choices = np.split(ends[0] + found.x * (ends[1] - ends[0]), [len(box.low)])
        each = (bands.variable(k, np.arange(len(own))) for k, own in enumerate(bands.values))
        places = np.array(
            [abs(own - at).argmin() for own, at in zip(each, choices, strict=True)], int
        )
        box = box._replace(first=places, last=places)
    return x, places


def _bounds(
    bands: Bands, box: StateBox, affine: AffineBounds, limits: LinearForms
) -> list[LinearForms]:
    """Functions that are each at least `limits`, wherever the controls rest in the box.

    The first is `limits` itself. The rest have multiples of the bands taken off it, which cancel
    its slopes by the taps that are free, or by all of them.
    """
    sides, applies, waived = BandConditions.of(bands, box, affine)
    own = np.flatnonzero(applies & ~waived & (bands.waived != 0) & (bands.choice < bands.taps))
    bounds, sides, tap = [limits], sides.pick(own), bands.choice[own]
    for taps in {tuple(np.unique(t)) for t in (tap, tap[(box.first < box.last)[tap]])} - {()}:
        columns, of_tap = len(box.low) + np.array(taps), tap[:, None] == taps
        rows = sides.slope[of_tap.argmax(axis=0)]
        signed = limits.slope[:, columns] @ np.linalg.pinv(rows[:, columns], 1e-3)
        # A band's two sides have opposite slopes, so one of them takes a positive multiple.
        multiples = (signed @ (np.sign(sides.slope @ rows.T) * of_tap).T).clip(0)
        bounds.append(LinearForms(*(a - multiples @ b for a, b in zip(limits, sides, strict=True))))
    return bounds
