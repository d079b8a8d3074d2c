"""Every kind of limit as a formula in linear functions of the state, with its error bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, select, vstack, widen, zeros
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import (
    AngleLimits,
    ApparentLimits,
    InjectionLimits,
    Limits,
    MagnitudeLimits,
    PowerLimits,
)
from opfrelax.problem.linear_distflow import LinearFlowLimits
from opfrelax.problem.opf import Opf
from opfrelax.problem.unbalance import UnbalanceLimits
from opfrelax.studies.safety.tap_sites import TapSites

FAR = 1e9  # stands for no limit, so that differences are finite
_TINY = 1e-30


class Slopes(NamedTuple):
    """Complex values at a box's centre; and, by variable, discs that hold their derivatives.

    All over the box, each value is within `slack` of the tangent that the discs' centres make.
    """

    value: Array
    centre: Array
    radius: Array
    slack: Array

    @classmethod
    def along(cls, value: Array, centre: Array, slack: Array | float = 0.0) -> Self:
        """Values within `slack` of a line, where the discs are not needed."""
        return cls(value, centre, np.broadcast_to(0.0, centre.shape), slack + np.zeros(len(value)))

    def pick(self, rows: Array | slice) -> Self:
        return type(self)(*(part[rows] for part in self))

    def mapped(self, matrix: Sparse) -> Self:
        sizes = abs(matrix) @ self.radius, abs(matrix) @ self.slack
        return type(self)(matrix @ self.value, matrix @ self.centre, *sizes)

    def conj(self) -> Self:
        return self._replace(value=self.value.conj(), centre=self.centre.conj())

    def turned(self, magnitude: Array) -> Self:
        """With each value of which the `magnitude` counts turned onto the real axis."""
        turn = np.where(magnitude, np.exp(-1j * np.angle(self.value)), 1)
        return self._replace(value=self.value * turn, centre=self.centre * turn[:, None])

    def moved(self, half: Array) -> Array:
        """How far each value can move over the box."""
        moved: Array = abs(self.centre) @ half + self.slack
        return moved

    def times(self, other: Self, half: Array) -> Self:
        centre, radius = np.zeros_like(self.centre), np.zeros_like(self.radius)
        slack = self.moved(half) * other.moved(half)
        for one, two in ((self, other), (other, self)):
            value, moved = two.value[:, None], two.moved(half)[:, None]
            centre += one.centre * value
            radius += one.radius * (abs(value) + moved) + abs(one.centre) * moved
            slack += one.slack * abs(two.value)
        return type(self)(self.value * other.value, centre, radius, slack)

    def integral(self, power: int, half: Array) -> Self:
        """The logarithm if `power` is 1, and minus the inverse if it is 2."""
        value, moved = np.where(self.value == 0, _TINY, self.value), self.moved(half)
        least, centre = (abs(value) - moved).clip(_TINY), self.centre / value[:, None] ** power
        radius = abs((abs(self.centre) + self.radius) / least[:, None] ** power - abs(centre))
        slack = (self.slack + moved**2 / least) / abs(value) ** power
        return type(self)(np.log(value) if power == 1 else -1 / value, centre, radius, slack)


Combine: TypeAlias = Callable[[Slopes, Slopes, Array], Slopes]


def _first(first: Slopes, second: Slopes, half: Array) -> Slopes:
    return first


def _power(voltage: Slopes, current: Slopes, half: Array) -> Slopes:
    return voltage.times(current.conj(), half)


def _ratio(first: Slopes, second: Slopes, half: Array) -> Slopes:
    return first.times(second.integral(2, half), half)  # only its magnitude counts


def _angle(first: Slopes, second: Slopes, half: Array) -> Slopes:
    log = _power(first, second, half).integral(1, half)
    return log._replace(value=log.value.imag + 0j, centre=log.centre.imag + 0j)


class Formula(NamedTuple):
    """A family's values: `weights`·combine(`first`·state, `second`·state) + `direct`·set-points.

    The limit is on their magnitude, or else on their real part.
    """

    combine: Combine
    first: Sparse
    second: Sparse
    weights: Sparse
    magnitude: bool
    direct: Sparse | None = None
    unit: Array | None = None  # if the values are just the magnitudes of `first` times this


def magnitudes(rows: Sparse, unit: Array) -> Formula:
    return Formula(_first, rows, zeros(0, rows.shape[1]), diagonal(unit), True, unit=unit)


def powers(voltage: Sparse, current: Sparse, weights: Sparse) -> Formula:
    return Formula(_power, voltage, current, weights, False)


def _formula(family: Limits, taps: TapSites, to_y: Sparse) -> Formula:
    circuit, count = taps.circuit, len(family.low)
    each, none = diagonal(np.ones(count)), zeros(0, taps.size)
    if isinstance(family, MagnitudeLimits):
        rows = family.linear @ to_y
        if taps.count and family.kind == "current_amps":  # every conductor of each rated branch
            names = [part.name for part in circuit.elements[: circuit.branch_count]]
            rated = np.flatnonzero(np.isin(names, family.name))
            rows = taps.node_current[np.isin(circuit.conductor_element, rated)]
        return magnitudes(rows, family.unit)
    if isinstance(family, UnbalanceLimits):
        return Formula(_ratio, family.negative @ to_y, family.positive @ to_y, 100 * each, True)
    if isinstance(family, AngleLimits):
        return Formula(_angle, family.first @ to_y, family.second @ to_y, 180 / np.pi * each, False)
    if isinstance(family, LinearFlowLimits):
        return Formula(_first, none, none, zeros(count, 0), False, _lossless_slopes(family))
    if isinstance(family, PowerLimits):
        weights, direct = family.weight * select(family.group, count).T.tocsr(), None
    else:
        assert isinstance(family, InjectionLimits)
        weights, direct = family.on_conductors.tocsr(), family.on_devices
    used = np.unique(weights.indices)
    v, i = (m[used] @ taps.to_local for m in (circuit.conductor_voltage, circuit.conductor_current))
    return Formula(_power, v, i, weights[:, used], isinstance(family, ApparentLimits), direct)


def _lossless_slopes(family: LinearFlowLimits) -> Sparse:
    ports = family.model.ports
    none, injections = 0 * ports.as_found.source, -np.eye(ports.count)[ports.devices] + 0j
    slopes = [family.model.solve(none, drawn)[family.unknown] for drawn in injections]
    return sp.csr_array(ports.circuit.kva * np.array(slopes).T)


class Formulas:
    """Several formulas in order. `rows` are the linear functions of the unknowns that they use."""

    def __init__(self, formulas: Sequence[Formula], width: int) -> None:
        self.formulas = formulas
        blocks = [rows for formula in formulas for rows in (formula.first, formula.second)]
        self.rows = vstack([zeros(0, width), *blocks])
        self.first_row = np.cumsum([0, *(block.shape[0] for block in blocks)]).tolist()
        counts = [formula.weights.shape[0] for formula in formulas]
        self.first_limit = np.cumsum([0, *counts])
        self.magnitude = np.repeat([f.magnitude for f in formulas], counts).astype(bool)

    def rows_of(self, formula: int) -> tuple[slice, slice]:
        start, middle, stop = self.first_row[2 * formula : 2 * formula + 3]
        return slice(start, middle), slice(middle, stop)

    def combined(self, k: int, linear: Slopes, half: Array) -> Slopes:
        """One formula's complex values, but for any direct term, from those of all the rows."""
        formula, (first, second) = self.formulas[k], self.rows_of(k)
        terms = formula.combine(linear.pick(first), linear.pick(second), half)
        return terms.mapped(formula.weights)

    def slopes(self, linear: Slopes, half: Array, setpoints: Sparse) -> Slopes:
        """Those of every formula, where the variables move the devices by `setpoints`.

        A direct term is in the slopes, but not in the values.
        """
        parts = [linear.pick(slice(0))]
        for k, formula in enumerate(self.formulas):
            parts.append(part := self.combined(k, linear, half))
            if formula.direct is not None:
                parts[-1] = part._replace(centre=part.centre + formula.direct @ setpoints)
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def picked(self, limits: Array) -> tuple["Formulas", Array]:
        """The formulas of only the sorted `limits`, and the places of the rows that they use."""
        ends, formulas, rows = np.searchsorted(limits, self.first_limit), [], []
        for k, whole in enumerate(self.formulas):
            own = limits[ends[k] : ends[k + 1]] - self.first_limit[k]
            used = np.unique(whole.weights[own].indices)
            paired = used[: whole.second.shape[0]]
            direct = None if whole.direct is None else whole.direct[own]
            parts = whole.first[used], whole.second[paired], whole.weights[own][:, used]
            formulas.append(Formula(whole.combine, *parts, whole.magnitude, direct))
            rows += [self.first_row[2 * k] + used, self.first_row[2 * k + 1] + paired]
        return Formulas(formulas, self.rows.shape[1]), np.concatenate(rows)

    def evaluated(self, k: int, linear: Array) -> Array:
        """The values of a formula that `magnitudes` or `powers` made, from those of the rows."""
        formula, (first, second) = self.formulas[k], self.rows_of(k)
        if formula.unit is not None:
            return np.asarray(abs(linear[first]) * formula.unit)
        return np.asarray((formula.weights @ (linear[first] * linear[second].conj())).real)


