"""Discs that hold the derivative of every limit by every export, all over a box of exports.

The ports obey U = U₀ − Z·I, and dI = a·dU + b·conj(dU) + c·dkW. So D = dI/dkW solves
D = c − a·ZD − b·conj(ZD). While U stays within ρ of the box's centre, a, b and c stay in discs, and
so does D. If the change in U that D then allows is under ρ, the flow never leaves that range.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, select, vstack
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import port_derivatives
from opfrelax.problem.limits import ApparentLimits, Limits, MagnitudeLimits, PowerLimits
from opfrelax.ranges.thevenin import Thevenin
from opfrelax.studies.envelopes.exports import Exports

_INFLATION = 1.1
_MOST_INFLATIONS = 12
_MOST_SWEEPS = 60
_SETTLED = 1e-6  # what is left of the sweeps goes into the radius
_BATCH = 64


class Slopes(NamedTuple):
    """Complex values at the centre; and, by export, discs that hold their derivatives."""

    value: Array
    centre: Array
    radius: Array


def is_covered(family: Limits) -> bool:
    return isinstance(family, MagnitudeLimits | PowerLimits)


def is_magnitude(family: Limits) -> bool:
    """Whether the limit is on the magnitude of its complex value, and not on the real part."""
    return isinstance(family, MagnitudeLimits | ApparentLimits)


class _Linear:
    """Linear functions of the layout's y, with their response to the ports' currents."""

    def __init__(self, exports: Exports, rows: Sparse) -> None:
        ports, size = exports.opf.ports, exports.opf.circuit.size
        self.rows = rows @ exports.opf.layout.from_state
        self.gain = self.rows[:, size:].toarray().astype(complex)
        on_state, columns = self.rows[:, :size], ports.drawn_from.tocsc()
        for start in range(0, ports.count, _BATCH):
            drawn = columns[:, start : start + _BATCH].toarray(order="F") + 0j
            self.gain[:, start : start + _BATCH] -= on_state @ ports.circuit.factors.solve(drawn)
        self.abs_gain = abs(self.gain)

    def slopes(self, flow: Flow, current: Slopes) -> Slopes:
        value = self.rows @ np.concatenate([flow.state, flow.port_current])
        return Slopes(value, self.gain @ current.centre, self.abs_gain @ current.radius)


class LimitSlopes:
    """For the `families` that are covered, in their order."""

    def __init__(self, exports: Exports) -> None:
        self.exports, self.thevenin = exports, Thevenin.of(exports.opf)
        self.families = list(filter(is_covered, exports.opf.limits))
        self._linear = [_Linear(exports, self._rows(family)) for family in self.families]

    def _rows(self, family: Limits) -> Sparse:
        if isinstance(family, MagnitudeLimits):
            return family.linear
        assert isinstance(family, PowerLimits)
        circuit, own = self.exports.opf.circuit, np.flatnonzero(family.group >= 0)
        both = vstack([circuit.conductor_voltage[own], circuit.conductor_current[own]])
        return self.exports.opf.layout.local(both)

    def over(self, flow: Flow, free: Array, half: Array) -> Slopes | None:
        """The `free` exports lie within `half` of the flow's. None if the box is too wide."""
        if (current := self._currents(flow, free, half)) is None:
            return None
        parts = [
            _of_family(family, linear.slopes(flow, current), half)
            for family, linear in zip(self.families, self._linear, strict=True)
        ]
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def _currents(self, flow: Flow, free: Array, half: Array) -> Slopes | None:
        ports, z, abs_z = flow.ports, self.thevenin.impedance, self.thevenin.abs_impedance
        a, b = (part[:, None] for part in port_derivatives(flow))
        per_kw = np.zeros((ports.count, len(free)))
        per_kw[ports.devices] = self.exports.per_kw[:, free].toarray()
        if not (size := abs(flow.across)).all():
            return None
        centre = direct = -per_kw / flow.across.conj()[:, None]
        for _ in range(_MOST_SWEEPS):
            drop = z @ centre
            residual = direct - a * drop - b * drop.conj() - centre
            if abs(residual).max(initial=0) <= _SETTLED * abs(direct).max(initial=0):
                break
            centre = centre + residual
        else:
            return None
        needed = abs(drop) @ half
        for _ in range(_MOST_INFLATIONS):
            rho = _INFLATION * needed + 1e-12
            if (rho >= size / 2).any() or (drift := _drift(flow, rho, per_kw @ half)) is None:
                return None
            turn = per_kw * (rho / size / (size - rho))[:, None]
            push = turn + drift[:, None] * abs(drop) + abs(residual)
            feedback = (abs(a) + abs(b) + drift[:, None]) * abs_z
            both = np.linalg.solve(np.eye(len(z)) - feedback, np.column_stack([push, size]))
            if (both[:, -1] <= 0).any():  # so the feedback is no contraction
                return None
            radius = abs(both[:, :-1])
            needed = (abs(drop) + abs_z @ radius) @ half
            if (needed < rho).all():
                return Slopes(flow.port_current, centre, radius)
        return None


