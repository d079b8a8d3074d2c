"""Nodal prices at a flow, from the multipliers of the limits and costs."""

from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array, Scenarios, times
from opfrelax.powerflow.adjoint import adjoint
from opfrelax.powerflow.fixed_point import TOLERANCE
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf


@dataclass(frozen=True, eq=False)
class Prices:
    """The objective's rise per unit of power drawn, as real + j·reactive.

    At a batch of flows, each array has a first axis for the scenarios.
    """

    flow: Flow
    multipliers: Array  # of the OPF's rows
    adjoint: Array
    node: Array
    port: Array
    device: Array  # per unit *injected*, the device's own cost and limits included

    def pick(self, which: Scenarios) -> "Prices":
        arrays = self.multipliers, self.adjoint, self.node, self.port, self.device
        return Prices(self.flow.pick(which), *(array[which] for array in arrays))


def prices(
    opf: Opf,
    flow: Flow,
    multipliers: Array,
    start: Array | None = None,
    tolerance: Array | float = TOLERANCE,
) -> Prices:
    """By the adjoint power flow. `multipliers` is by row of the OPF; `start` guesses the adjoint.

    Prices are in the objective's units for one per unit of power, by node, port and device port.
    """
    program, controls, ports = opf.program, opf.formulated.controls, opf.ports
    # The power flow already ties a capacitor's q to its voltage, and fixes the sources'.
    duals = multipliers.copy()
    duals[..., controls.capacitor_rows] = duals[..., opf.formulated.source_rows] = 0
    weights, slope = weights_at(opf, flow, duals)
    gradient = times(opf.layout.to_state, program.gradient(weights, opf.layout.at(flow)))
    nu = adjoint(flow, gradient, start, tolerance)

    voltage = flow.voltage
    node = np.conj(nu[..., : voltage.shape[-1]] / np.where(abs(voltage) > 1e-12, voltage, np.inf))
    port = np.conj(times(ports.across, nu) / flow.across)
    device = slope - port[..., ports.devices]
    duals[..., controls.capacitor_rows] = np.maximum(-device.imag[..., controls.capacitors], 0)
    return Prices(flow, duals, nu, node, port, device)


def weights_at(opf: Opf, flow: Flow, duals: Array) -> tuple[Array, Array]:
    """The Lagrangian's coefficient on each atom, and on each device port's p + j·q.

    A capacitor injects its susceptance times |U|², so that square gets the weight of its q too.
    """
    controls, weights = opf.formulated.controls, opf.program.weights(duals)
    index = np.array([controls.p_index, controls.q_index])
    atom = np.append(opf.program.scalars.atom, 0)[index]
    on_p, on_q = (weights[..., atom].real * (index >= 0)).swapaxes(0, -2)
    banks = controls.capacitors
    susceptance = flow.setpoints.device.imag[..., banks] - controls.floor[banks]
    square = opf.formulated.across_squared.matrix.indices[opf.ports.devices][banks]
    weights[..., square] += on_q[..., banks] * susceptance
    return weights, on_p + 1j * on_q


def marginal_costs(opf: Opf, flow: Flow) -> Array:
    """The multipliers at a flow where no limit binds and no cost has a corner."""
    multipliers = np.zeros((*flow.state.shape[:-1], len(opf.program.low)))
    if any(len(costs.power) for costs in opf.formulated.quadratic_costs):
        atoms = opf.atoms(flow)
        for costs in opf.formulated.quadratic_costs:
            multipliers[..., costs.rows] = costs.curvature * costs.power.at(atoms).real
    return multipliers
