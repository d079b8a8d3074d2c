"""Nodal prices at a flow, from the multipliers of the limits and costs."""

from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.adjoint import adjoint
from opfrelax.powerflow.fixed_point import TOLERANCE
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf


@dataclass(frozen=True)
class Prices:
    """The objective's rise per unit of power drawn, as real + j·reactive."""

    flow: Flow
    multipliers: Array  # of the OPF's rows
    adjoint: Array
    node: Array
    port: Array
    device: Array  # per unit *injected*, the device's own cost and limits included


def prices(
    opf: Opf,
    flow: Flow,
    multipliers: Array,
    start: Array | None = None,
    tolerance: float = TOLERANCE,
) -> Prices:
    """By the adjoint power flow. `multipliers` is by row of the OPF; `start` guesses the adjoint.

    Prices are in the objective's units for one per unit of power, by node, port and device port.
    """
    program, controls, ports = opf.program, opf.formulated.controls, opf.ports
    # The power flow already ties a capacitor's q to its voltage, and fixes the sources'.
    duals = multipliers.copy()
    duals[controls.capacitor_rows] = duals[opf.formulated.source_rows] = 0
    weights = program.weights(duals)
    on_scalars = np.append(weights[program.scalars.atom].real, 0)
    banks = controls.capacitors
    susceptance = flow.setpoints.device.imag[banks] - controls.floor[banks]
    square = opf.formulated.across_squared.matrix.indices[ports.devices][banks]
    weights[square] += on_scalars[controls.q_index[banks]] * susceptance
    gradient = opf.layout.from_state.T @ program.gradient(weights, opf.layout.at(flow))
    nu = adjoint(flow, gradient[: len(flow.state)], start, tolerance)

    voltage = flow.voltage
    node = np.conj(nu[: len(voltage)] / np.where(abs(voltage) > 1e-12, voltage, np.inf))
    port = np.conj(ports.across @ nu / flow.across)
    device = on_scalars[controls.p_index] + 1j * on_scalars[controls.q_index] - port[ports.devices]
    duals[controls.capacitor_rows] = np.maximum(-device.imag[banks], 0)
    return Prices(flow, duals, nu, node, port, device)


def marginal_costs(opf: Opf, flow: Flow) -> Array:
    """The multipliers at a flow where no limit binds and no cost has a corner."""
    multipliers = np.zeros(len(opf.program.low))
    if any(len(costs.power) for costs in opf.formulated.quadratic_costs):
        atoms = opf.atoms(flow)
        for costs in opf.formulated.quadratic_costs:
            multipliers[costs.rows] = costs.curvature * costs.power.at(atoms).real
    return multipliers
