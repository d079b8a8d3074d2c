"""The least of a Hermitian form over a tree, in one sweep from the leaves.

Each block's current ω is minimised out by a Schur complement, and the rest passes to its parent.
Where the form in ω is not positive definite, μ(|ω|² − reach) ≤ 0 is added to make it so, at the
price μ·reach.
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
    """The same for many padded forms, which run along each array's second axis. Spoils `form`."""
    k, (blocks, count) = lifting.width, max_current_squared.shape
    absent = lifting.place[:, None, k:] < 0
    sending = (lifting.from_voltages @ voltage).reshape(blocks, k, count, 1).swapaxes(1, 2)
    shift, finite = np.zeros(max_current_squared.shape), np.ones(count, dtype=bool)
    with np.errstate(all="ignore"):
        for level in reversed(lifting.levels):
            level_form = form[level]
            finite &= np.isfinite(level_form).all(axis=(0, 2, 3))
            level_form[:, ~finite] = 0
            rest, shift[level] = _schur_complement(
                level_form, absent[level], sending[level], max_current_squared[level]
            )
            inherit = lifting.from_parent[level, None]
            np.add.at(form, lifting.parent[level], adjoint(inherit) @ rest @ inherit)
        source = lifting.root_node[:, None]
        root = form[: len(source), :, k, k].real
        at_root = np.minimum(root * limits.low[source] ** 2, root * limits.high[source] ** 2)
        penalty = np.where(shift > 0, shift * max_current_squared, 0) + _ROUNDING * abs(form).max(
            axis=(2, 3)
        )
        return np.where(finite, at_root.sum(axis=0) - penalty.sum(axis=0), -np.inf)


def _schur_complement(
    form: Array, absent: Array, sending: Array, max_current_squared: Array
) -> tuple[Array, Array]:
    """The form in ξ that is left, and the μ that it took."""
    k = absent.shape[-1]
    size = abs(form[..., k:, :]).max(axis=(-2, -1))[..., None] + 1e-300
    filler = (absent * size)[..., None] * np.eye(k)
    curvature, axes = np.linalg.eigh(form[..., k:, k:] + filler)
    curvature -= _ROUNDING * size
    cross = adjoint(axes) @ form[..., k:, :k]
    # The minimiser along an axis is at pull/curvature. Far outside the reach, a shift pays.
    radius = np.sqrt(max_current_squared + 1e-12)[..., None]
    too_flat = curvature * radius <= abs(cross @ sending)[..., 0] / 2
    wanted = np.maximum(np.linalg.norm(cross, axis=-1) / radius, _ROUNDING * size)
    shift = np.where(too_flat | (curvature <= 0), wanted - curvature, 0).max(axis=-1).clip(0)
    scaled = cross / np.sqrt(curvature + shift[..., None])[..., None]
    return form[..., :k, :k] - adjoint(scaled) @ scaled, shift
