"""A linear relaxation in which the taps are variables.

The circuit stays at the taps as found. Moving one by δ = now / new − 1 adds the voltage δ·V in
series with each conductor behind it, and draws the current δ·I beside it. So a tapped conductor is
two more *inputs* of a linear network, beside the ports' currents, and each input depends on one
*output*: U, V or I. While each output is in a disc and x in a box, those laws are linear but for a
remainder of second order, and so is every limit (`ranges/cuts.py`). The same model gives smaller
discs.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, select
from opfrelax.circuit.stamps import stamp
from opfrelax.network.components import Transformer
from opfrelax.problem.at_rest import SensedLimits, band_between
from opfrelax.problem.choices.taps import TappedConductors
from opfrelax.problem.choices.variables import Variables
from opfrelax.ranges.cuts import Cuts, Laws, LinearInputs, Responses, joined, port_laws
from opfrelax.ranges.enclosure import Discs, Enclosure
from opfrelax.ranges.thevenin import Thevenin

MOST_INPUTS = 400  # each box inverts a dense matrix of twice this size
_MOST_ENTRIES = 1e7  # of the layout's response to the inputs
_ROUNDING = 1e-9  # per unit, and relative to the objective: for the error of the linear solves
_FLAT = 1e-13  # of the largest eigenvalue: what rounding leaves of a zero one
_WEAKEST_ROOT = 1e-3  # of the strongest: a current that loses less is left to its own range
_WIDE = 0.2  # of its centre: past this radius, a port may be better off as an admittance


class Outputs(NamedTuple):
    """Each lies within `radius` of `centre`, and has a magnitude from `low` to `high`."""

    centre: Array
    radius: Array
    low: Array
    high: Array


class Minorant(NamedTuple):
    """The objective is at least slope·x + least."""

    slope: Array
    least: float


@dataclass(frozen=True)
class LinearRelaxation:
    """`y` is the layout, and `outputs` the outputs: a constant, then a column for each input."""

    variables: Variables
    y: Array
    outputs: Array
    outside: tuple[Sparse, Sparse]  # by conductor: the voltage in series, and the current beside
    is_plain: Array  # for each tapped conductor: whether its output V is its node's own voltage

    @classmethod
    def of(cls, variables: Variables) -> Self | None:
        """None if the problem is too large, or of another kind. The terms' rows are left out."""
        opf, tapped = variables.opf, variables.conductors
        inputs = opf.ports.count + 2 * len(tapped.index)
        if (
            inputs > MOST_INPUTS
            or inputs * opf.layout.size > _MOST_ENTRIES
            or len(opf.free_sources)
            or opf.modified
            or not np.isfinite(variables.box).all()
            or not _is_quadratic_in_the_flow(variables)
        ):
            return None
        projector = _projector(tapped)
        is_plain = abs(projector.diagonal() - 1) < _ROUNDING
        return cls(variables, *_responses(variables, projector), is_plain)

    @cached_property
    def _from_limits(self) -> Enclosure:
        return Enclosure.of(self.variables.opf)

    @cached_property
    def _thevenin(self) -> Thevenin:
        z = -self.outputs[:, 1:]
        return Thevenin(self.outputs[:, 0], np.zeros(len(z)), z, abs(z))

    @cached_property
    def _limits(self) -> Responses:
        """A tapped branch's own currents are those inside its tap, so their limits are left out."""
        responses = Responses(self.variables.opf, self.y)
        names = [tap.name for tap in self.variables.taps]
        for k, (family, response) in enumerate(responses.magnitudes):
            if family.kind == "current_amps":
                high = np.where(np.isin(family.name, names), np.inf, family.high)
                responses.magnitudes[k] = replace(family, high=high), response
            if isinstance(family, SensedLimits):  # a control senses what is outside the tap
                in_series, beside = self.outside
                shift = family.on_current @ beside - family.on_voltage @ in_series
                responses.magnitudes[k] = family, response + shift.toarray()
        return responses

    def _limits_within(self, box: Array) -> Responses:
        """A regulator keeps to an edge of its band only if the box leaves out the tap's end."""
        responses, taps = copy(self._limits), self.variables.taps
        ends = {tap.name: tap.now / (1 - box[:, k]) for k, tap in enumerate(taps)}
        responses.magnitudes = list(responses.magnitudes)
        for k, (family, response) in enumerate(responses.magnitudes):
            if regulator := getattr(family, "regulator", None):
                low, high = np.array(band_between(regulator, *ends[regulator.control.branch]))[
                    :, None
                ]
                responses.magnitudes[k] = replace(family, low=low, high=high), response
        return responses

    @cached_property
    def _tap_of_input(self) -> Array:
        return np.tile(self.variables.conductors.tap, 2)

    def first_outputs(self, box: Array) -> Outputs | None:
        """From the voltage limits alone; None if they bound nothing.

        With every port as an admittance, the taps' outputs have |u| ≤ known + gain·|u|. That
        bounds them if the gain contracts, which a positive solution shows.
        """
        opf, ports, tap = self.variables.opf, self._from_limits, self._tap_of_input
        count, nothing = len(ports.low), np.zeros(len(tap))
        node = opf.circuit.conductor_node[self.variables.conductors.index]
        limited = self.is_plain & (opf.voltages.limited & ~opf.circuit.nodes.floating)[node]
        low = np.concatenate([ports.low, opf.voltages.low[node] * limited, 0 * node])
        ceiling = np.where(limited, opf.voltages.high[node], np.inf)
        high = np.concatenate([ports.high, ceiling, np.full(len(node), np.inf)])
        taps = self._tap_laws(box, nothing + 0j, nothing)
        model = self._model(_stacked(_as_admittances(ports, box), taps), box)
        on_t = self.outputs[:, 1:] @ model.from_t
        gain = np.hypot(*np.split(abs(on_t), 2, axis=1))
        centre, known = model.value(self.outputs), gain @ model.remainder
        gain = gain[:, count:] * model.half[tap]
        bound = np.linalg.solve(
            np.eye(len(tap)) - gain[count:], (abs(centre) + known)[count:] + _ROUNDING
        )
        if not (bound > 0).all() or not np.isfinite(known).all():
            return None
        radius = known + gain @ np.minimum(bound, high[count:]) + _ROUNDING
        return Outputs(centre, radius, low, np.minimum(high, abs(centre) + radius))

    def _tap_laws(self, box: Array, centre: Array, radius: Array) -> Laws:
        """δ·u, where δ is minus the tap's entry of x."""
        tap, middle, half = self._tap_of_input, box.mean(axis=0), (box[1] - box[0]) / 2
        t = -centre[:, None] * np.eye(len(half))[tap]
        delta = -middle[tap]
        return Laws(delta * centre, delta, 0 * delta, centre, t, half[tap] * radius)

    def _model(self, laws: Laws, box: Array) -> LinearInputs:
        return LinearInputs(laws, self._thevenin.open_circuit, self._thevenin.impedance, box)

    def model(self, box: Array, outputs: Outputs) -> LinearInputs:
        variables, count = self.variables, self.variables.opf.ports.count
        centre, radius, low, high = (values[:count] for values in outputs)
        discs = Discs(self._thevenin, centre, radius)
        ports = replace(self._from_limits, low=low, high=high, discs=discs)
        with np.errstate(all="ignore"):
            laws = port_laws(ports, box, variables.to_setpoints, variables.offset)
        if (radius > _WIDE * abs(centre)).any():
            plain = _as_admittances(ports.for_opf(variables.within(box)), box)
            worse = ~((radius < abs(centre)) & (laws.remainder <= plain.remainder))
            laws = Laws(*(np.where(worse, a.T, b.T).T for a, b in zip(plain, laws, strict=True)))
        taps = self._tap_laws(box, outputs.centre[count:], outputs.radius[count:])
        return self._model(_stacked(laws, taps), box)

    def narrowed(self, model: LinearInputs, old: Outputs, cutoff: float = np.inf) -> Outputs | None:
        """Return what the model, the cut-off and the old ranges leave; None if that is nothing."""
        new = _within(old, model, self.outputs, 0.0)
        slope, least = self._on_setpoints
        room = cutoff - least - slope @ model.middle + abs(slope) @ model.half
        if new is None or not 0 <= room < np.inf or self._through_roots is None:
            return new
        rest, gain = self._through_roots
        return _within(new, model, rest, gain * np.sqrt(room))

    @cached_property
    def _through_roots(self) -> tuple[Array, Array] | None:
        """Write the loss as |roots|², and each output as α·roots + a rest. Return the rest and |α|.

        A small loss leaves little current to move the voltages, however large the devices are.
        """
        values, vectors = np.linalg.eigh(self._hessian)
        if not values[0] > -_FLAT * values[-1]:
            return None
        rising, ports = (
            values > _ROUNDING * values[-1],
            slice(1, 1 + self.variables.opf.ports.count),
        )
        roots = np.sqrt(values[rising, None] * (1 - _ROUNDING)) * vectors[:, rising].conj().T
        alpha = self.outputs[:, ports] @ np.linalg.pinv(roots[:, ports], _WEAKEST_ROOT)
        return self.outputs - alpha @ roots, np.linalg.norm(alpha, axis=1)

    def cuts(self, model: LinearInputs) -> Cuts:
        none = Cuts(np.zeros((0, len(model.half))), np.zeros(0))
        box = model.middle + np.outer([-1, 1], model.half)
        return joined([none, *model.limit_cuts(self._limits_within(box))])

    @cached_property
    def _hessian(self) -> Array:
        """The objective's part in the flow is wᴴ·this·w, where w is 1 and then the inputs."""
        program = self.variables.opf.program
        hessian: Array = self.y.conj().T @ (program.hermitian(program.cost) @ self.y)
        return hessian

    @cached_property
    def _concave(self) -> Array:
        """Rows r such that the Hessian in the inputs, plus Σ rᴴr, is positive semidefinite."""
        values, vectors = np.linalg.eigh(self._hessian[1:, 1:])
        down = values < -_FLAT * abs(values).max()
        rows: Array = np.sqrt(-values[down])[:, None] * vectors[:, down].conj().T
        return rows

    @cached_property
    def _on_setpoints(self) -> Minorant:
        variables, program = self.variables, self.variables.opf.program
        controls, cost = variables.opf.formulated.controls, program.cost[program.scalars.atom].real
        p, q = (np.append(cost, 0)[index] for index in (controls.p_index, controls.q_index))
        slope, least = ((p - 1j * q) @ part for part in (variables.to_setpoints, variables.offset))
        return Minorant(slope.real, program.offset + float(least.real))

    def minorant(self, model: LinearInputs, x: Array) -> Minorant:
        """The tangent at the inputs that x gives, less the most that the objective bends down."""
        near = np.append(1, model.at(x))
        half_gradient = self._hessian @ near
        value, on_inputs = (near.conj() @ half_gradient).real, 2 * half_gradient[None, 1:].conj()
        (centre,), (slope,), (doubt,) = model.real(on_inputs @ (model.centre - near[1:]), on_inputs)
        if len(rows := self._concave):
            swing = np.hypot(model.reach(rows), model.reach(1j * rows))
            doubt += ((swing + abs(rows @ (model.centre - near[1:]))) ** 2).sum()
        least = value + centre - slope @ model.middle - doubt - _ROUNDING * abs(value)
        return Minorant(slope + self._on_setpoints.slope, least + self._on_setpoints.least)

    def curvature(self, model: LinearInputs) -> Array:
        """Return the convex part of the objective's Hessian in x, without the remainder."""
        moves = model.moves
        values, vectors = np.linalg.eigh(2 * (moves.conj().T @ self._hessian[1:, 1:] @ moves).real)
        return np.asarray(vectors * values.clip(0) @ vectors.T)

    def voltage_effect(self, model: LinearInputs) -> Array:
        """For each entry of x, how much its range unsettles the ports' voltages and currents."""
        ports = self.variables.opf.ports
        effect: Array = ports.size @ abs(self.outputs[: ports.count, 1:] @ model.moves) * model.half
        return effect


