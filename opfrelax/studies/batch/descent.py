"""Quasi-Newton on the set-points of a batch. It only proposes: nothing here is taken on trust."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf
from opfrelax.studies.batch.demands import Demands
from opfrelax.studies.batch.objective import Objective
from opfrelax.studies.batch.steps import least_quadratic
from opfrelax.studies.batch.sweeps import Sweeps

_MOST_STEPS = 25
_ROUGH, _FINE = 1e-5, 1e-13  # tolerances of the first sweeps and of the last
_NUDGE = 1e-4  # of the load, for the Hessian by differences


@dataclass(frozen=True)
class Points:
    x: Array
    across: Array
    adjoint: Array  # across the ports
    state: Array
    value: Array
    gradient: Array  # in x
    on_state: Array
    marginal: Array

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(getattr(self, f.name)[..., which] for f in fields(self)))

    def put(self, which: Array, other: Self) -> None:
        for f in fields(self):
            getattr(self, f.name)[..., which] = getattr(other, f.name)


class Descent:
    """Every scenario starts warm, from the optimum of the network as given."""

    def __init__(self, opf: Opf, template: Opf, given: Demands) -> None:
        self.ports, self.sweeps, self.objective = opf.ports, Sweeps(opf), Objective(template)
        self.start, self.hessian = self._unloaded(given)
        if np.isfinite(given.box).all():
            points, stationary = self.minimise(given, 1e-8)
            self.start = points if stationary[0] else self.start

    def _unloaded(self, given: Demands) -> tuple[Points, Array]:
        """The point with nothing connected, which always exists, and the Hessian there."""
        n, nudge = len(given.box[0]), _NUDGE * self.ports.total_size
        idle = replace(given, factor=0 * given.factor)[np.zeros(n + 1, dtype=int)]
        u = np.repeat(self.sweeps.open_circuit, n + 1, axis=1)
        points = self._at(idle, nudge * np.eye(n, n + 1, 1), u, 0 * u, np.full(n + 1, 1e-11))
        change = np.nan_to_num(points.gradient[:, 1:] - points.gradient[:, :1]) / nudge
        values, axes = np.linalg.eigh((change + change.T) / 2)
        values = np.maximum(values, 1e-9 * values.max(initial=0))
        return points[np.array([0])], (axes * values) @ axes.T

    def _at(self, demands: Demands, x: Array, u: Array, nu: Array, tolerance: Array) -> Points:
        drawn, own, r = partial(demands.power, x), self.ports.devices, self.ports.ranges
        u, state = self.sweeps.flow(drawn, u, tolerance)
        slopes = self.objective.at(state, x)
        nu = self.sweeps.adjoint(drawn, u, slopes.on_state, nu, tolerance)
        price = np.conj(nu[own] / u[own]) * abs(u[own]) ** (2 * r.susceptance[:, None])
        on_p = price.real + price.imag * np.nan_to_num(r.q_per_p)[:, None]
        gradient = slopes.on_setpoints - np.vstack([on_p, price.imag])
        return Points(x, u, nu, state, slopes.value, gradient, slopes.on_state, slopes.marginal)

    def cold_states(self, demands: Demands, x: Array) -> Array:
        """The power flow at `x` from no load; NaN where it does not settle."""
        start = np.repeat(self.sweeps.open_circuit, len(demands), axis=1)
        return self.sweeps.flow(partial(demands.power, x), start, np.full(len(demands), _FINE))[1]

    def node_prices(self, demands: Demands, points: Points) -> Array:
        drawn, count = partial(demands.power, points.x), self.ports.circuit.nodes.count
        nu = self.sweeps.whole_adjoint(drawn, points.across, points.on_state, points.adjoint)
        voltage = points.state[:count]
        prices: Array = np.conj(nu[:count] / np.where(abs(voltage) > 1e-12, voltage, np.inf))
        return prices

    def minimise(self, demands: Demands, stationary: float) -> tuple[Points, Array]:
        """The last points, and at which a linear step could gain less than `stationary`."""
        count, moves = len(demands), np.flatnonzero(np.less(*demands.box).any(axis=1))
        last, done = self.start[np.zeros(count, dtype=int)], np.zeros(count, dtype=bool)
        hessian = np.tile(self.hessian[np.ix_(moves, moves)], (count, 1, 1))
        going, tolerance, x = np.arange(count), np.full(count, _ROUGH), last.x.clip(*demands.box)
        for step in range(_MOST_STEPS):
            own, before = demands[going], last[going]
            now = self._at(own, x, before.across, before.adjoint, tolerance)
            last.put(going, now)
            if step:
                hessian = _bfgs(hessian, *(d[moves].T for d in _changes(before, now)))
            size = abs(now.value) + 1e-300
            gain = abs((now.gradient * (x - own.cheapest(now.gradient))).sum(axis=0)) / size
            done[going] = (gain < stationary) & (tolerance <= _FINE)
            keep = np.flatnonzero(~done[going] & np.isfinite(gain))
            if not len(keep):
                break
            going, hessian, gain = going[keep], hessian[keep], gain[keep]
            tolerance = np.where(gain < 1e3 * stationary, _FINE, (1e-5 * gain).clip(_FINE, _ROUGH))
            x = _stepped(own[keep], now[keep], hessian, moves, 1e-3 * stationary * size[keep])
        return last, done


def _changes(before: Points, now: Points) -> tuple[Array, Array]:
    return now.x - before.x, now.gradient - before.gradient


def _stepped(demands: Demands, at: Points, hessian: Array, moves: Array, accuracy: Array) -> Array:
    x, ports = at.x.copy(), len(demands.rating)
    if len(moves):
        rated = np.flatnonzero(np.isfinite(demands.rating).any(axis=1))
        rated = rated[np.isin(rated, moves) & np.isin(rated + ports, moves)]
        pairs = np.searchsorted(moves, np.array([rated, rated + ports]))
        model = hessian, at.gradient[moves].T, x[moves].T
        box = demands.box[:, moves].swapaxes(1, 2)
        x[moves] = least_quadratic(*model, box, pairs, demands.rating[rated].T, accuracy).T
    return x


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    predicted = (hessian @ step[:, :, None])[:, :, 0]
    found, expected = (step * change).sum(axis=1), (step * predicted).sum(axis=1)
    # A step that is lost in the sweeps' error shows a curvature far from the expected one.
    sound = ((found > 0.05 * expected) & (found < 20 * expected))[:, None, None]
    added = change[:, :, None] * (change / found[:, None])[:, None, :]
    taken = predicted[:, :, None] * (predicted / expected[:, None])[:, None, :]
    return np.where(sound, hessian + added - taken, hessian)
