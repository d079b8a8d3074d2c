"""A local solve on a user's cones, which a local solver takes only as half-spaces.

Each round adds the tangents that the last solution violates (Kelley's cutting planes).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, Self, runtime_checkable

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.local.nonlinear import LocalOptimum
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.opf import Opf

_MOST_ROUNDS = 30


@runtime_checkable
class HasCones(Protocol):
    """An extension of the OPF that stands for cones by some of their tangents."""

    def __call__(self, context: ConstraintContext, layout: Layout) -> None: ...

    def cut(self, scalars: Array) -> Self | None:
        """With further rows that cut these scalars off; None if they lie in every cone."""


def minimise(solver: Callable[[Opf, Flow], LocalOptimum], opf: Opf, flow: Flow) -> LocalOptimum:
    """The multipliers are those of the rows that `opf` has, so they leave the cuts' out."""
    optimum, extension = solver(opf, flow), opf.extension
    for _ in range(_MOST_ROUNDS):
        if not isinstance(extension, HasCones) or optimum.scalars is None or _deadline.expired():
            break
        if (extension := extension.cut(optimum.scalars)) is None:
            break
        if optimum.multipliers is not None:
            flow = Flow(flow.ports, optimum.setpoints, optimum.state)
        before, optimum = optimum, solver(replace(opf, extension=extension), flow)
        if optimum.multipliers is None and before.multipliers is None:
            break
    if optimum.multipliers is None:
        return optimum
    return replace(optimum, multipliers=optimum.multipliers[: len(opf.program.low)])
