"""The central form of the iteration, which sees the whole network."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.gradient.descent import Slope, TrialSums
from opfrelax.gradient.projection import project
from opfrelax.gradient.variables import Injections, secant
from opfrelax.powerflow.flow import Flow

Objective: TypeAlias = Callable[[Flow, float], tuple[float, Array]]
"""From a flow and μ: the value, and the multipliers that give its gradient."""

Gradient: TypeAlias = Callable[[Flow, Array], Array]


class CentralForm:
    """A `Form`. `flow` is the point that was accepted last."""

    def __init__(
        self, variables: Injections, flow: Flow, objective: Objective, gradient: Gradient
    ) -> None:
        self._variables, self._objective, self._differentiate = variables, objective, gradient
        self.flow = self._trial = flow
        self._x = self._before = self._trial_x = variables.of(flow)
        self._gradient, self._mu = np.zeros_like(self._x), math.nan

    def linearise(self, mu: float) -> Slope:
        value, multipliers = self._objective(self.flow, mu)
        gradient = self._differentiate(self.flow, multipliers)
        products = secant(self._x - self._before, gradient - self._gradient)
        self._gradient, self._mu = gradient, mu
        return Slope(value, *products)

    def propose(self, eta: float) -> TrialSums:
        self._trial_x = project(self._variables.ranges, self._x - eta * self._gradient)
        flow = self._variables.flow_at(self._trial_x, self.flow)
        self._trial = flow or self.flow
        value = self._objective(flow, self._mu)[0] if flow else math.inf
        step = (self._trial_x - self._x).view(float)
        return TrialSums(value, float(abs(step).sum()), float(self._gradient.view(float) @ step))

    def accept(self) -> None:
        self.flow, self._before, self._x = self._trial, self._x, self._trial_x

    def multipliers(self) -> Array:
        return self._objective(self.flow, self._mu)[1]
