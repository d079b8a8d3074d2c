"""Quadratic forms that lie below each port's part of the Lagrangian, over a range of its voltage.

A port is measured from the flow that is being proved, where it has U*, J* and the power S*:

    δ = U/U* − 1,    ι = (J − J*)·conj(U*),    1 + δ = (1 + d)·exp(jφ).

With π its price and S′ the slope of its law in |U|², its part is exactly

    −Re(conj(π)·δ·conj(ι)) + Re(conj(π)·S′)|U*|²|δ|² + h(d) + its set-point's slope × its move,

where h is the price of what the law leaves its tangent by. The law also ties the current to the
voltage: r = ι − conj(S*)·δ − σ·Re δ is small, and for any τ ≥ 0 it costs nothing to add
τ(|r|² − a bound on |r|²). In each zone of a law, h and that bound are within a quadratic in d. So a
curvature c and a constant ε with  τ·bound − h ≤ c·d² + ε  follow in closed form, at kinks and steps
too. What is left is a form in (δ, ι), less ε.

Arrays by port may have a first axis for the scenarios of a batch. Those by cell are flat.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import p_range

_SAVING = 0.6  # of |r|: a σ must save this much, since it brings the angle into the bound
_TINY = 1e-4  # the least |d| at which a difference quotient keeps its digits


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """low ≤ d ≤ high and |φ| ≤ angle by port; and by device port, |s − s*| ≤ move."""

    low: Array
    high: Array
    angle: Array
    move: Array

    def within(self, along: Array, across: Array) -> Self:
        """Its part in which |Re δ| ≤ along and |Im δ| ≤ across."""
        low = np.maximum(self.low, -along)
        high = np.minimum(self.high, np.hypot(1 + along, across) - 1)
        forward = (along < 1) | (self.angle <= np.pi / 2)
        angle = np.where(forward, np.arcsin(np.minimum(across / (1 + low), 1)), np.pi)
        return replace(self, low=low, high=high, angle=np.minimum(self.angle, angle))

    @property
    def radius(self) -> Array:
        """The most |d|."""
        radius: Array = np.maximum(-self.low, self.high)
        return radius


class Laws:
    """The laws of loads and devices at a flow: in each zone, S = Σ term·(1 + d)^exponent."""

    def __init__(self, flow: Flow) -> None:
        ports, self.flow = flow.ports, flow
        laws, loads, own, v = ports.laws, ports.loads, ports.devices, abs(flow.across) ** 2
        shape = (ports.count, *laws.exponent.shape[1:])
        term, exponent = np.zeros((*v.shape, *shape[1:]), dtype=complex), np.zeros(shape)
        edges = np.full((ports.count, shape[1] + 1), np.inf)
        term[..., loads, :, :], exponent[loads] = laws.coefficient, laws.exponent
        term[..., own, 0, 0], exponent[own, 0, 0] = -flow.setpoints.device, ports.ranges.susceptance
        edges[loads], edges[own, 0] = laws.edges, 0
        self.edges = np.sqrt(edges / v[..., None]) - 1
        # These four have a row for each zone of each port in each scenario.
        self.term = (term * v[..., None, None] ** exponent).reshape(-1, shape[2])
        self.exponent = np.broadcast_to(2 * exponent, term.shape).reshape(-1, shape[2])
        self.value, self.slope = _sum_of_terms(self.term), _sum_of_terms(self.term * self.exponent)
        here = shape[1] * np.arange(v.size).reshape(v.shape)
        here += (v[..., None] > edges[:, 1:-1]).sum(axis=-1)
        self.power, self.tangent = self.value[here], self.slope[here]  # S* and dS/dd
        self.rounding = np.zeros(v.shape, dtype=complex)  # as in the prices; any slope is sound
        self.rounding[..., loads] = (2 * v[..., loads]) * laws.rounding(v[..., loads])
        self.tangent += self.rounding


def known_forms(laws: Laws, price: Array) -> Array:
    """Return the first two terms of each port's part, as a form in the real parts of [δ, ι]."""
    forms, p, q = np.zeros((*price.shape, 4, 4)), price.real / 2, price.imag / 2
    forms[..., 0, 0] = forms[..., 1, 1] = (price.conj() * laws.tangent).real / 2
    for i, j, value in ((0, 2, -p), (1, 3, -p), (1, 2, -q), (0, 3, q)):
        forms[..., i, j] = forms[..., j, i] = value
    return forms


def _sum_of_terms(terms: Array) -> Array:
    """NumPy's own sum is slow along a short last axis."""
    return np.asarray(terms @ np.ones(terms.shape[-1]))


