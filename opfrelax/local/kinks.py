"""The kinks of the loads' laws that a step may meet, as terms of its quadratic program.

A load that is dearer on the far side of a kink holds the optimum on that kink. A step that knew
only the slope on its own side would leap across, and the next one back.
"""

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, vstack
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.local.nonlinear import Nonlinear

_NEAR = 0.02  # of |U|²


class Kinks:
    """With z = |U|²/edge − 1, each adds weight·max(z, 0), rounded as the law's slope is.

    That is the least of weight·(a²/(4·KINK_WIDTH) + b), with a + b ≥ z + KINK_WIDTH and b ≥ 0.
    """

    def __init__(self, nlp: Nonlinear, w: Array, multipliers: Array) -> None:
        """At the state and currents `w`, with the multipliers of the rows of `nlp`."""
        ports, v = nlp.opf.ports, abs(nlp.load_across @ w) ** 2
        on_p, on_q = -multipliers[nlp.load_rows] / nlp.program.scale[nlp.load_rows]
        edges, turn = ports.laws.kinks
        z, dearer = v / edges - 1, on_p * turn.real + on_q * turn.imag
        _, load = near = np.nonzero((abs(z) < _NEAR) & (dearer > 0))
        self.node, self.z, self.weight = ports.plus[load], z[near], dearer[near] * edges[near]
        self.on_w = diagonal(1 / edges[near]) @ nlp.load_voltage_jacobian(w)[load][:, : 2 * len(w)]

    @property
    def curvature(self) -> Sparse:
        """What the rounding of these kinks has put in the Hessian, by w."""
        inside = abs(self.z) < KINK_WIDTH
        return self.on_w.T @ diagonal(inside * self.weight / (2 * KINK_WIDTH)) @ self.on_w

    def objective(self, slope: Sparse) -> tuple[Array, Array]:
        """The curvature and the gradient to add, over [move, a, b]. z changes by slope·move."""
        counted = np.clip((self.z / KINK_WIDTH + 1) / 2, 0, 1)  # the share in the slopes already
        none, on_move = 0 * self.z, -(counted * self.weight) @ slope
        curvature = np.concatenate([0 * on_move, self.weight / (2 * KINK_WIDTH), none])
        return curvature, np.concatenate([on_move, none, self.weight])

    def rows(self, slope: Sparse) -> tuple[Sparse, Array]:
        """matrix·[move, a, b] ≤ the second."""
        count, moves = slope.shape
        one, width = diagonal(np.ones(count)), moves + 2 * count
        matrix = vstack([hstack([slope, -one, -one]), -select(range(width - count, width), width)])
        return matrix, np.append(-self.z - KINK_WIDTH, np.zeros(count))
