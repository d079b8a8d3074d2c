"""The line search (Algorithm 6) and the barrier loop (Algorithm 7).

They decide from a few sums alone, so the central form and the agents' coordinator share them.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

ALPHA = BETA = 0.5
_LONGEST = 2.0**30  # η, over the first one

log = logging.getLogger("opfrelax")


class Slope(NamedTuple):
    """L here, and products of the last step s and the change y that it made in the gradient."""

    value: float
    ss: float
    sy: float
    yy: float


class Trial(NamedTuple):
    value: float  # L, which is infinite outside the limits
    moved: float  # ‖Δp‖₁ + ‖Δq‖₁
    predicted: float  # ∂L·Δx


class Plant(Protocol):
    """A network with a point that has been accepted, and one that is on trial."""

    def linearise(self, mu: float) -> Slope: ...

    def propose(self, eta: float) -> Trial: ...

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
    most_steps: int = 500  # in a stage

    @classmethod
    def scaled(cls, objective: float, power: float, barriers: int) -> "Rules":
        """Rules in units of the objective's size and the network's load, whatever its base."""
        first, last = -2, -8 - math.ceil(math.log10(max(barriers, 1)) / 2)
        mus = [10.0**k for k in range(first, last - 1, -1)]
        stages = [Stage(objective * mu, power * max(1e-2 * mu, 1e-10)) for mu in mus]
        return cls(stages, power**2 / objective)


class Step(NamedTuple):
    mu: float
    eta: float
    value: float
    trials: int  # so far


def descend(plant: Plant, rules: Rules) -> Iterator[Step]:
    """Algorithm 7. Yields after each accepted step."""
    eta, trials = rules.eta, 0
    for mu, epsilon in rules.stages:
        for count in range(rules.most_steps):
            slope = plant.linearise(mu)
            eta = _first_eta(slope, eta, rules, count)
            eta, trial, tried = _search(plant, slope.value, eta, epsilon)
            trials += tried
            if trial.value <= slope.value and trial.moved > 0:
                plant.accept()
                yield Step(mu, eta, trial.value, trials)
            if trial.moved <= epsilon:
                break
        else:
            log.info("stopped after %d steps at a barrier of %.3g", rules.most_steps, mu)


def _search(plant: Plant, value: float, eta: float, epsilon: float) -> tuple[float, Trial, int]:
    """Algorithm 6: back off until the step is within the limits and falls enough, or is tiny."""
    tried = 0
    while True:
        trial, tried = plant.propose(eta), tried + 1
        if not trial.moved > epsilon or trial.value <= value + BETA * trial.predicted:
            return eta, trial, tried
        eta *= ALPHA


def _first_eta(slope: Slope, last: float, rules: Rules, count: int) -> float:
    """Barzilai and Borwein's two step sizes in turn, rounded down to one that Algorithm 6 tries."""
    if not rules.spectral or not slope.ss:
        return rules.eta
    if count == 0 or slope.sy <= 0:
        return min(4 * last, _LONGEST * rules.eta)
    wanted = slope.ss / slope.sy if count % 2 else slope.sy / slope.yy
    return rules.eta * ALPHA ** math.ceil(math.log(min(wanted / rules.eta, _LONGEST), ALPHA))
