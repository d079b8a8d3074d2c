"""A lower bound, with the tool that gave it and what it takes for granted."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from opfrelax.powerflow.flow import Flow


@dataclass(frozen=True)
class Assumption:
    """A sentence for the user. A confirmed flow at which it fails withdraws the bounds on it."""

    text: str
    holds_at: Callable[[Flow], bool] = field(default=lambda flow: True, compare=False)
    is_partial: bool = False  # it leaves out choices, so a bound on it gives no verdict


AT_THESE_TAPS = Assumption("The bound holds at the chosen taps only.", is_partial=True)


@dataclass(frozen=True)
class Bound:
    """No feasible point has a lower objective. A value of inf says that there is none."""

    value: float = -math.inf
    assumptions: frozenset[Assumption] = frozenset()
    tool: str = ""  # these two are filled in by the search
    method: str = ""

    @property
    def is_partial(self) -> bool:
        return any(each.is_partial for each in self.assumptions)

    @classmethod
    def assuming(cls, value: float, texts: Iterable[str]) -> Self:
        return cls(value, frozenset(map(Assumption, texts)))

    @classmethod
    def least(cls, bounds: list[Self]) -> Self:
        """Return the bound on a union of parts, which rests on what each part's does."""
        assumptions = frozenset().union(*(bound.assumptions for bound in bounds))
        return replace(min(bounds, key=lambda bound: bound.value), assumptions=assumptions)
