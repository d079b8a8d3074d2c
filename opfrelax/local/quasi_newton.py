"""Projected quasi-Newton on the set-points, for the common case where no network limit binds.

Each step costs a power flow and its adjoint. The Hessian starts as that of the losses, which is
nearly right, and BFGS corrects it. Only the devices' ranges are kept; the caller checks the rest.

It works on a batch, in which each scenario takes its own steps. One scenario is a batch of one.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse, widen
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.local.variables import SetpointVariables
from opfrelax.powerflow.exact import solve_flows
from opfrelax.powerflow.fixed_point import solve_circuit
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices, marginal_costs, prices

MOST_VARIABLES = 300  # the Hessian is dense, and takes one sweep for each variable
_PORTS_AT_A_TIME = 8
_MOST_STEPS = 40
_ASTRAY = 0.01  # of a limit's size
_ROUGH = 1e-4  # the tolerance of the first adjoint


class _Iterates(NamedTuple):
    """Of the scenarios that are still descending."""

    point: Prices
    variables: SetpointVariables
    scenario: Array
    value: Array
    hessian: Array
    accuracy: Array  # of the last power flow and adjoint
    astray: Array  # the excess over a limit at which the descent gives up

    def pick(self, kept: Array) -> "_Iterates":
        if kept.all():
            return self
        arrays = (np.asarray(array)[kept] for array in self[2:])
        return _Iterates(self.point.pick(kept), self.variables.pick(kept), *arrays)


def applies(opf: Opf, flow: Flow) -> bool:
    """The devices' ranges are those of `flow`, which may be a batch."""
    variables = SetpointVariables.of(opf, flow)
    return (
        len(variables.port) <= MOST_VARIABLES
        and bool(np.isfinite(variables.high - variables.low).all())
        and all(costs.smooth for costs in opf.formulated.quadratic_costs)
        and not len(opf.free_sources)
        and not opf.terms
        and not len(opf.gangs.followers)
    )


def minimise(
    opf: Opf, flows: Flow, enough: float, watch: Callable[[float], None] | None = None
) -> tuple[Prices, Array]:
    """The prices at the last point that each scenario reaches, and whether that is stationary.

    It is once a linear step could gain less than `enough` of the objective.
    """
    at, stationary = _start(opf, flows), np.zeros(len(flows.state), dtype=bool)
    stopped: list[_Iterates] = []
    for _ in range(_MOST_STEPS):
        gain = at.variables.gain(at.point) / np.maximum(abs(at.value), 1e-300)
        stationary[at.scenario] = done = (gain < enough) & (at.accuracy <= 1e-2 * enough)
        if not (going := ~done & np.isfinite(gain)).any() or _deadline.expired():
            break
        stopped += [] if going.all() else [at.pick(~going)]
        at = at.pick(going)
        # Early steps are rough, so their power flows can be too.
        # They sharpen at every step, or the steps could hop back and forth across a kink.
        accuracy = np.minimum(1e-4 * gain[going], at.accuracy / 5).clip(1e-3 * enough)
        flow, value = _backtrack(opf, at, accuracy, enough)
        if not (going := np.isfinite(value)).any():
            break
        if not going.all():
            stopped.append(at.pick(~going))
            at, flow = at.pick(going), flow.pick(going)
        if watch:
            watch(float(value.min()))
        at = _moved(opf, at, flow, value[going], accuracy[going])
    return _joined(flows, [*stopped, at]), stationary


def _start(opf: Opf, flows: Flow) -> _Iterates:
    point = prices(opf, flows, marginal_costs(opf, flows), tolerance=_ROUGH)
    variables, (value, excess) = SetpointVariables.of(opf, flows), _measured(opf, flows)
    scenario, accuracy = np.arange(len(value)), np.full(len(value), _ROUGH)
    hessian = _loss_hessian(opf, variables, point)
    return _Iterates(point, variables, scenario, value, hessian, accuracy, excess + _ASTRAY)


def _measured(opf: Opf, flows: Flow) -> Array:
    """The objective, and the largest excess over a limit, by scenario; inf without a solution."""
    measured = np.full((2, len(flows.state)), np.inf)
    for k in np.flatnonzero(np.isfinite(flows.state[:, 0])).tolist():
        flow = flows.pick(k)
        measured[:, k] = opf.value(flow), opf.excess(flow).max(initial=0)
    return measured


