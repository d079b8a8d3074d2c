"""The devices' set-points as variables of a program."""

from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ranges
from opfrelax.problem.program import Builder, Expr


@dataclass(frozen=True, eq=False)
class Controls:
    injection: Expr  # of each device port
    p_index: Array  # the scalar behind each port's p, or -1 if it is fixed
    q_index: Array
    floor: Array  # a capacitor's least susceptance; its scalar is the q on top of that
    capacitors: Array  # the ports whose q is limited by q̄|U|²
    capacitor_rows: slice


def p_range(r: Ranges) -> tuple[Array, Array]:
    """The real power that the box and the rating leave between them."""
    p_limit = np.sqrt(np.maximum(r.s_max**2 - np.clip(0, r.q_min, r.q_max) ** 2, 0))
    return np.maximum(r.p_min, -p_limit), np.minimum(r.p_max, p_limit)


def add_controls(builder: Builder, r: Ranges, v: Expr, size: Array, vmax: Array) -> Controls:
    """s ∈ 𝒮 (4.2): a box on p and q, cut by the rating's disc, or with q a fixed share of p.

    Arrays are by device port, per unit. `v` is |U|² across each, and `vmax` the limit of its bus.
    """
    fixed_pf, is_bank = np.isfinite(r.q_per_p), r.susceptance & (r.q_max > r.q_min)
    floor = np.where(r.susceptance, r.q_min, 0)
    # A capacitor's real limit is the row below; this one never binds, but keeps q finite.
    q_min, q_max = r.q_min - floor, (r.q_max - floor) * np.where(is_bank, (3 * vmax) ** 2, 1)
    p, p_index = builder.between(*p_range(r), size)
    q, q_index = builder.between(np.where(fixed_pf, 0, q_min), np.where(fixed_pf, 0, q_max), size)
    rated = np.isfinite(r.s_max) & (p_index >= 0) & (q_index >= 0)
    builder.disc(p_index[rated], q_index[rated], r.s_max[rated])
    banks = np.flatnonzero(is_bank)
    rows = builder.require(q[banks] - v[banks] * (r.q_max - floor)[banks], -np.inf, 0, size[banks])
    injection = p * (1 + 1j * np.nan_to_num(r.q_per_p)) + (q + v * floor) * 1j
    return Controls(injection, p_index, q_index, floor, banks, rows)


def clip(r: Ranges, device: Array) -> Array:
    """Set-points within every range, and the same ones if they were already."""
    p = np.clip((device / np.maximum(abs(device) / r.s_max, 1)).real, *p_range(r))
    q_limit = np.sqrt(np.maximum(r.s_max**2 - p**2, 0))
    q = np.clip(np.clip(device.imag, -q_limit, q_limit), r.q_min, r.q_max)
    clipped: Array = p + 1j * np.where(np.isnan(r.q_per_p), q, p * r.q_per_p)
    return clipped
