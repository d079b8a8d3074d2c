"""Newton on the tree: a primal-dual interior-point method that keeps every limit.

On a radial network the Newton system has the shape of the tree, so a step costs O(n) however many
devices there are and however many limits bind. The start need not be feasible.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, diagonal, select, sparse_lu
from opfrelax.local.nonlinear import LocalOptimum, Nonlinear
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf

_MOST_STEPS = 70
_TOLERANCE = 1e-10  # on the scaled residuals and the total complementarity
_GOOD_ENOUGH = 1e-6  # for the multipliers to be worth keeping
_PATIENCE = 10  # steps without progress
_LONGEST_VOLTAGE_STEP = 0.15


@dataclass
class _Point:
    x: Array
    equality: Array  # multipliers
    slack: Array
    inequality: Array  # multipliers

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        return _Point(
            self.x + primal * step.x,
            self.equality + dual * step.equality,
            self.slack + primal * step.slack,
            self.inequality + dual * step.inequality,
        )


def minimise(opf: Opf, flow: Flow) -> LocalOptimum:
    """A local optimum near `flow`, or the closest that the method came to one in time."""
    if _deadline.expired():
        return LocalOptimum(flow.setpoints, flow.state, None)
    nlp = Nonlinear(opf)
    method = _Method(nlp, nlp.start(flow))
    point = best = method.first
    least, stalled = np.inf, 0
    with np.errstate(all="ignore"):
        for count in range(_MOST_STEPS):
            error = method.linearise(point)
            if error < least:
                best = point
            least, stalled = (error, 0) if error < 0.9 * least else (min(error, least), stalled + 1)
            patience = 3 if least < 1e-8 else _PATIENCE + 10 * (least > 1e-3)
            diverged = not error < 1e5 * max(least, 1e-6)
            if (
                error < _TOLERANCE
                or stalled > patience
                or diverged
                or _deadline.expired()
                or method.within_limits(point, error)
            ):
                break
            try:
                point = method.advance(point, multipliers_only=count == 0)
            except RuntimeError:  # a singular Newton system
                break
    multipliers = method.multipliers(best) / method.weight
    return nlp.optimum(best.x, multipliers if least < _GOOD_ENOUGH else None)


class _Method:
    """Rows become h(x) = 0 and g(x) + slack = 0."""

    def __init__(self, nlp: Nonlinear, x: Array) -> None:
        self.nlp, count = nlp, len(nlp.low)
        equal = nlp.low == nlp.high
        upper, lower = (np.flatnonzero(~equal & np.isfinite(v)) for v in (nlp.high, nlp.low))
        self.to_h, self.h_limit = select(np.flatnonzero(equal), count), nlp.low[equal]
        self.to_g = sp.vstack([select(upper, count), -select(lower, count)], format="csr")
        self.g_limit = np.concatenate([nlp.high[upper], -nlp.low[lower]])
        on_scalars = abs(nlp.gradient(x)[2 * nlp.size :]).max(initial=0)
        size = max(abs(nlp.objective(x) - nlp.program.offset), on_scalars)
        self.weight = 1 / size if size else 1.0
        slack = np.maximum(abs(self.g_limit - self.to_g @ nlp.rows(x)), 0.02)
        barrier = 1.0 if nlp.opf.objective in ("violation", "shed") else 1 / max(len(slack), 10)
        self.first = _Point(x, np.zeros(equal.sum()), slack, 0.1 * barrier / slack)
        nodes = np.flatnonzero(nlp.opf.circuit.nodes.phase)
        self.voltages = np.concatenate([nodes, nlp.size + nodes])
        # Every direction along the constraints moves a scalar or a source's voltage.
        self.steered = (np.arange(nlp.width) >= 2 * nlp.size) * 1.0
        self.steered[nlp.opf.circuit.nodes.internal] = 1

    def multipliers(self, point: _Point) -> Array:
        multipliers: Array = self.to_h.T @ point.equality + self.to_g.T @ point.inequality
        return multipliers

    def within_limits(self, point: _Point, error: float) -> bool:
        """Whether a search for the least violation has found none, and so may stop."""
        soft = self.nlp.opf.objective == "violation"
        return soft and error < 1e-7 and self.nlp.objective(point.x) < 1e-7

    def linearise(self, point: _Point) -> float:
        """Evaluate everything at `point`, and return how far it is from optimal."""
        rows, jacobian = self.nlp.rows(point.x), self.nlp.jacobian(point.x)
        self.h, self.g = (
            self.to_h @ rows - self.h_limit,
            self.to_g @ rows - self.g_limit + point.slack,
        )
        self.jh, self.jg = self.to_h @ jacobian, self.to_g @ jacobian
        gradient, multipliers = self.weight * self.nlp.gradient(point.x), self.multipliers(point)
        self.dual = gradient + jacobian.T @ multipliers
        size = 1 + abs(gradient) + abs(jacobian).T @ abs(multipliers)
        self.infeasible = max(abs(self.h).max(), abs(self.g / (1 + point.slack)).max(initial=0))
        return float(
            max(self.infeasible, abs(self.dual / size).max(), point.slack @ point.inequality)
        )

    def advance(self, point: _Point, multipliers_only: bool) -> _Point:
        """Mehrotra's predictor and corrector. The first step only finds the prices."""
        s, z = point.slack, point.inequality
        hessian = self.nlp.hessian(point.x, self.multipliers(point), self.weight)
        hessian = hessian + self.jg.T @ diagonal(z / s) @ self.jg
        if multipliers_only:
            step = self._factorise(point, hessian + 1e8 * diagonal(self.steered))(0 * s)
            return _Point(point.x, step.equality, s, z)
        for shift in (1e-11, 1e-4, 1e-2, 1.0, 1e2):
            if _deadline.expired():
                return point
            shifted = hessian + shift * diagonal(self.steered)
            direction = self._factorise(point, shifted)
            predictor = direction(-s * z)
            step = direction(
                self._target(point, predictor) - s * z - predictor.slack * predictor.inequality
            )
            if min(self._lengths(point, step)) < 0.1:  # the corrector can mislead far from the path
                plain = direction(0.3 * (s @ z) / max(len(s), 1) - s * z)
                step = max(step, plain, key=lambda d: min(self._lengths(point, d)))
            uphill = (
                step.x @ (shifted @ step.x) + abs((point.equality + step.equality) @ self.h) < 0
            )
            if not uphill:
                break
        return point.moved(step, *self._lengths(point, step))

    def _target(self, point: _Point, predictor: _Point) -> float:
        count = max(len(point.slack), 1)
        now = max(float(point.slack @ point.inequality), 1e-300)
        ahead = point.moved(predictor, *self._lengths(point, predictor))
        wanted = now * np.clip((ahead.slack @ ahead.inequality / now) ** 2, 1e-3, 1)
        # Reaching the boundary before the constraints hold would jam the method there.
        return float(max(wanted, min(0.01 * self.infeasible, 0.5 * now), 0.1 * _TOLERANCE) / count)

    def _factorise(self, point: _Point, hessian: Sparse) -> Callable[[Array], _Point]:
        """A function from the wanted change in slack·multiplier to the Newton step."""
        s, z, n = point.slack, point.inequality, len(point.x)
        damping = -1e-14 * sp.eye_array(len(self.h))
        matrix = sp.block_array([[hessian, self.jh.T], [self.jh, damping]], format="csc")
        factors = sparse_lu(matrix, relax=2, panel_size=2)

        def direction(change: Array) -> _Point:
            rhs = -np.concatenate([self.dual + self.jg.T @ ((change + z * self.g) / s), self.h])
            solved = factors.solve(rhs)
            solved += factors.solve(rhs - matrix @ solved)
            slack = -self.g - self.jg @ solved[:n]
            return _Point(solved[:n], solved[n:], slack, (change - z * slack) / s)

        return direction

    def _lengths(self, point: _Point, step: _Point) -> tuple[float, float]:
        def longest(value: Array, change: Array) -> float:
            return float(0.9995 / max((-change / value).max(initial=0), 0.9995))

        voltage_step = _LONGEST_VOLTAGE_STEP / max(
            abs(step.x[self.voltages]).max(), _LONGEST_VOLTAGE_STEP
        )
        return min(longest(point.slack, step.slack), voltage_step), longest(
            point.inequality, step.inequality
        )
