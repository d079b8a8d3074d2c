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
    """S and ℓ of a line, from v and W."""
    y = np.linalg.inv(z)
    return (v_from - w) @ adjoint(y), y @ (v_from - w - adjoint(w) + v_to) @ adjoint(y)


def bfm_to_bim(v_from: Array, s: Array, ell: Array, z: Array) -> tuple[Array, Array]:
    """v at the to end and W of a line, from S and ℓ."""
    drop = s @ adjoint(z)
    return v_from - drop - adjoint(drop) + z @ ell @ adjoint(z), v_from - drop
