"""How linear functions of the state answer inputs of the linearised power flow."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, real_form
from opfrelax.powerflow.jacobian import Jacobian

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
        batch = right[:, start : start + _BATCH].toarray(order="C")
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
