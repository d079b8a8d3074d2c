"""A linear relaxation in which the taps are variables.

The circuit stays at the taps as found. Moving one by δ = now / new − 1 adds the voltage δ·V in
series with each conductor behind it, and draws the current δ·I beside it. So a tapped conductor is
two more *inputs* of a linear network, beside the ports' currents, and each input depends on one
*output*: U, V or I. While each output is in a disc and x in a box, those laws are linear but for a
remainder of second order (`ranges/discs.py`), and so is every limit (`ranges/cuts.py`).
"""

from collections.abc import Iterator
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
from opfrelax.ranges.cuts import Cuts, Responses, joined
from opfrelax.ranges.discs import MOST_INPUTS, ROUNDING, DiscModel, Discs, InputLaws, port_laws
from opfrelax.ranges.enclosure import Enclosure

_MOST_ENTRIES = 1e7  # of the layout's response to the inputs
_FLOW_STEPS = 2
_COLLAPSED = 0.1  # per unit: at a lower voltage a step would only lead further from a flow
_NEARLY = 0.01  # of a limit's size
_BEYOND = 0.5  # radians
_WIDE = 0.2  # of its centre: past this radius, a port may be better off as an admittance


class SquareLimits(NamedTuple):
    """At every feasible point sign·(|response·w|² − limit) ≤ 0, where w is 1 and the inputs."""

    response: Array
    sign: Array
    limit: Array

    def linearised(self, model: DiscModel, x: Array, w: Array) -> Cuts:
        """Return their tangents at x, whose inputs are in w. These are no valid cuts."""
        value = self.response @ w
        slope = 2 * ((self.sign * value.conj())[:, None] * self.response[:, 1:] @ model.moves).real
        return Cuts(slope, slope @ x - self.sign * (abs(value) ** 2 - self.limit))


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
        is_plain = abs(projector.diagonal() - 1) < ROUNDING
        return cls(variables, *_responses(variables, projector), is_plain)

    @cached_property
    def _from_limits(self) -> Enclosure:
        return Enclosure.of(self.variables.opf)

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

    def _limits_within(self, model: DiscModel) -> Responses:
        """A regulator keeps to an edge of its band only if the box leaves out the tap's end."""
        responses, taps = copy(self._limits), self.variables.taps
        box = model.middle + np.outer([-1, 1], model.half)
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

    def first_outputs(self, box: Array) -> Discs | None:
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
        model = DiscModel(_stacked(_as_admittances(ports, box), taps), self.outputs, box)
        on_t = self.outputs[:, 1:] @ model.from_t
        gain = np.hypot(*np.split(abs(on_t), 2, axis=1))
        centre, known = model.value(self.outputs), gain @ model.remainder
        gain = gain[:, count:] * model.half[tap]
        bound = np.linalg.solve(
            np.eye(len(tap)) - gain[count:], (abs(centre) + known)[count:] + ROUNDING
        )
        if not (bound > 0).all() or not np.isfinite(known).all():
            return None
        radius = known + gain @ np.minimum(bound, high[count:]) + ROUNDING
        return Discs(centre, radius, low, np.minimum(high, abs(centre) + radius))

    def _tap_laws(self, box: Array, centre: Array, radius: Array) -> InputLaws:
        """δ·u, where δ is minus the tap's entry of x."""
        tap, middle, half = self._tap_of_input, box.mean(axis=0), (box[1] - box[0]) / 2
        t = -centre[:, None] * np.eye(len(half))[tap]
        delta = -middle[tap]
        return InputLaws(delta * centre, delta, 0 * delta, centre, t, half[tap] * radius)

    def model(self, box: Array, outputs: Discs) -> DiscModel:
        variables, count = self.variables, self.variables.opf.ports.count
        centre, radius, low, high = (values[:count] for values in outputs)
        discs = Discs(centre, radius, low, high)
        with np.errstate(all="ignore"):
            laws = port_laws(
                variables.opf.ports, discs, box, variables.to_setpoints, variables.offset
            )
        if (radius > _WIDE * abs(centre)).any():
            ports = replace(self._from_limits, opf=variables.within(box), low=low, high=high)
            plain = _as_admittances(ports, box)
            worse = ~((radius < abs(centre)) & (laws.remainder <= plain.remainder))
            laws = InputLaws(
                *(np.where(worse, a.T, b.T).T for a, b in zip(plain, laws, strict=True))
            )
        taps = self._tap_laws(box, outputs.centre[count:], outputs.radius[count:])
        return DiscModel(_stacked(laws, taps), self.outputs, box)

    def cuts(self, model: DiscModel, x: Array) -> Cuts:
        """Return the limits that cut into the model's box. A rating is touched nearest to x."""
        matrix, limit = joined([*self._ratings(x), *self._limits_within(model).cuts(model)])
        biting = matrix @ model.middle + abs(matrix) @ model.half > limit
        return Cuts(matrix[biting], limit[biting])

    def nearly_binding(self, model: DiscModel, w: Array) -> SquareLimits:
        """Return the limits on magnitudes that w, which is 1 and the inputs, is near or beyond."""
        parts = [(np.zeros((0, len(w))), np.zeros(0), np.zeros(0))]
        for family, response in self._limits_within(model).magnitudes:
            scaled = response * (family.unit / family.size)[:, None]
            for sign, limit in ((1, family.high / family.size), (-1, family.low / family.size)):
                own = (sign * (abs(scaled @ w) - limit) > -_NEARLY) & (limit > 0)
                parts.append((scaled[own], np.full(own.sum(), sign), limit[own] ** 2))
        return SquareLimits(*map(np.concatenate, zip(*parts, strict=True)))

    def flow_near(self, model: DiscModel, x: Array) -> Array:
        """Return 1 and the inputs, a few steps from the model's towards the power flow at x."""
        variables, ports, w = self.variables, self.variables.opf.ports, np.append(1, model.at(x))
        setpoints = replace(ports.as_found, device=variables.offset + variables.to_setpoints @ x)
        for _ in range(_FLOW_STEPS):
            u, tapped = np.split(self.outputs @ w, [ports.count])
            if abs(u).min(initial=1) < _COLLAPSED:
                break
            error = np.append(ports.current(u, setpoints), -x[self._tap_of_input] * tapped) - w[1:]
            w[1:] += model.from_t @ np.append(error.real, error.imag)
        return w

    def _ratings(self, x: Array) -> Iterator[Cuts]:
        """Yield tangents to the devices' discs: towards x, at full real power, and beyond that."""
        variables, r = self.variables, self.variables.opf.ports.ranges
        rating, corner = (
            r.s_max.clip(ROUNDING),
            np.arccos((r.p_max / r.s_max.clip(ROUNDING)).clip(0, 1)),
        )
        at_x = np.angle(variables.offset + variables.to_setpoints @ x)
        for angle in (at_x, corner, -corner, corner + _BEYOND, -corner - _BEYOND):
            turn = np.exp(-1j * angle) / rating
            yield Cuts(
                (turn[:, None] * variables.to_setpoints).real, 1 - (turn * variables.offset).real
            )

    @cached_property
    def hessian(self) -> Array:
        """The objective's part in the flow is wᴴ·this·w, where w is 1 and then the inputs."""
        program = self.variables.opf.program
        hessian: Array = self.y.conj().T @ (program.hermitian(program.cost) @ self.y)
        return hessian

    @cached_property
    def on_setpoints(self) -> tuple[Array, float]:
        """The rest of the objective is slope·x + least."""
        variables, program = self.variables, self.variables.opf.program
        controls, cost = variables.opf.formulated.controls, program.cost[program.scalars.atom].real
        p, q = (np.append(cost, 0)[index] for index in (controls.p_index, controls.q_index))
        slope, least = ((p - 1j * q) @ part for part in (variables.to_setpoints, variables.offset))
        return slope.real, program.offset + float(least.real)

    def voltage_effect(self, model: DiscModel) -> Array:
        """For each entry of x, how much its range unsettles the ports' voltages and currents."""
        ports = self.variables.opf.ports
        effect: Array = ports.size @ abs(self.outputs[: ports.count, 1:] @ model.moves) * model.half
        return effect


def _is_quadratic_in_the_flow(variables: Variables) -> bool:
    """Whether the objective has no scalars but set-points, and is linear in those."""
    program, controls = variables.opf.program, variables.opf.formulated.controls
    priced = np.flatnonzero(program.cost[program.scalars.atom] != 0)
    powers = [*controls.p_index, *controls.q_index[~variables.opf.ports.ranges.susceptance]]
    return bool(np.isin(priced, powers).all() and not program.scalars.curvature.any())


def _stacked(first: InputLaws, second: InputLaws) -> InputLaws:
    return InputLaws(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


def _as_admittances(ports: Enclosure, box: Array) -> InputLaws:
    """J = y·U with y in a disc, which needs no disc around U."""
    y, radius = ports.admittance_disc
    return InputLaws(0 * y, y, 0 * y, 0 * y, np.zeros((len(y), box.shape[1])), radius * ports.high)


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
