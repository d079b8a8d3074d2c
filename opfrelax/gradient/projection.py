"""The exact projection onto each device's set: a box, cut by a disc or tied to a line."""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ranges
from opfrelax.problem.controls import clip


def project(r: Ranges, wanted: Array) -> Array:
    """The set-points within `r` that are nearest to `wanted`."""
    slope = np.nan_to_num(r.q_per_p)
    p = np.clip((wanted.real + slope * wanted.imag) / (1 + slope**2), r.p_min, r.p_max)
    q = np.where(np.isnan(r.q_per_p), np.clip(wanted.imag, r.q_min, r.q_max), slope * p)
    nearest: Array = p + 1j * q
    if (over := np.flatnonzero(abs(nearest) > r.s_max)).size:
        nearest[over] = _on_rim(r, over, wanted[over])
        return clip(r, nearest)  # rounding only
    return nearest


def _on_rim(r: Ranges, own: Array, wanted: Array) -> Array:
    """Where the disc binds, the nearest point is straight inward or where the rim meets the box."""
    radius = r.s_max[own]
    p, q = (
        np.clip([a[own], b[own]], -radius, radius)
        for a, b in ((r.p_min, r.p_max), (r.q_min, r.q_max))
    )
    q_rim, p_rim = np.sqrt(radius**2 - p**2), np.sqrt(radius**2 - q**2)
    inward = radius * np.exp(1j * np.angle(wanted))
    points = np.vstack([inward, p + 1j * q_rim, p - 1j * q_rim, p_rim + 1j * q, -p_rim + 1j * q])
    boxed = np.clip(points.real, *p) + 1j * np.clip(points.imag, *q)
    # The nearest point of a circle is the one most aligned with `wanted`, however far off that is.
    alignment = np.where(abs(points - boxed) <= 1e-12 * radius, -abs(points - inward), -np.inf)
    best: Array = points[alignment.argmax(axis=0), np.arange(len(own))]
    return best
