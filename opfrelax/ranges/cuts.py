"""Linear inequalities that the limits put on x, wherever a disc model holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, select
from opfrelax.problem.limits import ApparentLimits, MagnitudeLimits, PowerLimits
from opfrelax.problem.opf import Opf
from opfrelax.problem.unbalance import UnbalanceLimits
from opfrelax.ranges.discs import DiscModel, Estimate

_ROUNDING = 1e-7  # of a limit's size


class Cuts(NamedTuple):
    """matrix·x ≤ limit."""

    matrix: Array
    limit: Array


class Responses:
    """Those of each kind of limit, from `y`, which is the response of the layout."""

    def __init__(self, opf: Opf, y: Array) -> None:
        circuit, local = opf.circuit, y[: opf.circuit.local_size]
        self.magnitudes = [
            (family, family.linear @ y)
            for family in opf.limits
            if isinstance(family, MagnitudeLimits)
        ]
        self.powers = [
            (family, circuit.conductor_voltage[own] @ local, circuit.conductor_current[own] @ local)
            for family in opf.limits
            if isinstance(family, PowerLimits) and len(own := np.flatnonzero(family.group >= 0))
        ]
        self.unbalances = [
            (family, family.positive @ y, family.negative @ y)
            for family in opf.limits
            if isinstance(family, UnbalanceLimits)
        ]

    def cuts(self, model: DiscModel) -> Iterator[Cuts]:
        for family, response in self.magnitudes:
            yield from _magnitude_cuts(model, family, response)
        for powers in self.powers:
            yield from _power_cuts(model, *powers)
        for sequences in self.unbalances:
            yield from _unbalance_cuts(model, *sequences)


def joined(parts: list[Cuts]) -> Cuts:
    matrix, limit = (np.concatenate(own) for own in zip(*parts, strict=True))
    return Cuts(matrix[np.isfinite(limit)], limit[np.isfinite(limit)] + _ROUNDING)


def _between(
    model: DiscModel, value: Estimate, low: Array, high: Array, size: Array
) -> Iterator[Cuts]:
    offset = value.centre - value.slope @ model.middle
    yield Cuts(value.slope / size[:, None], (high - offset + value.doubt) / size)
    yield Cuts(-value.slope / size[:, None], (offset - low + value.doubt) / size)


def _magnitude_cuts(model: DiscModel, family: MagnitudeLimits, response: Array) -> Iterator[Cuts]:
    """A magnitude is at least its part along the centre, and little more than that."""
    _, along, across = model.rectangles(response * family.unit[:, None])
    low = np.sqrt(np.maximum(np.maximum(family.low, 0) ** 2 - across**2, 0))
    forward = along.centre > model.reach(along)
    return _between(model, along, np.where(forward, low, -np.inf), family.high, family.size)


def _unbalance_cuts(
    model: DiscModel, family: UnbalanceLimits, positive: Array, negative: Array
) -> Iterator[Cuts]:
    """The negative sequence is within its share of the most that the positive can be."""
    _, along, across = model.rectangles(positive)
    high = family.high / family.size * np.hypot(along.centre + model.reach(along), across)
    return _between(model, model.rectangles(negative)[1], -high, high, np.ones(len(high)))


def _power_cuts(
    model: DiscModel, family: PowerLimits, voltage: Array, current: Array
) -> Iterator[Cuts]:
    """V·conj(I) is linear, but for the product of the two changes."""
    group, v, i = family.group[family.group >= 0], model.value(voltage), model.value(current)
    total = select(group, len(family.low)).T
    centre = total @ (family.weight * v * i.conj())
    turn = np.exp(-1j * np.angle(centre) * isinstance(family, ApparentLimits))
    weight = family.weight * turn[group]
    on_inputs = (weight * i.conj())[:, None] * voltage + np.conj(weight * v)[:, None] * current
    value = model.real(turn * centre, total @ on_inputs[:, 1:])
    product = model.radius(voltage[:, 1:]) * model.radius(current[:, 1:])
    value = value._replace(doubt=value.doubt + total @ (abs(weight) * product))
    return _between(model, value, family.low, family.high, family.size)
