"""Suggests multipliers for the departures' relaxation. No bound rests on it.

The devices move the voltages far more than the loads' steps do. So a step holds the loads'
departures where they were, which leaves a program that is dense only in the devices. An
interior-point method solves that, and a search along the step keeps what raises the true bound.
"""

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.bounds.departures.relaxation import DepartureRelaxation, Multipliers

_MOST_ITERATIONS = 25
_ENOUGH = 0.1  # of the gap: what the interior-point method may leave
_GIVE = 0.3  # of a voltage's swing squared, over the gap
_SHARES = (1.0, 0.6, 0.3, 0.1)  # of a step


def ascended(
    relaxation: DepartureRelaxation, start: Multipliers, gap: float
) -> tuple[Multipliers, Array]:
    """Return multipliers that are no worse, and each vertex's weight at the relaxed optimum."""
    step = _Step(relaxation, start, gap)
    for _ in range(_MOST_ITERATIONS):
        if step.weight @ step.slack < _ENOUGH * gap or _deadline.expired():
            break
        try:
            step.advance()
        except np.linalg.LinAlgError:
            break
    t = relaxation.total(step.weight * relaxation.t).ravel()
    end = Multipliers.of(relaxation.model, t, start.on_voltages + step.on_voltages.ravel())
    tried = [start, *(start.towards(end, share) for share in _SHARES)]
    bounds = [relaxation.bound(each) for each in tried]
    return tried[int(np.nanargmax(bounds))], step.weight


def _of_diagonals(blocks: Array) -> Array:
    """Return the matrix of 2 × 2 diagonal blocks."""
    matrix = np.einsum("abk,kj->akbj", blocks, np.eye(blocks.shape[2]))
    return np.asarray(matrix.reshape(2 * blocks.shape[2], -1))


class _Step:
    """Each vertex has a `weight` and a `slack`. The other unknowns are changes from the start."""

    def __init__(self, relaxation: DepartureRelaxation, start: Multipliers, gap: float) -> None:
        self._relaxation, self._start, model = relaxation, start, relaxation.model
        port, is_device = relaxation.port, model.is_device[: len(relaxation.doubt)]
        self._points = np.vstack([relaxation.delta, -relaxation.t * is_device[port]])
        self._own, self._moves = (
            np.flatnonzero(is_device),
            model.on_devices.reshape(2, len(is_device), -1),
        )
        # The loads could move a voltage by their swing, so its row gives way by about that much.
        spread = (relaxation.most(relaxation.t) + relaxation.most(-relaxation.t)).ravel() / 2
        swing = model.swing(spread * ~model.is_device)
        self._give = _GIVE * swing.reshape(2, -1) ** 2 / gap + 1e-12 / gap
        terms = relaxation.terms(start.on_departures, start.on_voltages)
        size = model.expansion.flow.ports.size
        self._share = (size / size.sum() / np.bincount(port))[port]
        self.slack = terms + relaxation.most(-terms)[port] + 3 * gap * (size / size.sum())[port]
        self.weight = 1 / self.slack
        self.weight /= relaxation.total(self.weight)[port]
        self.on_voltages, self._y = np.zeros(self._give.shape), np.zeros(2 * len(self._own))

    def advance(self) -> None:
        """Take a predictor and a corrector step, with one factorisation."""
        relaxation, weight, slack = self._relaxation, self.weight, self.slack
        self._ratio = ratio = weight / slack
        self._sum = relaxation.total(ratio)
        mean = relaxation.total(ratio * self._points) / self._sum
        self._centred = self._points - relaxation.by_vertex(mean)
        self._means = relaxation.total(weight * self._points)
        self._factorise()
        target = -weight * slack
        for is_last in (False, True):
            on_weight, on_slack, on_voltages, y = self._direction(target / slack)
            length = 1 / max(1, -1.02 * min((on_weight / weight).min(), (on_slack / slack).min()))
            if not is_last:
                centring = max((1 - length) ** 2, 0.03) * (weight @ slack) * self._share
                target = target + centring - length * on_weight * on_slack
        self.weight, self.slack = weight + length * on_weight, slack + length * on_slack
        self.on_voltages, self._y = self.on_voltages + length * on_voltages, self._y + length * y

    def _factorise(self) -> None:
        """Eliminate each port's ν, which leaves the devices' departures and their prices."""
        relaxation, own, moves, z = self._relaxation, self._own, self._moves, self._centred
        weighted, first = self._ratio * z, np.searchsorted(relaxation.port, own[0])
        xx, xy, yy = (relaxation.total(weighted[i] * z[j]) for i, j in ((0, 0), (0, 1), (1, 1)))
        xx, yy = xx + self._give[0], yy + self._give[1]
        self._inverse = np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy**2)
        products = (weighted[:, None, first:] * z[2:, first:]).reshape(8, -1)
        spreads = np.add.reduceat(
            products, np.searchsorted(relaxation.port[first:], own), axis=1
        ).reshape(4, 2, -1)
        self._cross, on_prices = (_of_diagonals(part) for part in np.split(spreads, 2))
        pushed = (self._inverse.transpose(2, 0, 1) @ moves.swapaxes(0, 1)).swapaxes(0, 1)
        inverse = _of_diagonals(self._inverse[:, :, own])
        stiffness = 2 * relaxation.model.hessian + moves[0].T @ pushed[0] + moves[1].T @ pushed[1]
        mixed = np.eye(len(inverse)) + self._cross.T @ np.vstack(pushed[:, own])
        self._system = np.linalg.inv(
            np.block(
                [[stiffness, -mixed.T], [mixed, on_prices - self._cross.T @ inverse @ self._cross]]
            )
        )

    def _direction(self, free: Array) -> tuple[Array, Array, Array, Array]:
        """Return the changes in weights, slacks, ν and y. `free` is the weights' alone."""
        relaxation, own, moves, start = self._relaxation, self._own, self._moves, self._start
        means = self._means + relaxation.total(free * self._centred)
        missed = (
            start.delta.reshape(2, -1) + moves @ self._y - self._give * self.on_voltages - means[:2]
        )
        pushed = np.einsum("abk,bk->ak", self._inverse, missed)
        left = (means[2:, own] + start.t.reshape(2, -1)[:, own]).ravel() + self._y
        given = np.append(
            np.tensordot(pushed, moves, 2), left + self._cross.T @ pushed[:, own].ravel()
        )
        y, on_departures = np.split(-self._system @ given, 2)
        missed += moves @ y
        missed[:, own] -= (self._cross @ on_departures).reshape(2, -1)
        prices = np.zeros((4, len(self._sum)))
        prices[:2], prices[2:, own] = (
            np.einsum("abk,bk->ak", self._inverse, missed),
            on_departures.reshape(2, -1),
        )
        on_slack = relaxation.by_vertex(relaxation.total(free) / self._sum)
        on_slack -= np.einsum("av,av->v", relaxation.by_vertex(prices), self._centred)
        return free - self._ratio * on_slack, on_slack, prices[:2], y