def _within(
    old: Outputs, model: LinearInputs, response: Array, give: Array | float
) -> Outputs | None:
    """Narrow each output to what lies within `give` of its response."""
    centre, along, across = model.rectangles(response)
    reach = abs(along.slope) @ model.half + along.doubt + give + _ROUNDING
    least, most, across = along.centre - reach, along.centre + reach, across + give + _ROUNDING
    low, high = np.maximum(old.low, least), np.minimum(old.high, np.hypot(most, across))
    if (low > high).any():
        return None
    floor = np.sqrt(np.maximum(low**2 - across**2, 0))
    least = np.where(least > -floor, np.maximum(least, floor), least)
    most = np.minimum(most, high)
    centre = np.exp(1j * np.angle(centre)) * (least + most) / 2
    radius = np.hypot((most - least) / 2, across)
    kept = old.radius < radius
    return Outputs(np.where(kept, old.centre, centre), np.minimum(old.radius, radius), low, high)


def _is_quadratic_in_the_flow(variables: Variables) -> bool:
    """Whether the objective has no scalars but set-points, and is linear in those."""
    program, controls = variables.opf.program, variables.opf.formulated.controls
    priced = np.flatnonzero(program.cost[program.scalars.atom] != 0)
    powers = [*controls.p_index, *controls.q_index[~variables.opf.ports.ranges.susceptance]]
    return bool(np.isin(priced, powers).all() and not program.scalars.curvature.any())


