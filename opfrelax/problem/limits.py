"""Operating limits. Each family can measure itself on a flow, and write itself into a program."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array, Sparse, add_by
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.costs import QuadraticCosts
from opfrelax.problem.layout import Layout
from opfrelax.problem.program import Builder, Expr

Sensitivity: TypeAlias = Callable[[Array, Array], Array]
"""From a program's multipliers and y: how fast the objective falls as each limit is raised."""


@dataclass(frozen=True, eq=False)
class ConstraintContext:
    """The builder, and the powers (per unit, by conductor and by device port) that terms use."""

    builder: Builder
    layout: Layout
    conductor_power: Expr
    injection: Expr
    soft: bool
    quadratic_costs: list[QuadraticCosts] = field(default_factory=list)  # those written so far
    shares: list[Expr] = field(default_factory=list)  # of the loads that are shed

    def with_slack(self, row: Expr, per_excess: Array) -> Expr:
        """`row`; if limits are soft, plus an excess that is paid for in the objective."""
        if not self.soft:
            return row
        count = len(row)
        excess, _ = self.builder.scalar(np.zeros(2 * count), np.full(2 * count, np.inf), 1.0)
        self.builder.minimise(excess)
        return row + (excess[slice(count)] - excess[slice(count, None)]) * per_excess


@dataclass(frozen=True, eq=False)
class Limits(ABC):
    """`low` and `high` are in physical units, and `size` is what a violation is relative to."""

    kind: str
    name: Array
    where: Array  # the phase or the end
    low: Array
    high: Array
    size: Array
    is_hard: bool = field(default=False, kw_only=True)  # even in a search for the least violation

    @abstractmethod
    def measure(self, flow: Flow, y: Array) -> Array: ...

    @abstractmethod
    def constrain(self, context: ConstraintContext) -> Sensitivity: ...

    def excess(self, value: Array) -> Array:
        """How far outside each limit `value` is, relative to its size; negative if inside."""
        excess: Array = np.maximum(self.low - value, value - self.high) / self.size
        return excess


@dataclass(frozen=True, eq=False)
class MagnitudeLimits(Limits):
    """On unit·|linear·y|: voltages and currents."""

    linear: Sparse
    unit: Array

    def measure(self, flow: Flow, y: Array) -> Array:
        value: Array = abs(self.linear @ y) * self.unit
        return value

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        scale = (self.size / self.unit) ** 2
        low = np.where(self.low > 0, (self.low / self.unit) ** 2, -np.inf)
        square = context.with_slack(context.builder.square(self.linear), 2 * scale)
        rows = context.builder.require(square, low, (self.high / self.unit) ** 2, scale)
        return lambda multipliers, y: 2 * multipliers[rows] * abs(self.linear @ y) / self.unit


@dataclass(frozen=True, eq=False)
class PowerLimits(Limits):
    """On the real part of weight·(the power summed over each `group` of conductors)."""

    group: Array
    weight: complex

    def _power(self, flow: Flow) -> Array:
        counted = self.group >= 0
        power = add_by(self.group[counted], flow.conductor_power[counted], len(self.low))
        return self.weight * power

    def _expr(self, context: ConstraintContext) -> Expr:
        return context.conductor_power.summed(self.group, len(self.low)) * self.weight

    def measure(self, flow: Flow, y: Array) -> Array:
        return self._power(flow).real

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        power = context.with_slack(self._expr(context), self.size)
        rows = context.builder.require(power, self.low, self.high, self.size)
        return lambda multipliers, y: multipliers[rows]


@dataclass(frozen=True, eq=False)
class ApparentLimits(PowerLimits):
    """On the magnitude of that power."""

    def measure(self, flow: Flow, y: Array) -> Array:
        return abs(self._power(flow))

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        count = len(self.high)
        size, free = np.tile(self.size, 2), np.full(2 * count, np.inf)
        within, index = context.builder.scalar(-free, free, size)
        context.builder.disc(index[:count], index[count:], self.high)
        power = context.with_slack(self._expr(context).parts(), size)
        rows = context.builder.require(power - within, scale=size)
        return lambda multipliers, y: np.hypot(*multipliers[rows].reshape(2, count))


@dataclass(frozen=True, eq=False)
class InjectionLimits(Limits):
    """On the real part of a weighted sum of conductors' powers and devices' injections."""

    on_conductors: Sparse
    on_devices: Sparse

    def measure(self, flow: Flow, y: Array) -> Array:
        drawn = flow.port_power[flow.ports.devices]
        value: Array = (self.on_conductors @ flow.conductor_power - self.on_devices @ drawn).real
        return value

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        power = context.conductor_power.mapped(self.on_conductors)
        power = context.with_slack(power + context.injection.mapped(self.on_devices), self.size)
        rows = context.builder.require(power, self.low, self.high, self.size)
        return lambda multipliers, y: multipliers[rows]


@dataclass(frozen=True, eq=False)
class AngleLimits(Limits):
    """On the angle of (first·y)·conj(second·y), in degrees."""

    first: Sparse
    second: Sparse

    def measure(self, flow: Flow, y: Array) -> Array:
        angle: Array = np.angle((self.first @ y) * np.conj(self.second @ y), deg=True)
        return angle

    @property
    def edges(self) -> tuple[Array, Array]:
        """The lower and upper edges that are written as half-planes; NaN if only checked.

        A sector of 180° or less is two half-planes. A wider one is not convex: it gets the
        half-plane of a limit within ±90°, which leaves out angles over 180° from that limit.
        """
        low, high = np.maximum(self.low, -180), np.minimum(self.high, 180)
        lower, upper = (
            np.where((high - low <= 180) | (abs(e) <= 90), e, np.nan) for e in (low, high)
        )
        return lower, upper

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        lower, upper = self.edges
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        product = context.builder.product(self.first[bounded], self.second[bounded])

        def half_planes(edge: Array, low: float, high: float) -> tuple[Array, slice]:
            kept = np.flatnonzero(np.isfinite(edge[bounded]))
            rotated = product[kept] * np.exp(-1j * np.radians(edge[bounded[kept]]))
            beyond_edge = context.with_slack(rotated.imag(), np.radians(self.size[bounded[kept]]))
            return bounded[kept], context.builder.require(beyond_edge, low, high)

        sides = half_planes(upper, -np.inf, 0), half_planes(lower, 0, np.inf)

        def sensitivity(multipliers: Array, y: Array) -> Array:
            rate = np.zeros(len(lower))
            for limits, rows in sides:
                rate[limits] += np.radians(multipliers[rows])
            rate *= abs((self.first @ y) * (self.second @ y))
            return rate

        return sensitivity

    def notes(self) -> list[str]:
        """What a bound leaves out, where a sector is written as one half-plane."""
        lower, upper = self.edges
        if not (halved := np.flatnonzero(np.isnan(lower) != np.isnan(upper))).size:
            return []
        k, others = halved[0], len(set(self.name[halved])) - 1
        least = np.fmin(lower[k], upper[k] - 180)
        more = f", and likewise on {others} more" * bool(others)
        return [
            "Where an angle limit is one-sided or spans over 180°, a bound or a proof of "
            f"infeasibility covers the angles within 180° of it: {least:g}° to {least + 180:g}° on "
            f"{self.name[k]!r}{more}."
        ]
