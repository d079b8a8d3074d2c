"""Operating limits. Each family can measure itself on a flow, and write itself into a program."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array, Sparse, add_by
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.program import Builder, Expr

Sensitivity: TypeAlias = Callable[[Array, Array], Array]
"""From a program's multipliers and y: how fast the objective falls as each limit is raised."""


@dataclass(frozen=True)
class Writer:
    """What a family of limits is written with."""

    builder: Builder
    conductor_power: Expr
    injection: Expr
    soft: bool

    def limited(self, row: Expr, per_excess: Array) -> Expr:
        """`row`; if limits are soft, plus an excess that is paid for in the objective."""
        if not self.soft:
            return row
        count = len(row)
        excess, _ = self.builder.scalar(np.zeros(2 * count), np.full(2 * count, np.inf), 1.0)
        self.builder.minimise(excess)
        return row + (excess[slice(count)] - excess[slice(count, None)]) * per_excess


@dataclass(frozen=True)
class Limits(ABC):
    """`low` and `high` are in physical units, and `size` is what a violation is relative to."""

    kind: str
    name: Array
    where: Array  # the phase or the end
    low: Array
    high: Array
    size: Array

    @abstractmethod
    def measure(self, flow: Flow, y: Array) -> Array: ...

    @abstractmethod
    def constrain(self, writer: Writer) -> Sensitivity: ...

    def excess(self, value: Array) -> Array:
        """How far outside each limit `value` is, relative to its size; negative if inside."""
        excess: Array = np.maximum(self.low - value, value - self.high) / self.size
        return excess


@dataclass(frozen=True)
class MagnitudeLimits(Limits):
    """On unit·|linear·y|: voltages and currents."""

    linear: Sparse
    unit: Array

    def measure(self, flow: Flow, y: Array) -> Array:
        value: Array = abs(self.linear @ y) * self.unit
        return value

    def constrain(self, writer: Writer) -> Sensitivity:
        scale = (self.size / self.unit) ** 2
        low = np.where(self.low > 0, (self.low / self.unit) ** 2, -np.inf)
        square = writer.limited(writer.builder.square(self.linear), 2 * scale)
        rows = writer.builder.require(square, low, (self.high / self.unit) ** 2, scale)
        return lambda multipliers, y: 2 * multipliers[rows] * abs(self.linear @ y) / self.unit


@dataclass(frozen=True)
class PowerLimits(Limits):
    """On the real part of weight·(the power summed over each `group` of conductors)."""

    group: Array
    weight: complex

    def _power(self, flow: Flow) -> Array:
        counted = self.group >= 0
        power = add_by(self.group[counted], flow.conductor_power[counted], len(self.low))
        return self.weight * power

    def _expr(self, writer: Writer) -> Expr:
        return writer.conductor_power.summed(self.group, len(self.low)) * self.weight

    def measure(self, flow: Flow, y: Array) -> Array:
        return self._power(flow).real

    def constrain(self, writer: Writer) -> Sensitivity:
        power = writer.limited(self._expr(writer), self.size)
        rows = writer.builder.require(power, self.low, self.high, self.size)
        return lambda multipliers, y: multipliers[rows]


@dataclass(frozen=True)
class ApparentLimits(PowerLimits):
    """On the magnitude of that power."""

    def measure(self, flow: Flow, y: Array) -> Array:
        return abs(self._power(flow))

    def constrain(self, writer: Writer) -> Sensitivity:
        count = len(self.high)
        size, free = np.tile(self.size, 2), np.full(2 * count, np.inf)
        within, index = writer.builder.scalar(-free, free, size)
        writer.builder.disc(index[:count], index[count:], self.high)
        power = writer.limited(self._expr(writer).parts(), size)
        rows = writer.builder.require(power - within, scale=size)
        return lambda multipliers, y: np.hypot(*multipliers[rows].reshape(2, count))


@dataclass(frozen=True)
class AngleLimits(Limits):
    """On the angle of (first·y)·conj(second·y), in degrees."""

    first: Sparse
    second: Sparse

    def measure(self, flow: Flow, y: Array) -> Array:
        angle: Array = np.angle((self.first @ y) * np.conj(self.second @ y), deg=True)
        return angle

    def constrain(self, writer: Writer) -> Sensitivity:
        # A sector is two half-planes if it spans 180° or less. A wider one is only checked.
        low, high = np.maximum(self.low, -180), np.minimum(self.high, 180)
        narrow = np.flatnonzero(high - low <= 180)
        product = writer.builder.product(self.first[narrow], self.second[narrow])

        def past(edge: Array) -> Expr:
            turned = product * np.exp(-1j * np.radians(edge[narrow]))
            return writer.limited(turned.imag(), np.radians(self.size[narrow]))

        upper = writer.builder.require(past(high), -np.inf, 0)
        lower = writer.builder.require(past(low), 0, np.inf)

        def sensitivity(multipliers: Array, y: Array) -> Array:
            rate = np.zeros(len(low))
            rate[narrow] = np.radians(multipliers[upper] + multipliers[lower])
            rate *= abs((self.first @ y) * (self.second @ y))
            return rate

        return sensitivity
