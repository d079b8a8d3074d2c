"""A lower bound on a Hermitian form zᴴ H z over a tree, in one sweep from the leaves.

A block's part of the form is q = ξᴴAξ + 2 Re(ωᴴBξ) + ωᴴCω, in its sending voltage ξ and its
current ω. Every feasible point has |ω|² ≤ R, the block's `max_current_squared`. So for any μ ≥ 0
that makes C + μI positive definite,

    q  ≥  q + μ(|ω|² − R)  ≥  ξᴴ(A − Bᴴ(C + μI)⁻¹B)ξ − μR,

the last being the least over all ω (a Schur complement). By Ohm's law ξ is linear in the parent
block's vector, so the form in ξ joins the parent's, and the step repeats. At a source c·|V|² is
left, which is least at one end of its voltage range. The bound is the sum of those, less every μR.
"""

import math

import numpy as np

from opfrelax._arrays import Array, Sparse, adjoint
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.ranges.enclosure import Enclosure

_ROUNDING = 8 * np.finfo(float).eps


def sweep_bound(
    lifting: BranchFlow, hermitian: Sparse, enclosure: Enclosure, voltage: Array
) -> float:
    """A lower bound on zᴴ H z at feasible points. `voltage` only guides the choice of μ."""
    form, max_current_squared = lifting.padded(hermitian), lifting.max_current_squared(enclosure)
    k, limits = lifting.width, enclosure.opf.voltages
    absent, sending = lifting.place[:, k:] < 0, (lifting.from_voltages @ voltage).reshape(-1, k, 1)
    mu = np.zeros(len(form))
    with np.errstate(all="ignore"):
        for level in reversed(lifting.levels):
            if not np.isfinite(level_form := form[level]).all():
                return -math.inf
            rest, mu[level] = _schur_complement(
                level_form, absent[level], sending[level], max_current_squared[level]
            )
            from_parent = lifting.from_parent[level]
            np.add.at(form, lifting.parent[level], adjoint(from_parent) @ rest @ from_parent)
        source = lifting.root_node
        root = form[: len(source), k, k].real
        at_root = np.minimum(root * limits.low[source] ** 2, root * limits.high[source] ** 2)
        rounding = _ROUNDING * abs(form).max(axis=(1, 2))
        return float(
            at_root.sum() - (np.where(mu > 0, mu * max_current_squared, 0) + rounding).sum()
        )


def _schur_complement(
    form: Array, absent: Array, sending: Array, max_current_squared: Array
) -> tuple[Array, Array]:
    """A − Bᴴ(C + μI)⁻¹B, as blocks × k × k, and μ, by block.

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
