"""The multi-period OPF: an OPF on the feeder's copies, and the rows that tie the slots together.

A site is one device in each copy, and the requests and batteries behind it are plain scalars. So
the dual bound prices their energy and takes each in closed form, like any other scalar.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, select, sparse
from opfrelax.circuit.ports import Setpoints
from opfrelax.network.copies import number_and_name
from opfrelax.network.costs import PolynomialCost
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.costs import CostTerm, add_costs
from opfrelax.problem.network_limits import source_terminals
from opfrelax.problem.objectives import has_costs
from opfrelax.problem.opf import FormulatedOpf, Opf
from opfrelax.problem.program import Expr
from opfrelax.scheduling.on_feeder.demand import Demand
from opfrelax.scheduling.on_feeder.sites import SITE


@dataclass(frozen=True)
class Plan(Setpoints):
    """Set-points with the schedule behind them. A solver asked the batteries for `wanted`."""

    energy: Array  # intervals × requests
    power: Array
    wanted: Array


@dataclass(frozen=True, kw_only=True)
class Joint(Opf):
    """An aim that `solve` does not have is added here, to an OPF that has no costs."""

    demand: Demand

    @cached_property
    def _site_ports(self) -> tuple[Array, Array, Array]:
        """The device ports that are sites, and the copy and the site of each."""
        devices, owner = self.circuit.net.devices, self.ports.owner[self.ports.devices]
        own = [
            (k, copy, int(name.removeprefix(SITE)))
            for k, (copy, name) in enumerate(number_and_name(devices[d].name) for d in owner)
            if name.startswith(SITE)
        ]
        port, slot, site = np.array(own, dtype=int).reshape(-1, 3).T
        return port, slot, site

    @cached_property
    def _source_copy(self) -> Array:
        """For each conductor, the copy of the source whose terminal it is, or -1."""
        sources = len(self.circuit.net.sources)
        terminal = source_terminals(self.circuit, np.arange(sources))
        copy: Array = terminal // (sources // len(self.demand.grid))
        return copy

    @cached_property
    def _to_source_kw(self) -> Sparse:
        """From the power into each conductor to the sources' mean kW in each slot."""
        grid, copy = self.demand.grid, self._source_copy
        slot, weight = (
            np.where(copy < 0, -1, grid.slot[copy]),
            -self.circuit.kva * grid.length[copy],
        )
        return sparse(weight, slot, np.arange(len(copy)), (grid.slots, len(copy)))

    def source_kw(self, flow: Flow) -> Array:
        kw: Array = self._to_source_kw @ flow.conductor_power.real
        return kw

    @cached_property
    def formulated(self) -> FormulatedOpf:
        return self._coupled[0]

    @cached_property
    def _coupled(self) -> tuple[FormulatedOpf, Expr, Expr]:
        formulated, demand = super().formulated, self.demand
        builder, grid = formulated.builder, demand.grid
        energy, power = demand.write_requests(builder), demand.write_batteries(builder)
        to_kw, in_slot = diagonal(1 / grid.length), select(grid.slot, grid.slots)
        drawn = energy.mapped(sp.kron(to_kw, demand.sites.requests, format="csr"))
        drawn += power.mapped(sp.kron(in_slot, demand.sites.batteries, format="csr"))
        varies = formulated.controls.p_index[self._site_ports[0]] >= 0
        port, copy, site = (values[varies] for values in self._site_ports)
        miss = (
            formulated.controls.injection[port] * self.circuit.kva
            + drawn[copy * len(demand.sites.sites) + site]
        )
        builder.require(miss, scale=self.ports.size[self.ports.devices][port] * self.circuit.kva)
        if self.objective != "violation":
            self._write_objective(formulated, energy)
        return formulated, energy, power

    def _write_objective(self, formulated: FormulatedOpf, energy: Expr) -> None:
        demand, builder, size = self.demand, formulated.builder, self._kw_per_slot
        source, slots = formulated.conductor_power.mapped(self._to_source_kw), demand.grid.slots
        if demand.may_fall_short:
            demand.write_serving(builder, energy)
        elif demand.aim == "flatten":
            square = CostTerm("", PolynomialCost((0, 0, 1 / slots)), -np.inf, np.inf, size)
            costs = add_costs(builder, source + -demand.target_kw, [square] * slots)
            formulated.quadratic_costs.append(costs)
        elif demand.peak_price:
            peak = builder.scalar(np.zeros(1), np.full(1, np.inf), size)[0]
            builder.require(source - peak[np.zeros(slots, dtype=int)], -np.inf, 0, size)
            builder.minimise(peak * demand.peak_price)

    @property
    def _kw_per_slot(self) -> float:
        return float(self.ports.size.sum() * self.circuit.kva / len(self.demand.grid)) or 1.0

    @cached_property
    def cost_per_kw(self) -> float:
        demand = self.demand
        if demand.aim == "cost":
            of_energy = super().cost_per_kw if has_costs(self.circuit.net) else 0.0
            return max(of_energy, demand.peak_price / demand.grid.slots)
        return 2 * self._kw_per_slot / demand.grid.slots if demand.aim == "flatten" else 1.0

    def value(self, flow: Flow) -> float:
        demand = self.demand
        if self.objective == "violation":
            return super().value(flow)
        if demand.may_fall_short:  # as found, the set-points have no plan
            return demand.serving_value(self.clipped(flow.setpoints).energy)
        if demand.aim == "flatten":
            return float(np.mean((self.source_kw(flow) - demand.target_kw) ** 2))
        return super().value(flow) + demand.peak_price * float(self.source_kw(flow).max(initial=0))

    def setpoints(self, atoms: Array) -> Setpoints:
        plain, (_, energy, power) = super().setpoints(atoms), self._coupled
        wanted = power.at(atoms).real.reshape(self.demand.storage.floor.shape)
        asked = energy.at(atoms).real.reshape(self.demand.first_energy.shape)
        return self.clipped(Plan(plain.device, plain.source, asked, wanted, wanted))

    def clipped(self, setpoints: Setpoints) -> Plan:
        """A schedule that is exactly feasible, and the sites drawing just that."""
        demand, plain = self.demand, super().clipped(setpoints)
        energy, wanted = demand.first_energy, np.zeros(demand.storage.floor.shape)
        if isinstance(setpoints, Plan):
            energy, wanted = setpoints.energy, setpoints.wanted
        energy, power = demand.met(energy), demand.storage.followed(wanted)
        return self.drawing(Plan(plain.device, plain.source, energy, power, wanted))

    def drawing(self, plan: Plan) -> Plan:
        """With the sites' set-points as the plan's requests and batteries make them."""
        (port, copy, site), device = self._site_ports, plan.device.copy()
        device[port] = -self.demand.at_sites(plan.energy, plan.power)[copy, site] / self.circuit.kva
        return replace(plan, device=device)


def plan_of(flow: Flow) -> Plan:
    assert isinstance(flow.setpoints, Plan)
    return flow.setpoints
