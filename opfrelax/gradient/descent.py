"""The line search (Algorithm 6) and the barrier loop (Algorithm 7).

They decide from a few sums alone, so the central form and the agents' coordinator share them.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from opfrelax import _deadline

ALPHA = BETA = 0.5
_LONGEST = 2.0**30  # η, over the first one
_MEMORY = 3  # short steps

log = logging.getLogger("opfrelax")


class Slope(NamedTuple):
    """L here, and products of the last step s and the change y that it made in the gradient."""

    value: float
    ss: float
    sy: float
    yy: float


class TrialSums(NamedTuple):
    value: float  # L, which is infinite outside the limits
    moved: float  # ‖Δp‖₁ + ‖Δq‖₁
    predicted: float  # ∂L·Δx


class Form(Protocol):
    """A network with a point that has been accepted, and one that is on trial."""

    def linearise(self, mu: float) -> Slope: ...

    def propose(self, eta: float) -> TrialSums: ...

    def accept(self) -> None: ...


class Stage(NamedTuple):
    mu: float
    epsilon: float


@dataclass(frozen=True)
class Rules:
    """With `spectral`, a search starts from an estimate of the curvature instead of `eta`."""

    stages: Sequence[Stage]
    eta: float
    spectral: bool = True
    most_steps: int = 300  # in a stage

    @classmethod
    def scaled(cls, objective: float, power: float, barriers: int) -> "Rules":
        """Rules in units of the objective's size and the network's load, whatever its base."""
        # Each barrier adds μ to the gap, so the last μ is a millionth shared between them.
        last = 6 + math.ceil(math.log10(max(barriers, 10)))
        mus = [10.0**-k for k in range(2, last + 1)]
        stages = [Stage(objective * mu, power * max(1e-4 * mu, 1e-12)) for mu in mus]
        return cls(stages, power**2 / objective)


class AcceptedStep(NamedTuple):
    mu: float
    eta: float
    value: float
    trials: int  # so far


def descend(plant: Form, rules: Rules) -> Iterator[AcceptedStep]:
    """Algorithm 7. Yields after each accepted step, until the deadline."""
    eta, trials = rules.eta, 0
    for mu, epsilon in rules.stages:
        first_eta = _FirstEta(rules)
        for _ in range(rules.most_steps):
            if _deadline.expired():
                return
            slope = plant.linearise(mu)
            eta, trial, tried = _search(plant, slope.value, first_eta(slope, eta), epsilon)
            trials += tried
            if trial.value <= slope.value and trial.moved > 0:
                plant.accept()
                yield AcceptedStep(mu, eta, trial.value, trials)
            if trial.moved <= epsilon:
                break
        else:
            log.info("stopped after %d steps at a barrier of %.3g", rules.most_steps, mu)


def _search(plant: Form, value: float, eta: float, epsilon: float) -> tuple[float, TrialSums, int]:
    """Algorithm 6: back off until the step is within the limits and falls enough, or is tiny."""
    tried = 0
    while True:
        trial, tried = plant.propose(eta), tried + 1
        if not trial.moved > epsilon or trial.value <= value + BETA * trial.predicted:
            return eta, trial, tried
        eta *= ALPHA


class _FirstEta:
    """Where each search of one stage starts.

    With `Rules.spectral` it is Barzilai and Borwein's long step, or while that is much the longer,
    the least of their recent short ones (the rule known as ABBmin).
    """

    def __init__(self, rules: Rules) -> None:
        self._rules, self._fresh, self._threshold = rules, True, 0.5
        self._short: deque[float] = deque(maxlen=_MEMORY)

    def __call__(self, slope: Slope, last: float) -> float:
        unit, fresh, self._fresh = self._rules.eta, self._fresh, False
        if not (self._rules.spectral and slope.ss):
            return unit
        if fresh or slope.sy <= 0:  # a new μ changes the gradient without a step
            return min(4 * last, _LONGEST * unit)
        long, short = slope.ss / slope.sy, slope.sy / slope.yy
        self._short.append(short)
        is_short = short < self._threshold * long
        # Near a limit the short step would always win, and the iterates would not move along it.
        self._threshold = min(self._threshold * (0.9 if is_short else 1.1), 0.99)
        wanted = min(self._short) if is_short else long
        # Rounded, so that the order of a sum does not change the iterates.
        return float(unit * 2 ** (round(8 * math.log2(min(wanted / unit, _LONGEST))) / 8))
