"""What a job adds to the physics of a network: an objective, some rows, or both."""

import math
from abc import ABC, abstractmethod

from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext


class Term(ABC):
    """Written once into the program that every solver shares, and measured again on each flow.

    The two forms must agree. A point is confirmed by the second, and a bound rests on the first.
    """

    size: float | None = None  # of its cost, where that is not in kW or money
    is_objective = False  # it takes the place of the named objective

    @abstractmethod
    def add_to(self, context: ConstraintContext) -> None:
        """Write its rows and, unless the limits are soft, its cost."""

    def cost(self, flow: Flow) -> float:
        return 0.0

    def excess(self, flow: Flow) -> float:
        """How far outside its worst row the flow is, relative to that row's size."""
        return -math.inf
