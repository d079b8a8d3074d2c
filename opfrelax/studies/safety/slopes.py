"""Discs that hold the derivative of every limit by every variable, all over a box."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, vstack, widen, zeros
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian
from opfrelax.problem.limits import (
    AngleLimits,
    ApparentLimits,
    InjectionLimits,
    Limits,
    MagnitudeLimits,
    PowerLimits,
)
from opfrelax.problem.linear_distflow import LinearFlowLimits
from opfrelax.problem.unbalance import UnbalanceLimits
from opfrelax.studies.safety.gains import Gains, norms, responses
from opfrelax.studies.safety.sites import Sites

_TINY = 1e-30


class Slopes(NamedTuple):
    """Complex values at a box's centre; and, by variable, discs that hold their derivatives.

    All over the box, each value is within `slack` of the tangent that the discs' centres make.
    """

    value: Array
    centre: Array
    radius: Array
    slack: Array

    def pick(self, rows: Array) -> Self:
        return type(self)(*(part[rows] for part in self))

    def mapped(self, matrix: Sparse) -> Self:
        sizes = abs(matrix) @ self.radius, abs(matrix) @ self.slack
        return type(self)(matrix @ self.value, matrix @ self.centre, *sizes)

    def conj(self) -> Self:
        return self._replace(value=self.value.conj(), centre=self.centre.conj())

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


def _formula(family: Limits, sites: Sites) -> Formula:
    circuit, count = sites.moves.opf.circuit, len(family.low)
    to_y, each = sites.moves.opf.layout.to_state.T.tocsr(), diagonal(np.ones(count))
    if isinstance(family, MagnitudeLimits):
        rows = family.linear @ to_y
        return Formula(_first, rows, zeros(0, circuit.size), diagonal(family.unit), True)
    if isinstance(family, UnbalanceLimits):
        return Formula(_ratio, family.negative @ to_y, family.positive @ to_y, 100 * each, True)
    if isinstance(family, AngleLimits):
        return Formula(_angle, family.first @ to_y, family.second @ to_y, 180 / np.pi * each, False)
    if isinstance(family, LinearFlowLimits):
        none = zeros(0, circuit.size)
        return Formula(_first, none, none, zeros(count, 0), False, _lossless_slopes(family))
    if isinstance(family, PowerLimits):
        weights, direct = family.weight * select(family.group, count).T.tocsr(), None
    else:
        assert isinstance(family, InjectionLimits)
        weights, direct = family.on_conductors.tocsr(), family.on_devices
    used = np.unique(weights.indices)
    v, i = (
        m[used] @ circuit.to_local for m in (circuit.conductor_voltage, circuit.conductor_current)
    )
    return Formula(_power, v, i, weights[:, used], isinstance(family, ApparentLimits), direct)


def _lossless_slopes(family: LinearFlowLimits) -> Sparse:
    ports = family.model.ports
    none, injections = 0 * ports.as_found.source, -np.eye(ports.count)[ports.devices] + 0j
    slopes = [family.model.solve(none, drawn)[family.unknown] for drawn in injections]
    return sp.csr_array(ports.circuit.kva * np.array(slopes).T)


class LimitSlopes:
    """The limits of the OPF, in its order. `rows` are the linear functions that they use."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self._families = sites, sites.moves.opf.limits
        self._formulas = [_formula(family, sites) for family in self._families]
        blocks = [rows for formula in self._formulas for rows in (formula.first, formula.second)]
        self.rows = vstack([zeros(0, sites.moves.opf.circuit.size), *blocks])
        self._first_row = np.cumsum([0, *(block.shape[0] for block in blocks)])
        self.low, self.high, self.size = (
            np.concatenate([[], *(getattr(family, name) for family in self._families)])
            for name in ("low", "high", "size")
        )
        counts = [len(family.low) for family in self._families]
        self._first_limit = np.cumsum([0, *counts])
        self.magnitude = np.repeat([f.magnitude for f in self._formulas], counts).astype(bool)
        angle = np.repeat([f.combine is _angle for f in self._formulas], counts).astype(bool)
        for edges in (self.low, self.high):
            edges[angle] = edges[angle].clip(-180, 180)  # past these, an angle wraps round

    def at(self, flow: Flow) -> tuple[Array, Array]:
        """Each limit's value, and its derivative by each move."""
        moves, limits = np.arange(self.sites.move_count), np.arange(len(self.low))
        value, centre, *_ = self.over(flow, limits, moves, np.zeros(self.sites.width), None)
        turn = np.where(self.magnitude, np.exp(-1j * np.angle(value)), 1)
        return (value * turn).real, (centre * turn[:, None]).real

    def over(
        self, flow: Flow, limits: Array, free: Array, half: Array, gains: Gains | None
    ) -> Slopes:
        """Of the sorted `limits`, while the variables are within `half` of the flow's.

        The derivatives are by those that are `free`. Where the moves are followed one by one, what
        the rest can do goes into the slack; otherwise the rest must be fixed.
        """
        ends, chosen, rows = np.searchsorted(limits, self._first_limit), [], []
        for k, formula in enumerate(self._formulas):
            own = limits[ends[k] : ends[k + 1]] - self._first_limit[k]
            used = np.unique(formula.weights[own].indices)
            chosen.append((own, used))
            rows += [self._first_row[2 * k] + used]
            rows += [self._first_row[2 * k + 1] + used[: formula.second.shape[0]]]
        linear = self._linear(flow, np.concatenate(rows), free, half, gains)
        places = np.split(np.arange(len(linear.value)), np.cumsum([len(r) for r in rows]))
        parts = []
        for k, (formula, (own, used)) in enumerate(zip(self._formulas, chosen, strict=True)):
            terms = formula.combine(
                linear.pick(places[2 * k]), linear.pick(places[2 * k + 1]), half[free]
            )
            part = terms.mapped(formula.weights[own][:, used])
            if formula.direct is not None:
                value = self._families[k].measure(flow, flow.state)[own] + 0j
                direct = widen(formula.direct[own] @ self.sites.moves.device, self.sites.width)
                part = part._replace(value=value, centre=part.centre + direct[:, free].toarray())
            parts.append(part)
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def _linear(
        self, flow: Flow, rows: Array, free: Array, half: Array, gains: Gains | None
    ) -> Slopes:
        """A slope leaves the centre's by the row's gain times Δc + Δa·dU/dx + Δb·conj(dU/dx)."""
        sites, own = self.sites, self.rows[rows]
        if (jacobian := Jacobian.at(flow, None)) is None:
            raise ConvergenceError("the power flow is at its point of collapse")
        value, direct = own @ flow.state, sites.direct(flow)[:, free]
        if gains is None:
            centre = responses(jacobian, own, sites.inputs @ direct)
            return Slopes(value, centre, np.zeros(centre.shape), np.zeros(len(rows)))
        if len(sites.followed):
            both = responses(jacobian, vstack([own, sites.across]), sites.inputs @ direct)
            centre, of_sites = np.split(both, [len(rows)])
            errors = (gains.of_rows @ _pushes(gains, flow, abs(of_sites), free, half))[rows]
            return Slopes(value, centre, errors[:, :-1], errors[:, -1])
        # With many variables, the products are cheapest from the rows' end.
        both = responses(jacobian, own, hstack([sites.inputs, 1j * sites.inputs]))
        real, imaginary = np.split(both, 2, axis=1)
        centre, gain = real @ direct.real + imaginary @ direct.imag, norms(real, imaginary)
        size, rho = abs(sites.voltage(flow)), gains.reach(flow, half)
        drift, remainder = sites.drift(flow, rho, half)
        onward = gains.amplified(((gain * drift) @ gains.of_sites).T, transposed=True).T
        radius = gain @ sites.direct_drift(size, rho)[:, free]
        radius += onward @ sites.most_direct(size - rho, size + rho)[:, free]
        return Slopes(value, centre, radius, gain @ remainder)


def _pushes(gains: Gains, flow: Flow, slopes: Array, free: Array, half: Array) -> Array:
    """Bounds on the inputs that the tangent misses: in each slope, and then in the values.

    `slopes` are those of the sites' voltages at the flow, in size.
    """
    sites, rest = gains.sites, half.copy()
    size, rho, rest[free] = abs(sites.voltage(flow)), gains.reach(flow, half), 0
    others = sites.most_direct(size, size) @ rest
    missed = gains.amplified(sites.drift(flow, rho, half)[1] + others)
    rho = np.minimum(rho, slopes @ half[free] + gains.of_sites @ missed)
    drift, remainder = sites.drift(flow, rho, half)
    of_slopes = sites.direct_drift(size, rho)[:, free] + drift[:, None] * slopes
    return gains.amplified(np.column_stack([of_slopes, remainder + others]))
