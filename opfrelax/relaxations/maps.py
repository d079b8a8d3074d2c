"""The maps between bus-injection and branch-flow solutions (Theorem 4.6), in per unit."""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, adjoint


class BranchMatrices(NamedTuple):
    """A branch's part of a relaxed solution. I is the series current, and z its impedance."""

    v_from: Array  # V_i V_iᴴ
    v_to: Array  # V_j V_jᴴ
    w: Array  # V_i V_jᴴ
    s: Array  # V_i Iᴴ
    ell: Array  # I Iᴴ
    z: Array


def bim_to_bfm(v_from: Array, v_to: Array, w: Array, z: Array) -> tuple[Array, Array]:
    """S and ℓ of a line, from v and W.

    Args:
        v_from: V Vᴴ at the from end, a square matrix in pu².
        v_to: The same at the to end.
        w: V_from V_toᴴ, in pu².
        z: The line's impedance matrix, in pu.

    Returns:
        S = V Iᴴ and ℓ = I Iᴴ, in pu.

    Examples:
        >>> import opfrelax as opf
        >>> import numpy as np
        >>> one, z = np.eye(1), np.array([[0.1]])
        >>> s, ell = opf.bim_to_bfm(one, 0.81 * one, 0.9 * one, z)
        >>> round(s.item(), 6), round(ell.item(), 6)
        (1.0, 1.0)
    """
    y = np.linalg.inv(z)
    return (v_from - w) @ adjoint(y), y @ (v_from - w - adjoint(w) + v_to) @ adjoint(y)


def bfm_to_bim(v_from: Array, s: Array, ell: Array, z: Array) -> tuple[Array, Array]:
    """v at the to end and W of a line, from S and ℓ.

    Args:
        v_from: V Vᴴ at the from end, a square matrix in pu².
        s: V Iᴴ at the from end, in pu.
        ell: I Iᴴ, in pu².
        z: The line's impedance matrix, in pu.

    Returns:
        V Vᴴ at the to end and W = V_from V_toᴴ, in pu².

    Examples:
        >>> import opfrelax as opf
        >>> import numpy as np
        >>> one, z = np.eye(1), np.array([[0.1]])
        >>> v_to, w = opf.bfm_to_bim(one, one, one, z)
        >>> round(v_to.item(), 6), round(w.item(), 6)
        (0.81, 0.9)
    """
    drop = s @ adjoint(z)
    return v_from - drop - adjoint(drop) + z @ ell @ adjoint(z), v_from - drop
