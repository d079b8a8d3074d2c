"""A bound from the curvature around a local optimum, and a proof that a power flow is unique.

`bounds/expansion.py` and `bounds/port_terms.py` give, at every feasible point,

    f  ≥  value + K(the change from the flow) − ε,

where K is a quadratic form. If `bounds/pieces.py` finds K positive, value − ε is a bound. In the
usual case that holds at the first try, over every angle and all voltages within the limits.

If it holds only with a large ε, then any point at least as good as the flow still has K ≤ ε. That
ellipsoid narrows each port's range, which leaves out kinks and steps, and the test is tried again.

With nothing to control and no objective, K ≤ ε holds at every solution of the power flow in the
range. So if K is positive with ε = 0, the flow is the only one.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, zeros
from opfrelax.bounds.expansion import Expansion, Lagrangian
from opfrelax.bounds.pieces import Factor, Pieces
from opfrelax.bounds.port_terms import Laws, PortTerms, Region
from opfrelax.circuit.ports import Ports
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import p_range
from opfrelax.problem.prices import Prices
from opfrelax.ranges.enclosure import Enclosure

_STIFFNESS = (0.5, 3.0, 20.0)  # the τ to try, in units of a port's price over its size
_CORES = (1e-100, 1e-3, 0.01, 0.04, 0.15, 1.0)  # of a port's range
_MOST_ROUNDS = 12
_PROGRESS = 0.9  # the ranges must shrink by this in a round
_NO_VOLTAGE = 1e-3
_NEIGHBOURHOODS = (math.inf, 0.5, 0.25, 0.1)  # of each port's voltage


class _Tested(NamedTuple):
    factor: Factor
    constant: float


class _Test:
    """The flow's ports, with the circuit between them."""

    def __init__(self, flow: Flow, pieces: Pieces) -> None:
        self.flow, self.pieces, self.laws = flow, pieces, Laws(flow)
        self._to_relative = np.zeros((flow.ports.count, 4, 4))  # from [U, J] to [δ, ι]
        for k, z in ((0, 1 / flow.across), (2, flow.across.conj())):
            block = np.array([[z.real, -z.imag], [z.imag, z.real]])
            self._to_relative[:, k : k + 2, k : k + 2] = block.transpose(2, 0, 1)

    def positive(self, terms: PortTerms, tau: Array, allowed: float = 0.0) -> _Tested | None:
        """With the smallest core that makes K positive."""

        def attempt(core: float) -> _Tested | None:
            weights = terms.weights(tau, allowed, core**2)
            forms, constant = terms.forms(weights, core * np.maximum(terms.region.radius, 1e-12))
            factor = self.pieces.factor(self._to_relative.mT @ forms @ self._to_relative)
            return _Tested(factor, constant) if factor and math.isfinite(constant) else None

        if (found := attempt(_CORES[0])) or not (widest := attempt(_CORES[-1])):
            return found
        return next(filter(None, map(attempt, _CORES[1:-1])), widest)

    def narrowed(self, terms: PortTerms, factor: Factor, level: float) -> Region:
        """To the points at which K ≤ level."""
        return terms.narrowed(self._to_relative @ factor.spread() @ self._to_relative.mT * level)


def fits(flow: Flow) -> bool:
    """Whether every port has a voltage to be measured from, and every device a finite range."""
    alive = flow.ports.count > 0 and abs(flow.across).min() > _NO_VOLTAGE
    return bool(alive and np.isfinite(_farthest_moves(flow)).all())


def _farthest_moves(flow: Flow) -> Array:
    r, s = flow.ports.ranges, flow.setpoints.device
    p, q = abs(p_range(r) - s.real), abs((r.q_min, r.q_max) - s.imag)
    moves: Array = np.hypot(p.max(axis=0), q.max(axis=0))
    return moves


def _region(flow: Flow, low: Array, high: Array) -> Region:
    """low ≤ |U| ≤ high, at every angle. It is widened to hold the flow itself."""
    magnitude = abs(flow.across)
    low, high = np.minimum(low / magnitude - 1, 0), np.maximum(high / magnitude - 1, 0)
    return Region(low, high, np.full(len(low), np.pi), _farthest_moves(flow))


def _stalled(before: Region, after: Region) -> bool:
    return all(
        new.sum() >= _PROGRESS * old.sum()
        for old, new in ((before.radius, after.radius), (before.angle, after.angle))
    )