class _Quadratics(NamedTuple):
    """constant + linear·x + square·x²."""

    constant: Array
    linear: Array
    square: Array

    def most(self, low: Array, high: Array) -> Array:
        a, b, c = self
        top = np.clip(-b / np.where(c < 0, 2 * c, np.inf), low, high)
        x = np.array([low, high, top])
        most: Array = (a + x * (b + x * c)).max(axis=0)
        return most


class PortTerms:
    """The ports over one region. `price` is by port, and `slope` by device port, as in `Prices`.

    A *cell* is the part of a port's range that lies in one zone of its law.
    """

    def __init__(self, laws: Laws, region: Neighbourhood, price: Array, slope: Array) -> None:
        self.laws, self.region, self.price, self.slope = laws, region, price, slope
        low = np.maximum(laws.edges[..., :-1], region.low[..., None])
        high = np.minimum(laws.edges[..., 1:], region.high[..., None])
        self._cell = cell = np.flatnonzero(low <= high)
        self._port, self._low, self._high = cell // low.shape[-1], low.take(cell), high.take(cell)
        self._first = np.searchsorted(self._port, np.arange(price.size))
        # Both quotients below are monotone in d, so a cell's ends bound them.
        ends = np.array([self._low, self._high])
        ends = np.where(abs(ends) < _TINY, [[-_TINY], [_TINY]], ends)[:, :, None]
        p, log = laws.exponent[cell], np.log1p(ends)
        self._bend = (np.expm1(p * log) - p * ends) / ends**2
        self._chord = np.expm1((p - 1) * log) / ends
        self._reach = np.maximum(-self._low, self._high) + _TINY

    @property
    def cells(self) -> tuple[Array, Array, Array, Array]:
        """Each cell's port, its row in the tables of `laws`, and its least and most d."""
        return self._port, self._cell, self._low, self._high

    @cached_property
    def known_forms(self) -> Array:
        return known_forms(self.laws, self.price)

    def _by_port(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self._first).reshape(self.price.shape)

    @cached_property
    def _below_law(self) -> _Quadratics:
        """At most h, in each cell."""
        laws, port, cell = self.laws, self._port, self._cell
        price, tangent = self.price.take(port).conj(), laws.tangent.take(port)
        bend = _sum_of_terms(((price[:, None] * laws.term[cell]).real * self._bend).min(axis=0))
        return _Quadratics(
            (price * (laws.value[cell] - laws.power.take(port))).real,
            (price * (laws.slope[cell] - tangent)).real,
            bend - (price * tangent).real / 2,
        )

    @cached_property
    def _response(self) -> tuple[Array, Array, Array]:
        """q = conj(S)/(1 + d) − conj(S*)(1 + d) is within c·|d| of a + b·d, in each cell."""
        laws, term = self.laws, self.laws.term[self._cell].conj()
        power = laws.power.take(self._port).conj()
        b = _sum_of_terms(term * self._chord.mean(axis=0)) - power
        c = _sum_of_terms(abs(term * (self._chord[1] - self._chord[0]))) / 2
        return laws.value[self._cell].conj() - power, b, c

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        """σ, and the share of |r| to expect from the angle. Any σ is sound.

        It is the middle of the slopes of q, or zero where the angle would cost what that saves.
        """
        (a, b, c), angle = self._response, np.minimum(self.region.angle, np.pi / 2)
        slope = b + a / np.copysign(self._reach, self._low + self._high)
        real, imaginary = (self._by_port(x) - self._by_port(-x) for x in (slope.real, slope.imag))
        sigma = (real + 1j * imaginary) / 2
        turning = abs(sigma) * np.hypot(np.sin(angle), np.tan(angle / 2))
        whole = self._by_port(abs(slope - sigma.take(self._port)) + c) + turning
        pays = (whole < _SAVING * self._by_port(abs(slope) + c)) & (angle < np.pi / 2)
        return sigma * pays, np.clip(turning / (whole + 1e-300), 0.01, 0.9) * pays

    @cached_property
    def _above_residual(self) -> tuple[_Quadratics, Array]:
        """At fixed set-points, |r|² is at most these in d, plus those times |δ|².

        For r = exp(jφ)(q − σd) + σ(j·d·sin φ + 1 − cos φ), with 1 − cos φ ≤ |δ|·tan(|φ|/2), and
        (x + y)² ≤ x²/share + y²/(1 − share) for any share between 0 and 1.
        """
        (a, b, c), (sigma, turning), port = self._response, self._line, self._port
        b, angle = b - sigma.take(port), np.minimum(self.region.angle, np.pi / 2)
        line = abs(b) + abs(a) / self._reach + 1e-100
        share = np.clip(line / (line + c), 0.01, 0.99)
        on_line, off_line = 1 / (np.array([share, 1 - share]) * (1 - turning.take(port)))
        on_angle = abs(sigma) ** 2 / np.maximum(turning, 0.01)
        in_d = _Quadratics(
            on_line * abs(a) ** 2,
            on_line * 2 * (a * b.conj()).real,
            on_line * abs(b) ** 2 + off_line * c**2 + (on_angle * np.sin(angle) ** 2).take(port),
        )
        return in_d, on_angle * np.tan(angle / 2) ** 2

    @cached_property
    def most_current(self) -> Array:
        """The most |ι|."""
        (a, b, c), r = self._response, self.region
        most = self._by_port(abs(a) + (abs(b) + c) * self._reach)
        most += abs(self.laws.power) * (2 + r.high)
        most[self._devices] += r.move * self._leverage.max(axis=0)
        return most

    @property
    def _devices(self) -> tuple[EllipsisType, slice]:
        return ..., self.laws.flow.ports.devices

    @cached_property
    def _gain(self) -> Array:
        """The least and the most power that one unit of a set-point gives."""
        flow, r, own = self.laws.flow, self.region, self._devices
        voltage = abs(flow.across[own]) * (1 + np.array([r.low[own], r.high[own]]))
        return np.where(flow.ports.ranges.susceptance, voltage**2, 1.0)

    @cached_property
    def _leverage(self) -> Array:
        """What one unit of a set-point adds to |r|, at each end of the range."""
        r, own = self.region, self._devices
        most: Array = self._gain / (1 + np.array([r.low[own], r.high[own]]))
        return most

    @cached_property
    def _moved(self) -> Array:
        """The same for |r|². A capacitor's r has no other part; for others (x + y)² ≤ 2x² + 2y²."""
        moved: Array = (2 - self.laws.flow.ports.ranges.susceptance) * self._leverage**2
        return moved

    @cached_property
    def moves(self) -> tuple[_Quadratics, Array, Array]:
        """At most slope × move, in the moves of p and of q; and the least and most of those moves.

        A device on the rim of its rating gains μ(|s|² − rating²), which is never positive.
        """
        flow, move = self.laws.flow, self.region.move
        r, s = flow.ports.ranges, flow.setpoints.device
        tied, at = np.isfinite(r.q_per_p), np.array([s.real, s.imag])
        low, high = np.array([p_range(r), (r.q_min, r.q_max)]).swapaxes(0, 1) - at
        low, high = np.clip(low, -move, 0), np.clip(high, 0, move)
        on_p = self.slope.real + self.slope.imag * np.nan_to_num(r.q_per_p)
        slope = np.array([on_p, self.slope.imag * ~tied])
        rating = np.where(np.isfinite(r.s_max) & ~tied, r.s_max, 0)
        inner = at * (np.minimum(-low, high) > 1e-7 * rating) * (abs(s) > (1 - 1e-6) * rating)
        mu = -(slope * inner).sum(axis=0) / (2 * (inner**2).sum(axis=0) + 1e-300)
        mu = np.maximum(mu, 0) * (rating > 0)
        constant = mu * (abs(s) ** 2 - rating**2) / 2
        return _Quadratics(constant, slope + 2 * mu * at, mu), low, high

    def weights(self, tau: Array, allowed: Array | float, share: float) -> Array:
        """[τ on |r|², τ on (Re r)²] × ports. A load has `tau` on the first, and a device no more.

        A device has what its slope pays for, its part of the `allowed` ε, and `share` of its `tau`.
        The second says that a change of kvar cannot draw real power, as round a delta.
        """
        (_, slope, mu), low, high = self.moves
        reach, own = np.maximum(-low, high), self._devices
        paid = np.where(reach > 0, abs(slope) / (reach + 1e-300) + mu, np.inf)
        size = np.hypot(*reach)
        bought = allowed / (size * size.sum(axis=-1, keepdims=True) + 1e-100)
        each = ((paid[:, None] * self._gain + bought) / self._moved).min(axis=1) + share * tau[own]
        weights = np.array([tau, 0 * tau])
        weights[0][own] = np.minimum(0.9 * each.min(axis=0), tau[own])
        weights[1][own] = np.minimum(0.1 * (each / self._on_real_part).min(axis=0), tau[own])
        return weights

    @cached_property
    def _on_real_part(self) -> Array:
        """(|Δp| + |Δq·sin φ|)² is at most these times Δp² and Δq²."""
        sine = np.sin(np.minimum(self.region.angle[self._devices], np.pi / 2))
        return np.array([1 + sine, (1 + sine) * sine + 1e-300])

    def _device_constant(self, weights: Array) -> Array:
        (a, b, c), low, high = self.moves
        gain, on_moves = self._gain[:, None], weights[0] + weights[1] * self._on_real_part
        loss = _Quadratics(-gain * a, -gain * b, on_moves * self._moved[:, None] - gain * c)
        low, high = (np.broadcast_to(end, loss.linear.shape) for end in (low, high))
        return np.asarray(loss.most(low, high).sum(axis=1).max(axis=0).sum(axis=-1))

    def forms(self, weights: Array, core: Array) -> tuple[Array, Array]:
        """A 4 × 4 form in [δ, ι] for each port, and the sum of ε.

        What happens within |d| ≤ `core` may go into ε, which makes c smaller.
        """
        (residual, turning), port = self._above_residual, self._port
        own_tau = weights.sum(axis=0)
        own_tau[self._devices] *= 2  # as in `_moved`
        excess = _Quadratics(
            *(own_tau.take(port) * r - h for r, h in zip(residual, self._below_law, strict=True))
        )
        core = np.maximum(core, KINK_WIDTH * (self.price * self.laws.rounding != 0))
        curvature = self._curvature(excess, core.take(port))
        left = excess._replace(square=excess.square - curvature.take(port))
        constant = self._by_port(left.most(self._low, self._high)).clip(0).sum(axis=-1)

        # |d| ≤ |δ|, and |d| ≤ |Re δ| + t·|Im δ| with t = tan(|φ|/2).
        t = np.tan(np.minimum(self.region.angle, 2) / 2)
        along, across = np.where(t < 0.4, [1 + t, t * (1 + t)], 1)
        r = self._residual_rows(self._line[0])
        rows = np.stack([r.real, r.imag], axis=-2)
        forms = rows.mT @ (np.stack([weights.sum(axis=0), weights[0]], axis=-1)[..., None] * rows)
        forms += self.known_forms
        forms[..., 0, 0] -= own_tau * turning + curvature * along
        forms[..., 1, 1] -= own_tau * turning + curvature * across
        return forms, constant + self._device_constant(weights[self._devices])

    def _residual_rows(self, sigma: Array | float) -> Array:
        rows = np.empty((*self.price.shape, 4), dtype=complex)
        power = self.laws.power.conj()
        rows[..., 0], rows[..., 1], rows[..., 2:] = -power - sigma, -1j * power, (1, 1j)
        return rows

    def _curvature(self, excess: _Quadratics, core: Array) -> Array:
        """The least c ≥ 0 with excess ≤ c·d² + ε, and ε what the core needs. Any c is sound."""
        low, high, (a, b, c) = self._low, self._high, excess
        inner = np.maximum(low, -core), np.minimum(high, core)
        spare = self._by_port(np.where(inner[0] <= inner[1], excess.most(*inner), 0))
        # Outside the core, (excess − ε)/d² is a quadratic in 1/d.
        quotient = _Quadratics(c, b, a - spare.clip(0).take(self._port))
        start = np.array([np.minimum(low, -core), np.maximum(low, core)])
        stop = np.array([np.minimum(high, -core), np.maximum(high, core)])
        most = np.where([low < -core, high > core], quotient.most(1 / stop, 1 / start), 0)
        return self._by_port(most.max(axis=0).clip(0) * (1 + 1e-9))

    def narrowed(self, spread: Array) -> Neighbourhood:
        """The part of the region in which (a·[δ, ι])² ≤ aᵀ·spread·a at every port, for every a.

        It is for one scenario.
        """
        r, own = self.region, self.laws.flow.ports.devices
        region = r.within(*np.sqrt(abs(spread[:, [0, 1], [0, 1]])).T)
        rows, ends = self._residual_rows(0.0)[own], 1 + np.array([r.low[own], r.high[own]])
        most = np.sqrt(abs(np.einsum("ki,kij,kj->k", rows.conj(), spread[own], rows)))
        turns = abs(1 / ends - ends).max(axis=0) * ~self.laws.flow.ports.ranges.susceptance
        most = (most + abs(self.laws.power[own]) * turns) * (ends / self._gain).max(axis=0)
        return replace(region, move=np.minimum(r.move, most))
