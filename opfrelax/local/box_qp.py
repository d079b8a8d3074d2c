"""A small dense quadratic program over a box, by an active set.

SciPy's `lsq_linear` can do this, but loading `scipy.optimize` takes longer than most solves.
"""

import numpy as np

from opfrelax._arrays import Array


def least_in_box(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The least of ½xᵀHx + gᵀx. H is positive definite, and the box holds zero."""
    x, low, high = np.zeros(len(gradient)), np.minimum(low, 0), np.maximum(high, 0)
    free = np.where(gradient > 0, low < 0, high > 0)
    for _ in range(4 * len(x) + 4):
        step = np.zeros(len(x))
        step[free] = np.linalg.solve(hessian[np.ix_(free, free)], -(gradient + hessian @ x)[free])
        wall, moves = np.where(step > 0, high, low), step != 0
        room = np.full(len(x), np.inf)
        room[moves] = (wall - x)[moves] / step[moves]
        if (length := room.min(initial=np.inf)) < 1:
            x = np.where(room == length, wall, x + length * step)
            free &= room > length
            continue
        x, slope = x + step, gradient + hessian @ (x + step)
        pull = np.where(free, 0, slope * (x - np.where(slope > 0, low, high)))
        if not pull.max(initial=0) > 0:
            break
        free[pull.argmax()] = True
    return np.clip(x, low, high)
