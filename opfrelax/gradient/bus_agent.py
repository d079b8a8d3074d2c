"""One bus's part in Algorithms 8 and 9. It holds no reference to the network or to another agent.

A method named `down_…` takes the message from the neighbour above and returns the one for those
below. One named `up_…` takes the messages from below and returns the one for above.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ranges
from opfrelax.gradient.descent import Slope, TrialSums
from opfrelax.gradient.projection import project
from opfrelax.gradient.terms import Terms
from opfrelax.gradient.variables import secant

_Report = TypeVar("_Report", Slope, TrialSums)


@dataclass(frozen=True)
class LocalProblem:
    """What an agent is told: its branch, its devices, and the limits and costs on those."""

    z: complex
    gain: float
    ranges: Ranges  # of its devices, and at the substation of the source's voltage, which is last
    per_volt: float | None  # at the substation
    rows: Array  # what its terms are on, then its share of the objective, by meters and outputs
    terms: Sequence[Terms]


class BusReading(NamedTuple):
    """What its instruments show: the variables of (5.1), and how its load rises with v."""

    v: float
    u: float
    p: float
    q: float
    ell: float
    draw_slope: complex


class Agent:
    """`setpoints` are those in force: on trial, or else the ones that were accepted last."""

    def __init__(self, problem: LocalProblem, setpoints: Array, reading: BusReading) -> None:
        self._problem, self.setpoints, self.reading = problem, setpoints, reading
        self._accepted, self._before = (setpoints, reading), setpoints
        self._gradient = np.zeros_like(setpoints)

    def down_price(self, message: tuple[float, complex]) -> tuple[float, complex]:
        """μ, and 2a₀p₀ + b₀ together with the price of any branch limit on the way."""
        self._mu, above = message
        self.down_reset(None)
        self._value, multipliers = self._evaluate()
        weights = np.append(multipliers, 1) @ self._problem.rows
        self._on_v, on_u, on_p, on_q, on_ell = weights[:5].tolist()
        self._on_output = weights[5::2] + 1j * weights[6::2]
        self._price: complex = above + complex(on_p, on_q)
        self._on_ell = on_ell + (self._price.conjugate() * self._problem.z).real
        self._on_u = on_u - self._on_ell * self.reading.ell / self.reading.u
        return self._mu, self._price

    def up_pull(self, below: list[float]) -> float:
        """(5.11): g and h travel as one number, the worth of the voltage to all that it feeds."""
        own = self._on_v + (self._price.conjugate() * self.reading.draw_slope).real
        self._pull: float = own + sum(below)
        return float(self._problem.gain * (self._on_u + self._pull))

    def down_gradient(self, above: complex) -> complex:
        """(5.10) and (5.9): c and e travel as the real part, d and f as the imaginary part."""
        at, problem = self.reading, self._problem
        total: complex = above + 2 * (
            self._on_ell * complex(at.p, at.q) / at.u - problem.z * self._pull
        )
        gradient = (self._on_output - self._price - total) * self._output_per_setpoint()
        if problem.per_volt:
            gradient[-1] = 2 * at.u**0.5 * (self._on_u + self._pull) / problem.per_volt
        self._change, self._gradient = gradient - self._gradient, gradient
        return total

    def up_slope(self, below: list[Slope]) -> Slope:
        """(5.12), with the barrier's sign as in §5.2.2."""
        own = Slope(self._value, *secant(self.setpoints - self._before, self._change))
        return _total(own, below)

    def down_propose(self, eta: float) -> float:
        """(5.13a) and (5.13b)."""
        if len(self.setpoints):
            self.setpoints = project(self._problem.ranges, self._accepted[0] - eta * self._gradient)
        return eta

    def up_trial(self, below: list[TrialSums]) -> TrialSums:
        """(5.13c) to (5.13e). An infinite value is the signal that a limit is broken."""
        step = (self.setpoints - self._accepted[0]).view(float)
        own = TrialSums(self._evaluate()[0], abs(step).sum(), self._gradient.view(float) @ step)
        return _total(own, below)

    def down_accept(self, message: None) -> None:
        self._before, self._accepted = self._accepted[0], (self.setpoints, self.reading)

    def down_reset(self, message: None) -> None:
        self.setpoints, self.reading = self._accepted

    def _output_per_setpoint(self) -> Array:
        return np.where(self._problem.ranges.susceptance, self.reading.v, 1)

    def _evaluate(self) -> tuple[float, Array]:
        output = (self.setpoints * self._output_per_setpoint()).view(float)
        readings = self._problem.rows @ np.concatenate([self.reading[:5], output])
        multipliers = np.zeros(len(readings) - 1)
        added = sum(terms.add(readings, self._mu, multipliers) for terms in self._problem.terms)
        return float(readings[-1] + added), multipliers


def _total(own: _Report, below: list[_Report]) -> _Report:
    return type(own)(*map(sum, zip(own, *below, strict=True)))
