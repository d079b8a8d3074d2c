"""The multi-period OPF: an OPF on the feeder's copies, and the rows that tie the slots together.

A site is one device in each slot, and the requests and batteries behind it are plain scalars. So
the dual bound prices their energy and takes each in closed form, like any other scalar.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.network.costs import PolynomialCost
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.costs import CostTerm, add_costs
from opfrelax.problem.network_limits import source_terminals
from opfrelax.problem.opf import FormulatedOpf, Opf
from opfrelax.problem.program import Builder, Expr
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.on_feeder.sites import Sites
from opfrelax.scheduling.on_feeder.slot_copies import SITE, slot_and_name
from opfrelax.scheduling.projection import project

Aim: TypeAlias = Literal["flatten", "cost", "loss", "shortfall"]
_POINT = 1e-13  # of a request: a range narrower than this is rounding


@dataclass(frozen=True)
class Plan(Setpoints):
    """Set-points with the schedule behind them. A solver asked the batteries for `wanted`."""

    rates: Array
    power: Array
    wanted: Array


@dataclass(frozen=True)
class Demand:
    """What the slots share. With the aim "shortfall", a request may get less than its energy."""

    fleet: Fleet
    storage: Storage
    sites: Sites
    aim: Aim
    target_kw: Array
    first_rates: Array  # for set-points that come without a schedule
    charging: Array | None = None  # slots × batteries: holds each to one direction

    @cached_property
    def freedom(self) -> tuple[Array, Array, Array]:
        return self.fleet.freedom(range(len(self.target_kw)))

    @cached_property
    def rate_range(self) -> tuple[Array, Array]:
        """Narrowed by the energy, so that a rate with no choice is a constant."""
        low, room, need = self.freedom
        most = np.minimum(room, need)
        least = np.clip(need - (most.sum(axis=0) - most), 0, most) * (self.aim != "shortfall")
        return low + np.where(most - least <= _POINT * need, most, least), low + most

    def at_sites(self, rates: Array, power: Array) -> Array:
        drawn: Array = (self.sites.requests @ rates.T + self.sites.batteries @ power.T).T
        return drawn

    @cached_property
    def site_range(self) -> tuple[Array, Array]:
        (least, most), kw = (
            self.rate_range,
            np.broadcast_to(self.storage.kw, self.storage.floor.shape),
        )
        return self.at_sites(least, -kw), self.at_sites(most, kw)

    def met(self, rates: Array) -> Array:
        """The nearest rates that keep every request's limits and energy exactly."""
        low, room, need = self.freedom
        if self.aim == "shortfall":
            need = np.minimum(need, np.clip(rates - low, 0, room).sum(axis=0))
        met: Array = low + project(rates - low, room, need)[0]
        return met

    def write_rates(self, builder: Builder) -> Expr:
        """Slot by slot, in kW."""
        least, most = self.rate_range
        size = np.maximum(most.max(axis=0, initial=0), 1e-9)
        rates, _ = builder.between(least.ravel(), most.ravel(), np.tile(size, len(most)))
        served = rates.summed(np.tile(np.arange(len(size)), len(most)), len(size))
        own = np.flatnonzero((least < most).any(axis=0))
        energy = self.freedom[0].sum(axis=0) + self.freedom[2]
        low = -np.inf if self.aim == "shortfall" else energy[own]
        builder.require(served[own], low, energy[own], size[own])
        return rates

    def write_batteries(self, builder: Builder) -> Expr:
        """Charge + discharge ≤ kW is the convex hull of doing one or the other."""
        s, (slots, count) = self.storage, self.storage.floor.shape
        kw, gain, drain, capacity = (np.tile(v, slots) for v in (s.kw, s.gain, s.drain, s.capacity))
        kw = np.where(capacity > 0, kw, 0)
        size, zero = np.maximum(kw, 1e-9), np.zeros(len(kw))
        ways = (
            (True, True)
            if self.charging is None
            else (self.charging.ravel(), ~self.charging.ravel())
        )
        charge, discharge = (builder.between(zero, kw * way, size)[0] for way in ways)
        own = np.flatnonzero(kw)
        if self.charging is None:
            builder.require((charge + discharge)[own], -np.inf, kw[own], size[own])
        stored, _ = builder.between(s.floor.ravel(), capacity, np.maximum(capacity, size))
        before = Expr.join([Expr.of(s.initial), stored[slice(len(kw) - count)]])
        builder.require((stored - before - charge * gain + discharge * drain)[own], scale=size[own])
        return charge - discharge