def _stacked(first: Laws, second: Laws) -> Laws:
    return Laws(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


def _as_admittances(ports: Enclosure, box: Array) -> Laws:
    """J = y·U with y in a disc, which needs no disc around U."""
    y, radius = ports.admittance_disc
    return Laws(0 * y, y, 0 * y, 0 * y, np.zeros((len(y), box.shape[1])), radius * ports.high)


def _projector(tapped: TappedConductors) -> Array:
    """Onto what the coils see: the voltage to ground of an ungrounded winding is barely defined."""
    c, projector = tapped.circuit, np.eye(len(tapped.index), dtype=complex)
    element = c.conductor_element[tapped.index]
    for k in np.unique(element):
        if isinstance(c.elements[k], Transformer):
            own = np.flatnonzero(element == k)
            coils = c.n[np.flatnonzero(c.series_element == k)][:, tapped.index[own]].toarray()
            projector[np.ix_(own, own)] = np.linalg.pinv(coils, 1e-9) @ coils
    return projector


def _antifloat(tapped: TappedConductors) -> Array:
    """For each conductor, the part of its admittance to ground that stays outside its tap."""
    c, net = tapped.circuit, tapped.circuit.net
    buses, siemens = {bus.name: bus for bus in net.buses}, np.zeros(len(c.conductor_node), complex)
    for k in np.unique(c.conductor_element[tapped.index]):
        if isinstance(part := c.elements[k], Transformer) and net.kind == "multiphase":
            [both] = stamp([part, replace(part, antifloat_ppm=0.0)], buses, multiphase=True)
            live = c.nodes.find(both.conductors[: len(both.end)]) >= 0
            siemens[c.conductor_element == k] = (both.y[0] - both.y[1]).diagonal()[live]
    per_unit: Array = siemens * c.nodes.volts[c.conductor_node] ** 2 / (1e3 * c.kva)
    return per_unit


def _responses(
    variables: Variables, projector: Array
) -> tuple[Array, Array, tuple[Sparse, Sparse]]:
    """The layout, with the voltages that the elements see inside their taps; and the outputs."""
    opf, tapped = variables.opf, variables.conductors
    ports, c, count = opf.ports, opf.circuit, len(tapped.index)
    spread: Sparse = select(tapped.index, len(c.conductor_node)).T @ sp.csr_array(projector)
    inner_y = c.y - diagonal(_antifloat(tapped))
    series = sp.vstack([c.incidence.T @ inner_y @ spread, c.n @ spread])
    beside = c.on_state(spread.T @ c.incidence).T
    drawn = sp.hstack([ports.drawn_from, series, beside]).toarray()
    excitation = c.excitation(opf.clipped(ports.as_found).source)
    state = c.factors.solve(np.asfortranarray(np.column_stack([excitation, -drawn])))
    inputs = np.eye(state.shape[1])[1:]
    y = opf.layout.from_state @ np.vstack([state, inputs[: ports.count]])
    voltage, current = np.split(y[: c.local_size], [len(c.conductor_node)])
    outer = spread.conj().T @ voltage
    voltage += spread @ inputs[ports.count : ports.count + count]  # a view of y
    inside = spread.conj().T @ (inner_y @ voltage + c.n.conj().T @ current)
    in_series, at_node = (
        spread @ sp.csr_array(part) for part in np.split(inputs[ports.count :], 2)
    )
    return y, np.vstack([ports.across @ state, outer, inside]), (in_series, at_node)
