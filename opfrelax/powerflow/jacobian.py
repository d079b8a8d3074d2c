"""The power flow's Jacobian, whose determinant changes sign at the nose of the PV curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, real_form, select
from opfrelax.circuit.factors import Factors
from opfrelax.circuit.tracing import label
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses

_DEAD = 1e-12  # |U|² below which a port has no direction, and so acts as an admittance


def port_derivatives(flow: Flow) -> tuple[Array, Array]:
    """a and b such that a change dU changes the ports' currents by a·dU + b·conj(dU)."""
    v = abs(flow.across) ** 2
    slope = flow.ports.power(v, flow.setpoints, derivative=1)
    turning = (slope * v - flow.port_power) / np.where(v > _DEAD, flow.across**2, np.inf)
    return slope.conj(), turning.conj()


def held_currents(flow: Flow, held: HeldBuses) -> Sparse:
    """Ports × held buses: the current drawn for each unit of the power that holds a voltage."""
    ports = flow.ports
    across = flow.across[ports.devices]
    per_unit = -np.conj(held.control(ports) / np.where(across == 0, np.inf, across))
    own = select(np.arange(ports.count)[ports.devices], ports.count)
    return own.T @ diagonal(per_unit) @ held.share


@dataclass(frozen=True)
class Jacobian:
    """The derivative of the equations and held voltages, by the state and the holding powers."""

    matrix: Sparse
    factors: Factors
    size: int  # of the state

    @classmethod
    def at(cls, flow: Flow, held: HeldBuses | None, weight: Array | None = None) -> Self | None:
        """Factorise; None if singular. Each row gains `weight` times its unknown's conjugate."""
        ports, size = flow.ports, len(flow.state)
        a, b = port_derivatives(flow)
        conjugate = ports.drawn_from @ diagonal(b) @ ports.across
        matrix = real_form(
            flow.circuit.matrix + ports.drawn_from @ diagonal(a) @ ports.across,
            conjugate if weight is None else conjugate + diagonal(weight),
        )
        if held is not None:
            columns, voltage = ports.drawn_from @ held_currents(flow, held), flow.state[held.node]
            rows = diagonal(voltage / abs(voltage)) @ select(held.node, size)
            matrix = sp.block_array(
                [
                    [matrix, sp.vstack([columns.real, columns.imag])],
                    [sp.hstack([rows.real, rows.imag]), None],
                ]
            )
        try:
            return cls(matrix, Factors(matrix), size)
        except RuntimeError:
            return None

    def solve(self, on_state: Array, on_held: Array, trans: str = "N") -> tuple[Array, Array]:
        stacked = np.concatenate([on_state.real, on_state.imag, on_held])
        return self.split(self.factors.solve(stacked, trans))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The complex part that goes with the state, and the real part with the held buses."""
        real, imaginary, rest = np.split(vector, [self.size, 2 * self.size])
        return real + 1j * imaginary, rest

    @property
    def sign(self) -> int:
        """The determinant's sign, from the pivots' signs and the parity of the permutations."""
        lu = self.factors.lu
        rows, columns = lu.perm_r, lu.perm_c
        cycles = label(np.column_stack([rows, columns]), len(rows)).max() + 1
        flips = len(rows) - cycles + np.count_nonzero(lu.U.diagonal() < 0)
        return -1 if flips % 2 else 1


def orientation(flow: Flow, held: HeldBuses | None) -> int:
    """The sign of the Jacobian's determinant at `flow`, or 0 where it is singular."""
    jacobian = Jacobian.at(flow, held)
    return 0 if jacobian is None else jacobian.sign
