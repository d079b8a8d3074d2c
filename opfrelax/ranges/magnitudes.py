"""Keeps the magnitudes of a dense matrix that is only known by its columns."""

import math
from collections.abc import Callable

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array

MOST_ENTRIES = 2.5e8  # 1 GB in single precision
_BATCH = 32  # columns at a time: more would fall out of the cache


class Magnitudes:
    """Bounds |M|·r for r ≥ 0, where `columns` gives any columns of the square matrix M.

    If |M| is too large to keep, rows that are neighbours in `order` share their largest entries.
    So `order` should put like rows together. Raises `TimeoutError` at the deadline.
    """

    def __init__(self, columns: Callable[[slice], Array], order: Array) -> None:
        count, run = len(order), math.ceil(len(order) ** 2 / MOST_ENTRIES)
        members = np.pad(order, (0, -count % run), "edge").reshape(-1, run).T
        self._row = np.argsort(order) // run
        self._kept = np.empty((members.shape[1], count), dtype=np.float32, order="F")
        for start in range(0, count, _BATCH):
            if _deadline.expired():
                raise TimeoutError("time ran out")
            batch = slice(start, start + _BATCH)
            self._kept[:, batch] = abs(columns(batch))[members].max(axis=0)

    def __call__(self, radius: Array) -> Array:
        rounding = 1 + (len(radius) + 2) * float(np.finfo(np.float32).eps)
        product = self._kept @ radius.astype(np.float32)
        return np.asarray(product[self._row].astype(float) * rounding)
