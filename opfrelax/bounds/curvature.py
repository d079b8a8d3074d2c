"""A bound from the curvature around a local optimum, and a proof that a power flow is unique.

`bounds/expansion.py` and `bounds/port_terms.py` give, at every feasible point,

    f  ≥  value + K(the change from the flow) − ε,

where K is a quadratic form. If `bounds/pieces.py` finds K positive, value − ε is a bound. In the
usual case that holds at the first try, over every angle and all voltages within the limits.

If it holds only with a large ε, then any point at least as good as the flow still has K ≤ ε. That
ellipsoid narrows each port's range, which leaves out kinks and steps, and the test is tried again.

With nothing to control and no objective, K ≤ ε holds at every solution of the power flow in the
range. So if K is positive with ε = 0, the flow is the only one.

A batch has its first try together, and any scenario that this leaves open goes on alone.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.bounds.expansion import Expansion
from opfrelax.bounds.pieces import Factor, Pieces
from opfrelax.bounds.port_terms import Laws, Neighbourhood, PortTerms
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import p_range
from opfrelax.problem.prices import Prices
from opfrelax.ranges.enclosure import Enclosure

_STIFFNESS = (0.5, 3.0, 20.0)  # the τ to try, in units of a port's price over its size
_CORES = (1e-100, 1e-3, 0.01, 0.04, 0.15, 1.0)  # of a port's range
_ALLOWED = 1 / 8  # of the gap: what the devices may spend of it
_MOST_ROUNDS = 12
_PROGRESS = 0.9  # the ranges must shrink by this in a round
_NO_VOLTAGE = 1e-3
_NEIGHBOURHOODS = (math.inf, 0.5, 0.25, 0.1)  # of each port's voltage


class _Tested(NamedTuple):
    factor: Factor
    constant: float


class PositivityTest:
    """The flow's ports, with the circuit between them, and the `shares` of the state's forms."""

    def __init__(self, flow: Flow, pieces: Pieces, shares: Array) -> None:
        self.flow, self.pieces, self.shares, self.laws = flow, pieces, shares, Laws(flow)
        self._to_relative = turn = np.zeros((*flow.across.shape, 4, 4))  # from [U, J] to [δ, ι]
        for k, z in ((0, 1 / flow.across), (2, flow.across.conj())):
            turn[..., k, k] = turn[..., k + 1, k + 1] = z.real
            turn[..., k, k + 1], turn[..., k + 1, k] = -z.imag, z.imag

    def _forms(
        self, terms: PortTerms, tau: Array, allowed: Array | float, core: float
    ) -> tuple[Array, Array]:
        weights = terms.weights(tau, allowed, core**2)
        forms, constant = terms.forms(weights, core * np.maximum(terms.region.radius, 1e-12))
        return self._to_relative.mT @ forms @ self._to_relative, constant

    def first_try(self, terms: PortTerms, tau: Array, allowed: Array | float = 0.0) -> Array:
        """For a batch: ε with the smallest core, or inf where K is not positive."""
        forms, constant = self._forms(terms, tau, allowed, _CORES[0])
        positive = [bool(self.pieces.factor(*own)) for own in zip(self.shares, forms, strict=True)]
        return np.where(np.isfinite(constant) & positive, constant, np.inf)

    def positive(self, terms: PortTerms, tau: Array, allowed: float = 0.0) -> _Tested | None:
        """With the smallest core that makes K positive, of those that there is time to try."""

        def attempt(core: float) -> _Tested | None:
            if _deadline.expired():
                return None
            forms, constant = self._forms(terms, tau, allowed, core)
            factor = self.pieces.factor(self.shares, forms)
            return _Tested(factor, float(constant)) if factor and np.isfinite(constant) else None

        if (found := attempt(_CORES[0])) or not (widest := attempt(_CORES[-1])):
            return found
        return next(filter(None, map(attempt, _CORES[1:-1])), widest)

    def factor(self, forms: Array) -> Factor | None:
        return self.pieces.factor(self.shares, self._to_relative.mT @ forms @ self._to_relative)

    def narrowed(self, terms: PortTerms, factor: Factor, level: float) -> Neighbourhood:
        """To the points at which K ≤ level."""
        return terms.narrowed(self._to_relative @ factor.spread() @ self._to_relative.mT * level)


def fits(flow: Flow) -> Array:
    """Whether every port has a voltage to be measured from, and every device a finite range."""
    alive = (abs(flow.across) > _NO_VOLTAGE).all(axis=-1) & (flow.ports.count > 0)
    return np.asarray(alive & np.isfinite(_farthest_moves(flow)).all(axis=-1))


def _farthest_moves(flow: Flow) -> Array:
    r, s = flow.ports.ranges, flow.setpoints.device
    p, q = abs(p_range(r) - s.real), abs((r.q_min, r.q_max) - s.imag)
    moves: Array = np.hypot(p.max(axis=0), q.max(axis=0))
    return moves


def _region(flow: Flow, enclosure: Enclosure) -> Neighbourhood:
    """The enclosure's range of |U|, at every angle. It is widened to hold the flow itself."""
    magnitude, low, high = abs(flow.across), enclosure.low, enclosure.high
    low, high = np.minimum(low / magnitude - 1, 0), np.maximum(high / magnitude - 1, 0)
    return Neighbourhood(low, high, np.full(low.shape, np.pi), _farthest_moves(flow))


