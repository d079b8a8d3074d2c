"""The devices' set-points as real variables within boxes and discs, over a batch of scenarios."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.scalars import argmin_in_disc
from opfrelax.local.box_qp import least_in_box
from opfrelax.local.disc_qp import least_in_discs
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import p_range
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices


@dataclass(frozen=True, eq=False)
class SetpointVariables:
    """Variable k moves the set-point of `port[k]` along `direction[k]`, in some scenario."""

    port: Array
    direction: Array
    scalar: Array  # of the OPF's program
    pairs: Array  # 2 × discs: the p and the q that share a rating
    low: Array  # scenarios × variables
    high: Array
    rating: Array  # scenarios × discs

    @classmethod
    def of(cls, opf: Opf, flows: Flow) -> Self:
        r, controls = flows.ports.ranges, opf.formulated.controls
        _, p_min, p_max, q_min, q_max, rating = np.broadcast_arrays(
            np.atleast_2d(flows.setpoints.device), *p_range(r), r.q_min, r.q_max, r.s_max
        )
        low, high = np.hstack([p_min, q_min]), np.hstack([p_max, q_max])
        scalar, count = np.append(controls.p_index, controls.q_index), len(r.q_per_p)
        moves = (scalar >= 0) & (low < high).any(axis=0)
        rated = np.flatnonzero(np.isfinite(rating).any(axis=0) & moves[:count] & moves[count:])
        direction = np.append(1 + 1j * np.nan_to_num(r.q_per_p), np.full(count, 1j))
        port, pairs = np.tile(np.arange(count), 2), (moves.cumsum() - 1)[[rated, rated + count]]
        ranges = low[:, moves], high[:, moves], rating[:, rated]
        return cls(port[moves], direction[moves], scalar[moves], pairs, *ranges)

    def pick(self, which: Array) -> Self:
        return replace(self, low=self.low[which], high=self.high[which], rating=self.rating[which])

    def at(self, flows: Flow) -> Array:
        setpoint = flows.setpoints.device[:, self.port]
        return np.where(self.direction.real > 0, setpoint.real, setpoint.imag)

    def gradient(self, point: Prices) -> Array:
        ports = point.flow.ports
        gain = np.where(ports.ranges.susceptance, abs(point.flow.across[:, ports.devices]) ** 2, 1)
        return np.asarray((self.direction.conj() * (point.device * gain)[:, self.port]).real)

    def gain(self, point: Prices) -> Array:
        """What the objective would fall by at the best point in the ranges, if it were linear."""
        gradient = self.gradient(point)
        best = np.where(gradient > 0, self.low, self.high)
        scenario, disc = np.nonzero(np.isfinite(self.rating))
        if len(disc):
            pair, rating = (scenario, self.pairs[:, disc]), self.rating[scenario, disc]
            best[pair] = argmin_in_disc(gradient[pair], self.low[pair], self.high[pair], rating)
        return np.asarray((gradient * (self.at(point.flow) - best)).sum(axis=1))

    def step(self, point: Prices, hessian: Array, accuracy: Array) -> Array:
        """The change of the set-points that minimises the quadratic model, to `accuracy`."""
        x, gradient = self.at(point.flow), self.gradient(point)
        # On the rim of a rating, the box alone seldom gives the answer.
        rim = self._share_of_rating(x) > 1 - 1e-6
        step, box = np.zeros(x.shape), np.array([self.low, self.high])
        step[~rim] = least_in_box(hessian[~rim], gradient[~rim], *(box - x)[:, ~rim])
        if (rim := rim | (self._share_of_rating(x + step) > 1)).any():
            model, discs = (hessian[rim], gradient[rim], x[rim]), (self.pairs, self.rating[rim])
            step[rim] = least_in_discs(*model, box[:, rim], *discs, accuracy[rim]) - x[rim]
        change = np.zeros_like(point.device)
        np.add.at(change.T, self.port, (step * self.direction).T)
        return change

    def _share_of_rating(self, x: Array) -> Array:
        """The largest, by scenario."""
        share = np.hypot(x[:, self.pairs[0]], x[:, self.pairs[1]]) / self.rating
        return np.asarray(share.max(axis=1, initial=0))
