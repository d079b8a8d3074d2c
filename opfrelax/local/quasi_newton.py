"""Projected quasi-Newton on the set-points, for the common case where no network limit binds.

Each step costs a power flow and its adjoint. The Hessian starts as that of the losses, which is
nearly right, and BFGS corrects it. Only the devices' boxes are kept; the caller checks the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select, widen
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.errors import ConvergenceError
from opfrelax.local.box_qp import least_in_box
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.fixed_point import TOLERANCE
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import p_range
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices, marginal_costs, prices

MOST_VARIABLES = 300  # the Hessian is dense, and takes one sweep for each variable
_MOST_STEPS = 40
_ASTRAY = 0.01  # of a limit's size
_STATIONARY = 1e-10  # relative to the objective: what a linear step could still gain


@dataclass(frozen=True)
class _Box:
    """Variable k moves the set-point of `port[k]` along `direction[k]`."""

    port: Array
    direction: Array
    scalar: Array
    low: Array
    high: Array
    to_ports: Sparse


def _box(opf: Opf) -> _Box:
    r, controls = opf.ports.ranges, opf.formulated.controls
    p, q = np.flatnonzero(controls.p_index >= 0), np.flatnonzero(controls.q_index >= 0)
    port, (p_min, p_max) = np.concatenate([p, q]), p_range(r)
    direction = np.concatenate([1 + 1j * np.nan_to_num(r.q_per_p[p]), np.full(len(q), 1j)])
    return _Box(
        port,
        direction,
        np.concatenate([controls.p_index[p], controls.q_index[q]]),
        np.concatenate([p_min[p], r.q_min[q]]),
        np.concatenate([p_max[p], r.q_max[q]]),
        select(port, len(r.p_min)).T @ diagonal(direction),
    )


def applies(opf: Opf) -> bool:
    internal, box = opf.circuit.nodes.internal, _box(opf)
    return (
        len(box.port) <= MOST_VARIABLES
        and bool(np.isfinite(box.high - box.low).all())
        and all(costs.smooth for costs in opf.formulated.quadratic_costs)
        and bool((opf.voltages.low[internal] == opf.voltages.high[internal]).all())
        and opf.extension is None
        and not len(opf.gangs.followers)
    )


def minimise(
    opf: Opf, flow: Flow, watch: Callable[[float], None] | None = None
) -> tuple[Prices, bool]:
    """The prices at the last point reached, and whether it is stationary."""
    box, device = _box(opf), flow.setpoints.device
    x = np.where(box.direction.real > 0, device.real[box.port], device.imag[box.port])
    point, value = prices(opf, flow, marginal_costs(opf, flow), tolerance=1e-4), opf.value(flow)
    gradient, hessian, accuracy = _gradient(box, point), _loss_hessian(opf, box, point), 1e-4
    astray = opf.excess(flow).max(initial=0) + _ASTRAY
    for _ in range(_MOST_STEPS):
        size = max(abs(value), 1e-300)
        gain = (gradient @ (x - np.where(gradient > 0, box.low, box.high))) / size
        if gain < _STATIONARY and accuracy <= 10 * TOLERANCE:
            return point, True
        # Early steps are rough, so their power flows can be too.
        # They sharpen at every step, or the steps could hop back and forth across a kink.
        noise = 1e3 * accuracy * size + _lost_at_kinks(point)
        accuracy = max(min(1e-4 * gain, accuracy / 5), TOLERANCE)
        step = least_in_box(hessian, gradient, box.low - x, box.high - x)
        found = _backtrack(opf, box, point.flow, step, value + noise + 1e-12 * size, accuracy)
        if found is None:
            break
        step, flow, value = found
        if opf.excess(flow).max(initial=0) > astray:
            break  # a limit binds, which is work for the interior-point method
        if watch:
            watch(value)
        point = prices(opf, flow, marginal_costs(opf, flow), point.adjoint, accuracy)
        x, before, gradient = x + step, gradient, _gradient(box, point)
        hessian = _bfgs(hessian, step, gradient - before)
    return point, False


def _lost_at_kinks(point: Prices) -> float:
    """How far the objective can be from one whose slopes are rounded at the loads' kinks."""
    ports = point.flow.ports
    v = abs(point.flow.across[ports.loads]) ** 2
    return float(2 * KINK_WIDTH * abs(point.port[ports.loads] * ports.laws.rounding(v)) @ v)


def _gradient(box: _Box, point: Prices) -> Array:
    ports = point.flow.ports
    gain = np.where(ports.ranges.susceptance, abs(point.flow.across[ports.devices]) ** 2, 1)
    gradient: Array = (box.to_ports.conj().T @ (point.device * gain)).real
    return gradient


def _backtrack(
    opf: Opf, box: _Box, flow: Flow, step: Array, ceiling: float, accuracy: float
) -> tuple[Array, Flow, float] | None:
    for _ in range(10):
        setpoints = replace(flow.setpoints, device=flow.setpoints.device + box.to_ports @ step)
        try:
            trial = solve_flow(opf.ports, setpoints, flow.state, tolerance=accuracy)
            if (value := opf.value(trial)) <= ceiling:
                return step, trial, value
        except ConvergenceError:
            pass
        step = step / 3
    return None


def _loss_hessian(opf: Opf, box: _Box, point: Prices) -> Array:
    """Resistance seen by the currents that the set-points cause, plus the costs' curvature."""
    ports, circuit, width = opf.ports, opf.circuit, box.high - box.low
    current = diagonal(1 / point.flow.across[ports.devices].conj()) @ box.to_ports.conj()
    columns = (ports.drawn_from[:, ports.devices] @ current).toarray(order="F")
    series = np.ascontiguousarray(circuit.factors.solve(columns)[circuit.nodes.count :])
    price = circuit.kva if opf.objective == "loss" else np.median(abs(point.node))
    hessian: Array = 2 * price * (series.conj().T @ (circuit.z.real @ series)).real
    hessian = (hessian + hessian.T) / 2
    for costs in opf.formulated.quadratic_costs:
        atoms = opf.program.scalars.atom[box.scalar]
        slope = widen(costs.power.matrix, len(opf.program.cost))[:, atoms].real.toarray()
        hessian += slope.T @ (costs.curvature[:, None] * slope)
    # Two devices at one node, or one at the source, or a linear cost, would leave it singular.
    swing = hessian.diagonal() * width**2 + abs(_gradient(box, point)) * width
    floor = 1e-9 * (swing.max(initial=0) or 1.0)
    floored: Array = hessian + np.diag(floor / width**2)
    return floored


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    predicted = hessian @ step
    if step @ change <= 0.05 * (step @ predicted) or not step.any():
        return hessian
    added = np.outer(change, change) / (step @ change)
    updated: Array = hessian + added - np.outer(predicted, predicted) / (step @ predicted)
    return updated