class LimitFormulas(Formulas):
    """The limits of the OPF, in its order."""

    def __init__(self, opf: Opf, taps: TapSites) -> None:
        self.opf, self.families, circuit = opf, opf.limits, opf.circuit
        rest = opf.layout.from_state[circuit.local_size :, : circuit.size]
        to_y = vstack([taps.to_local, widen(rest, taps.size)])
        super().__init__([_formula(family, taps, to_y) for family in opf.limits], taps.size)
        self.low, self.high, self.size = (
            np.concatenate([[], *(getattr(family, name) for family in opf.limits)])
            for name in ("low", "high", "size")
        )
        is_angle = [formula.combine is _angle for formula in self.formulas]
        angle = np.repeat(is_angle, np.diff(self.first_limit)).astype(bool)
        for edges in (self.low, self.high):
            edges[angle] = edges[angle].clip(-180, 180)  # past these, an angle wraps round

    def values(self, linear: Array, flow: Callable[[], Flow]) -> Array:
        """Each limited value: from the rows' values if that is enough, or else from the flow."""
        parts = [np.zeros(0)]
        for k, family in enumerate(self.families):
            if isinstance(family, MagnitudeLimits):
                parts.append(self.evaluated(k, linear))
            else:
                parts.append(family.measure(whole := flow(), self.opf.layout.at(whole)))
        return np.concatenate(parts)

    def excess(self, linear: Array, flow: Callable[[], Flow]) -> Array:
        """The excess over each upper limit, then under each lower one."""
        values = self.values(linear, flow)
        outside = np.array([values - self.high, self.low - values]) / self.size
        return np.asarray(np.maximum(outside.ravel(), -FAR))

    def named(self, side: int) -> str:
        """The name of a place in `excess`, as in "max voltage_pu at 646 (2)"."""
        lower, limit = divmod(side, len(self.low))
        k = int(np.searchsorted(self.first_limit, limit, side="right")) - 1
        family, own = self.families[k], limit - self.first_limit[k]
        where = f" ({family.where[own]})" * bool(family.where[own])
        return f"{'min' if lower else 'max'} {family.kind} at {family.name[own]}{where}"
