"""The power flow linearised at one flow, and bounds on what that misses near any other.

The circuit's *inputs* are the taps' and then the ports' currents. Each follows its own voltage U,
and those that share one make a *site*. Linearised, U answers further inputs with gains |L|. Where
the inputs' derivatives are within a *drift* E of the linearised ones, an error δ in the inputs
grows to at most (1 − E·|L|)⁻¹·δ. If that converges, the power flow has one solution there, which
moves continuously.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from opfrelax._arrays import (
    Array,
    Sparse,
    add_by,
    diagonal,
    hstack,
    real_form,
    select,
    vstack,
    widen,
)
from opfrelax.circuit.factors import Factors
from opfrelax.circuit.ports import Ports
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian, port_derivatives
from opfrelax.studies.safety.bends import Bending, Bends, is_constant
from opfrelax.studies.safety.curve_bends import CurveBends, Sensors
from opfrelax.studies.safety.gains import gains_of, norms, responses
from opfrelax.studies.safety.tap_sites import TapSites

_MOST_GROUPS = 400  # of loads, so that time and memory grow with the nodes alone
_COLUMNS_AT_A_TIME = 512
_INFLATION = 1.2
_MOST_ROUNDS = 25
_WIDENING, _MOST_WIDENINGS = 1.5, 6
_FIRST_MARGIN = 0.1  # of the greatest move
ROUNDING = 1e-9  # per unit: what a power flow may be off by
_TINY, _DIVERGED = 1e-14, 1e14


class Solved(NamedTuple):
    """A flow as a proof sees it. Only the ports' quantities of `flow` count."""

    flow: Flow
    gain: Array  # of the taps
    rows: Array  # the values of the linear functions that are watched
    sensed: Array  # and of those that inverters' curves sense


class Excursion(NamedTuple):
    """How far a linear model of the flows goes from `start`."""

    start: Solved
    reach: Array  # of each port's U
    radial: Array  # of its magnitude
    low: Array  # the least |U|
    high: Array
    moved: Array  # of each device port's set-point
    turned: Array  # of each tap's gain
    sensed: Array  # of each voltage that a curve senses

    @classmethod
    def at(cls, start: Solved) -> Self:
        size, device = abs(start.flow.across), abs(start.flow.setpoints.device)
        none = 0 * size
        return cls(start, none, none, size, size, 0 * device, 0 * start.gain, 0 * abs(start.sensed))


class Errors(NamedTuple):
    """Bounds on how far the true flows are from the model: a column for each kind of error."""

    of_rows: Array
    rounds: int  # many mean that the linearisation has grown stale
    margin: Array  # of each port's U
    missed: Array  # of each input, before the circuit answers
    strayed: Array  # how far each input's derivatives can be from those at the model's start
    drift: Array  # and from the linearised ones


# What a model misses of each input, from how the ports bend and how far their derivatives are from
# those at its start.
Forcing = Callable[[Bending, Array], Array]


