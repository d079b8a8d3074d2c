"""A lower bound on a Hermitian form zᴴ H z over a tree, in one sweep from the leaves.

A block's part of the form is q = ξᴴAξ + 2 Re(ωᴴBξ) + ωᴴCω, in its sending voltage ξ and its
current ω. Every feasible point has |ω|² ≤ R, the block's `max_current_squared`. So for any μ ≥ 0
that makes C + μI positive definite,

    q  ≥  q + μ(|ω|² − R)  ≥  ξᴴ(A − Bᴴ(C + μI)⁻¹B)ξ − μR,

the last being the least over all ω (a Schur complement). By Ohm's law ξ is linear in the parent
block's vector, so the form in ξ joins the parent's, and the step repeats. At a source c·|V|² is
left, which is least at one end of its voltage range. The bound is the sum of those, less every μR.
"""

import numpy as np

from opfrelax._arrays import Array, Sparse, adjoint
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.problem.network_limits import VoltageRange
from opfrelax.ranges.enclosure import Enclosure

_ROUNDING = 8 * np.finfo(float).eps


def sweep_bound(
    lifting: BranchFlow, hermitian: Sparse, enclosure: Enclosure, voltage: Array
) -> float:
    """A lower bound on zᴴ H z at feasible points. `voltage` only guides the choice of μ."""
    form, max_current_squared = (
        lifting.padded(hermitian)[:, None],
        lifting.max_current_squared(enclosure)[:, None],
    )
    return float(
        sweep_bounds(lifting, form, max_current_squared, voltage[:, None], enclosure.opf.voltages)[
            0
        ]
    )


def sweep_bounds(
    lifting: BranchFlow,
    form: Array,
    max_current_squared: Array,
    voltage: Array,
    limits: VoltageRange,
) -> Array:
    """The same for n forms at once, per unit. Overwrites `form`.

    With k the lifting's `width`, `form` is blocks × n × 2k × 2k, `max_current_squared` is
    blocks × n, and `voltage` is nodes × n. Returns n bounds.
    """
    k, (blocks, count) = lifting.width, max_current_squared.shape
    absent = lifting.place[:, None, k:] < 0
    sending = (lifting.from_voltages @ voltage).reshape(blocks, k, count, 1).swapaxes(1, 2)
    mu, finite = np.zeros(max_current_squared.shape), np.ones(count, dtype=bool)
    with np.errstate(all="ignore"):
        for level in reversed(lifting.levels):
            level_form = form[level]
            finite &= np.isfinite(level_form).all(axis=(0, 2, 3))
            level_form[:, ~finite] = 0
            rest, mu[level] = _schur_complement(
                level_form, absent[level], sending[level], max_current_squared[level]
            )
            from_parent = lifting.from_parent[level, None]
            np.add.at(form, lifting.parent[level], adjoint(from_parent) @ rest @ from_parent)
        source = lifting.root_node[:, None]
        root = form[: len(source), :, k, k].real
        at_root = np.minimum(root * limits.low[source] ** 2, root * limits.high[source] ** 2)
        penalty = np.where(mu > 0, mu * max_current_squared, 0) + _ROUNDING * abs(form).max(
            axis=(2, 3)
        )
        return np.where(finite, at_root.sum(axis=0) - penalty.sum(axis=0), -np.inf)


def _schur_complement(
    form: Array, absent: Array, sending: Array, max_current_squared: Array
) -> tuple[Array, Array]:
    """A − Bᴴ(C + μI)⁻¹B, as blocks × n × k × k, and μ, as blocks × n.

    `absent` marks the padding in ω, and `sending` is an estimate of ξ.
    """
    k = absent.shape[-1]
    size = abs(form[..., k:, :]).max(axis=(-2, -1))[..., None] + 1e-300
    filler = (absent * size)[..., None] * np.eye(k)
    curvature, axes = np.linalg.eigh(form[..., k:, k:] + filler)
    curvature -= _ROUNDING * size
    cross = adjoint(axes) @ form[..., k:, :k]
    # The minimiser along an axis is at |Bξ|/curvature. If that is far outside √R, a μ pays.
    radius = np.sqrt(max_current_squared + 1e-12)[..., None]
    too_flat = curvature * radius <= abs(cross @ sending)[..., 0] / 2
    wanted = np.maximum(np.linalg.norm(cross, axis=-1) / radius, _ROUNDING * size)
    mu = np.where(too_flat | (curvature <= 0), wanted - curvature, 0).max(axis=-1).clip(0)
    scaled = cross / np.sqrt(curvature + mu[..., None])[..., None]
    return form[..., :k, :k] - adjoint(scaled) @ scaled, mu
