"""Small dense quadratic programs over boxes, by an active set. Scenarios run along the first axis.

SciPy's `lsq_linear` can do one, but loading `scipy.optimize` takes longer than most solves.
"""

import numpy as np

from opfrelax._arrays import Array


def least_in_box(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The least of ½xᵀHx + gᵀx. H is positive definite, and the box holds zero."""
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    least, going = np.zeros(gradient.shape), np.arange(len(gradient))
    x, slope, free = least.copy(), gradient, np.where(gradient > 0, low < 0, high > 0)
    for _ in range(4 * len(x.T) + 4 if x.size else 0):
        step = _newton_step(hessian, slope, free)
        wall = np.where(step > 0, high, low)
        room = np.divide(wall - x, step, out=np.full(x.shape, np.inf), where=step != 0)
        length = room.min(axis=1, keepdims=True, initial=1)
        blocked = (room == length) & (length < 1)
        x, free = np.where(blocked, wall, x + length * step), free & ~blocked
        least[going], slope = x.clip(low, high), gradient + (hessian @ x[..., None])[..., 0]
        pull = np.where(free | (length < 1), 0, slope * (x - np.where(slope > 0, low, high)))
        released = pull.max(axis=1) > 0
        free[released, pull.argmax(axis=1)[released]] = True
        if not (kept := released | (length[:, 0] < 1)).any():
            break
        if not kept.all():
            arrays = going, hessian, gradient, low, high, x, slope, free
            going, hessian, gradient, low, high, x, slope, free = (a[kept] for a in arrays)
    return least


def _newton_step(hessian: Array, slope: Array, free: Array) -> Array:
    step, used = np.zeros(slope.shape), np.flatnonzero(free.any(axis=0))
    matrix, own = hessian[:, used[:, None], used], free[:, used, None]
    if not own.all():
        matrix = np.where(own & own.mT, matrix, np.eye(len(used)))
    step[:, used] = np.linalg.solve(matrix, -slope[:, used, None] * own)[..., 0]
    return step