@dataclass(frozen=True, kw_only=True)
class Joint(Opf):
    """Unless the aim is loss or cost, the network has no costs and the objective is added here."""

    demand: Demand

    @cached_property
    def _site_ports(self) -> tuple[Array, Array, Array]:
        """The device ports that are sites, and the slot and the site of each."""
        names = [self.circuit.net.devices[k].name for k in self.ports.owner[self.ports.devices]]
        own = [(k, *slot_and_name(name)) for k, name in enumerate(names) if name.startswith(SITE)]
        port, slot, site = np.array(own, dtype=int).reshape(-1, 3).T
        return port, slot, site

    @cached_property
    def _source_slot(self) -> Array:
        """For each conductor, the slot of the source whose terminal it is, or -1."""
        sources = len(self.circuit.net.sources)
        terminal = source_terminals(self.circuit, np.arange(sources))
        slot: Array = terminal // (sources // len(self.demand.target_kw))
        return slot

    def source_kw(self, flow: Flow) -> Array:
        own = self._source_slot >= 0
        return (
            -np.bincount(self._source_slot[own], flow.conductor_power.real[own]) * self.circuit.kva
        )

    @cached_property
    def formulated(self) -> FormulatedOpf:
        return self._coupled[0]

    @cached_property
    def _coupled(self) -> tuple[FormulatedOpf, Expr, Expr]:
        formulated, demand = super().formulated, self.demand
        builder, slots = formulated.builder, len(demand.target_kw)
        rates, power = demand.write_rates(builder), demand.write_batteries(builder)
        each_slot = sp.eye_array(slots, format="csr")
        drawn = rates.mapped(sp.kron(each_slot, demand.sites.requests, format="csr"))
        drawn += power.mapped(sp.kron(each_slot, demand.sites.batteries, format="csr"))
        varies = formulated.controls.p_index[self._site_ports[0]] >= 0
        port, slot, site = (values[varies] for values in self._site_ports)
        miss = (
            formulated.controls.injection[port] * self.circuit.kva
            + drawn[slot * len(demand.sites.sites) + site]
        )
        builder.require(miss, scale=self.ports.size[self.ports.devices][port] * self.circuit.kva)
        if self.objective != "violation" and demand.aim == "flatten":
            source = formulated.conductor_power.summed(self._source_slot, slots) * -self.circuit.kva
            square = CostTerm(
                "", PolynomialCost((0, 0, 1 / slots)), -np.inf, np.inf, self._kw_per_slot
            )
            formulated.quadratic_costs.append(
                add_costs(builder, source + -demand.target_kw, [square] * slots)
            )
        if self.objective != "violation" and demand.aim == "shortfall":
            builder.minimise(rates * -1.0)
        return formulated, rates, power

    @property
    def _kw_per_slot(self) -> float:
        return float(self.ports.size.sum() * self.circuit.kva / len(self.demand.target_kw)) or 1.0

    @cached_property
    def cost_per_kw(self) -> float:
        if self.demand.aim == "cost":
            return super().cost_per_kw
        return (
            2 * self._kw_per_slot / len(self.demand.target_kw)
            if self.demand.aim == "flatten"
            else 1.0
        )

    def value(self, flow: Flow) -> float:
        if self.objective == "violation" or self.demand.aim in ("loss", "cost"):
            return super().value(flow)
        if self.demand.aim == "shortfall":
            return -float(self.clipped(flow.setpoints).rates.sum())  # as found, it has no plan
        return float(np.mean((self.source_kw(flow) - self.demand.target_kw) ** 2))

    def setpoints(self, atoms: Array) -> Setpoints:
        plain, (_, rates, power) = super().setpoints(atoms), self._coupled
        wanted = power.at(atoms).real.reshape(self.demand.storage.floor.shape)
        asked = rates.at(atoms).real.reshape(self.demand.first_rates.shape)
        return self.clipped(Plan(plain.device, plain.source, asked, wanted, wanted))

    def clipped(self, setpoints: Setpoints) -> Plan:
        """A schedule that is exactly feasible, and the sites drawing just that."""
        demand, plain = self.demand, super().clipped(setpoints)
        rates, wanted = demand.first_rates, np.zeros(demand.storage.floor.shape)
        if isinstance(setpoints, Plan):
            rates, wanted = setpoints.rates, setpoints.wanted
        rates, power = demand.met(rates), demand.storage.followed(wanted)
        port, slot, site = self._site_ports
        plain.device[port] = -demand.at_sites(rates, power)[slot, site] / self.circuit.kva
        return Plan(plain.device, plain.source, rates, power, wanted)


def plan_of(flow: Flow) -> Plan:
    assert isinstance(flow.setpoints, Plan)
    return flow.setpoints
