"""How far any quadratic form rises above a port's part of the Lagrangian, at any angle.

In the terms of `bounds/port_terms.py`, a port's part is a known form plus a *rest*, which is
h(d) + slope × move. With u = 1 + d and G = conj(S)/u, each point that a port can be at is

    [δ, ι] = exp(jφ)·[u, G] − [1, conj(S*)].

At a given u and set-point, a form in [δ, ι] is thus a quadratic on a circle, whose maximum has a
bound in closed form. The u and the set-points are sampled. Between two samples w apart, a function
exceeds the larger by at most w²/8 times its second derivative, and that is added.
"""

from dataclasses import dataclass, fields
from itertools import product
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.port_terms import PortTerms

_MOVES = 3  # intervals on each side of a set-point
_NEWTON_STEPS = 4
_ROUNDING = 1e-9


@dataclass(frozen=True)
class PortGraph:
    """Each row is a *strand*: one port in one zone of its law, at one set-point, over a range of u.

    There G = Σ current·u^(exponent − 1), and the rest is at least Σ rest·u^exponent.
    """

    port: Array
    low: Array
    high: Array
    exponent: Array  # strands × terms
    current: Array
    rest: Array
    origin: Array  # conj(S*)
    next_current: Array  # Σ of the squared change of G to the next set-point, in p and in q
    next_rest: Array  # the most that the rest sags between set-points

    @classmethod
    def of(cls, terms: PortTerms) -> Self:
        """For one scenario, over the magnitudes and moves of the terms' region."""
        laws, (port, cell, low, high) = terms.laws, terms.cells
        ports, v = laws.flow.ports, abs(laws.flow.across) ** 2
        bank = np.append(np.zeros(len(ports.laws), dtype=bool), ports.ranges.susceptance)
        # Strands end at d = 0, so that the flow itself is a sample.
        sides = [(low, np.minimum(high, 0)), (np.maximum(low, 0), high)]
        kept = [np.flatnonzero(a <= b) for a, b in sides]
        low, high = 1 + np.hstack([np.array(s)[:, k] for s, k in zip(sides, kept, strict=True)])
        port, cell = (a[np.concatenate(kept)] for a in (port, cell))
        moves = _moves(terms)
        own = np.repeat(np.arange(len(port)), [len(moves[k]) for k in port])
        move, paid, apart, sag = np.concatenate([moves[k] for k in port]).T
        port, cell, low, high = port[own], cell[own], low[own], high[own]

        price, tangent, bank = terms.price[port].conj(), laws.tangent[port], bank[port]
        gain = np.where(bank, v[port], 1)
        # Two more terms, in u⁰ and u², take the move and the tangent.
        exponent = np.column_stack([laws.exponent[cell], 0 * low, 0 * low + 2])
        in_zone = np.column_stack([~bank, bank]) * gain[:, None]
        current = np.hstack([laws.term[cell], -move[:, None] * in_zone]).conj()
        off_tangent = np.column_stack([tangent / 2 - laws.power[port], -tangent / 2])
        rest = (price[:, None] * np.hstack([laws.term[cell], off_tangent])).real
        rest[:, -2:] += paid.real[:, None] * in_zone
        lever, most_gain = np.where(bank, gain * high, 1 / low), np.where(bank, gain * high**2, 1)
        between = apart.real * lever**2, sag.real * most_gain
        return cls(port, low, high, exponent, current, rest, laws.power[port].conj(), *between)

    def pick(self, strands: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[strands] for field in fields(self)))

    def at(self, share: float) -> tuple[Array, Array, Array]:
        """u, G and the rest, at that share of the way along each strand."""
        u = self.low + share * (self.high - self.low)
        powers = u[:, None] ** self.exponent
        current, rest = (np.einsum("kt,kt->k", a, powers) for a in (self.current, self.rest))
        return u, current / u, rest

    def sampled_excess(self, forms: Array, intervals: int) -> Array:
        """By port, the most of form − rest at the samples."""
        return self._by_port(self._sampled(forms[self.port], intervals))

    def excess(self, forms: Array, intervals: int) -> Array:
        """By port, a bound on form − rest, between the samples too."""
        own = forms[self.port]
        between = self._bend(own) * ((self.high - self.low) / intervals) ** 2 / 8
        concave = np.maximum(-np.linalg.eigvalsh(own[:, 2:, 2:])[:, 0], 0)
        between += concave * self.next_current / 4 + self.next_rest
        return self._by_port(self._sampled(own, intervals) + between)

    def _by_port(self, values: Array) -> Array:
        most = np.full(self.port.max() + 1, -np.inf)
        np.maximum.at(most, self.port, values)
        return most

    def _sampled(self, forms: Array, intervals: int) -> Array:
        forms = forms.transpose(1, 2, 0).copy()
        most, one = np.full(forms.shape[2:], -np.inf), np.ones(len(self.port))
        origin = np.array([one, 0 * one, self.origin.real, self.origin.imag])
        for share in np.linspace(0, 1, intervals + 1):
            u, current, rest = self.at(share)
            along = np.array([u, 0 * u, current.real, current.imag])
            across = np.array([0 * u, u, -current.imag, current.real])
            most = np.maximum(most, _most_on_circle(forms, along, across, origin) - rest)
        return most

    def _bend(self, forms: Array) -> Array:
        """At least the second derivative of form − rest by u, in size."""
        p = self.exponent

        def most(coefficient: Array, power: Array) -> Array:
            ends = np.maximum(self.low[:, None] ** power, self.high[:, None] ** power)
            return np.asarray((abs(coefficient) * ends).sum(axis=1))

        current, slope = most(self.current, p - 1), most(self.current * (p - 1), p - 2)
        bend = most(self.current * (p - 1) * (p - 2), p - 3)
        blocks = forms[:, :2, :2], forms[:, :2, 2:], forms[:, 2:, 2:]
        a, b, c = (np.linalg.norm(block, axis=(1, 2)) for block in blocks)
        of_form = a + (2 * b + c * slope) * slope
        of_form += (b * (1 + self.high) + c * (current + abs(self.origin))) * bend
        return np.asarray(2 * of_form + most(self.rest * p * (p - 1), p - 2))


