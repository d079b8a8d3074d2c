"""A semidefinite program whose unknowns are 4 × 4 forms, by a primal-dual interior-point method.

    minimise    Σ share·(ε + ridge·|F|²/2) − worth·η
    such that   each group's samples hold: matrix·[F, ε] ≤ most,
                fixed + Σ share·rowsᵀ(F − η·margin)·rows is positive, and η ≥ the least margin.

Its Newton system needs only 4 × 4 blocks, where a conic solver's would hold the whole matrix.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, sparse

PAIRS = np.triu_indices(4)  # the ten entries of a form
TWICE = np.where(PAIRS[0] == PAIRS[1], 1, 2)
MARGIN = np.diag([1.0, 0.1, 0.15, 0.15])
LEAST_MARGIN = 0.25  # for what the small model does not show of the whole
WORTH = 1e-3
_RIDGE = 3e-6  # large entries would fit only the samples, and only one port of a group
_MOST_STEPS = 150
_GAP = 2e-5
_TO_BOUNDARY = 0.9


class _Iterate(NamedTuple):
    """Or a step from one."""

    x: Array  # ten entries and an ε for each group, and then η
    slack: Array
    price: Array  # of each slack
    matrix: Array
    moments: Array  # the matrix's multiplier

    def moved(self, step: "_Iterate", primal: float, dual: float) -> "_Iterate":
        lengths = primal, primal, dual, primal, dual
        return _Iterate(*(a + t * b for a, t, b in zip(self, lengths, step, strict=True)))

    @property
    def gap(self) -> float:
        return float(self.slack @ self.price + np.vdot(self.matrix, self.moments))


@dataclass
class FormProgram:
    rows: Array  # groups × 4 × the side of `fixed`
    fixed: Array
    share: Array
    samples: list[tuple[Array, Array]]

    def solve(self) -> tuple[Array, Array]:
        """Each group's form, and the second moments of the relaxed point that limits them."""
        point = self._start()
        with suppress(np.linalg.LinAlgError):  # every point is feasible, so the last will do
            for _ in range(_MOST_STEPS):
                if _deadline.expired() or (point := self._advanced(point)).gap < _GAP:
                    break
        return _forms(point.x[:-1].reshape(-1, 11)[:, :10]), point.moments

    @cached_property
    def _blocks(self) -> list[tuple[Array, slice, slice]]:
        """Each matrix of samples, with its rows and its variables. The last is for η."""
        matrices = [*(matrix for matrix, _ in self.samples), -np.ones((1, 1))]
        ends = np.cumsum([len(matrix) for matrix in matrices])
        return [
            (matrix, slice(end - len(matrix), end), slice(11 * k, 11 * k + 11))
            for k, (matrix, end) in enumerate(zip(matrices, ends, strict=True))
        ]

    @cached_property
    def _to_entries(self) -> Sparse:
        """From x to the entries of share·(F − η·margin)."""
        entry, share = np.arange(10 * len(self.share)), self.share.repeat(10)
        shape, margin = (len(entry), 11 * len(self.share) + 1), np.resize(MARGIN[PAIRS], len(entry))
        own = sparse(share, entry, entry + entry // 10, shape)
        return own - sparse(share * margin, entry, shape[1] - 1, shape)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The two of all the groups' rows that each entry joins."""
        start = 4 * np.arange(len(self.share))[:, None]
        return (start + PAIRS[0]).ravel(), (start + PAIRS[1]).ravel()

    @property
    def _emphasis(self) -> float:
        """On the central path, the matrix counts for as much as all the samples."""
        return sum(len(most) for _, most in self.samples) / len(self.fixed)

    def _sampled(self, x: Array) -> Array:
        return np.concatenate([matrix @ x[own] for matrix, _, own in self._blocks])

    def _added(self, x: Array) -> Array:
        forms = _forms((self._to_entries @ x).reshape(-1, 10))
        return np.tensordot(self.rows, forms @ self.rows, ((0, 1), (0, 1)))

    def _on_rows(self, matrix: Array) -> Array:
        rows = self.rows.reshape(-1, len(matrix))
        return np.asarray(rows @ matrix @ rows.T)

    def _start(self) -> _Iterate:
        """Strictly feasible, by large forms and larger ε."""
        x = np.zeros(11 * len(self.share) + 1)
        own, x[-1] = x[:-1].reshape(-1, 11), 2 * LEAST_MARGIN
        own[:, :10] = TWICE == 1
        while np.linalg.eigvalsh(self.fixed + self._added(x))[0] <= 0:
            own *= 2
        own *= 2
        own[:, -1] = [
            2 * abs(m @ y - most).max() for (m, most), y in zip(self.samples, own, strict=True)
        ]
        slack = np.concatenate(
            [*(most for _, most in self.samples), [-LEAST_MARGIN]]
        ) - self._sampled(x)
        matrix, centre = self.fixed + self._added(x), own[:, -1] @ self.share / len(slack)
        return _Iterate(
            x, slack, centre / slack, matrix, centre * self._emphasis * np.linalg.inv(matrix)
        )

    def _advanced(self, at: _Iterate) -> _Iterate:
        """Mehrotra's predictor and corrector, in the HKM direction."""
        inverse = np.linalg.inv(at.matrix)
        ridge = np.append(np.outer(self.share, np.arange(11) < 10), 0) * _RIDGE
        gradient = np.append(np.outer(self.share, np.arange(11) == 10), -WORTH) + ridge * at.x
        factors = cho_factor(self._normal(at, inverse) + np.diag(ridge))

        def direction(price: Array, moments: Array) -> _Iterate:
            """Toward those multipliers, less what the step itself changes of them."""
            on_entries = np.resize(TWICE, len(self._ends[0])) * self._on_rows(moments)[self._ends]
            pull = np.concatenate([price[own] @ matrix for matrix, own, _ in self._blocks])
            x = cho_solve(factors, self._to_entries.T @ on_entries - pull - gradient)
            slack, matrix = -self._sampled(x), self._added(x)
            moments = moments - _symmetric(at.moments @ matrix @ inverse) - at.moments
            return _Iterate(x, slack, price - at.price * (1 + slack / at.slack), matrix, moments)

        step = direction(0 * at.price, 0 * inverse)
        primal, dual = _lengths(at, step)
        left = at.moved(step, primal, dual).gap / at.gap
        target = max(left**2, 0.05) * at.gap / len(at.slack) / 2
        trust = min(10 * primal * dual, 1)  # a predictor that is cut short says little
        price = (target - trust * step.price * step.slack) / at.slack
        bend = trust * _symmetric(step.moments @ step.matrix @ inverse)
        step = direction(price, target * self._emphasis * inverse - bend)
        return at.moved(step, *_lengths(at, step))

    def _normal(self, at: _Iterate, inverse: Array) -> Array:
        (i, j), first, second = self._ends, self._on_rows(at.moments), self._on_rows(inverse)
        (a, b), (c, d) = ((m[i], m[j]) for m in (first, second))
        half = np.resize(TWICE, len(i)) / 2
        on_entries = a[:, i] * d[:, j] + a[:, j] * d[:, i] + b[:, i] * c[:, j] + b[:, j] * c[:, i]
        normal: Array = (
            self._to_entries.T @ (self._to_entries.T @ (on_entries * np.outer(half, half))).T
        )
        weight = at.price / at.slack
        for matrix, rows, own in self._blocks:
            normal[own, own] += (matrix.T * weight[rows]) @ matrix
        normal[np.diag_indices(len(normal))] *= 1 + 1e-12
        return normal


def _forms(entries: Array) -> Array:
    forms = np.empty((len(entries), 4, 4))
    forms[:, *PAIRS] = forms[:, *PAIRS[::-1]] = entries
    return forms


def _symmetric(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.T) / 2)


def _lengths(at: _Iterate, step: _Iterate) -> tuple[float, float]:
    """Of the primal and the dual step, which keep everything positive."""

    def length(vector: Array, change: Array, matrix: Array, move: Array) -> float:
        least = min((change / vector).min(), eigh(move, matrix, eigvals_only=True)[0])
        return float(_TO_BOUNDARY / max(-least, _TO_BOUNDARY))

    primal = length(at.slack, step.slack, at.matrix, step.matrix)
    return primal, length(at.price, step.price, at.moments, step.moments)
