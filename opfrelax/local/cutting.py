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
from opfrelax.problem.opf import Opf
from opfrelax.problem.terms import Term

_MOST_ROUNDS = 30


@runtime_checkable
class HasCones(Protocol):
    """A term that stands for cones by some of their tangents. It must be the last with scalars."""

    def cut(self, scalars: Array) -> Self | None:
        """With further rows that cut these scalars off; None if they lie in every cone."""


def minimise(solver: Callable[[Opf, Flow], LocalOptimum], opf: Opf, flow: Flow) -> LocalOptimum:
    """The multipliers are those of the rows that `opf` has, so they leave the cuts' out."""
    optimum, terms = solver(opf, flow), opf.terms
    for _ in _deadline.in_time(range(_MOST_ROUNDS)):
        if optimum.scalars is None or (terms := _with_cuts(terms, optimum.scalars)) == ():
            break
        if optimum.multipliers is not None:
            flow = Flow(flow.ports, optimum.setpoints, optimum.state)
        before, optimum = optimum, solver(replace(opf, terms=terms), flow)
        if optimum.multipliers is None and before.multipliers is None:
            break
    if optimum.multipliers is None:
        return optimum
    return replace(optimum, multipliers=optimum.multipliers[: len(opf.program.low)])


def _with_cuts(terms: tuple[Term, ...], scalars: Array) -> tuple[Term, ...]:
    """Return the terms with tangents that cut those scalars off, or none if they need none."""
    cut = [term.cut(scalars) if isinstance(term, HasCones) else None for term in terms]
    return tuple(new or old for new, old in zip(cut, terms, strict=True)) if any(cut) else ()
