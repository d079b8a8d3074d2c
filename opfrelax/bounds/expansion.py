"""The OPF's Lagrangian around a flow, with the circuit's equations kept and the ports' priced.

For any multipliers, f ≥ f + Σ λ·(g − b) at feasible points, as in `bounds/dual.py`. That is a
Hermitian form in the state, plus terms in the scalars. The state is linear in the ports' currents,
so the form's slope is one adjoint solve, and the prices cancel it but for a residual.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from opfrelax._arrays import Array, Sparse, times
from opfrelax.bounds.scalars import dual_feasible, scalar_bound
from opfrelax.powerflow.fixed_point import solve_circuit
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import port_derivatives
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices, weights_at

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Expansion:
    """At a feasible point, with δx its change of state and the ports' parts as in `port_terms`,

    f  ≥  value + δxᴴ·(Σ share·form)·δx + Σ the ports' parts − Σ residual·|ι|.

    The scenarios of a batch have the `forms` in common, and each array has a first axis for them.
    """

    flow: Flow
    forms: list[Sparse]
    shares: Array
    value: Array
    price: Array  # by port
    slope: Array  # by device port
    residual: Array
    source_price: Array  # of real power, a guide to scale only

    @classmethod
    def of(cls, opf: Opf, prices: Prices) -> Self | None:
        """It holds whatever the prices are, for their flow's own loads and devices' ranges.

        None if a source's voltage can move, ports share a scalar, or a row is on a current.
        """
        flow, ports, circuit = prices.flow, prices.flow.ports, opf.circuit
        if (own := _own_atoms(opf)) is None:
            return None
        duals, constant = _duals_and_constant(opf, prices.multipliers, own)
        weights, slope = weights_at(opf, flow, duals)
        if (hermitian := _state_forms(opf, weights)) is None:
            return None
        forms, shares = hermitian
        injected = flow.setpoints.device * ~ports.ranges.susceptance
        rest = constant + (slope.conj() * injected).real.sum(axis=-1)

        half = sum(shares[..., k, None] * times(form, flow.state) for k, form in enumerate(forms))
        adjoint, (a, b) = times(ports.across, prices.adjoint), port_derivatives(flow)
        feedback = times(ports.drawn_from, a.conj() * adjoint + b * adjoint.conj())
        whole = solve_circuit(circuit, -2 * half - feedback, "H")
        residual = abs(times(ports.across, whole) - adjoint) / abs(flow.across)
        # What the flow itself leaves of the circuit's equations, at its price.
        mismatch = times(circuit.matrix, flow.state) + times(ports.drawn_from, flow.port_current)
        mismatch -= circuit.excitation(flow.setpoints.source)
        terms = (flow.state.conj() * half).real
        rounding = (2 * abs(whole) * abs(mismatch) + _ROUNDING * abs(terms)).sum(axis=-1)
        value = rest + terms.sum(axis=-1) - rounding - _ROUNDING * abs(rest)
        price = np.conj(adjoint / flow.across)
        slope = slope - price[..., ports.devices]
        return cls(flow, forms, shares, value, price, slope, residual, _at_source(flow, whole))

    def pick(self, scenario: int) -> Self:
        arrays = self.shares, self.value, self.price, self.slope, self.residual, self.source_price
        return type(self)(self.flow.pick(scenario), self.forms, *(a[scenario] for a in arrays))


def _own_atoms(opf: Opf) -> Array | None:
    """Those of the devices' set-points."""
    controls, internal = opf.formulated.controls, opf.circuit.nodes.internal
    index = np.append(controls.p_index, controls.q_index)
    own: Array = opf.program.scalars.atom[index[index >= 0]]
    moves = (opf.voltages.low[internal] < opf.voltages.high[internal]).any()
    return None if moves or len(np.unique(own)) < len(own) else own


def _duals_and_constant(opf: Opf, multipliers: Array, own: Array) -> tuple[Array, Array]:
    """The multipliers to use, and the Lagrangian's least over all scalars but the `own`."""
    program, formulated = opf.program, opf.formulated
    duals = np.array(multipliers, ndmin=2)
    duals[:, formulated.controls.capacitor_rows] = duals[:, formulated.source_rows] = 0
    constant, alike = np.empty(len(duals)), bool((duals == duals[0]).all())
    for k in range(1 if alike else len(duals)):
        row = dual_feasible(program, duals[k], 1.0).copy()
        row[formulated.controls.capacitor_rows] = row[formulated.source_rows] = 0
        weights = program.weights(row)
        weights[own] = 0
        which = slice(None) if alike else k
        duals[which], constant[which] = row, scalar_bound(program, row, weights, 1.0)
    return duals.reshape(multipliers.shape), constant.reshape(multipliers.shape[:-1])


def _state_forms(opf: Opf, weights: Array) -> tuple[list[Sparse], Array] | None:
    """One form for what all scenarios share, and one for each weight in which they differ."""
    program, size = opf.program, opf.circuit.size
    parts = np.array(weights, complex, order="C", ndmin=2).view(float)  # two for each atom
    differs = (parts != parts[0]).any(axis=0).reshape(-1, 2)
    differs[program.scalars.atom] = False
    varying = np.flatnonzero(differs)
    basis = np.zeros((1 + len(varying), parts.shape[1]))
    basis[0], basis[np.arange(1, len(basis)), varying] = parts[0] * ~differs.ravel(), 1
    from_state = opf.layout.from_state
    forms = [
        (from_state.T @ program.hermitian(w) @ from_state).tocsr() for w in basis.view(complex)
    ]
    if any(form[size:].count_nonzero() for form in forms):
        return None
    shares = np.column_stack([np.ones(len(parts)), parts[:, varying]])
    return [form[:size, :size] for form in forms], shares.reshape(*weights.shape[:-1], -1)


def _at_source(flow: Flow, adjoint: Array) -> Array:
    circuit = flow.circuit
    at = circuit.conductor_node[circuit.conductor_element >= circuit.first_source]
    voltage = flow.state[..., at] * circuit.nodes.phase[at]
    power = (voltage.conj() * adjoint[..., at]).real.sum(axis=-1)
    return np.asarray(power / ((abs(voltage) ** 2).sum(axis=-1) + 1e-300))
