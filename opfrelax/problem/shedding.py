"""Load that is shed. Beside each port of the load, a *relief* injects a share of what that draws.

So the load keeps its power factor and its law, and every tool sees ordinary devices.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.circuit.ports import LIMITS, Ports, Ranges
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.laws import Law
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.program import Expr

_LOWEST = 0.01  # of |U|: a law is bounded from here up, and is taken on to zero
_CONSTANT = 1e-12  # of a port's size: a law that varies less than this needs no hull


@dataclass(frozen=True, eq=False)
class Relief(Law):
    port: Array  # of the load, for each member
    load: Array  # each member's place among the loads that may be shed
    laws: LoadLaws

    def _drawn(self, flow: Flow, derivative: int = 0) -> Array:
        return self.laws.power(abs(flow.across[self.port]) ** 2, derivative)

    def shares(self, flow: Flow) -> Array:
        """Return the share of each load that the reliefs stand for."""
        drawn, given = self._drawn(flow), flow.setpoints.device[self.members]
        along = np.bincount(self.load, (given * drawn.conj()).real)
        shares: Array = along / np.bincount(self.load, abs(drawn) ** 2).clip(1e-300)
        return shares.clip(0, 1)

    def injections(self, flow: Flow) -> Array:
        injections: Array = self.shares(flow)[self.load] * self._drawn(flow)
        return injections

    def excess(self, flow: Flow) -> float:
        """A tangent misses the product of the changes in share and law. The shares that are read
        from the flow would hide that, since any power of a load of one phase is some share."""
        if self.touching is None:
            return super().excess(flow)
        share = (self.shares(flow) - self.shares(self.touching))[self.load]
        missed = share * (self._drawn(flow) - self._drawn(self.touching)) / self.laws.nominal
        return max(super().excess(flow), float(abs(missed).max()))

    def written_shares(self, context: ConstraintContext) -> Expr:
        return context.shares[0]

    def within(self, low: Array, high: Array) -> Self:
        """|U| is the same across a load and its relief. The reliefs are the last ports."""
        own, low, high = slice(-len(self.port), None), low.copy(), high.copy()
        low[self.port] = np.maximum(low[self.port], low[own])
        high[self.port] = np.minimum(high[self.port], high[own])
        return super().within(low, high)

    @cached_property
    def _hull(self) -> tuple[Array, ...]:
        """The corners of a box around each law; its chord's slope; and a box around the rest."""
        low, high = (side[self.port].clip(_LOWEST) ** 2 for side in (self.low, self.high))
        slope = self.laws.chord(low, high)
        least, most = self.laws.span(low, high)
        below, above = self.laws.span(low, high, slope)
        # Below the lowest voltage a load is an impedance, or is outside what the enclosure assumes.
        is_open = self.low[self.port] < _LOWEST
        if is_open.any():
            least, most = _with_zero(least, most, is_open)
            slope = np.where(is_open, 0, slope)
            below, above = np.where(is_open, least, below), np.where(is_open, most, above)
        return least, most, slope, below, above

    @property
    def doubt(self) -> tuple[Array, Array]:
        own = np.unique(self._entries[0][self._varies])
        return self.port[own], abs(self._hull[1] - self._hull[0])[own]

    def blame(self, output: Array) -> Array:
        """McCormick's planes are exact for a load that is shed wholly, or not at all."""
        share = (output[self.members] / self._hull[1].real.clip(1e-300)).clip(0, 1)
        score: Array = (share * (1 - share))[np.isin(self.port, self.doubt[0])] * self.doubt[1]
        return score

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """The member of each row of a plane, and the factor that picks its p or its q."""
        own_q = np.flatnonzero(np.isnan(_q_per_p(self.laws)))
        member = np.concatenate([np.arange(len(self.port)), own_q])
        return member, np.where(np.arange(len(member)) < len(self.port), 1, -1j)

    def _parts(self, *values: Array) -> Iterator[Array]:
        member, unit = self._entries
        return ((value[member] * unit).real for value in values)

    @cached_property
    def _varies(self) -> Array:
        least, most = self._parts(*self._hull[:2])
        varies: Array = most - least > _CONSTANT * abs(self.laws.nominal[self._entries[0]])
        return varies

    def add_to(self, context: ConstraintContext) -> None:
        """Write McCormick's four planes around share × law, or the tangent in the first's place."""
        builder, (member, unit) = context.builder, self._entries
        count, size = int(self.load.max()) + 1, abs(self.laws.nominal[member])
        context.shares.append(builder.scalar(np.zeros(count), np.ones(count), 1.0)[0])
        share, given = context.shares[0][self.load[member]], context.injection[self.members[member]]
        v = builder.square(context.layout.across[self.port[member]])
        for on_share, on_v, low, high in self._tangent() if self.touching else self._planes():
            builder.require(given * unit - share * on_share - v * on_v, low, high, size)
        self.keep_within(context)

    def _planes(self) -> Iterator[tuple[Array | float, ...]]:
        (least, most, slope, below, above), varies = self._parts(*self._hull), self._varies
        unless_constant = np.where(varies, 0, np.inf)
        yield least, 0.0, 0.0, np.where(varies, np.inf, 0)
        yield most, 0.0, -np.inf, unless_constant
        yield most, slope, below - most - unless_constant, np.inf
        yield least, slope, -np.inf, above - least + unless_constant

    def _tangent(self) -> Iterator[tuple[Array | float, ...]]:
        flow = self.touching
        assert flow is not None
        drawn, slope = self._parts(self._drawn(flow), self._drawn(flow, 1))
        slope = slope * self.shares(flow)[self.load[self._entries[0]]] * self._varies
        side = -slope * abs(flow.across[self.port[self._entries[0]]]) ** 2
        yield drawn, slope, side, side
        yield from [(0.0, 0.0, -np.inf, np.inf)] * 3

    def hull_multipliers(self, tangent: Array) -> Array:
        """Mix the two planes on the side that is pressed, so that v has the tangent's weight."""
        assert self.touching is not None
        y = tangent[: len(self._varies)]
        share = self.shares(self.touching)[self.load[self._entries[0]]]
        below, above = np.minimum(y, 0), np.maximum(y, 0)
        mixed = np.array([below * (1 - share), above * (1 - share), below * share, above * share])
        planes = np.where(self._varies, mixed, [y, 0 * y, 0 * y, 0 * y]).ravel()
        return np.append(planes, tangent[len(planes) :])

    def _box(self) -> tuple[Array, ...]:
        least, most = _with_zero(self._hull[0], self._hull[1], True)
        return least.real, most.real, least.imag, most.imag

    def ranges(self, ports: Ports) -> Ranges:
        sides = zip(LIMITS, self._box(), strict=False)
        own = {
            name: np.append(getattr(ports.ranges, name)[: -len(box)], box) for name, box in sides
        }
        return replace(ports.ranges, **own)

    def ports(self, ports: Ports, circuit: Circuit) -> Ports:
        """Return `ports` with the reliefs, which are the last devices of the circuit's network."""
        count = len(self.port)
        added = (
            *self._box(),
            np.full(count, np.inf),
            _q_per_p(self.laws),
            np.zeros(count, dtype=bool),
            np.zeros(count),
        )
        columns = (getattr(ports.ranges, field.name) for field in fields(Ranges))
        owner = len(circuit.net.devices) - count + np.arange(count)
        idle = np.append(ports.as_found.device, np.zeros(count))
        return Ports(
            circuit,
            np.append(ports.plus, ports.plus[self.port]),
            np.append(ports.minus, ports.minus[self.port]),
            np.append(ports.owner, owner),
            ports.laws,
            Ranges(*map(np.append, columns, added)),
            replace(ports.as_found, device=idle),
        )


def _with_zero(least: Array, most: Array, where: Array | bool) -> tuple[Array, Array]:
    """Return those boxes, widened to hold zero."""
    low = np.minimum(least.real, 0) + 1j * np.minimum(least.imag, 0)
    high = np.maximum(most.real, 0) + 1j * np.maximum(most.imag, 0)
    return np.where(where, low, least), np.where(where, high, most)


def _q_per_p(laws: LoadLaws) -> Array:
    """Return the ratio of each law whose power factor is the same at every voltage, or NaN."""
    nominal = laws.nominal
    across = abs((laws.coefficient * nominal.conj()[:, None, None]).imag).max(axis=(1, 2))
    is_tied = (across <= _CONSTANT * abs(nominal) ** 2) & (nominal.real > 0)
    return np.where(is_tied, nominal.imag / np.where(is_tied, nominal.real, 1), np.nan)
