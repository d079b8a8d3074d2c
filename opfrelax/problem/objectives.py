"""The objectives loss, supply and cost, as terms."""

from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array, add_by
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, limit
from opfrelax.network.devices import FlexibleLoad
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.costs import CostTerm, add_costs
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.network_limits import source_terminals
from opfrelax.problem.program import Builder, Expr
from opfrelax.problem.terms import Term

_FIELDS = ("cost", "kvar_cost")


def default_goal(net: Network) -> str:
    return "cost" if has_costs(net) else "loss"


def has_costs(net: Network) -> bool:
    return any(getattr(p, field, None) for p in (*net.sources, *net.devices) for field in _FIELDS)


@dataclass(frozen=True, eq=False)
class Loss(Term):
    """That of branches and voltage sources: current through a source's impedance is not free."""

    weights: Array | float = 1.0  # by element

    def _in_kw(self, circuit: Circuit) -> tuple[Array, Array]:
        """Return the elements that count, and what one per unit of each one's loss counts for."""
        sources = np.flatnonzero([source.amps is None for source in circuit.net.sources])
        own = np.concatenate([np.arange(circuit.branch_count), circuit.first_source + sources])
        return own, np.broadcast_to(self.weights, len(circuit.elements))[own] * circuit.kva

    def add_to(self, context: ConstraintContext) -> None:
        if not context.soft:
            builder, (own, kw) = context.builder, self._in_kw(context.layout.ports.circuit)
            builder.minimise(_element_losses(builder, context.layout)[own] * kw)

    def cost(self, flow: Flow) -> float:
        own, kw = self._in_kw(flow.circuit)
        return float(flow.element_loss[own] @ kw)


def _element_losses(builder: Builder, layout: Layout) -> Expr:
    """Each element's real loss, from its resistance and conductance."""
    c = layout.ports.circuit
    total = Expr.of(np.zeros(len(c.elements)))
    for matrix, quantity, element in (
        (c.z, c.series_current, c.series_element),
        (c.y, c.conductor_voltage, c.conductor_element),
    ):
        lossy = ((matrix + matrix.conj().T) / 2).tocsr()
        lossy.eliminate_zeros()
        rows = np.flatnonzero(np.diff(lossy.indptr))
        terms = builder.product(layout.local(lossy[rows] @ quantity), layout.local(quantity[rows]))
        total += terms.summed(element[rows], len(c.elements))
    return total


def supply_weights(circuit: Circuit) -> Array:
    """From the power into each conductor to the kW that the sources give at their terminals."""
    terminal = source_terminals(circuit, np.arange(len(circuit.net.sources)))
    return np.where(terminal >= 0, -circuit.kva, 0.0)


class Supply(Term):
    def add_to(self, context: ConstraintContext) -> None:
        weights = supply_weights(context.layout.ports.circuit)
        context.builder.minimise(context.conductor_power * weights)

    def cost(self, flow: Flow) -> float:
        return float(supply_weights(flow.circuit) @ flow.conductor_power.real)


def _to_costed_kw(circuit: Circuit) -> Array:
    """From the power that each source and device draws to the power that its cost is on."""
    parts = (*circuit.net.sources, *circuit.net.devices)
    return np.array([circuit.kva if isinstance(p, FlexibleLoad) else -circuit.kva for p in parts])


class GenerationCost(Term):
    def add_to(self, context: ConstraintContext) -> None:
        ports = context.layout.ports
        c, owner = ports.circuit, ports.owner[ports.devices]
        sources, devices = len(c.net.sources), len(c.net.devices)
        drawn = [
            context.conductor_power.summed(source_terminals(c, np.arange(sources)), sources),
            context.injection.summed(owner, devices) * -1.0,
        ]
        power = Expr.join(drawn) * _to_costed_kw(c)
        for part, field, unit in zip((power, power.imag()), _FIELDS, ("kw", "kvar"), strict=True):
            costs = add_costs(context.builder, part, _cost_terms(ports, field, unit))
            context.quadratic_costs.append(costs)

    def cost(self, flow: Flow) -> float:
        ports, net = flow.ports, flow.circuit.net
        terminal = source_terminals(flow.circuit, np.arange(len(net.sources)))
        own, devices = terminal >= 0, ports.devices
        drawn = [
            add_by(terminal[own], flow.conductor_power[own], len(net.sources)),
            add_by(ports.owner[devices], flow.port_power[devices], len(net.devices)),
        ]
        powers = np.concatenate(drawn) * _to_costed_kw(flow.circuit)
        return float(
            sum(
                function(amount)
                for part, power in zip((*net.sources, *net.devices), powers.tolist(), strict=True)
                for field, amount in zip(_FIELDS, (power.real, power.imag), strict=True)
                if (function := getattr(part, field, None))
            )
        )


def largest_marginal_cost(ports: Ports) -> float:
    net, kw = ports.circuit.net, ports.total_size * ports.circuit.kva
    costs = (getattr(p, field, None) for p in (*net.sources, *net.devices) for field in _FIELDS)
    return float(max(abs(function(kw) - function(0)) / kw for function in costs if function))


def _cost_terms(ports: Ports, field: str, unit: str) -> list[CostTerm]:
    net, kva, r = ports.circuit.net, ports.circuit.kva, ports.ranges
    parts = [
        CostTerm(
            source.name,
            getattr(source, field),
            limit(getattr(source, f"{unit}_min"), -np.inf),
            limit(getattr(source, f"{unit}_max")),
            ports.total_size * kva,
        )
        for source in net.sources
    ]
    columns = (r.p_min, r.p_max) if unit == "kw" else (r.q_min, r.q_max)
    totals = (
        (kva * np.bincount(ports.owner[ports.devices], column, len(net.devices))).tolist()
        for column in (*columns, ports.size[ports.devices])
    )
    for device, low, high, size in zip(net.devices, *totals, strict=True):
        ends = (-high, -low) if isinstance(device, FlexibleLoad) else (low, high)
        parts.append(CostTerm(device.name, getattr(device, field, None), *ends, size))
    return parts
