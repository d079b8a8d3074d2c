"""Small dense quadratic programs over boxes and discs, many at once, by an interior-point method.

Scenarios run along the first axis.
"""

import numpy as np

from opfrelax._arrays import Array

_MOST_STEPS = 40
_TO_BOUNDARY = 0.995


def least_in_discs(
    hessian: Array,
    gradient: Array,
    start: Array,
    box: Array,
    pairs: Array,
    radius: Array,
    accuracy: Array,
) -> Array:
    """The x that minimises the model around `start`, to within `accuracy` in value.

    x lies between box[0] and box[1], and each of its `pairs` (2 × discs) within `radius` of zero.
    """
    low, high = box
    free, n = low < high, low.shape[1]
    middle, half = (low + high) / 2, (high - low) / 2
    # In t = (x − middle)/half every box is ±1, and a fixed variable drops out.
    slope = half * (gradient + (hessian @ (middle - start)[:, :, None])[:, :, 0])
    curvature = hessian * half[:, :, None] * half[:, None, :]
    size = np.maximum(abs(slope).max(axis=1), abs(curvature).max(axis=(1, 2))) + 1e-300
    problem = _Problem(
        curvature / size[:, None, None] + ~free[:, :, None] * np.eye(n),
        slope / size[:, None],
        pairs,
        middle[:, pairs] / radius[:, None],
        half[:, pairs] / radius[:, None],
    )
    x: Array = middle + half * problem.solve(np.maximum(accuracy / size, 1e-14)).clip(-1, 1)
    return x


class _Problem:
    """Rows: t ≤ 1, −t ≤ 1, and |centre + stretch·t[pair]|² ≤ 1."""

    def __init__(
        self, curvature: Array, slope: Array, pairs: Array, centre: Array, stretch: Array
    ) -> None:
        self.curvature, self.slope, self.pairs = curvature, slope, pairs
        self.centre, self.stretch = centre, stretch

    def solve(self, accuracy: Array) -> Array:
        count, n = self.slope.shape
        t = np.zeros((count, n))
        slack, price = np.ones((2, count, 2 * n + self.pairs.shape[1]))
        for _ in range(_MOST_STEPS):
            point = self.centre + self.stretch * t[:, self.pairs]
            normal = 2 * point * self.stretch
            miss = np.hstack([t, -t, (point**2).sum(axis=1)]) - 1 + slack
            gap = (slack * price).sum(axis=1)
            going = (gap > accuracy) | (abs(miss).max(axis=1) > 1e-13)
            if not going.any():
                break
            steps = self._newton(t, slack, price, normal, miss, 0.01 * accuracy)
            length = (_length(slack, price, *steps[1:]) * _TO_BOUNDARY)[:, None]
            t, slack, price = (
                np.where(going[:, None], old + length * step, old)
                for old, step in zip((t, slack, price), steps, strict=True)
            )
        return t

    def _newton(
        self, t: Array, slack: Array, price: Array, normal: Array, miss: Array, floor: Array
    ) -> tuple[Array, Array, Array]:
        """Mehrotra's predictor and corrector."""
        matrix = self._matrix(price / slack, price, normal)
        dual = (self.curvature @ t[:, :, None])[:, :, 0] + self.slope + self._gather(price, normal)

        def direction(change: Array) -> tuple[Array, Array, Array]:
            rhs = -dual - self._gather((change + price * miss) / slack, normal)
            dt = np.linalg.solve(matrix, rhs[:, :, None])[:, :, 0]
            ds = -miss - np.hstack([dt, -dt, (normal * dt[:, self.pairs]).sum(axis=1)])
            return dt, ds, (change - price * ds) / slack

        _, ds, dz = direction(-slack * price)
        length, gap = _length(slack, price, ds, dz)[:, None], (slack * price).sum(axis=1)
        ahead = ((slack + length * ds) * (price + length * dz)).sum(axis=1)
        target = np.maximum(gap * (ahead / gap) ** 3, floor) / slack.shape[1]
        return direction(target[:, None] - slack * price - length * ds * dz)

    def _gather(self, on_rows: Array, normal: Array) -> Array:
        """The transposed Jacobian times `on_rows`."""
        n = self.slope.shape[1]
        total: Array = on_rows[:, :n] - on_rows[:, n : 2 * n]
        total[:, self.pairs] += normal * on_rows[:, None, 2 * n :]
        return total

    def _matrix(self, weight: Array, price: Array, normal: Array) -> Array:
        n, (p, q) = self.slope.shape[1], self.pairs
        diagonal, on_discs = weight[:, :n] + weight[:, n : 2 * n], weight[:, None, 2 * n :]
        diagonal[:, self.pairs] += on_discs * normal**2
        diagonal[:, self.pairs] += 2 * price[:, None, 2 * n :] * self.stretch**2
        matrix: Array = self.curvature.copy()
        matrix[:, p, q] += on_discs[:, 0] * normal.prod(axis=1)
        matrix[:, q, p] += on_discs[:, 0] * normal.prod(axis=1)
        matrix[:, range(n), range(n)] += diagonal * (1 + 1e-14) + 1e-14
        return matrix


def _length(slack: Array, price: Array, ds: Array, dz: Array) -> Array:
    """The longest step, up to one, that keeps slacks and prices positive."""
    length: Array = 1 / np.maximum(-ds / slack, -dz / price).max(axis=1).clip(1)
    return length
