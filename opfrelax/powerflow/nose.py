"""The nose between two states, where the Jacobian is singular, and the plane that touches it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.jacobian import Jacobian, held_currents, port_derivatives

# Distances are along the line through the two states, which lie at 0 and 1.
_FURTHEST = 1.5
_NEAR = 0.05
_THERE = 1e-6
_LONGEST_STRIDE = 0.15
_DIFFERENCE = 1e-4
_MOST_STRIDES = 60


class Plane(NamedTuple):
    """Re(across·U + current·J + voltage·V), which is zero at the nose and one at the safe state."""

    across: Array
    current: Array
    voltage: Array

    def at(self, flow: Flow) -> float:
        ports = self.across @ flow.across + self.current @ flow.port_current
        return float((ports + self.voltage @ flow.voltage).real)


@dataclass(frozen=True)
class _Blend(Flow):
    """A mix of two solutions obeys the circuit, if its ports draw the same mix of currents."""

    current: Array

    @cached_property
    def port_power(self) -> Array:
        power: Array = self.across * self.current.conj()
        return power


def tangent_to_nose(safe: Flow, far: Flow) -> Plane | None:
    """The plane at the first nose from `safe` to `far`, or a little beyond; None without one."""
    held, distance = HeldBuses.at(safe), 0.0

    def blend(share: float) -> Flow:
        state = safe.state + share * (far.state - safe.state)
        current = safe.port_current + share * (far.port_current - safe.port_current)
        return _Blend(safe.ports, safe.setpoints, state, current)

    for _ in range(_MOST_STRIDES):
        here, ahead = (Jacobian.at(blend(distance + d), held) for d in (0, _DIFFERENCE))
        if here is None or ahead is None:
            distance -= _THERE / 2
            continue
        left = _to_singular(here, ahead)
        if abs(left) < _THERE:
            return _plane(blend(distance), here, held, safe)
        if abs(left) < _NEAR and abs(left.imag) < 0.1 * abs(left) and distance + left.real > 0:
            distance += left.real - _THERE / 4
        else:
            distance += float(np.clip(abs(left) / 2, _NEAR / 2, _LONGEST_STRIDE))
        if distance > _FURTHEST:
            break
    return None


def _to_singular(here: Jacobian, ahead: Jacobian) -> complex:
    """The least d at which J + d·J′ is singular. The determinant would miss two noses at once."""
    slope = (ahead.matrix - here.matrix) / _DIFFERENCE
    pencil = LinearOperator(slope.shape, lambda x: -here.factors.solve(slope @ x), dtype=float)
    try:
        largest = eigs(pencil, 1, v0=_generic(slope.shape[0]), tol=1e-4, maxiter=50)[0][0]
    except ArpackError:
        return np.inf
    return complex(1 / largest) if largest else np.inf


def _generic(size: int) -> Array:
    return np.random.default_rng(0).normal(size=size)


def _plane(nose: Flow, jacobian: Jacobian, held: HeldBuses | None, safe: Flow) -> Plane | None:
    """wᵀ J v for the null vectors w and v. With each port's law as U·conj(J) = s, it is linear."""
    ports = nose.ports
    # So close to singular, a solve returns little but the null vector.
    seed = jacobian.split(_generic(jacobian.matrix.shape[0]))
    right, left = jacobian.solve(*seed), jacobian.solve(*seed, trans="T")
    (change, holding), (weight, held_weight) = jacobian.solve(*left), jacobian.solve(*right, "T")
    a, b = port_derivatives(nose)
    du = ports.across @ change
    dj = a * du + b * du.conj()
    voltage = np.zeros(len(nose.voltage), dtype=complex)
    if held is not None:
        dj += held_currents(nose, held) @ holding
        voltage[held.node] = held_weight * change[held.node].conj() / abs(nose.state[held.node])
    price = -(ports.across @ weight) / np.where(nose.across == 0, np.inf, nose.across)
    across = price * dj.conj() - 2 * (price * a.conj()).real * du.conj()
    plane = Plane(across, np.conj(price * du), voltage)
    size = plane.at(safe)
    return Plane._make(part / size for part in plane) if size and np.isfinite(size) else None
