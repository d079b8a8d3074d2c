"""When each charger runs, if it must be off or draw at least `least_kw`.

The schedule without that rule gives the load to aim for. Each request in turn gathers its small
rates into a run or a few, where they best fill what the others leave. The programs then set the
rates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.fleet import Freedom
from opfrelax.scheduling.projection import project

WORTH_STARTS = 1e-3  # relative: what more starts and stops must gain
_PASSES = 3
_NOISE = 1e-6  # of a request's highest rate
_ROUNDING = 1e-12
_DURATIONS = 5  # of a run, that are tried from each start
_LEVELS = np.linspace(-1, 1, 21)  # in least rates


@dataclass(frozen=True)
class _Style:
    spare: float  # of the least rate: what a run aims above it, so that it can be turned down
    start_slots: float  # a start costs as much as missing by the least rate for so many slots
    in_one_run: bool = False


_STYLES = (
    _Style(0.3, 2, in_one_run=True),
    _Style(0.15, 2),
    _Style(0.15, 0.5),
    _Style(0.0, 0.5),
    _Style(0.1, 0.05),
)


def keeps_least_rates(charging: Charging, energy: Array) -> bool:
    if not charging.least_kw.any():
        return True
    rates = charging.rates(energy)
    return bool(((rates == 0) | (rates >= charging.least_kw * (1 - _ROUNDING))).all())


def patterns(
    charging: Charging,
    energy: Array,
    slot_seconds: float,
    place: Array | None = None,
    spare_kw: Array | float = np.inf,
) -> Iterator[Charging]:
    """Yield choices of when each charger runs, those with the fewest starts first.

    They keep near to the sum of `energy`, and to its sum at each `place` on a feeder. Where
    the stays that cover an interval in part could pass its `spare_kw` at some moment, they wait.
    """
    in_part = (charging.presence > 0) & (charging.presence < charging.grid.length[:, None])
    shunned = in_part & (in_part @ charging.fleet.max_kw > spare_kw)[:, None]
    for style in _STYLES:
        yield _rounded(charging, energy, slot_seconds, place, shunned, style)


def _rounded(
    charging: Charging,
    energy: Array,
    slot_seconds: float,
    place: Array | None,
    shunned: Array,
    style: _Style,
) -> Charging:
    fleet, rates = charging.fleet, charging.rates(energy)
    switched = (charging.least_kw > 0) & (fleet.min_kw == 0)
    on = np.where(switched, rates > _NOISE * fleet.max_kw, charging.presence > 0)
    time = (charging.presence * on).sum(axis=0)
    is_low = (on & (rates < charging.least_kw * (1 - _NOISE))).any(axis=0)
    is_low |= (on & shunned).any(axis=0)
    is_low |= ~_fits(time, fleet.energy, charging.least_kw, fleet.max_kw)
    chosen = np.flatnonzero(switched & is_low)
    chosen = chosen[np.argsort(time[chosen], kind="stable")]  # those with least choice go first
    runners = [_Runner(charging, k, rates[:, k], shunned[:, k], style) for k in chosen.tolist()]
    place = np.zeros(len(fleet), dtype=int) if place is None else place
    surplus = np.zeros((place.max(initial=0) + 2, len(charging.grid)))  # the last row is the sum
    for _ in range(_PASSES):
        for runner in runners:
            rows, stay = [place[runner.k], -1], runner.stay
            length, before = charging.grid.length[stay], runner.energy
            runner.respond((before - surplus[rows, stay].mean(axis=0)) / length)
            surplus[rows, stay] += runner.energy - before
    stop = fleet.stop.copy()
    for runner in runners:
        on[:, runner.k] = False
        on[runner.stay, runner.k] = runner.on
        stop[runner.k] = runner.stop(charging, slot_seconds)
    shortened = replace(fleet, stop=stop)
    return replace(charging, fleet=shortened, on=on & (shortened.presence(charging.grid.edges) > 0))


def _fits(time: Array, energy: Array | float, least: Array | float, most: Array | float) -> Array:
    """Whether a rate from `least` to `most` gives the energy in that time."""
    fits: Array = (least * time <= energy * (1 + _ROUNDING)) & (
        most * time >= energy * (1 - _ROUNDING)
    )
    return fits


@dataclass(frozen=True)
class _Runs:
    """Candidates: from `first` up to `last` in the list of intervals `order`, twice round."""

    order: Array
    first: Array
    last: Array

    def sums(self, values: Array) -> Array:
        running = np.concatenate([[0], values[self.order], values[self.order]]).cumsum()
        sums: Array = running[self.last] - running[self.first]
        return sums

    def members(self, k: int) -> Array:
        return self.order.take(np.arange(self.first[k], self.last[k]), mode="wrap")


class _Runner:
    """One request, over the intervals of its stay.

    Where it ran at full rate it stays on. Where it drew a part of that, energy is worth the same
    to it, so it may be gathered there at no cost but the unevenness.
    """

    def __init__(
        self, charging: Charging, k: int, rates: Array, shunned: Array, style: _Style
    ) -> None:
        there = np.flatnonzero(charging.presence[:, k])
        self.k, self.style, self.stay = k, style, slice(there[0], there[-1] + 1)
        self.time, rates = charging.presence[self.stay, k], rates[self.stay]
        self.least, self.most = charging.least_kw[k], charging.fleet.max_kw[k]
        self.aim = min(self.least * (1 + style.spare), (self.least + self.most) / 2)
        self.wanted, self.energy = charging.fleet.energy[k], rates * self.time
        self.on = used = rates > _NOISE * self.most
        full, none, self.ends_early = rates > self.most * (1 - _NOISE), used & False, False
        safe = ~shunned[self.stay]
        choices = (full, used & ~full & safe), (full, used & ~full), (none, used), (none, ~none)
        for self.full, self.free in choices:
            if len(self._runs(np.flatnonzero(self.free)).first):
                break
        else:  # no choice of whole intervals gives its energy
            self.ends_early, self.free = True, used if used.any() else ~none
            if self.time[self.free].sum() < self.wanted / self.most:
                self.free = ~none
        self.in_time = self._runs(np.flatnonzero(self.free))
        self.starts = self._starts(self.in_time)

    def _runs(self, order: Array) -> _Runs:
        """The runs that can give the energy; if any can, those as short as the style asks."""
        held, time = self.time[self.full].sum(), self.time[order]
        ends = np.concatenate([[0], time, time]).cumsum()
        rest, first = self.wanted - held * self.most, np.arange(max(len(order), 1))[:, None]
        lengths = np.linspace(rest / self.most, min(rest / self.aim, time.sum()), _DURATIONS)
        past = np.searchsorted(ends, ends[first] + lengths * (1 - _ROUNDING))
        within = np.searchsorted(ends, ends[first] + lengths * (1 + _ROUNDING), "right") - 1
        last = np.hstack([past[:, :1], within, past[:, -1:]]).clip(first, first + len(order))
        if self.ends_early:
            fits = (ends[last] - ends[first] >= lengths[0] * (1 - _ROUNDING)) & (
                last == last[:, :1]
            )
        else:
            fits = _fits(held + ends[last] - ends[first], self.wanted, self.least, self.most)
            if fits[:, :-1].any():
                fits[:, -1] = False
        return _Runs(order, np.nonzero(fits)[0], last[fits])

    def _starts(self, runs: _Runs) -> Array:
        """How many starts each run adds to those at full rate."""
        full = np.pad(self.full, 1).astype(int)
        follows = np.append(False, self.free[:-1]) & self.free
        starts = runs.sums(1 - full[:-2] - full[2:] - follows)
        opens = np.append(follows[runs.order], False)[runs.first] & (runs.last > runs.first)
        return np.asarray(starts + (opens & (runs.last - runs.first < len(runs.order))))

    def respond(self, valley: Array) -> None:
        """Choose when to run, and the rates, that come nearest to `valley` kW with few starts."""
        start_cost = self.style.start_slots * self.least**2
        on = self._best(self.in_time, valley, start_cost * self.starts)[:, None]
        if not (self.style.in_one_run or self.ends_early):
            on = np.column_stack([on, *self._in_several_runs(valley, start_cost)])
            on = on[:, _fits(self.time @ on, self.wanted, self.least, self.most)]
        time = self.time[:, None] * on
        low = time * np.minimum(self.least, self.wanted / np.maximum(time.sum(axis=0), _ROUNDING))
        low, room, need = Freedom.of(low, time * self.most - low, np.array(self.wanted))
        energy = low + project(valley[:, None] * time - low, room, need)[0]
        miss = self.time @ (energy / self.time[:, None] - valley[:, None]) ** 2
        best = np.argmin(miss + start_cost * count_starts(on))
        self.on, self.energy = on[:, best], energy[:, best]

    def _best(self, runs: _Runs, valley: Array, extra: Array | float) -> Array:
        """Judge each run at one steady rate, which takes only sums."""
        time, rest = runs.sums(self.time), self.wanted - self.time[self.full].sum() * self.most
        rate = np.clip(rest / np.where(time > 0, time, 1), self.least, self.most)
        miss = rate * (rate * time - 2 * runs.sums(valley * self.time))
        on: Array = self.full.copy()
        on[runs.members(int(np.argmin(miss + extra)))] = True
        return on

    def _in_several_runs(self, valley: Array, start_cost: float) -> Iterator[Array]:
        """The deepest intervals; and for each of some levels of filling, the best runs."""
        order = self.in_time.order
        if len((ranked := self._runs(order[np.argsort(-valley[order], kind="stable")])).first):
            yield self._best(ranked, valley, 0.0)
        depth = valley[:, None] + self.least * _LEVELS
        rate = np.clip(depth, self.aim, self.most)
        gain = self.time[:, None] * rate * (2 * depth - rate)
        gain[~self.free] = np.where(self.full, 2 * start_cost + 1, -np.inf)[~self.free, None]
        yield _best_runs(gain, start_cost)

    def stop(self, charging: Charging, slot_seconds: float) -> float:
        """When its charger stops for good: if early, then on a whole second where it can."""
        time = self.time * self.on
        surplus = time.sum() - self.wanted / self.least
        if not self.ends_early or surplus <= 0:
            return float(charging.fleet.stop[self.k])
        last = np.flatnonzero(time.cumsum() >= self.wanted / self.least)[0]
        begin = charging.span(self.stay.start + last, np.array(self.k))[0]
        stop = float(begin + self.wanted / self.least - time[:last].sum())
        whole = math.floor(stop * slot_seconds + 1e-6) / slot_seconds
        is_enough = (time[:last].sum() + whole - begin) * self.most >= self.wanted * (1 - _ROUNDING)
        return whole if is_enough else stop


def _best_runs(gain: Array, start_cost: float) -> Array:
    """For each column, when to be on for the most gain less the starts' cost (Viterbi's method)."""
    lead = np.empty(gain.shape)  # of being on in an interval, over being off
    before = np.full(gain.shape[1], -np.inf)
    for k, own in enumerate(gain):
        before = lead[k] = own + before.clip(-start_cost, 0)
    on, after = np.empty(gain.shape, dtype=bool), np.zeros(gain.shape[1], dtype=bool)
    for k in reversed(range(len(gain))):
        after = on[k] = lead[k] > -start_cost * after
    return on


def count_starts(on: Array) -> Array:
    """Of each column."""
    starts: Array = on[0] + (on[1:] & ~on[:-1]).sum(axis=0)
    return starts
