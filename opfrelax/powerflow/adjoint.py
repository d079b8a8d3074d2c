"""The adjoint power flow: the derivative of one function by every injection, in O(n)."""

import numpy as np

from opfrelax._arrays import Array, times
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.fixed_point import TOLERANCE, fixed_point
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian, port_derivatives


def adjoint(
    flow: Flow, gradient: Array, start: Array | None = None, tolerance: Array | float = TOLERANCE
) -> Array:
    """ν such that drawing a further current dJ changes the function by Re(νᴴ dJ).

    The function changes with the state by Re(gradientᴴ dstate). So ν/V at a node is its real
    price minus j times its reactive price.
    """
    ports, (a, b) = flow.ports, port_derivatives(flow)
    guess, a = np.zeros_like(b) if start is None else times(ports.across, start), a.conj()
    nu = fixed_point(ports, -gradient, lambda u: a * u + b * u.conj(), guess, tolerance, "H")
    if nu.ndim == 1:
        return _by_factoring(flow, gradient) if np.isnan(nu[0]) else nu
    for k in np.flatnonzero(np.isnan(nu[:, 0])).tolist():
        nu[k] = _by_factoring(flow.pick(k), gradient[k])
    return nu


def _by_factoring(flow: Flow, gradient: Array) -> Array:
    if (jacobian := Jacobian.at(flow, None)) is None:
        raise ConvergenceError("the power flow is at its point of collapse")
    return jacobian.solve(-gradient, np.zeros(0), "T")[0]
