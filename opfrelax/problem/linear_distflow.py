"""The lossless Linear DistFlow model of OPF-m: v̂ of §6.3 and §7.5, and P̂ of (7.12).

Both come from one sparse system, with a flow for each line and a v̂ for each bus. It is never
inverted into a program, since v̂ as a function of the injections is dense.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, add_by, diagonal, select, sparse_lu, vstack, zeros
from opfrelax.circuit.ports import Ports
from opfrelax.errors import InputError
from opfrelax.network.components import Line, Shunt, Transformer, TwoPort
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import ConstraintContext, Limits, Sensitivity
from opfrelax.problem.network_limits import VoltageRange
from opfrelax.problem.program import Expr


def why_no_linear_model(ports: Ports) -> str | None:
    """The component that the thesis's linear model has no place for, if there is one."""
    net = ports.circuit.net
    for part in ports.circuit.elements:
        shunted = isinstance(part, Line | Shunt | TwoPort) and bool(np.any(part.y_siemens))
        if isinstance(part, Transformer):
            shunted = bool(part.no_load_loss_percent or part.magnetising_percent)
        if shunted:
            return f"{part.name!r} has shunt admittance"
    if net.kind != "dc":
        seen: set[frozenset[str]] = set()
        for line in ports.circuit.elements[: ports.circuit.branch_count]:
            if (ends := frozenset((line.from_bus, line.to_bus))) in seen:  # type: ignore[union-attr]
                return f"{line.name!r} is in parallel with another branch"
            seen.add(ends)
    if ports.laws.varies.any():
        return f"{net.loads[ports.owner[ports.laws.varies.argmax()]].name!r} depends on voltage"
    return None


@dataclass(frozen=True, eq=False)
class LinearDistFlow:
    """The unknowns are v̂ at each node, then P̂ and Q̂ (not in a DC network) for each series row."""

    ports: Ports

    @property
    def parts(self) -> int:
        return 1 if self.ports.circuit.net.kind == "dc" else 2

    @cached_property
    def matrix(self) -> Sparse:
        """Rows: v̂ at the sources, the drop along each line, then real and reactive balance."""
        c = self.ports.circuit
        directed = diagonal(np.where(c.conductor_end == 0, 1.0, -1.0)) @ c.incidence
        sends, drop = abs(c.n).sign() @ directed, abs(c.n).power(2) @ directed
        z = [-2 * c.z.real, -2 * c.z.imag][: self.parts]
        balance = sp.block_diag([sends.T.tocsr()[c.nodes.number > 0]] * self.parts)
        width = c.nodes.count + self.parts * len(c.series_element)
        return vstack(
            [
                select(c.nodes.internal, width),
                sp.hstack([drop, *z]),
                sp.hstack([zeros(balance.shape[0], c.nodes.count), balance]),
            ]
        )

    @cached_property
    def _factors(self) -> Any:
        return sparse_lu(self.matrix)

    def solve(self, source_squared: Array, drawn: Array) -> Array:
        """The unknowns, given the power that each port draws."""
        c = self.ports.circuit
        injection = -add_by(self.ports.plus, drawn, c.nodes.count)[c.nodes.number > 0]
        parts = [injection.real, injection.imag][: self.parts]
        rhs = np.concatenate([source_squared, np.zeros(len(c.series_element)), *parts])
        unknowns: Array = self._factors.solve(rhs)
        return unknowns

    def at(self, flow: Flow) -> Array:
        return self.solve(flow.setpoints.source**2, flow.port_power)

    def add_equations(self, context: ConstraintContext) -> Expr:
        ports, c, builder = self.ports, self.ports.circuit, context.builder
        injection = Expr.join([Expr.of(-ports.laws.nominal), context.injection])
        injection = injection.summed(ports.plus, c.nodes.count)[c.nodes.number > 0]
        source = builder.square(Layout(ports).node(c.nodes.internal))
        parts = [injection, injection.imag()][: self.parts]
        rhs = Expr.join([source, Expr.of(np.zeros(len(c.series_element))), *parts])
        free, place = np.full(len(rhs), np.inf), np.arange(len(rhs))
        unknowns, _ = builder.scalar(
            -free, free, np.where(place < c.nodes.count, 1, ports.total_size)
        )
        drops = len(source) + len(c.series_element)
        scale = np.where(place < drops, 1, ports.total_size)
        builder.require(unknowns.mapped(self.matrix) - rhs, scale=scale)
        return unknowns


@dataclass(frozen=True, eq=False)
class LinearVoltageLimits(Limits):
    model: LinearDistFlow
    node: Array

    def measure(self, flow: Flow, y: Array) -> Array:
        value: Array = np.sqrt(np.maximum(self.model.at(flow)[self.node], 0))
        return value

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        estimate = context.with_slack(self.model.add_equations(context)[self.node], 2 * self.size)
        rows = context.builder.require(estimate, -np.inf, self.high**2)
        return lambda multipliers, y: 2 * multipliers[rows] * self.high


@dataclass(frozen=True, eq=False)
class LinearFlowLimits(Limits):
    model: LinearDistFlow
    unknown: Array

    def measure(self, flow: Flow, y: Array) -> Array:
        value: Array = self.model.at(flow)[self.unknown] * flow.circuit.kva
        return value

    def constrain(self, context: ConstraintContext) -> Sensitivity:
        power = self.model.add_equations(context)[self.unknown] * self.model.ports.circuit.kva
        rows = context.builder.require(
            context.with_slack(power, self.size), self.low, self.high, self.size
        )
        return lambda multipliers, y: multipliers[rows]


def linearised_voltage_limits(ports: Ports, voltages: VoltageRange) -> Limits:
    node = np.flatnonzero(voltages.limited)
    names, where = ports.circuit.nodes.bus_name[node], np.full(len(node), "1", dtype=object)
    low, high, size = np.full(len(node), -np.inf), voltages.high[node], np.ones(len(node))
    model = LinearDistFlow(ports)
    return LinearVoltageLimits("linear_voltage_pu", names, where, low, high, size, model, node)


def linearised_flow_limits(ports: Ports) -> tuple[Limits, ...]:
    c = ports.circuit
    max_kw = np.array(
        [getattr(c.elements[k], "max_linear_kw", None) for k in c.series_element], float
    )
    if not (row := np.flatnonzero(np.isfinite(max_kw))).size:
        return ()
    if why := why_no_linear_model(ports):
        raise InputError(f"max_linear_kw is a limit in the lossless linear model, but {why}")
    names = np.array([c.elements[k].name for k in c.series_element[row]], dtype=object)
    where, high = np.full(len(row), "", dtype=object), max_kw[row]
    model, unknown = LinearDistFlow(ports), c.nodes.count + row
    return (LinearFlowLimits("linear_flow_kw", names, where, -high, high, high, model, unknown),)
