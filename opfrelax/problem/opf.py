"""The OPF without its physics: devices, limits and the objective.

A relaxation adds the power balance to this, and a local solver the circuit's equations, so both
share its rows and their multipliers.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self, TypeAlias, TypeVar, cast, get_args

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, Ranges, Setpoints
from opfrelax.errors import InputError, one_of
from opfrelax.powerflow.flow import Flow
from opfrelax.problem import curtailment, network_limits, objectives
from opfrelax.problem.controls import Controls, add_controls
from opfrelax.problem.costs import QuadraticCosts
from opfrelax.problem.gangs import Gangs
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import ConstraintContext, Limits, Sensitivity
from opfrelax.problem.linear_distflow import linearised_flow_limits, linearised_voltage_limits
from opfrelax.problem.network_limits import VoltageRange
from opfrelax.problem.program import Builder, Expr, Program
from opfrelax.problem.requirements import NO_REQUIREMENTS, Requirements
from opfrelax.problem.terms import Term

if TYPE_CHECKING:
    from opfrelax.problem.at_rest import AtRest

Goal: TypeAlias = Literal["loss", "cost", "curtailment", "supply"]  # what a user may minimise
Objective: TypeAlias = Goal | Literal["shed", "violation", "custom"]  # or all is in `terms`
_Term = TypeVar("_Term", bound=Term)

_OBJECTIVES: dict[str, Callable[["Opf"], Term]] = {
    "loss": lambda opf: objectives.Loss(),
    "cost": lambda opf: objectives.GenerationCost(),
    "supply": lambda opf: objectives.Supply(),
    "curtailment": lambda opf: curtailment.Curtailment(opf.available),
}


@dataclass(frozen=True, eq=False)
class FormulatedOpf:
    """A builder that holds the OPF, and the expressions in it. Powers are per unit."""

    builder: Builder
    conductor_power: Expr  # into the elements
    across_squared: Expr  # |U|² of each port
    controls: Controls
    source_squared: Expr
    source_rows: slice
    sensitivities: list[Sensitivity]
    quadratic_costs: list[QuadraticCosts]
    limit_rows: list[slice]  # of each family of limits
    term_rows: slice  # of `Opf.terms`
    term_starts: list[int]  # the first row of each
    shares: list[Expr]  # of the loads that are shed


@dataclass(frozen=True, eq=False)
class Opf:
    """With the objective "violation" the limits are soft, and their total excess is minimised."""

    ports: Ports
    voltages: VoltageRange
    objective: Objective
    modified: bool = False  # OPF-m: the linearised voltage keeps the upper limit too
    terms: tuple[Term, ...] = ()  # their rows come after all the others
    requirements: Requirements = field(default=NO_REQUIREMENTS, kw_only=True)
    at_rest: "AtRest | None" = field(default=None, kw_only=True)  # with local controls
    # Devices and sources that are not dispatched, and were found outside their own ranges.
    held_outside: tuple[str, ...] = field(default=(), kw_only=True)
    # What stands for each family of limits, where only some of them are to count.
    easing: Callable[[Limits], Iterable[Limits]] | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        ports: Ports,
        objective: str | None,
        vmin: float | None,
        vmax: float | None,
        requirements: Requirements = NO_REQUIREMENTS,
    ) -> Self:
        objective = objective or objectives.default_goal(ports.circuit.net)
        one_of("objective", objective, get_args(Goal))
        if objective == "cost" and not objectives.has_costs(ports.circuit.net):
            raise InputError("no source or device has a cost; give them one, or minimise loss")
        voltages = network_limits.voltage_range(ports.circuit, vmin, vmax)
        ports = curtailment.curtailable(ports) if objective == "curtailment" else ports
        return cls(ports, voltages, cast(Goal, objective), requirements=requirements)

    @property
    def circuit(self) -> Circuit:
        return self.ports.circuit

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.ports)

    @cached_property
    def gangs(self) -> Gangs:
        return Gangs.of(self.ports, self.requirements.ganged)

    @cached_property
    def limits(self) -> list[Limits]:
        families = network_limits.limit_families(self.layout, self.voltages, self.requirements)
        if self.modified:
            families.append(linearised_voltage_limits(self.ports, self.voltages))
        sensed = self.at_rest.limits(self.layout) if self.at_rest else ()
        families += [*linearised_flow_limits(self.ports), *sensed]
        return (
            [part for each in families for part in self.easing(each)] if self.easing else families
        )

    @cached_property
    def formulated(self) -> FormulatedOpf:
        """The devices' ranges (4.2), the voltage limits (4.3), other limits, and the objective."""
        c, layout, ports = self.circuit, self.layout, self.ports
        builder = Builder(layout.size)
        power = builder.product(
            layout.local(c.conductor_voltage), layout.local(c.conductor_current)
        )
        across, devices = builder.square(layout.across), ports.devices
        vmax = self.voltages.high[ports.plus[devices]]
        controls = add_controls(builder, ports.ranges, across[devices], ports.size[devices], vmax)
        self.gangs.add_equal_powers(builder, ports, controls)
        source, source_rows = self._add_source_voltages(builder)
        soft = self.objective == "violation"
        context = ConstraintContext(builder, layout, power, controls.injection, soft)
        sensitivities, limit_rows, starts = [], [], []
        for family in self.limits:
            first = builder.row_count
            sensitivities.append(
                family.constrain(replace(context, soft=soft and not family.is_hard))
            )
            limit_rows.append(slice(first, builder.row_count))
        for term in self._all_terms:
            starts.append(builder.row_count)
            term.add_to(context)
        costs = context.quadratic_costs
        rows = limit_rows, slice(starts[-len(self.terms)], None) if self.terms else slice(0)
        own = starts[len(starts) - len(self.terms) :]
        parts = builder, power, across, controls, source, source_rows, sensitivities, costs
        return FormulatedOpf(*parts, *rows, own, context.shares)

    @cached_property
    def _all_terms(self) -> tuple[Term, ...]:
        named = _OBJECTIVES.get(self.objective)
        is_replaced = any(term.is_objective for term in self.terms)
        return (named(self), *self.terms) if named and not is_replaced else self.terms

    def term(self, kind: Callable[..., _Term]) -> _Term | None:
        """Return the first term of that class, if there is one."""
        assert isinstance(kind, type)
        return next((cast(_Term, term) for term in self.terms if isinstance(term, kind)), None)

    def _add_source_voltages(self, builder: Builder) -> tuple[Expr, slice]:
        internal, sources = self.circuit.nodes.internal, self.circuit.net.sources
        square = builder.square(self.layout.node(internal))
        # An adjustable ideal source is held by its bus's limits, and needs none of its own.
        bounded = np.flatnonzero([not (s.adjustable and s.ideal) for s in sources])
        low, high = self.voltages.low[internal[bounded]], self.voltages.high[internal[bounded]]
        return square, builder.require(square[bounded], low**2, high**2)

    @cached_property
    def program(self) -> Program:
        return self.formulated.builder.program()

    @cached_property
    def cost_per_kw(self) -> float:
        """The size of a marginal cost."""
        return objectives.largest_marginal_cost(self.ports)

    @cached_property
    def objective_size(self) -> float | None:
        """That of a custom objective, which has no known units."""
        return max((term.size for term in self.terms if term.size), default=None)

    @cached_property
    def available(self) -> Array:
        """The solar power at each device port; NaN at other devices."""
        return curtailment.available(self.ports)

    @cached_property
    def free_sources(self) -> Array:
        """Those whose voltage may move."""
        return np.flatnonzero((self.voltages.low < self.voltages.high)[self.circuit.nodes.internal])

    def within(self, ranges: Ranges, start: Setpoints | None = None) -> Self:
        """With other ranges for the devices. Local solvers begin at `start`."""
        as_found = start or self.ports.as_found
        return replace(self, ports=replace(self.ports, ranges=ranges, as_found=as_found))

    def with_soft_limits(self) -> Self:
        return replace(self, objective="violation")

    def value(self, flow: Flow) -> float:
        """The objective, worked out from the flow alone."""
        if self.objective == "violation":
            return float(np.maximum(self.excess(flow), 0).sum())
        return float(sum(term.cost(flow) for term in self._all_terms))

    def excess(self, flow: Flow) -> Array:
        """How far outside each limit the flow is."""
        y = self.layout.at(flow)
        return np.concatenate([[], *(f.excess(f.measure(flow, y)) for f in self.limits)])

    def worst_excess(self, flow: Flow) -> float:
        """How far outside the flow is, over the limits and the terms' rows."""
        terms = [term.excess(flow) for term in self.terms]
        return float(np.append(self.excess(flow), terms).max(initial=-np.inf))

    def atoms(self, flow: Flow) -> Array:
        """The program's atoms at a flow. Scalars other than set-points are left at zero."""
        controls, own = self.formulated.controls, (..., self.ports.devices)
        injection = -flow.port_power[own] - 1j * controls.floor * abs(flow.across[own]) ** 2
        # Index -1 lands in a spare place.
        scalars = np.zeros((*injection.shape[:-1], len(self.program.scalars.atom) + 1))
        scalars[..., controls.p_index] = injection.real
        scalars[..., controls.q_index] = injection.imag
        return self.program.atoms(self.layout.at(flow), scalars[..., :-1])

    def setpoints(self, atoms: Array) -> Setpoints:
        """The set-points in a solution, moved into their ranges if a solver left them just out."""
        formulated, ports = self.formulated, self.ports
        v = np.maximum(formulated.across_squared.at(atoms).real[ports.devices], 1e-12)
        device = formulated.controls.injection.at(atoms) / np.where(ports.ranges.susceptance, v, 1)
        return self.clipped(
            Setpoints(device, np.sqrt(abs(formulated.source_squared.at(atoms).real)))
        )

    def clipped(self, setpoints: Setpoints) -> Setpoints:
        internal, limits = self.circuit.nodes.internal, self.voltages
        source = np.clip(setpoints.source, limits.low[internal], limits.high[internal])
        return Setpoints(self.gangs.clip(self.ports.ranges, setpoints.device), source)