def _backtrack(opf: Opf, at: _Iterates, accuracy: Array, enough: float) -> tuple[Flow, Array]:
    """The next flows and their objectives, which are inf where the descent is to stop."""
    flow, size = at.point.flow, np.maximum(abs(at.value), 1e-300)
    ceiling = at.value + (1e3 * at.accuracy + 1e-12) * size + _lost_at_kinks(at.point)
    step = at.variables.step(at.point, at.hessian, 1e-3 * enough * size)
    device, state = flow.setpoints.device.copy(), flow.state.copy()
    value, excess = np.full((2, len(size)), np.inf)
    left, start = np.arange(len(size)), flow
    for _ in range(10):
        setpoints = replace(start.setpoints, device=start.setpoints.device + step[left])
        trial = solve_flows(start.ports, setpoints, start.state, accuracy[left])
        device[left], state[left] = setpoints.device, trial.state
        value[left], excess[left] = _measured(opf, trial)
        if not len(left := np.flatnonzero(~(value <= ceiling))) or _deadline.expired():
            break
        step, start = step / 3, flow.pick(left)
    if start is not flow:
        trial = Flow(flow.ports, replace(flow.setpoints, device=device), state)
    # A limit that binds is work for the interior-point method.
    return trial, np.where((value <= ceiling) & (excess <= at.astray), value, np.inf)


def _moved(opf: Opf, at: _Iterates, flow: Flow, value: Array, accuracy: Array) -> _Iterates:
    point = prices(opf, flow, marginal_costs(opf, flow), at.point.adjoint, accuracy)
    step = at.variables.at(flow) - at.variables.at(at.point.flow)
    change = at.variables.gradient(point) - at.variables.gradient(at.point)
    hessian = _bfgs(at.hessian, step[..., None], change[..., None])
    return at._replace(point=point, value=value, hessian=hessian, accuracy=accuracy)


def _joined(flows: Flow, parts: list[_Iterates]) -> Prices:
    """Their points as one batch, in the order of `flows`."""
    if len(parts) == 1:
        return parts[0].point
    order = np.argsort(np.concatenate([part.scenario for part in parts]))

    def joined(name: str) -> Array:
        return np.concatenate([attrgetter(name)(part.point) for part in parts])[order]

    setpoints = replace(flows.setpoints, device=joined("flow.setpoints.device"))
    flow = Flow(flows.ports, setpoints, joined("flow.state"))
    return Prices(flow, *map(joined, ("multipliers", "adjoint", "node", "port", "device")))


def _lost_at_kinks(point: Prices) -> Array:
    """How far the objective can be from one whose slopes are rounded at the loads' kinks."""
    ports = point.flow.ports
    v = abs(point.flow.across[:, ports.loads]) ** 2
    lost = 2 * KINK_WIDTH * abs(point.port[:, ports.loads] * ports.laws.rounding(v)) * v
    return np.asarray(lost.sum(axis=1))


def _loss_hessian(opf: Opf, variables: SetpointVariables, point: Prices) -> Array:
    """Resistance seen by the currents that the set-points cause, plus the costs' curvature."""
    ports, circuit, width = opf.ports, opf.circuit, variables.high - variables.low
    own, which = np.unique(ports.devices.start + variables.port, return_inverse=True)
    resistance = _resistance(circuit, ports.across[own])[np.ix_(which, which)]
    power = (variables.direction / point.flow.across[:, own[which]])[..., None]
    price = circuit.kva if opf.objective == "loss" else np.median(abs(point.node), axis=1)
    hessian: Array = np.reshape(price, (-1, 1, 1)) * (power * resistance * power.conj().mT).real
    hessian = hessian + hessian.mT
    for costs in opf.formulated.quadratic_costs:
        atoms = opf.program.scalars.atom[variables.scalar]
        slope = widen(costs.power.matrix, len(opf.program.cost))[:, atoms].real.toarray()
        hessian += slope.T @ (costs.curvature[:, None] * slope)
    # Two devices at one node, or one at the source, or a linear cost, would leave it singular.
    swing = hessian.diagonal(0, 1, 2) * width**2 + abs(variables.gradient(point)) * width
    most = swing.max(axis=1, keepdims=True, initial=0)
    floor = 1e-9 * np.where(most > 0, most, 1) / np.where(width > 0, width, 1) ** 2
    floored: Array = hessian + floor[..., None] * np.eye(len(which))
    return floored


def _resistance(circuit: Circuit, across: Sparse) -> Array:
    """Between those ports. A few at a time, as each takes a whole state of memory."""
    count, ohms = across.shape[0], circuit.z.real
    groups = [slice(k, k + _PORTS_AT_A_TIME) for k in range(0, count, _PORTS_AT_A_TIME)]
    series = np.empty((count, ohms.shape[0]), dtype=complex)
    resistance = np.empty((count, count), dtype=complex)
    for group in groups:
        series[group] = solve_circuit(circuit, across[group].toarray())[:, circuit.nodes.count :]
    for group in groups:
        resistance[:, group] = (series @ (ohms @ series[group].T).conj()).conj()
    return resistance


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """`step` and `change` are columns."""
    predicted = hessian @ step
    found, expected = step.mT @ change, step.mT @ predicted
    sound = (found > 0.05 * expected) & (expected > 0)
    added = change @ (change.mT / np.where(sound, found, np.inf))
    updated: Array = (
        hessian + added - predicted @ (predicted.mT / np.where(sound, expected, np.inf))
    )
    return updated