def _drift(flow: Flow, rho: Array, moved: Array) -> Array | None:
    """How far |a| + |b| can be from the centre's, if U moves by `rho` and the power by `moved`.

    With S the power drawn at v = |U|², a = conj(S′) and b = conj(S′ − S/v)·(U/|U|)².
    """
    ports, size = flow.ports, abs(flow.across)
    low, high, own = (size - rho) ** 2, (size + rho) ** 2, ports.loads
    constant = np.concatenate([np.zeros(len(ports.laws)), ~ports.ranges.susceptance])
    drift = constant * abs(flow.port_power) * (1 / low - 1 / size**2) + moved / low
    if laws := ports.laws:
        if _has_step(laws, low[own], high[own]):
            return None
        for factor in (laws.exponent, laws.exponent - 1):
            law = replace(laws, coefficient=laws.coefficient * factor, exponent=laws.exponent - 1)
            away = np.array(law.span(low[own], high[own])) - law.power(size[own] ** 2)
            drift[own] += np.hypot(abs(away.real).max(axis=0), abs(away.imag).max(axis=0))
    return np.asarray(drift + abs(port_derivatives(flow)[1]) * 2 * rho / size)


def _has_step(laws: LoadLaws, low: Array, high: Array) -> bool:
    """Whether some load's power jumps within its range, so that it has no derivative to bound."""
    load, zone = np.nonzero((laws.edges >= low[:, None]) & (laws.edges <= high[:, None]))
    edge, own = laws.edges[load, zone], laws[load]
    jump = own.power(edge * (1 + 1e-13)) - own.power(edge)
    return bool((abs(jump) > 1e-9 * abs(own.nominal)).any())


def _of_family(family: Limits, linear: Slopes, half: Array) -> Slopes:
    if isinstance(family, MagnitudeLimits):
        unit = family.unit[:, None]
        return Slopes(linear.value * family.unit, linear.centre * unit, linear.radius * unit)
    assert isinstance(family, PowerLimits)
    moved = (abs(linear.centre) + linear.radius) @ half
    (v, i), (dv, di), (v_radius, i_radius), (v_moved, i_moved) = (
        np.split(part, 2) for part in (linear.value[:, None], *linear[1:], moved[:, None])
    )
    radius = v_radius * (abs(i) + i_moved) + abs(dv) * i_moved
    radius += i_radius * (abs(v) + v_moved) + abs(di) * v_moved
    total = select(family.group[family.group >= 0], len(family.low)).T
    return Slopes(
        family.weight * (total @ (v * i.conj())[:, 0]),
        family.weight * (total @ (dv * i.conj() + v * di.conj())),
        abs(family.weight) * (total @ radius),
    )
