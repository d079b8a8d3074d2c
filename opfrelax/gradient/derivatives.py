"""Derivatives of a single-phase power flow by the injections: §5.2.1.

Here a complex gradient holds the derivative by p as its real part, and by q as its imaginary part.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.gradient.feeder import BusTree, Meters, sweep
from opfrelax.powerflow.flow import Flow

Solve: TypeAlias = Callable[[Array], Array]

_TOLERANCE = 1e-13
_MOST_SWEEPS = 100


def exact(feeder: BusTree, flow: Flow, injection: Array, source_u: Array) -> Meters:
    """Algorithm 5. Column k is the derivative along column k of the two changes, given by bus."""
    at, slope = feeder.measure(flow), feeder.draw_slope(flow)[:, None]
    backward, forward = _sweeps(feeder, at)
    z, s, u, ell = (column[:, None] for column in (feeder.z, at.s, at.u, at.ell))
    dv = np.zeros(injection.shape)
    for _ in range(_MOST_SWEEPS):
        drawn = slope * dv - injection - z * ell / u * (feeder.to_u @ dv + source_u)
        dp, dq = np.split(backward(np.vstack([drawn.real, drawn.imag])), 2)
        drop = 2 * (z - abs(z) ** 2 * s / u)
        passed = (1 - abs(z) ** 2 * ell / u) * source_u
        before, dv = dv, forward(passed - drop.real * dp - drop.imag * dq)
        if abs(dv - before).max(initial=0) <= _TOLERANCE * abs(dv).max(initial=0):
            du = feeder.to_u @ dv + source_u
            return Meters(dv, du, dp, dq, (2 * (s.real * dp + s.imag * dq) - ell * du) / u)
    raise ConvergenceError("the sweeps of Algorithm 5 do not settle")


def _sweeps(feeder: BusTree, at: Meters) -> tuple[Solve, Solve]:
    """Steps 2 and 3, each as one triangular solve."""
    count, z = len(feeder), feeder.z
    own = np.arange(2 * count).reshape(2, count)  # the places of P and of Q
    above = np.where(feeder.parent < 0, -1, feeder.parent + own[:, :1])
    lost = 2 * np.array([z.real, z.imag])[:, None] * np.array([at.p, at.q]) / at.u
    backward = sweep(2 * count, (lost, own[:, None], own), (1.0, above, own))
    passed = (1 - abs(z) ** 2 * at.ell / at.u) * feeder.gain
    return backward.solve, sweep(count, (passed, own[0], feeder.parent)).solve


def linearised(feeder: BusTree, flow: Flow, weight: Meters) -> tuple[Array, Array]:
    """(5.5) and (5.6) for the function weight·meters: by each bus's injection, and by its u.

    Like p₀ in the thesis, a flow is first written as the power drawn and lost below it, and only
    those losses go by (5.4). The term in ℓ has 2R, as (5.4c) requires, where the thesis prints R.
    """
    at, z = feeder.measure(flow), feeder.z
    price = _along_paths(feeder, weight.s)
    on_ell = weight.ell + (price.conj() * z).real
    on_u = weight.u - on_ell * at.ell / at.u
    on_v = weight.v + (price.conj() * feeder.draw_slope(flow)).real + feeder.to_u.T @ on_u
    below = feeder.voltage_paths.solve(on_v, trans="T")
    return -price - _along_paths(feeder, 2 * (on_ell * at.s / at.u - z * below)), on_u + below


def _along_paths(feeder: BusTree, values: Array) -> Array:
    total: Array = feeder.paths.solve(values.real) + 1j * feeder.paths.solve(values.imag)
    return total
