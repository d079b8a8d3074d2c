"""The step that the thesis's Algorithms 3 and 4 repeat, from the source outward."""

import numpy as np

from opfrelax._arrays import Array


def continued(square: Array, cross: Array, known: Array) -> Array:
    """b, from a aᴴ, b aᴴ and a: it is (b aᴴ)·a / tr(a aᴴ). Leading axes are for many blocks."""
    trace = np.maximum(np.trace(square, axis1=-2, axis2=-1).real, 1e-300)
    rest: Array = (cross @ known[..., None])[..., 0] / trace[..., None]
    return rest
