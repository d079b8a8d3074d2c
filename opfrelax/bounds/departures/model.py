"""The Lagrangian around a flow, as a convex form in the ports' departures from their tangents.

With δ and ι as in `bounds/port_terms.py`, a port's *departure* is t = ι − Lδ, where L is the
tangent of its law. The circuit is linear, so at every solution of the power flow, exactly,

    δ = B·t,    f ≥ value + tᵀN·t + Σ (each port's rest − ρ·t²).

A small ρ makes N positive, which `bounds/pieces.py` proves. Only the ports' own terms are then not
convex. Vectors hold real parts and then imaginary ones.
"""

from itertools import product

import numpy as np
import scipy.sparse as sp

from opfrelax import _deadline
from opfrelax._arrays import Array, diagonal, real_form, vstack, zeros
from opfrelax.bounds.curvature import PositivityTest, price_scale
from opfrelax.bounds.expansion import Expansion
from opfrelax.bounds.pieces import Pieces
from opfrelax.bounds.port_terms import known_forms
from opfrelax.powerflow.jacobian import Jacobian, port_derivatives
from opfrelax.ranges.hulls.narrowing import grouped
from opfrelax.ranges.magnitudes import Magnitudes

# The ρ to try, over a port's price for its size: of loads, and of devices' real and reactive parts.
_STIFFNESSES = sorted(product((0.1, 0.3, 1, 3), (1e-4, 0.01, 0.3), (1e-4, 0.01)), key=np.prod)


class DepartureModel:
    """Raises `LinAlgError` if no ρ makes N positive, and `TimeoutError` at the deadline."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion, flow = expansion, expansion.flow
        ports, u, (a, b) = flow.ports, flow.across, port_derivatives(flow)
        self.tangent = a * abs(u) ** 2, b * u.conj() ** 2  # L, on δ and on its conjugate
        self.is_device = np.tile(np.arange(ports.count) >= len(ports.laws), 2)
        if (jacobian := Jacobian.at(flow, None)) is None:
            raise np.linalg.LinAlgError("the power flow's Jacobian is singular")
        self._factors = jacobian.factors
        self._out = real_form(diagonal(1 / u) @ ports.across)
        self._into = -real_form(ports.drawn_from @ diagonal(1 / u.conj()))
        forms = self._positive_forms().transpose(1, 2, 0)
        on_ports = sp.block_array([[diagonal(entry) for entry in row] for row in forms])
        count = len(self.is_device)
        from_state = vstack([self._out, real_form(*map(diagonal, self.tangent)) @ self._out])
        from_t = vstack([zeros(count, count), sp.eye_array(count)])
        own = sum(s * form for s, form in zip(expansion.shares, expansion.forms, strict=True))
        self._on_state = (real_form(own) + from_state.T @ on_ports @ from_state).tocsr()
        self._cross, self._on_t = ((from_t.T @ on_ports @ m).tocsr() for m in (from_state, from_t))
        self._reduce_to_devices()

    def _positive_forms(self) -> Array:
        """Set `stiffness` to the least ρ that will do, and return each port's form with it."""
        expansion, (a, b) = self.expansion, self.tangent
        if (pieces := Pieces.of(expansion.flow.ports, expansion.forms)) is None:
            raise np.linalg.LinAlgError("the network has no narrow cuts")
        test, one = PositivityTest(expansion.flow, pieces, expansion.shares), np.ones(len(a))
        self.laws, plus, minus = test.laws, a + b, a - b
        rows = [[-plus.real, minus.imag, one, 0 * one], [-plus.imag, -minus.real, 0 * one, one]]
        to_t, known = np.transpose(rows, (2, 0, 1)), known_forms(test.laws, expansion.price)
        for load, *device in _deadline.in_time(_STIFFNESSES):
            shares = np.where(self.is_device.reshape(2, -1), np.c_[device], load)
            self.stiffness = shares * price_scale(expansion)
            forms: Array = known + to_t.mT @ (self.stiffness.T[:, :, None] * to_t)
            if test.factor(forms):
                return forms
        raise np.linalg.LinAlgError("the Lagrangian is not convex")

    def _reduce_to_devices(self) -> None:
        """Complete the square in the devices' departures y, with l the loads' and w whitened:

        tᵀN·t ≥ |w|²,    δ = `moved`·w + M·l,    y = `root`·w + `led`·l.

        `swing` bounds |M|·r.
        """
        count, own = len(self.is_device), np.flatnonzero(self.is_device)
        identity = sp.eye_array(count, format="csc")
        on_devices, columns = self.apply(identity[:, own].toarray())
        self.on_devices = np.ascontiguousarray(on_devices)
        self.hessian = columns[own]
        self.root = np.linalg.inv(np.linalg.cholesky(self.hessian)).T
        self.moved = self.on_devices @ self.root
        self.led = -self.root @ (self.root.T @ columns.T) * ~self.is_device
        # Voltages that the devices move alike, and that are alike, have like swings.
        alike = grouped([1, 1j] @ self.moved.reshape(2, -1, len(own)).swapaxes(0, 1))
        order = np.lexsort([abs(self.expansion.flow.across), alike])
        self.swing = Magnitudes(self._columns, np.append(order, order + len(order)))

    def _columns(self, which: slice) -> Array:
        delta = self._out @ self._factors.solve(self._into[:, which].toarray())
        return np.asarray(delta + self.on_devices @ self.led[:, which])

    def apply(self, t: Array, on_voltages: Array | None = None) -> tuple[Array, Array]:
        """Return B·t, and N·t + Bᵀ·on_voltages/2."""
        state = self._factors.solve(self._into @ t)
        gradient = self._on_state @ state + self._cross.T @ t
        gradient += 0 if on_voltages is None else self._out.T @ on_voltages / 2
        back = self._into.T @ self._factors.solve(gradient, "T")
        return self._out @ state, back + self._cross @ state + self._on_t @ t
