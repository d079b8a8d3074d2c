"""Costs per hour, as functions of power in kW (or kvar)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

from opfrelax.network._frozen import Frozen


@dataclass(frozen=True, slots=True)
class PolynomialCost(Frozen):
    """c₀ + c₁·P + c₂·P² + … per hour, with P in kW (or kvar).

    Args:
        coefficients: c₀, c₁ and so on, in that order.

    Examples:
        >>> import opfrelax as opf
        >>> opf.PolynomialCost((5, 0.25))(100)
        30.0
    """

    coefficients: Sequence[float]

    def __call__(self, power: float) -> float:
        return sum(c * power**k for k, c in enumerate(self.coefficients))


@dataclass(frozen=True, slots=True)
class PiecewiseCost(Frozen):
    """Straight lines through points; the end segments run on beyond them.

    Args:
        points: (kW or kvar, cost per hour) pairs, with the powers rising.

    Examples:
        >>> import opfrelax as opf
        >>> opf.PiecewiseCost([(0, 0), (100, 10), (200, 40)])(150)
        25.0
    """

    points: Sequence[tuple[float, float]]

    def __call__(self, power: float) -> float:
        segments = list(pairwise(self.points))
        (x0, y0), (x1, y1) = next((s for s in segments if power <= s[1][0]), segments[-1])
        return y0 + (y1 - y0) * (power - x0) / (x1 - x0)


Cost: TypeAlias = PolynomialCost | PiecewiseCost
