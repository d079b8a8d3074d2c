"""A range of voltages that the power flow never leaves over a box, and its most gains there.

Linearised at one flow, the sites' voltages answer the inputs by L. If U stays within ρ of that
flow's, their currents stay within R of the tangent, and a and b within a drift E of theirs. If
|L|·(|c|·half + R) < ρ and E·|L| contracts, the power flow has one solution in that range for each x
of the box. It moves continuously with x, and its gains are at most |L|·(1 − E·|L|)⁻¹.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from opfrelax._arrays import Array, Sparse, real_form, vstack
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian
from opfrelax.studies.safety.sites import PortSites

_INFLATION = 1.03
_MOST_INFLATIONS = 40
_POWER_STEPS = 3
_ROUNDING = 1e-9  # per unit: what a power flow may be off by
_BATCH = 32  # right-hand sides at a time: more would fall out of the cache


def responses(jacobian: Jacobian, rows: Sparse, columns: Sparse) -> Array:
    """How complex `rows` of the state answer each column of right-hand sides."""
    if not rows.shape[0] * columns.shape[1]:
        return np.zeros((rows.shape[0], columns.shape[1]), dtype=complex)
    left, right = real_form(rows), _stacked(columns)
    if left.shape[0] < right.shape[1]:
        return _joined(np.hstack([*_solved(jacobian, right.T, left.T, "T")]).T)
    return _joined(np.hstack([*_solved(jacobian, left, right, "N")]))


def _solved(jacobian: Jacobian, left: Any, right: Any, trans: str) -> Iterator[Array]:
    for start in range(0, right.shape[1], _BATCH):
        batch = right[:, start : start + _BATCH].toarray(order="F")
        yield left @ jacobian.factors.solve(batch, trans)


def norms(real: Array, imaginary: Array) -> Array:
    """The most response to a unit input of any angle, from the responses to 1 and to j."""
    turned = 1j * imaginary
    return np.asarray((abs(real - turned) + abs(real + turned)) / 2)


def gains_of(jacobian: Jacobian, rows: Sparse, inputs: Sparse) -> Array:
    gains = np.empty((rows.shape[0], inputs.shape[1]))
    left = real_form(rows)
    inputs = inputs.tocsc()
    batches = (_solved(jacobian, left, _stacked(unit * inputs), "N") for unit in (1, 1j))
    for k, (real, imaginary) in enumerate(zip(*batches, strict=True)):
        gains[:, k * _BATCH : (k + 1) * _BATCH] = norms(_joined(real), _joined(imaginary))
    return gains


def _stacked(columns: Sparse) -> Any:
    return sp.vstack([columns.real, columns.imag], format="csc")


def _joined(parts: Array) -> Array:
    return np.asarray(parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :])


@dataclass(frozen=True)
class Gains:
    """For every x from `low` to `high`, the sites' voltages are within `rho` of those of `flow`."""

    sites: PortSites
    flow: Flow
    low: Array
    high: Array
    rho: Array
    of_sites: Array  # |L|
    of_rows: Array  # the like, for the functions of the state that the limits use
    feedback: Any  # the factors of 1 − E·|L|
    contraction: float

    @classmethod
    def around(
        cls, sites: PortSites, rows: Sparse, flow: Flow, low: Array, high: Array, grows: bool
    ) -> Self | None:
        """The gains over a box with `flow` at its middle, or None if the box is too wide.

        With `grows`, the box grows to hold each departure that the voltages allow.
        """
        if (jacobian := Jacobian.at(flow, None)) is None:
            return None
        both = gains_of(jacobian, vstack([sites.across, rows]), sites.inputs)
        gain, of_rows = np.split(both, [sites.across.shape[0]])
        size = abs(sites.voltage(flow))
        centre = (low + high) / 2
        low = low.copy()
        high = high.copy()
        direct, needed, own = sites.most_direct(size, size), 0 * size, slice(sites.move_count, None)
        followed, rest = sites.followed, np.arange(sites.width) >= len(sites.followed)
        slopes = responses(jacobian, sites.across, sites.inputs @ sites.direct(flow)[:, followed])
        for _ in range(_MOST_INFLATIONS):
            if not (rho := _INFLATION * needed + _ROUNDING).max() < size.max():
                return None
            if grows:
                least, most = sites.departures_within(flow, rho)
                low[own], high[own] = np.minimum(least, low[own]), np.maximum(most, high[own])
            half = np.maximum(high - centre, centre - low)
            drift, remainder = sites.drift(flow, rho, half)
            needed = abs(slopes) @ half[followed] + gain @ (direct @ (rest * half) + remainder)
            if (needed < rho).all():
                break
        else:
            return None
        if not (contraction := _contraction(gain, drift, rho)) < 1:
            return None
        feedback = lu_factor(np.eye(len(rho)) - drift[:, None] * gain, overwrite_a=True)
        return cls(sites, flow, low, high, rho, gain, of_rows, feedback, contraction)

    def flow_at(self, x: Array) -> Flow | None:
        """The one solution within the range, if the power flow finds it."""
        flow = self.sites.flow(x, self.flow.state)
        return flow if flow and self.covers(flow) else None

    def covers(self, flow: Flow) -> bool:
        moved = abs(self.sites.voltage(flow) - self.sites.voltage(self.flow))
        return bool((moved <= self.rho).all())

    def amplified(self, inputs: Array, transposed: bool = False) -> Array:
        """(1 − E·|L|)⁻¹·inputs: with all that the sites may draw in answer to them."""
        solved: Array = lu_solve(self.feedback, inputs, trans=transposed, check_finite=False)
        return abs(solved)

    def reach(self, flow: Flow, half: Array) -> Array:
        """How far the sites' voltages can be from those of `flow`, over a box within this one."""
        size = abs(self.sites.voltage(flow))
        direct = self.sites.most_direct(size, size) @ half
        reach: Array = self.of_sites @ self.amplified(direct) + _ROUNDING
        return reach


def _contraction(gain: Array, drift: Array, weight: Array) -> float:
    """At least the spectral radius of |L|·E: any positive weights give such a bound."""
    for _ in range(_POWER_STEPS):
        weight = gain @ (drift * weight) + _ROUNDING * weight
    return float((gain @ (drift * weight) / weight).max())
