"""The iteration behind the sweep and its adjoint, for one scenario or a batch."""

from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import Literal

import numpy as np

from opfrelax._arrays import Array, times
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports

TOLERANCE = 1e-13
_NOISE = 1e-9  # an ungrounded system's common voltage is only known about this well
_MOST_SWEEPS = 200
_SLOW = 0.2  # a contraction weaker than this is worth accelerating
_MEMORY = 5
_MOST_DENSE_PORTS = 500  # up to here a dense product is quicker than two triangular solves
_AT_A_TIME = 16  # right-hand sides: more would fall out of the cache

Trans = Literal["N", "H"]


def solve_circuit(circuit: Circuit, rhs: Array, trans: Trans = "N") -> Array:
    """The circuit's equations, or with "H" their adjoint, for each scenario's right-hand side."""
    if rhs.ndim == 1 or len(rhs) <= _AT_A_TIME:
        return np.asarray(circuit.factors.solve(rhs.T, trans).T)
    starts = range(0, len(rhs), _AT_A_TIME)
    return np.concatenate([solve_circuit(circuit, rhs[k : k + _AT_A_TIME], trans) for k in starts])


def fixed_point(
    ports: Ports,
    rhs: Array,
    current: Callable[[Array], Array],
    start: Array,
    tolerance: Array | float,
    trans: Trans = "N",
) -> Array:
    """The x with matrix·x = rhs − drawn_from·current(across·x); NaN where it does not settle.

    `start` guesses across·x. The tolerance is in per unit for the flow, and relative for the
    adjoint. On a tree, one solve sums currents toward the source and drops voltages away from it.
    """
    state = rhs

    def sweep(across: Array) -> Array:
        nonlocal state
        state = solve_circuit(ports.circuit, rhs - times(ports.drawn_from, current(across)), trans)
        return times(ports.across, state)

    with np.errstate(all="ignore"):
        if (impedance := _dense_impedance(ports)) is None:
            _, settled = _iterate(sweep, start, tolerance, trans == "H")
        else:
            unloaded = times(ports.across, solve_circuit(ports.circuit, rhs, trans))
            drop = impedance.T if trans == "N" else impedance.conj()
            across, settled = _iterate(
                lambda u: unloaded - current(u) @ drop, start, tolerance, trans == "H"
            )
            sweep(across)
    state[~settled] = np.nan
    return state


def _dense_impedance(ports: Ports) -> Array | None:
    """The impedance between the ports, where it pays. Loosely held ones would lose its digits."""
    if not ports.is_batch or ports.count > _MOST_DENSE_PORTS or ports.loosely_held.any():
        return None
    if not ports.dense:
        ports.dense.append(ports.across @ solve_circuit(ports.circuit, ports.across.toarray()).T)
    return ports.dense[0]


def _iterate(
    sweep: Callable[[Array], Array], guess: Array, tolerance: Array | float, relative: bool
) -> tuple[Array, Array]:
    """The last guess that was swept, and whether it is a fixed point.

    A scenario stays where it stops, so that it does not depend on the others. Slow iterations get
    Anderson acceleration, with real weights since the map conjugates.
    """
    image = sweep(guess)
    size = abs(image).max(axis=-1, initial=0) if relative else 1.0
    enough, noise, near = tolerance * size, _NOISE * size, 0.02 * size
    best = np.full(image.shape[:-1], np.inf)
    stalled, accelerate = np.zeros(best.shape, dtype=int), np.zeros(best.shape, dtype=bool)
    history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY + 1)
    for _ in range(_MOST_SWEEPS):
        residual = (image - guess).view(float)
        change = abs(residual).max(axis=-1, initial=0)
        accelerate |= (_SLOW * best < change) & (change < near)
        stalled, best = (stalled + 1) * (change >= best), np.minimum(best, change)
        settled = (change <= enough) | ((stalled > 1) & (change < noise))
        if not (going := ~settled & (stalled <= 6) & (change < np.inf)).any():
            break
        history.append((image.view(float), residual))
        if accelerate.any():
            image = np.where(accelerate[..., None], _mix(history), image)
        guess = np.where(going[..., None], image, guess)
        image = sweep(guess)
    return guess, settled


def _mix(history: deque[tuple[Array, Array]]) -> Array:
    """The mix of the last images whose residuals come nearest to cancelling."""
    (image, residual), count = history[-1], len(history) - 1
    moves, steps = np.empty((2, *image.shape[:-1], count, image.shape[-1]))
    for k, (before, after) in enumerate(pairwise(history)):
        np.subtract(after[0], before[0], out=moves[..., k, :])
        np.subtract(after[1], before[1], out=steps[..., k, :])
    products = steps @ steps.mT
    norm = np.sqrt(products.diagonal(0, -2, -1))[..., None] + 1e-150
    normal = products / norm / norm.mT + 1e-10 * np.eye(count)
    weights = np.linalg.solve(normal, steps @ residual[..., None] / norm) / norm
    return np.asarray((image - (weights.mT @ moves)[..., 0, :]).view(complex))
