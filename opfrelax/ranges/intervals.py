"""What half-spaces imply of each variable's range. A range may be open at either end."""

import numpy as np

from opfrelax._arrays import Array

_ROUNDING = 1e-12  # of the terms of a sum


def least_terms(matrix: Array, box: Array) -> Array:
    """Return the least of each entry times its variable, over the box."""
    terms: Array = matrix * np.where(matrix > 0, box[0], np.where(matrix < 0, box[1], 0))
    return terms


def implied_box(box: Array, matrix: Array, limit: Array) -> Array:
    """Give each variable the room that a half-space leaves when all the others do their best.

    The half-spaces are matrix·x ≤ limit. If one misses the box, the ranges come out empty.
    """
    terms = least_terms(matrix, box)
    is_open = np.isinf(terms)
    terms[is_open] = 0
    room = limit - terms.sum(axis=1) + _ROUNDING * (abs(limit) + abs(terms).sum(axis=1))
    if (room[~is_open.any(axis=1)] < 0).any():
        return np.full(box.shape, [[np.inf], [-np.inf]])
    others_open = is_open.sum(axis=1, keepdims=True) > is_open
    with np.errstate(all="ignore"):
        end = np.where(others_open, np.inf, room[:, None] + terms) / matrix
    low = np.where(matrix < 0, end, -np.inf).max(axis=0, initial=-np.inf)
    high = np.where(matrix > 0, end, np.inf).min(axis=0, initial=np.inf)
    return np.array([np.maximum(box[0], low), np.minimum(box[1], high)])