def _stalled(before: Neighbourhood, after: Neighbourhood) -> bool:
    return all(
        new.sum() >= _PROGRESS * old.sum()
        for old, new in ((before.radius, after.radius), (before.angle, after.angle))
    )


def bound_by_curvature(
    enclosure: Enclosure, prices: Prices, gap: Array | float, value: Array | float
) -> Array:
    """A lower bound on the OPF, or -inf, for the prices' own loads and devices' ranges.

    It holds whatever the prices are. `value` is the objective at their flow, and the work stops
    once the bound is within `gap` of it. For a batch, these are by scenario.
    """
    flow, value, gap = prices.flow, np.asarray(value), np.asarray(gap)
    expansion = (
        Expansion.of(enclosure.opf, prices)
        if fits(flow).all() and not _deadline.expired()
        else None
    )
    if expansion is None or (pieces := Pieces.of(flow.ports, expansion.forms)) is None:
        return np.full(value.shape, -np.inf)
    with np.errstate(all="ignore"):
        if not value.ndim:
            return np.asarray(
                _best_bound(expansion, pieces, _region(flow, enclosure), float(value), float(gap))
            )
        test, region = PositivityTest(flow, pieces, expansion.shares), _region(flow, enclosure)
        terms = PortTerms(test.laws, region, expansion.price, expansion.slope)
        tau, allowed = _STIFFNESS[0] * price_scale(expansion), _ALLOWED * gap[:, None]
        bounds = np.minimum(_bound(expansion, terms, test.first_try(terms, tau, allowed)), value)
        for k in np.flatnonzero(~(value - bounds <= gap)).tolist():
            own = expansion.pick(k)
            bounds[k] = _best_bound(own, pieces, _region(own.flow, enclosure), value[k], gap[k])
    return np.asarray(bounds)


def _bound(expansion: Expansion, terms: PortTerms, constant: Array | float) -> Array:
    left = (expansion.residual * terms.most_current).sum(axis=-1)
    return np.asarray(expansion.value - constant - left)


def _best_bound(
    expansion: Expansion, pieces: Pieces, region: Neighbourhood, value: float, gap: float
) -> float:
    best = -math.inf
    for bound in _bounds(expansion, pieces, region, value, gap):
        if value - (best := max(best, min(bound, value))) <= gap:
            break
    return best


def _bounds(
    expansion: Expansion, pieces: Pieces, region: Neighbourhood, value: float, gap: float
) -> Iterator[float]:
    """Each holds at the points that are no worse than `value`."""
    test, tau = PositivityTest(expansion.flow, pieces, expansion.shares), price_scale(expansion)
    for _ in range(_MOST_ROUNDS):
        before = region
        for stiffness in _STIFFNESS:
            if _deadline.expired():
                return
            terms = PortTerms(test.laws, region, expansion.price, expansion.slope)
            if tested := test.positive(terms, stiffness * tau, _ALLOWED * gap):
                bound = float(_bound(expansion, terms, tested.constant))
                if math.isfinite(bound):
                    yield bound
                    region = test.narrowed(terms, tested.factor, max(value - bound, gap))
        if _stalled(before, region):
            return


