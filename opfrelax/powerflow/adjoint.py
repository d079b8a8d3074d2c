"""The adjoint power flow: the derivative of one function by every injection, in O(n)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from opfrelax._arrays import Array, diagonal, real_form
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.fixed_point import TOLERANCE, fixed_point
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import port_derivatives


def adjoint(
    flow: Flow, gradient: Array, start: Array | None = None, tolerance: float = TOLERANCE
) -> Array:
    """ν such that drawing a further current dJ changes the function by Re(νᴴ dJ).

    The function changes with the state by Re(gradientᴴ dstate). So ν/V at a node is its real
    price minus j times its reactive price.
    """
    ports, factors = flow.ports, flow.circuit.factors
    a, b = port_derivatives(flow)

    def sweep(across: Array) -> Array:
        feedback = ports.drawn_from @ (a.conj() * across + b * across.conj())
        solved: Array = factors.solve(-gradient - feedback, trans="H")
        return solved

    guess = sweep(np.zeros(ports.count, dtype=complex)) if start is None else start
    size = abs(ports.across @ guess).max(initial=0)
    solved = fixed_point(sweep, ports.across, guess, size, tolerance)
    if solved is not None:
        return solved
    matrix = real_form(
        flow.circuit.matrix.conj().T + ports.drawn_from @ diagonal(a.conj()) @ ports.across,
        ports.drawn_from @ diagonal(b) @ ports.across,
    )
    try:
        parts = splu(sp.csc_array(matrix)).solve(-np.concatenate([gradient.real, gradient.imag]))
    except RuntimeError as error:
        raise ConvergenceError("the power flow is at its point of collapse") from error
    return parts[: len(gradient)] + 1j * parts[len(gradient) :]  # type: ignore[no-any-return]