def _moves(terms: PortTerms) -> list[Array]:
    """By port, a row for each sampled set-point.

    It has the move, at most its cost, the spacing squared, and the cost's sag over that spacing.
    """
    ports, ((constant, slope, mu), low, high) = terms.laws.flow.ports, terms.moves
    moves = [np.zeros((1, 4), dtype=complex)] * len(ports.laws)
    shares = np.linspace(0, 1, _MOVES + 1)
    low, high = (end * [np.ones(len(mu)), np.isnan(ports.ranges.q_per_p)] for end in (low, high))
    for k, ratio in enumerate(np.nan_to_num(ports.ranges.q_per_p)):
        axes = (
            np.unique(np.outer(ends, shares)) for ends in zip(low[:, k], high[:, k], strict=True)
        )
        move, direction = np.array(list(product(*axes))), np.array([1 + 1j * ratio, 1j])
        paid = (constant[k] + move * (slope[:, k] + move * mu[k])).sum(axis=1)
        spacing = (np.maximum(-low[:, k], high[:, k]) / _MOVES) ** 2
        between = np.tile(
            [spacing @ abs(direction) ** 2, spacing.sum() * mu[k] / 4], (len(move), 1)
        )
        moves.append(np.column_stack([move @ direction, paid, between]))
    return moves


def _most_on_circle(forms: Array, along: Array, across: Array, origin: Array) -> Array:
    """At least the form at cos φ·along + sin φ·across − origin, for every φ.

    On its own axes that is c + ρ(z₁² − z₂²) − 2(l₁z₁ + l₂z₂), with |z| = 1. For any λ > 0 it is at
    most c + ρ + λ + l₁²/λ + l₂²/(λ + 2ρ). Newton's method finds a good λ.
    """
    on_along, on_across, on_origin = (
        np.einsum("ijk,jk->ik", forms, x) for x in (along, across, origin)
    )

    def dot(left: Array, right: Array) -> Array:
        return np.asarray(np.einsum("ik,ik->k", left, right))

    first, second, constant = dot(on_along, along), dot(on_across, across), dot(on_origin, origin)
    turn = (first - second) / 2 + 1j * dot(on_along, across)
    linear, rho = dot(on_origin, along) + 1j * dot(on_origin, across), abs(turn)
    size = abs(linear)
    skew = (linear**2 * turn.conj()).real / (rho + 1e-300)
    l1, l2 = (np.maximum(size**2 + sign * skew, 0) / 2 for sign in (1, -1))  # squared
    floor = 1e-6 * size + 1e-100
    shift = np.maximum(np.maximum(np.sqrt(l1), size - 2 * rho), floor)
    for _ in range(_NEWTON_STEPS):
        z1, z2 = l1 / shift**2, l2 / (shift + 2 * rho) ** 2
        slope = z1 / shift + z2 / (shift + 2 * rho) + 1e-300
        shift = np.maximum(shift + (z1 + z2) * (np.sqrt(z1 + z2) - 1) / slope, floor)
    most = constant + (first + second) / 2 + rho + shift + l1 / shift + l2 / (shift + 2 * rho)
    return np.asarray(most + _ROUNDING * (size + abs(constant) + abs(first) + abs(second)))