class Curvature:
    """The bound for one OPF. It keeps what flows with the same multipliers have in common."""

    def __init__(self, enclosure: Enclosure, typical: Ports) -> None:
        """The sizes of the `typical` ports scale the variables."""
        self.enclosure, self._typical = enclosure, typical
        self._multipliers = np.array([np.nan])
        self._lagrangian: Lagrangian | None = None
        self._form: Sparse = None
        self._pieces: Pieces | None = None

    def bound(
        self, flow: Flow, multipliers: Array, adjoint: Array, value: float, gap: float
    ) -> float:
        """A lower bound, or -inf, for the flow's own loads and devices' ranges.

        It holds whatever the multipliers are, and the `adjoint` across the ports. `value` is the
        objective at the flow, and the work stops once the bound is within `gap` of it.
        """
        if not np.array_equal(multipliers, self._multipliers):
            self._multipliers = multipliers
            self._lagrangian = Lagrangian.of(self.enclosure.opf, multipliers)
        if self._lagrangian is None or not fits(flow):
            return -math.inf
        expansion, best = self._lagrangian.around(flow, adjoint), -math.inf
        if (form := expansion.hermitian) is not self._form:
            self._form, self._pieces = form, Pieces.of(self._typical, form)
        if self._pieces is None:
            return best
        region = _region(flow, self.enclosure.low, self.enclosure.high)
        with np.errstate(all="ignore"):
            for bound in _bounds(expansion, self._pieces, region, value, gap):
                if value - (best := max(best, min(bound, value))) <= gap:
                    break
        return best


def bound_by_curvature(
    enclosure: Enclosure, prices: Prices, gap: float, value: float | None = None
) -> float:
    """A lower bound on the OPF, or -inf, whatever the prices are. It stops within `gap`.

    `value` is the objective at the prices' flow, where a user's own costs are part of it.
    """
    flow = prices.flow
    adjoint = flow.ports.across @ prices.adjoint
    value = enclosure.opf.value(flow) if value is None else value
    return Curvature(enclosure, flow.ports).bound(flow, prices.multipliers, adjoint, value, gap)


def _bounds(
    expansion: Expansion, pieces: Pieces, region: Region, value: float, gap: float
) -> Iterator[float]:
    """Each holds at the points that are no worse than `value`."""
    test, ports = _Test(expansion.flow, pieces), expansion.flow.ports
    scale, allowed = _price_scale(expansion) / ports.size, gap / 8
    for _ in range(_MOST_ROUNDS):
        before = region
        for stiffness in _STIFFNESS:
            terms = PortTerms(test.laws, region, expansion.price, expansion.slope)
            if tested := test.positive(terms, stiffness * scale, allowed):
                bound = expansion.value - tested.constant - expansion.residual @ terms.most_current
                if math.isfinite(bound):
                    yield float(bound)
                    region = test.narrowed(terms, tested.factor, max(value - bound, gap))
        if _stalled(before, region):
            return


def _price_scale(expansion: Expansion) -> Array:
    """How much of each port's price the network causes, with a share of the mean."""
    size, own = expansion.flow.ports.size, abs(expansion.price - expansion.source_price)
    scale: Array = (own + own @ size / size.sum()) / 2
    return scale


def unique_within(flow: Flow, low: Array, high: Array) -> float | None:
    """The widest r for which no other power flow has low ≤ |U| ≤ high and |U − U*| ≤ r|U*| at
    every port. It is inf if there is none at all, and None if nothing was proved.

    No device may have a range.
    """
    ports, size = flow.ports, len(flow.state)
    if (pieces := Pieces.of(ports, zeros(size, size))) is None:
        return None
    test, whole = _Test(flow, pieces), _region(flow, low, high)
    with np.errstate(all="ignore"):
        for radius in _NEIGHBOURHOODS:
            side = np.full(ports.count, radius)
            if _contracts(test, whole.within(side, side)):
                return radius
    return None


def _contracts(test: _Test, region: Region) -> bool:
    ports = test.flow.ports
    free = np.zeros(ports.count, dtype=complex)
    for _ in range(_MOST_ROUNDS):
        terms = PortTerms(test.laws, region, free, free[ports.devices])
        if not (tested := test.positive(terms, 1 / ports.size)):
            return False
        if tested.constant <= 0:
            return True
        before, region = region, test.narrowed(terms, tested.factor, tested.constant)
        if _stalled(before, region):
            return False
    return False
