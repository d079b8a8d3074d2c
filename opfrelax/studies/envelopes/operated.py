"""The envelope of one scenario under local controls. It holds in every state that they rest in."""

import math
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array, hstack, sparse, widen
from opfrelax.powerflow.controls.circuit import ControlledFlow
from opfrelax.studies.envelopes.corners import MOST_KW
from opfrelax.studies.safety.linearised import Excursion
from opfrelax.studies.safety.moves import Moves
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.proof import Prover
from opfrelax.studies.safety.proved_way import ProvedWay
from opfrelax.studies.safety.ramp import ramp_to_first_limit
from opfrelax.studies.safety.resting import RestingStates

_RESOLUTION = 1e-3  # of a total
_MOST_WORK, _LITTLE_WORK, _MOST_TRIALS = 500, 40, 10
_PAST_THE_PROOF = (1.05, 1.15, 1.3, 1.6, 2, 3)
_CLOSE = 0.04  # of the total: the search ends when one this much larger is not proved


class OperatedEnvelope:
    """Searches for the largest total that is safe in every resting state.

    `rest` is the flow with no moves. At a total of `breaks_at`, a mix at rest breaks `limit`.
    """

    def __init__(self, operated: Operated, rest: ControlledFlow) -> None:
        self.operated, self.rest, self.states = operated, rest, RestingStates(operated)
        watched = operated.watched
        self._linearised = watched.linearised(Excursion.at(watched.seen(rest)[0]))
        self.breaks_at, self.limit = math.inf, ""

    def all_at_once(self, direction: Array) -> tuple[float, str]:
        """The total at which a ramp that way is stopped, and the limit if it is one that does."""
        way, ports = ProvedWay(self.operated, direction), self.operated.moves.opf.ports
        way.proves, way.growth = False, 2.0
        first = 0.01 * ports.total_size * ports.circuit.kva
        met = ramp_to_first_limit(way, way.controlled(0, self.rest), first, MOST_KW, _RESOLUTION)
        return met.high, way.limit_at(met.beyond)

    def largest(self, shares: Array, gap: float) -> float | None:
        """The largest total that is proved; None if not even zero is."""
        for end in filter(np.any, shares):
            self.breaks_at, self.limit = min((self.breaks_at, self.limit), self.all_at_once(end))
        if math.isinf(failed := self.breaks_at) or not self._holds(shares, 0.0):
            return None
        proved, total = 0.0, failed / (1 + 0.99 * gap)
        for _ in range(_MOST_TRIALS):
            proved, failed = (total, failed) if self._holds(shares, total) else (proved, total)
            failed = min(failed, self.breaks_at)
            if proved * (1 + (gap if failed >= self.breaks_at else max(gap, _CLOSE))) >= failed:
                break
            total = (proved + failed) / 2
        for growth in _PAST_THE_PROOF:  # where it gave out, a breach may be hard to find
            if growth * failed < self.breaks_at:
                self._holds(shares, growth * failed, _LITTLE_WORK)
        controls = self.operated.controls
        if not (controls.regulators or controls.curves or proved * (1 + _CLOSE) >= self.breaks_at):
            return self._at_any_setting(shares, proved)
        return proved

    def _at_any_setting(self, shares: Array, proved: float) -> float:
        """Raise `proved` by the held proof, which is tighter, with the banks as further moves."""
        moves, banks = _with_banks(self.operated), self.operated.controls.banks
        off, on = np.array(
            [(min(b.levels[0], b.as_found), max(b.levels[-1], b.as_found)) for b in banks]
        ).T
        failed = self.breaks_at
        if (flow := moves.flow(np.append(failed * shares.sum(axis=0) / 2, on))) is None:
            return proved
        prover = Prover(moves, flow)
        for _ in range(_MOST_TRIALS):
            if proved * (1 + _CLOSE) >= failed:
                break
            low, high = (total := (proved + failed) / 2) * shares
            holds = prover.prove(np.append(low, off), np.append(high, on)).proved
            proved, failed = (total, failed) if holds else (proved, total)
        return proved

    def _holds(self, shares: Array, total: float, work: float = _MOST_WORK) -> bool:
        low, high = total * shares
        parts = [self.states.whole(low, high, self.rest, self._linearised)]
        enough = self.states.work + work
        while self.states.work < enough:
            smaller = self.states.examine(parts.pop())
            if breaches := self.states.breaches:
                x, side = breaches.pop()
                if (least := _total(x, shares)) < self.breaks_at:
                    self.breaks_at, self.limit = least, self.operated.watched.limits.named(side)
                breaches.clear()
                return False
            if smaller is None:
                return False
            if not (parts := parts + smaller):
                return True
        return False


def _with_banks(operated: Operated) -> Moves:
    """The moves, with each controlled bank's share as one more."""
    moves, controls = operated.moves, operated.controls
    nameplate, origin = controls.ports.ranges.nameplate, moves.origin.device.copy()
    origin[controls.driven], shape = 0, (len(origin), 1)
    banks = [sparse(1j * nameplate[b.members], b.members, 0, shape) for b in controls.banks]
    device = hstack([moves.device, *banks])
    source = widen(moves.source, moves.source.shape[1] + len(banks))
    return Moves(moves.opf, replace(moves.origin, device=origin), device, source)


def _total(x: Array, shares: Array) -> float:
    """The least total whose limits allow the moves `x`."""
    own = np.where(x > 0, shares[1], shares[0])
    return float(np.divide(x, own, out=np.zeros(len(x)), where=own != 0).max())
