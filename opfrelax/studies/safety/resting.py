"""Searches the states in which the controls could rest, for one that breaks a limit.

The taps start in a window, and it is shown that none could rest at its edge.
The bands narrow each box to what could be at rest. A limit is done with once it holds all over a
box, or does so with the taps eliminated by their bands. What stays in doubt is split.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import ControlledFlow
from opfrelax.powerflow.controls.settling import wishes
from opfrelax.studies.safety.affine import AffineBounds, LinearForms, enclose, linear_model
from opfrelax.studies.safety.boxes import (
    StateBox,
    most_at_rest,
    narrow_to_rest,
    unproved_limits,
    worst_at_rest,
)
from opfrelax.studies.safety.chord import rounds_at
from opfrelax.studies.safety.formulas import FAR
from opfrelax.studies.safety.linearised import Excursion, Linearised, Solved
from opfrelax.studies.safety.moves import STRICT
from opfrelax.studies.safety.operated import Operated

ASSUMPTION = (
    "The proof for every resting state assumes that the positions at which a regulator could rest "
    "lie together, as they do where its tap moves the voltage that it senses one way."
)

_UNKNOWNS_A_BOX, _MOVES_A_BOX, _LOADS_A_BOX = 2000, 50, 100  # that each cost as much as one box
_FRESH, _STALE = 2, 8  # rounds of amplifying the errors
_NARROWED = 0.8  # of a box's swing: one that the bands bring under this is enclosed again
_WIDE_MOVE, _WIDE_CHOICE = 0.03, 0.08  # pu of swing, past which slack is the trouble
_FEW = 6  # moves: with more that matter, halving a box would never end
_SHARED = 0.3  # of a limit's greatest effect: a variable with less does not split it
_SLACK_SHARE = 0.05  # of a variable's swing: roughly its effect on every limit, through the slack
_NO_SWING = 1e-7  # pu
_MOST_PROBES = 3
_MARGIN = 2  # steps


class OpenBox(NamedTuple):
    """A box in which some limits are not yet shown to hold."""

    box: StateBox
    doubtful: Array  # places in the limits' excess
    near: ControlledFlow
    linearised: Linearised | None
    window: Array | None = None  # the places, first and last, at which no tap may turn out to rest


class Breach(NamedTuple):
    """The controls rest at those moves, and a limit is broken."""

    x: Array
    side: int


class RestingStates:
    """Examines boxes of resting states, and keeps the `breaches` that it meets.

    `work` counts in boxes of a small feeder.
    """

    def __init__(self, operated: Operated) -> None:
        self.operated, self.watched, self.bands = operated, operated.watched, operated.watched.bands
        self.breaches: list[Breach] = []
        self.work, moves = 0.0, operated.moves.device.shape[1]
        self._size = 1 + self.watched.taps.size * (1 + moves / _MOVES_A_BOX) / _UNKNOWNS_A_BOX

    def whole(
        self, low: Array, high: Array, rest: ControlledFlow, linearised: Linearised | None
    ) -> OpenBox:
        """The box of every state. `rest` is where the controls rest with no move."""
        last = np.array([len(v) - 1 for v in self.bands.values], int)
        places = self.bands.places(rest.state)
        box = StateBox(low, high, 0 * last, last)
        for k, bank in enumerate(self.operated.controls.banks, self.bands.taps):
            if bank.control.senses == "time" and self.operated.hour is not None:
                box = box.with_places(k, places[k], places[k])
        doubtful = np.flatnonzero(self.watched.seen(rest)[1] > -FAR / 2)
        return OpenBox(box, doubtful, rest, linearised)

    def notes(self) -> list[str]:
        loose = listed([repr(name) for name in self.bands.partly_known])
        unknown = f"The proof cannot tell where {loose} would rest, so it allows more."
        return [unknown] * bool(loose)

    def examine(self, part: OpenBox, ramps: bool = False) -> list[OpenBox] | None:
        """Smaller parts that cover what is still in doubt. None if it cannot be split.

        With `ramps` there is one move, and its low end rises to where doubt begins.
        """
        self.work += 0.1  # even if there is no flow to enclose
        if part.window is None:
            return self._windowed(part)
        part, affine, pull = self._enclosed(part)
        swing = pull * self._width(part.box)
        if affine is None:
            return self._split(part, swing)
        if (box := narrow_to_rest(self.bands, part.box, affine)) is None:
            return []
        doubt = unproved_limits(self.bands, box, affine, part.doubtful)
        at_edge = (np.array([box.first, box.last]) == part.window).any(axis=0)[self.bands.choice]
        if not (len(doubt.sides) or at_edge.any()):
            return []
        if ramps and not at_edge.any():
            box = box._replace(low=np.maximum(box.low, doubt.onset))
        part, width = part._replace(box=box, doubtful=doubt.sides), self._width(box)
        if len(doubt.sides) and not ramps:
            self._seek_breach(part, affine)
        if pull @ width < _NARROWED * swing.sum():
            return [part]
        if at_edge.any():  # that the controls cannot rest there comes first
            effects = abs(affine.bands.slope / self.bands.size[:, None])[at_edge].sum(axis=0)
            return self._split(part, pull * width, (effects * width)[None])
        effects = (abs(doubt.slope) + abs(doubt.slope - doubt.eliminated)) * width
        return self._split(part, pull * width, effects)

    def _width(self, box: StateBox) -> Array:
        return np.asarray(np.diff(box.ends(self.bands), axis=0)[0])

    def _keep_breach(self, x: Array, flow: ControlledFlow, excess: Array) -> None:
        """Keeps a breach, if that flow is one."""
        if excess.max(initial=0) > STRICT and not wishes(flow):
            self.breaches.append(Breach(x, int(excess.argmax())))

    def _windowed(self, part: OpenBox) -> list[OpenBox] | None:
        """Narrow the taps to a little beyond where linearised bands would let them rest."""
        every, moves = part.box, len(part.box.low)
        with suppress(ConvergenceError):
            centre = (every.low + every.high) / 2
            part = part._replace(near=self.operated.at_rest(centre, None, part.near))
        places = self.bands.places(part.near.state)
        near, affine, pull = self._enclosed(
            part._replace(box=StateBox(centre, centre, places, places))
        )
        swing = np.append(pull[:moves] * (every.high - every.low), np.zeros(len(places)))
        if affine is None or (moves == 1 and swing[0] > _WIDE_MOVE):
            return self._split(near._replace(box=every), swing)
        own = np.isin(np.arange(len(places)), self.bands.regimes)
        as_now = StateBox(*every[:2], *np.where(own, places, every[2:]))
        linear = narrow_to_rest(self.bands, as_now, affine, only_taps=True) or near.box
        window = np.array(
            [np.minimum(linear.first, places) - _MARGIN, np.maximum(linear.last, places) + _MARGIN]
        )
        inside = self.bands.rests_together & (every.first < window) & (window < every.last)
        box = StateBox(*every[:2], *np.where(inside, window, every[2:]))
        return [near._replace(box=box, window=np.where(inside, window, -1))]

    def _enclosed(self, part: OpenBox) -> tuple[OpenBox, AffineBounds | None, Array]:
        """The part's linear bounds, and how fast each variable moves the voltage it moves most."""
        operated, box = self.operated, part.box
        x, places = (box.low + box.high) / 2, (box.first + box.last) // 2
        centre = np.append(x, self.bands.variables(places))
        half = abs(box.ends(self.bands) - centre).max(axis=0)
        pull = (np.arange(len(half)) < len(x)) / half.clip(1 / FAR)  # with no flow, blame the moves
        if (flow := operated.flow(x, self.bands.state(places), part.near)) is None:
            return part, None, pull
        at, excess = self.watched.seen(flow)
        self._keep_breach(x, flow, excess)
        linearised, affine, region = part.linearised, None, Excursion.at(at)
        for fresh in (linearised is None, True):
            if (linearised := self.watched.linearised(region) if fresh else linearised) is None:
                break
            with suppress(RuntimeError):
                model = linear_model(operated, linearised, at, half)
                region, pull = model.region, model.pull
                affine = enclose(operated, linearised, excess, model, centre, half)
            self.work += self._size * (1 + fresh * len(linearised.bends.steepest) / _LOADS_A_BOX)
            if not self._would_gain(linearised, at, affine):
                break
        if affine and linearised and part.window is not None and self.bands.taps:
            # At rest the regulators keep the loads further from their kinks than the box does.
            radial = LinearForms(
                np.append(model.swell, 0 * model.swell), np.vstack([model.radial, -model.radial])
            )
            moves = most_at_rest(self.bands, box, affine, radial).reshape(2, -1).clip(0)
            affine = enclose(operated, linearised, excess, model, centre, half, moves) or affine
        return part._replace(near=flow, linearised=linearised), affine, pull

    def _would_gain(self, linearised: Linearised, at: Solved, affine: AffineBounds | None) -> bool:
        """Whether to linearise again. A curve's slope is linearised for one box."""
        if self.watched.sensors:
            return True
        return not (affine and affine.rounds <= _STALE) and rounds_at(linearised, at) > _FRESH

    def _seek_breach(self, part: OpenBox, affine: AffineBounds) -> None:
        """Look for a breach at the worst mix, which among many moves is far from the centre."""
        box, bands = part.box, self.bands
        for _ in range(_MOST_PROBES):
            if (found := worst_at_rest(bands, box, affine, int(part.doubtful[0]))) is None:
                return
            x, places = found
            if (flow := self.operated.flow(x, bands.state(places), part.near)) is None:
                return
            at, excess = self.watched.seen(flow)
            if not wishes(flow) or excess.max() <= 0:
                return self._keep_breach(x, flow, excess)
            sensed = bands.weights @ bands.sensed(at.rows[self.watched.of_bands])
            d = np.append(x, bands.variables(places)) - affine.centre
            through = affine.bands._replace(offset=sensed - affine.bands.slope @ d)
            box = box._replace(first=places, last=places)
            affine = affine._replace(bands=through, spread=0 * sensed)

    def _split(
        self, part: OpenBox, swing: Array, effects: Array | None = None
    ) -> list[OpenBox] | None:
        """Halve the part. `effects` are each variable's on each doubtful limit, the worst first.

        Limits that do not feel the variable that is halved go on in a box of their own.
        """
        box, moves = part.box, len(part.box.low)
        turns = [k for k in self.bands.regimes if box.first[k] < box.last[k]]
        if turns and part.window is not None:
            return [part._replace(box=half) for half in box.halves(moves + turns[0])]
        is_move = np.arange(len(swing)) < moves
        swing = np.where(is_move & (_FEW * swing[:moves].max() < swing[:moves].sum()), 0, swing)
        k, others = swing.argmax(), []
        if swing[:moves].max() > _WIDE_MOVE:
            k = swing[:moves].argmax()
        elif effects is not None and swing.max() <= _WIDE_CHOICE:
            effects = (effects + _SLACK_SHARE * swing) * (swing > 0)
            k = effects[0].argmax()
            if not (felt := effects[:, k] >= _SHARED * effects.max(axis=1)).all():
                others = [part._replace(doubtful=part.doubtful[~felt])]
                part = part._replace(doubtful=part.doubtful[felt])
        if not swing[k] > _NO_SWING:
            return None
        return others + [part._replace(box=half) for half in box.halves(int(k))]