class Linearised:
    """The power flow linearised at the start of `region`. Raises RuntimeError at a collapse.

    `rows` are the linear functions of the unknowns that are watched. Unless it is `exact`, the
    sites of many loads share their gains in groups.
    """

    def __init__(
        self,
        taps: TapSites,
        rows: Sparse,
        region: Excursion,
        sensors: Sensors | None = None,
        exact: bool = False,
    ) -> None:
        start, flow = region.start, region.start.flow
        self.taps, self.bends, self._gain = taps, Bends(flow), start.gain
        self.curves = sensors and CurveBends(sensors, flow, start.sensed, region.sensed)
        self.rows, self._watched = vstack([rows, sensors.rows]) if sensors else rows, rows.shape[0]
        self.across, self.inputs = _terminals(taps, flow.ports)
        self._derivatives = np.array(port_derivatives(flow))
        self.jacobian = self.factorised(start)
        self._site, self._first, self._weight = _sites(taps.count, flow.ports, exact)
        self.merge = select(self._site, len(self._weight)).T.tocsr()
        self._one_each = np.unique(self._site, return_index=True)[1]
        both = vstack([self.across[self._one_each], self.rows])
        columns = self.inputs.tocsc()[:, self._one_each]
        gains = np.zeros((both.shape[0], len(self._first)))
        for first in range(0, len(self._weight), _COLUMNS_AT_A_TIME):
            own = slice(first, first + _COLUMNS_AT_A_TIME)
            gains += self._grouped(gains_of(self.jacobian, both, columns[:, own]), own)
        self.of_sites, self._of_rows = np.split(gains, [len(self._weight)])

    def factorised(self, at: Solved) -> Jacobian:
        """The Jacobian at any flow, with the curves as linearised. Raises RuntimeError."""
        a, b = np.hstack([np.outer([1, 0], self.taps.slopes(at.gain)), port_derivatives(at.flow)])
        linear, conjugate = (self.inputs @ diagonal(part) @ self.across for part in (a, b))
        if self.curves:
            into = self.inputs[:, self.taps.count :]
            a, b = self.curves.derivatives(at.flow.ports.count)
            linear, conjugate = linear + into @ a, conjugate + into @ b
        matrix = real_form(self.taps.matrix - linear, -conjugate)
        return Jacobian(matrix, Factors(matrix), self.taps.size)

    def _grouped(self, gains: Array, own: slice) -> Array:
        """The gains from those sites, as gains from their groups."""
        group = np.searchsorted(self._first, np.arange(len(self._weight))[own], side="right") - 1
        return np.asarray(gains @ (diagonal(self._weight[own]) @ select(group, len(self._first))))

    def with_ports(self, ports: Ports) -> Self:
        """A copy for the same ports and a few more, which drew nothing in the linearised flow."""
        new, old, sites = copy(self), len(self._site), len(self._weight)
        new.across, new.inputs = _terminals(self.taps, ports)
        if not (more := new.across.shape[0] - old):
            return self
        new._site = np.append(self._site, added := sites + np.arange(more))
        new.merge = select(new._site, sites + more).T.tocsr()
        new._one_each = np.append(self._one_each, old + np.arange(more))
        both = vstack([new.across[new._one_each], self.rows])
        by_new = gains_of(self.jacobian, both, new.inputs[:, old:])
        of_new = norms(*self.responses_of(new.across[old:], self.jacobian))
        of_new = self._grouped(of_new, slice(None))
        new.of_sites = np.hstack([np.vstack([self.of_sites, of_new]), by_new[: sites + more]])
        new._of_rows = np.hstack([self._of_rows, by_new[sites + more :]])
        new._first = np.append(self._first, added)
        new._weight = np.append(self._weight, np.ones(more))
        new._derivatives = np.pad(self._derivatives, [(0, 0), (0, more)])
        return new

    def errors(self, region: Excursion, forcing: Forcing) -> Errors | None:
        """Bound the model's errors; None if the region is too wide, or too far from this flow.

        The true flows are within the sum of the errors' columns of the model.
        """
        start, ports = region.start, slice(self.taps.count, None)
        offset = self._offset(start)
        count, on_curves = len(self.bends.steepest), len(self.curves.ports) if self.curves else 0
        loads = slice(self.taps.count, self.taps.count + count)
        utmost = self.bends.steepest + abs(self._derivatives[:, :count]).sum(axis=0)
        left = self._uncancelled(start.flow)
        first = _FIRST_MARGIN * region.reach.max(initial=0) + ROUNDING
        margins = [np.full(size, first) for size in (len(region.reach), on_curves)]
        for _ in range(_MOST_WIDENINGS):
            bent, coupling = self._bending(region, left, *margins)
            own = bent.curvature * bent.taper * (region.reach + margins[0]) + bent.kinks.sum(axis=0)
            strayed = np.append(region.turned[self.taps.tap], own + bent.twist)
            drift = offset + strayed
            drift[loads] = np.minimum(drift[loads], utmost)
            strayed = np.minimum(strayed, drift + offset)
            if not (found := self._amplified(missed := forcing(bent, strayed), drift, coupling)):
                return None
            inputs, rounds = found
            needed = (
                (self.of_sites @ inputs.sum(axis=1))[self._site[ports]],
                self._of_curves(inputs).sum(axis=1),
            )
            if all((n <= margin).all() for n, margin in zip(needed, margins, strict=True)):
                of_rows = self._of_rows[: self._watched] @ inputs
                return Errors(of_rows, rounds, needed[0], missed, strayed, drift)
            margins = [np.maximum(m, _WIDENING * n) for n, m in zip(needed, margins, strict=True)]
        return None

    def reach(self, at: Solved, inputs: Array) -> Array | None:
        """The most that each port's U answers those inputs, in the tangent at any flow."""
        found = self._amplified(inputs[:, None], self._offset(at), np.zeros((0, 1)))
        return found and (self.of_sites @ found[0][:, 0])[self._site[self.taps.count :]]

    def _offset(self, at: Solved) -> Array:
        """How far each input's derivatives are, at that flow, from the linearised ones."""
        of_ports = abs(np.array(port_derivatives(at.flow)) - self._derivatives).sum(axis=0)
        return np.append(abs(at.gain - self._gain)[self.taps.tap], of_ports)

    def responses_of(self, rows: Sparse, jacobian: Jacobian) -> list[Array]:
        """How those rows answer a unit input at each site: a real one, and an imaginary one."""
        columns = self.inputs[:, self._one_each]
        return np.split(responses(jacobian, rows, hstack([columns, 1j * columns])), 2, axis=1)

    def _uncancelled(self, flow: Flow) -> Array:
        """The share of each port's power that bends: constant powers at one site add up first."""
        constant, site = is_constant(flow.ports), self._site[self.taps.count :]
        power, count = constant * flow.port_power, len(self._weight)
        share = abs(add_by(site, power, count)) / np.bincount(site, abs(power), count).clip(_TINY)
        return np.where(constant, share[site], 1)

    def _of_curves(self, inputs: Array) -> Array:
        """For each port on a curve: how far those inputs move the voltage that its plant senses."""
        if not self.curves:
            return inputs[:0]
        sensors, rows = self.curves.sensors, self._of_rows[self._watched :] @ inputs
        return np.asarray(sensors.moved(rows.T).T[sensors.curves.ports.plant])

    def _bending(
        self, region: Excursion, left: Array, margin: Array, of_curves: Array
    ) -> tuple[Bending, Array]:
        """How the ports bend, and how far each curve's part in its port's derivative drifts."""
        flow, span = region.start.flow, (region.low - margin, region.high + margin)
        if not self.curves:
            return self.bends.within(flow, *span, region.moved, left), np.zeros((0, 1))
        plants, moved = self.curves.sensors.curves, region.moved.copy()
        own = self.curves.within(
            flow,
            region.start.sensed,
            region.sensed,
            of_curves[plants.ports.first],
            region.reach + margin,
        )
        moved[plants.members] = own.moved
        bent = self.bends.within(flow, *span, moved, left)
        bent.curve_bow[self.curves.ports] = own.bow
        bent.curve_missed[self.curves.ports] = own.missed
        bent.step[self.curves.ports] = own.step
        return bent, own.drift[:, None]

    def _amplified(self, errors: Array, drift: Array, coupling: Array) -> tuple[Array, int] | None:
        """By group, at least the errors and all that the inputs draw in answer to them.

        A positive bound that reproduces itself with room to spare shows that the series converges.
        """
        errors, drift = self.merge @ errors, self.merge @ drift
        bound = _INFLATION * self._by_group(errors) + _TINY
        for rounds in range(_MOST_ROUNDS):
            drawn = errors + drift[:, None] * (self.of_sites @ bound)
            if self.curves:
                own = self._site[self.taps.count + self.curves.ports]
                np.add.at(drawn, own, coupling * self._of_curves(bound))
            if ((needed := self._by_group(drawn)) < bound).all():
                return needed, rounds
            if not (bound := _INFLATION * needed + _TINY).max() < _DIVERGED:
                break
        return None

    def _by_group(self, inputs: Array) -> Array:
        if len(self._first) == len(inputs):
            return inputs
        return np.maximum.reduceat(inputs / self._weight[:, None], self._first)


