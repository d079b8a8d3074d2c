"""Voltage unbalance: the negative sequence over the positive, at each three-phase bus."""

from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import ConstraintContext, Limits, Sensitivity
from opfrelax.problem.sequences import sequence_voltages

_PERCENT = 100.0


@dataclass(frozen=True, eq=False)
class UnbalanceLimits(Limits):
    """|V₋|² ≤ k²|V₊|², which is linear in a bus's v."""

    positive: Sparse
    negative: Sparse

    def measure(self, flow: Flow, y: Array) -> Array:
        percent: Array = _PERCENT * abs(self.negative @ y) / abs(self.positive @ y).clip(1e-12)
        return percent

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        builder, k = context.builder, self.high / _PERCENT
        beyond = builder.square(self.negative) - builder.square(self.positive) * k**2
        rows = builder.require(context.with_slack(beyond, 2 * k), -np.inf, 0, 2 * k)
        return lambda duals, y: 2 * k * duals[rows] * abs(self.positive @ y) ** 2 / _PERCENT


def unbalance_limits(layout: Layout, percent: float) -> UnbalanceLimits:
    voltages, buses = sequence_voltages(layout), layout.ports.circuit.net.buses
    count = len(voltages.bus)
    return UnbalanceLimits(
        "unbalance_percent",
        np.array([buses[k].name for k in voltages.bus], dtype=object),
        np.full(count, "", dtype=object),
        np.full(count, -np.inf),
        np.full(count, float(percent)),
        np.full(count, _PERCENT),
        voltages.positive,
        voltages.negative,
    )
