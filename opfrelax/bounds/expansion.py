"""The OPF's Lagrangian around a flow, with the circuit's equations kept and the ports' priced.

For any multipliers, f ≥ f + Σ λ·(g − b) at feasible points, as in `bounds/dual.py`. That is a
Hermitian form in the state, plus terms in the scalars. The state is linear in the ports' currents,
so the form's slope is one adjoint solve, and the prices cancel it but for a residual.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.bounds.dual import dual_feasible, scalar_bound
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import port_derivatives
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices

_ROUNDING = 1e-12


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

    @classmethod
    def of(cls, opf: Opf, prices: Prices) -> Self | None:
        """None if a source's voltage can move, ports share a scalar, or a row is on a current."""
        program, formulated, flow = opf.program, opf.formulated, prices.flow
        controls, size, internal = formulated.controls, len(flow.state), opf.circuit.nodes.internal
        if (opf.voltages.low[internal] < opf.voltages.high[internal]).any():
            return None
        duals = dual_feasible(program, prices.multipliers, 1.0).copy()
        duals[controls.capacitor_rows] = duals[formulated.source_rows] = 0
        weights, atom = program.weights(duals), np.append(program.scalars.atom, -1)
        own = atom[[controls.p_index, controls.q_index]]
        if len(np.unique(own[own >= 0])) < (own >= 0).sum():
            return None
        on_p, on_q = np.append(weights.real, 0)[own]
        weights[own[own >= 0]] = 0
        # A capacitor's scalar is its susceptance times |U|², so its weight goes to the form.
        bank, setpoint = opf.ports.ranges.susceptance, flow.setpoints.device
        square = formulated.across_squared.matrix.indices[opf.ports.devices]
        weights[square] += on_q * (setpoint.imag - controls.floor) * bank
        value = scalar_bound(program, duals, weights, 1.0)
        value += on_p @ setpoint.real + (on_q * ~bank) @ setpoint.imag
        hermitian = opf.layout.from_state.T @ program.hermitian(weights) @ opf.layout.from_state
        hermitian = hermitian.tocsr()
        if hermitian[size:].count_nonzero():
            return None
        hermitian = hermitian[:size, :size]
        return cls.at(flow, hermitian, value, opf.ports.across @ prices.adjoint, on_p + 1j * on_q)

    @classmethod
    def at(
        cls, flow: Flow, hermitian: Sparse, rest: float, adjoint: Array, own_slope: Array
    ) -> Self:
        """Of xᴴ·hermitian·x + rest + own_slope × the set-points' moves.

        `adjoint` is any guess at the adjoint across the ports.
        """
        ports, circuit, (a, b) = flow.ports, flow.circuit, port_derivatives(flow)
        half, price = hermitian @ flow.state, np.conj(adjoint / flow.across)
        feedback = ports.drawn_from @ (a.conj() * adjoint + b * adjoint.conj())
        whole = circuit.factors.solve(-2 * half - feedback, trans="H")
        residual = abs(ports.across @ whole - adjoint) / abs(flow.across)
        # What the flow itself leaves of the circuit's equations, at its price.
        mismatch = circuit.matrix @ flow.state + ports.drawn_from @ flow.port_current
        mismatch -= circuit.excitation(flow.setpoints.source)
        terms = (flow.state.conj() * half).real
        rounding = 2 * abs(whole) @ abs(mismatch) + _ROUNDING * (abs(terms).sum() + abs(rest))
        value = float(rest + terms.sum() - rounding)
        at = circuit.conductor_node[circuit.conductor_element >= circuit.first_source]
        at = at[circuit.nodes.phase[at]]
        source = np.vdot(flow.state[at], whole[at]).real / (abs(flow.state[at]) ** 2).sum()
        slope = own_slope - price[ports.devices]
        return cls(flow, value, hermitian, price, slope, residual, float(source))
