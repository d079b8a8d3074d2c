"""A local solve on terms that a local solver takes only by their tangents: cones, and laws.

For a cone, each round adds the tangents that the last solution violates (Kelley's cutting planes).
"""

from dataclasses import replace
from typing import Protocol, Self, runtime_checkable

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.local.nonlinear import LocalOptimum, Solver
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.laws import Law
from opfrelax.problem.opf import Opf
from opfrelax.problem.terms import Term

_MOST_ROUNDS = 30
_MOST_TANGENTS = 8
_ON_THE_LAW = 1e-9  # of a port's size


@runtime_checkable
class HasCones(Protocol):
    """A term that stands for cones by some of their tangents. It must be the last with scalars."""

    def cut(self, scalars: Array) -> Self | None:
        """With further rows that cut these scalars off; None if they lie in every cone."""


def minimise(solver: Solver, opf: Opf, flow: Flow) -> LocalOptimum:
    """The multipliers are those of the rows that `opf` has, so they leave the cuts' out."""
    if opf.term(Law):
        return _on_tangents(solver, opf, flow)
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


def _on_tangents(solver: Solver, opf: Opf, flow: Flow) -> LocalOptimum:
    """Solve with each law as its tangent at the last solution, until that is on the law."""
    last, before = flow, np.inf
    for _ in range(_MOST_TANGENTS):
        terms = tuple(replace(t, touching=last) if isinstance(t, Law) else t for t in opf.terms)
        optimum = solver(replace(opf, terms=terms), _on_the_laws(opf, last))
        last = Flow(opf.ports, optimum.setpoints, optimum.state)
        error = max(term.excess(last) for term in terms if isinstance(term, Law))
        if not _ON_THE_LAW < error < before / 2 or _deadline.expired():
            break
        before = error
    return replace(optimum, multipliers=_of_hulls(opf, terms, optimum.multipliers))


def _on_the_laws(opf: Opf, flow: Flow) -> Flow:
    """Return a start that meets the tangents' rows, as the first prices are wild if it does not."""
    device = flow.setpoints.device.copy()
    for law in (term for term in opf.terms if isinstance(term, Law)):
        device[law.members] = law.injections(flow)
    return Flow(opf.ports, replace(flow.setpoints, device=device), flow.state)


def _of_hulls(opf: Opf, terms: tuple[Term, ...], multipliers: Array | None) -> Array | None:
    if multipliers is None:
        return None
    first, *parts = np.split(multipliers, opf.formulated.term_starts)
    own = [
        t.hull_multipliers(y) if isinstance(t, Law) else y
        for t, y in zip(terms, parts, strict=True)
    ]
    return np.concatenate([first, *own])


def _with_cuts(terms: tuple[Term, ...], scalars: Array) -> tuple[Term, ...]:
    """Return the terms with tangents that cut those scalars off, or none if they need none."""
    cut = [term.cut(scalars) if isinstance(term, HasCones) else None for term in terms]
    return tuple(new or old for new, old in zip(cut, terms, strict=True)) if any(cut) else ()
