"""OPF(μ) of §5.2.2, and a start strictly inside its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax._limit_words import quantity
from opfrelax.errors import InputError
from opfrelax.gradient.central import CentralForm
from opfrelax.gradient.descent import Rules, Stage, descend
from opfrelax.gradient.gradients import Gradients
from opfrelax.gradient.terms import Barriers, Terms, cost_terms, limit_terms
from opfrelax.gradient.variables import Injections
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import AngleLimits
from opfrelax.problem.opf import Opf

_MARGINS = 10.0 ** np.arange(-2, -8, -1)  # how far inside the limits a start is drawn, in turn
_NO_ROOM = 1e-9  # a slack that leaves a barrier no room
_WITHIN = 1e-6  # how far outside a limit a start may be
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Barrier:
    """The `terms` are the limits' barriers, and the costs that are not linear."""

    opf: Opf
    start: Flow
    terms: Sequence[Terms]

    @classmethod
    def of(cls, opf: Opf, flow: Flow) -> Self:
        """Moves `flow` inside. A limit that it can only touch gets no barrier."""
        _refuse_what_has_no_barrier(opf)
        limits = [terms for terms in limit_terms(opf) if terms.rows.size]
        flow = _drawn_inside(opf, limits, flow)
        if opf.excess(flow).max(initial=0) > _WITHIN:
            raise InputError(f"the thesis's iteration found no start within {_worst(opf, flow)}")
        readings = _readings(opf, flow)[1]
        limits = [replace(terms, floor=_floor(terms.slack(readings))) for terms in limits]
        return cls(opf, flow, [*limits, *(terms for terms in cost_terms(opf) if terms.rows.size)])

    def at(self, flow: Flow, mu: float) -> tuple[float, Array]:
        """L(x; μ) but for a constant, and the multipliers."""
        value, readings = _readings(self.opf, flow)
        multipliers = np.zeros(len(readings))
        value += sum(terms.add(readings, mu, multipliers) for terms in self.terms)
        return value, multipliers

    def rules(self) -> Rules:
        opf, power = self.opf, self.opf.ports.total_size
        price = opf.cost_per_kw if opf.objective == "cost" else 1e-3
        size = max(abs(opf.value(self.start)), 1e-2 * price * power * opf.circuit.kva) or 1.0
        return Rules.scaled(size, power, sum(terms.rows.shape[-1] for terms in self.terms))


def _floor(slack: Array) -> Array:
    return np.where(slack > _NO_ROOM, 0, np.minimum(slack, 0) - _ROUNDING)


def _readings(opf: Opf, flow: Flow) -> tuple[float, Array]:
    """The linear part of the objective, and each row."""
    atoms = opf.atoms(flow)
    return float((opf.program.cost @ atoms).real), (opf.program.rows @ atoms).real


def _refuse_what_has_no_barrier(opf: Opf) -> None:
    if len(opf.gangs.followers):
        raise InputError("the thesis's iteration cannot gang phases. Use the default iteration")
    for family in opf.limits:
        faults = {"are equal": family.low == family.high}
        if isinstance(family, AngleLimits):
            span = np.minimum(family.high, 180) - np.maximum(family.low, -180)
            faults["span more than 180°"] = span > 180
        for fault, found in faults.items():
            if found.any():
                raise InputError(
                    f"the thesis's iteration cannot keep the {quantity(family.kind)} limits of "
                    f"{family.name[found.argmax()]!r}, which {fault}. Use the default iteration"
                )


def _worst(opf: Opf, flow: Flow) -> str:
    names = [f"the {quantity(f.kind)} limit of {n!r}" for f in opf.limits for n in f.name]
    return names[opf.excess(flow).argmax()]


def _drawn_inside(opf: Opf, limits: Sequence[Barriers], flow: Flow) -> Flow:
    """The same descent, on the squared shortfall of the slacks from a margin."""
    variables, power = Injections(opf), opf.ports.total_size
    adjoint = Gradients(variables).adjoint

    def without_objective(flow: Flow, multipliers: Array) -> Array:
        gradient: Array = adjoint(flow, multipliers) - adjoint(flow, 0 * multipliers)
        return gradient

    plant = CentralForm(variables, flow, partial(_shortfall, opf, limits), without_objective)

    def is_inside(margin: float) -> bool:
        readings = _readings(opf, plant.flow)[1]
        return all(terms.slack(readings).min() > margin / 10 for terms in limits)

    for margin in _MARGINS.tolist():
        if not is_inside(margin):
            stage, eta = Stage(margin, 1e-3 * margin * power), (10 * margin * power) ** 2
            rules = Rules([stage], eta, most_steps=200)
            any(is_inside(margin) for _ in descend(plant, rules))
    return plant.flow


def _shortfall(
    opf: Opf, limits: Sequence[Barriers], flow: Flow, margin: float
) -> tuple[float, Array]:
    readings = _readings(opf, flow)[1]
    value, multipliers = 0.0, np.zeros(len(readings))
    for terms in limits:
        short = np.maximum(1 - terms.slack(readings) / margin, 0)
        terms.press(readings, short / margin, multipliers)
        value += short @ short / 2
    return value, multipliers
