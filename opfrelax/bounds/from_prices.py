"""The bound that the prices at a flow give, with no conic solver: one sweep of the tree.

Nodal prices are multipliers of the power balance (4.10a). With those of the limits they are a λ for
f ≥ f + Σ λ·(g − b) in `bounds/dual.py`, which holds for every λ. So the bound is valid even if the
flow is not optimal, or the prices are wrong. At a local optimum the Lagrangian is stationary; if it
is also convex there, as under an exact relaxation, the bound meets the objective.
"""

import math

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.bounds.dual import dual_bound
from opfrelax.lifting.base import two_node_ports
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import RelaxedOpf, relax
from opfrelax.problem.prices import Prices
from opfrelax.ranges.enclosure import Enclosure

_DISC_PRICES = 10.0 ** np.arange(0, -7, -0.5)  # relative to the largest nodal price


def bound_from_prices(enclosure: Enclosure, lifting: BranchFlow, prices: Prices) -> float:
    """A lower bound on the OPF in the objective's units, or -inf."""
    if _deadline.expired():
        return -math.inf
    relaxed = relax(enclosure, lifting, around=prices.flow)
    node, port = prices.node[lifting.balance_nodes], -prices.port[two_node_ports(enclosure)]
    duals = np.zeros(len(relaxed.program.low))
    duals[: len(prices.multipliers)] = prices.multipliers
    duals[relaxed.balance_rows] = np.concatenate([node.real, node.imag])
    duals[relaxed.port_rows] = np.concatenate([port.real, port.imag])
    _price_ganged_capacitors(duals, relaxed, prices)
    if not len(port):
        return dual_bound(relaxed, duals, prices.flow.voltage)
    # No price says what the delta loads' discs are worth, but the bound is concave in it.
    best = -math.inf
    for factor in _deadline.in_time(_DISC_PRICES):
        duals[relaxed.disc_rows] = factor * abs(prices.port).max() / relaxed.disc_radius
        bound = dual_bound(relaxed, duals, prices.flow.voltage)
        if bound < best:
            break
        best = bound
    return best


def _price_ganged_capacitors(duals: Array, relaxed: RelaxedOpf, prices: Prices) -> None:
    """Their cuts take the place of each port's own limit on q."""
    if relaxed.gang_rows == slice(0):
        return
    opf, device = relaxed.enclosure.opf, prices.flow.setpoints.device
    controls, r = opf.formulated.controls, opf.ports.ranges
    duals[controls.capacitor_rows][np.isin(controls.capacitors, opf.gangs.banks(r))] = 0
    duals[relaxed.gang_rows] = opf.gangs.envelope_multipliers(r, device, prices.device.imag)
