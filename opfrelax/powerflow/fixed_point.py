"""The iteration behind the sweep and its adjoint."""

from collections.abc import Callable

import numpy as np

from opfrelax._arrays import Array, Sparse

TOLERANCE = 1e-13
_NOISE = 1e-9  # an ungrounded system's common voltage is only known about this well
_MOST_SWEEPS = 200
_SLOW = 0.2  # a contraction weaker than this is worth accelerating
_MEMORY = 5


def fixed_point(
    sweep: Callable[[Array], Array], across: Sparse, start: Array, size: float, tolerance: float
) -> Array | None:
    """The state x = sweep(across·x), to `tolerance` times `size`; None if it does not settle.

    Slow iterations get Anderson acceleration, with real weights since the map conjugates.
    """
    guess, best, stalled = across @ start, np.inf, 0
    images: list[Array] = []
    residuals: list[Array] = []
    accelerate = False
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SWEEPS):
            state = sweep(guess)
            image = across @ state
            residual = (image - guess).view(float)
            change = abs(residual).max(initial=0)
            if not np.isfinite(change):
                break
            accelerate |= _SLOW * best < change < 0.02 * size
            best, stalled = (change, 0) if change < best else (best, stalled + 1)
            if change <= tolerance * size or (stalled > 1 and change < _NOISE * size):
                return state
            if stalled > 6:
                break
            images, residuals = [*images[-_MEMORY:], image], [*residuals[-_MEMORY:], residual]
            guess = _mix(images, residuals) if accelerate else image
    return None


def _mix(images: list[Array], residuals: list[Array]) -> Array:
    steps = np.diff(residuals, axis=0)
    norm = np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300
    steps /= norm
    weights = np.linalg.solve(steps @ steps.T + 1e-10 * np.eye(len(steps)), steps @ residuals[-1])
    mixed: Array = images[-1] - (weights / norm[:, 0]) @ np.diff(images, axis=0)
    return mixed