def bound_by_tuning(
    enclosure: Enclosure, prices: Prices, gap: float, value: float
) -> tuple[float, Array | None]:
    """As `bound_by_curvature` for one scenario, in seconds, with forms from `bounds/tuning.py`.

    `value` may be that of any feasible point. Also returns the devices' swing, if tuning worked.
    """
    from opfrelax.bounds.tuning import Tuned

    flow = prices.flow
    expansion = (
        Expansion.of(enclosure.opf, prices) if fits(flow) and not _deadline.expired() else None
    )
    if expansion is None or (pieces := Pieces.of(flow.ports, expansion.forms)) is None:
        return -math.inf, None
    test, best = PositivityTest(flow, pieces, expansion.shares), -math.inf
    with np.errstate(all="ignore"):
        terms = PortTerms(test.laws, _region(flow, enclosure), expansion.price, expansion.slope)
        try:
            tuned = Tuned(expansion, terms, price_scale(expansion) * flow.ports.size)
        except (np.linalg.LinAlgError, ValueError):  # SciPy's, for what is not finite
            return best, None
        for forms in tuned.candidates():
            if factor := test.factor(terms.known_forms + forms):
                best = float(np.fmax(_bound(expansion, terms, tuned.constant(forms)), best))
                if gap < value - best < math.inf:
                    region = test.narrowed(terms, factor, value - best)
                    best = max(best, _best_bound(expansion, pieces, region, value, gap))
                break
    return min(best, value), tuned.swing


def price_scale(expansion: Expansion) -> Array:
    """How much of each port's price the network causes, with a share of the mean, over its size."""
    size = expansion.flow.ports.size
    own = abs(expansion.price - expansion.source_price[..., None])
    return np.asarray((own + np.average(own, -1, size, keepdims=True)) / 2 / size)


def unique_within(flow: Flow, enclosure: Enclosure) -> Array:
    """The widest r for which no other power flow in the enclosure has |U − U*| ≤ r|U*| at every
    port. It is inf if there is none at all, and 0 if nothing was proved.

    No device may have a range. For a batch, it is by scenario.
    """
    radius = np.zeros(flow.state.shape[:-1])
    if _deadline.expired() or not fits(flow).all() or (pieces := Pieces.of(flow.ports, [])) is None:
        return radius
    with np.errstate(all="ignore"):
        if not radius.ndim:
            return np.asarray(_widest_unique(flow, pieces, enclosure))
        test = PositivityTest(flow, pieces, np.zeros((len(radius), 0)))
        terms = _unpriced(test, _region(flow, enclosure))
        radius[test.first_try(terms, 1 / flow.ports.size) <= 0] = np.inf
        for k in np.flatnonzero(radius == 0).tolist():
            radius[k] = _widest_unique(flow.pick(k), pieces, enclosure)
    return radius


def _widest_unique(flow: Flow, pieces: Pieces, enclosure: Enclosure) -> float:
    test, whole = PositivityTest(flow, pieces, np.zeros(0)), _region(flow, enclosure)
    for radius in _NEIGHBOURHOODS:
        side = np.full(flow.ports.count, radius)
        if _contracts(test, whole.within(side, side)):
            return radius
    return 0.0


def _unpriced(test: PositivityTest, region: Neighbourhood) -> PortTerms:
    free = np.zeros_like(test.flow.across)
    return PortTerms(test.laws, region, free, free[..., test.flow.ports.devices])


def _contracts(test: PositivityTest, region: Neighbourhood) -> bool:
    for _ in range(_MOST_ROUNDS):
        terms = _unpriced(test, region)
        if not (tested := test.positive(terms, 1 / test.flow.ports.size)):
            return False
        if tested.constant <= 0:
            return True
        before, region = region, test.narrowed(terms, tested.factor, tested.constant)
        if _stalled(before, region):
            return False
    return False
