"""The OPF's Lagrangian around a flow, with the circuit's equations kept and the ports' priced.

For any multipliers, f ≥ f + Σ λ·(g − b) at feasible points, as in `bounds/dual.py`. That is a
Hermitian form in the state, plus terms in the scalars. The state is linear in the ports' currents,
so the form's slope is one adjoint solve, and the prices cancel it but for a residual.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal
from opfrelax.bounds.dual import dual_feasible, scalar_bound
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import port_derivatives
from opfrelax.problem.opf import Opf

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Lagrangian:
    """At least xᴴ·hermitian·x + constant + Re Σ conj(slope)·(each device port's injection).

    The loads have no part in it, so scenarios can share one.
    """

    hermitian: Sparse
    constant: float
    slope: Array
    floor: Array  # a capacitor's injection is counted from this susceptance

    @classmethod
    def of(cls, opf: Opf, multipliers: Array) -> Self | None:
        """None if a source's voltage can move, ports share a scalar, or a row is on a current."""
        program, formulated, size = opf.program, opf.formulated, opf.circuit.size
        controls, internal = formulated.controls, opf.circuit.nodes.internal
        own = np.append(program.scalars.atom, -1)[[controls.p_index, controls.q_index]]
        shared = len(np.unique(own[own >= 0])) < (own >= 0).sum()
        if shared or (opf.voltages.low[internal] < opf.voltages.high[internal]).any():
            return None
        duals = dual_feasible(program, multipliers, 1.0).copy()
        duals[controls.capacitor_rows] = duals[formulated.source_rows] = 0
        weights = program.weights(duals)
        on_p, on_q = np.append(weights.real, 0)[own]
        weights[own[own >= 0]] = 0
        hermitian = opf.layout.from_state.T @ program.hermitian(weights) @ opf.layout.from_state
        if (hermitian := hermitian.tocsr())[size:].count_nonzero():
            return None
        constant = scalar_bound(program, duals, weights, 1.0)
        return cls(hermitian[:size, :size], constant, on_p + 1j * on_q, controls.floor)

    def around(self, flow: Flow, adjoint: Array) -> "Expansion":
        """`adjoint` is any guess at the adjoint across the ports."""
        ports, circuit, setpoint = flow.ports, flow.circuit, flow.setpoints.device
        bank, hermitian = ports.ranges.susceptance, self.hermitian
        rest = self.constant + np.vdot(self.slope * ~bank, setpoint).real
        # A capacitor injects its susceptance times |U|², which belongs to the form.
        if (on_square := self.slope.imag * (setpoint.imag - self.floor) * bank).any():
            across = ports.across[ports.devices]
            hermitian = (hermitian + across.T @ diagonal(on_square) @ across).tocsr()

        half, (a, b) = hermitian @ flow.state, port_derivatives(flow)
        feedback = ports.drawn_from @ (a.conj() * adjoint + b * adjoint.conj())
        whole = circuit.factors.solve(-2 * half - feedback, trans="H")
        residual = abs(ports.across @ whole - adjoint) / abs(flow.across)
        # What the flow itself leaves of the circuit's equations, at its price.
        mismatch = circuit.matrix @ flow.state + ports.drawn_from @ flow.port_current
        mismatch -= circuit.excitation(flow.setpoints.source)
        terms = (flow.state.conj() * half).real
        rounding = 2 * abs(whole) @ abs(mismatch) + _ROUNDING * (abs(terms).sum() + abs(rest))
        value, price = float(rest + terms.sum() - rounding), np.conj(adjoint / flow.across)
        slope = self.slope - price[ports.devices]
        return Expansion(flow, value, hermitian, price, slope, residual, _at_source(flow, whole))


@dataclass(frozen=True)
class Expansion:
    """At a feasible point, with δx its change of state and the ports' parts as in `port_terms`,

    f  ≥  value + δxᴴ·hermitian·δx + Σ the ports' parts − Σ residual·|ι|.
    """

    flow: Flow
    value: float
    hermitian: Sparse
    price: Array  # by port
    slope: Array  # by device port
    residual: Array
    source_price: float  # of real power, a guide to scale only


def _at_source(flow: Flow, adjoint: Array) -> float:
    circuit = flow.circuit
    at = circuit.conductor_node[circuit.conductor_element >= circuit.first_source]
    voltage = flow.state[at] * circuit.nodes.phase[at]
    return float(np.vdot(voltage, adjoint[at]).real / (np.vdot(voltage, voltage).real or 1))
