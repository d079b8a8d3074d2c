"""Splits each nodal price into energy, loss, congestion and voltage.

A price is linear in the multipliers, so a family of limits has the part that goes when its
multipliers do. What is left is the objective's own: the sources supply the load, and the loss.
"""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.adjoint import adjoint
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.network_limits import source_terminals
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices, prices

_ON_VOLTAGE = ("voltage_pu", "linear_voltage_pu", "unbalance_percent")
_ON_SOURCES = ("source_kw", "source_kvar", "capability_kva", "dc_line_kw")  # so, on energy's price


class PriceParts(NamedTuple):
    """By node, for one per unit of real power."""

    energy: Array
    loss: Array
    congestion: Array
    voltage: Array


def price_parts(opf: Opf, whole: Prices) -> PriceParts:
    voltage, congestion = np.zeros((2, len(whole.multipliers)), dtype=bool)
    for family, rows in zip(opf.limits, opf.formulated.limit_rows, strict=True):
        if family.kind not in _ON_SOURCES:
            (voltage if family.kind in _ON_VOLTAGE else congestion)[rows] = True
    congestion[opf.formulated.term_rows] = True
    no_voltage = _without(opf, whole, voltage)
    free = _without(opf, no_voltage, congestion)
    energy = _energy(opf, free)
    sums = 0 * energy, energy, free.node.real, no_voltage.node.real, whole.node.real
    return PriceParts(*np.diff(sums, axis=0))


def _without(opf: Opf, known: Prices, rows: Array) -> Prices:
    if not known.multipliers[rows].any():
        return known
    return prices(opf, known.flow, np.where(rows, 0, known.multipliers))


def _energy(opf: Opf, free: Prices) -> Array:
    """The sources' marginal cost. Several count by their shares of a further load at the node."""
    circuit, power = opf.circuit, opf.formulated.conductor_power
    source = source_terminals(circuit, np.arange(len(circuit.net.sources)))
    supply = -1.0 * (source >= 0)
    cost = opf.program.weights(free.multipliers)[power.matrix.indices].real * abs(supply)
    if len(circuit.net.sources) == 1:
        return np.full(circuit.nodes.count, -cost[source >= 0].mean())
    by_cost, by_supply = (_slope(opf, free.flow, weights) for weights in (cost, supply))
    return np.divide(by_cost, by_supply, out=np.zeros_like(by_cost), where=by_supply != 0)


def _slope(opf: Opf, flow: Flow, on_conductors: Array) -> Array:
    """How a weighted sum of the conductors' real powers rises with the load at each node."""
    weights = np.zeros(len(opf.program.cost), dtype=complex)
    weights[opf.formulated.conductor_power.matrix.indices] = on_conductors
    nu = adjoint(flow, opf.layout.to_state @ opf.program.gradient(weights, opf.layout.at(flow)))
    voltage = np.where(abs(flow.voltage) > 1e-12, flow.voltage, np.inf)
    slope: Array = (nu[: len(voltage)] / voltage).real
    return slope