def _terminals(taps: TapSites, ports: Ports) -> tuple[Sparse, Sparse]:
    """Each input's U, and where it enters the equations."""
    across = widen(ports.across, taps.size)
    return vstack([taps.across, across]), hstack([taps.inputs, -across.T.tocsr()])


def _sites(taps: int, ports: Ports, exact: bool) -> tuple[Array, Array, Array]:
    """Each input's site, the first site of each group, and each site's weight in its group.

    Only sites of loads alone are grouped, and they come first among the ports'.
    """
    pairs = ports.plus * (ports.circuit.size + 1) + ports.minus
    _, first, pair = np.unique(pairs, return_index=True, return_inverse=True)
    has_device = np.isin(np.arange(len(first)), pair[ports.devices])
    site = np.append(np.arange(taps), taps + np.lexsort([first, has_device]).argsort()[pair])
    loads, weight = np.count_nonzero(~has_device), np.ones(taps + len(first))
    if exact or loads <= _MOST_GROUPS:
        return site, np.arange(len(weight)), weight
    weight[taps : taps + loads] = np.bincount(site[taps:], ports.size)[taps : taps + loads]
    runs = taps + np.linspace(0, loads, _MOST_GROUPS, endpoint=False).astype(int)
    groups = np.concatenate([np.arange(taps), runs, np.arange(taps + loads, len(weight))])
    return site, groups, weight
