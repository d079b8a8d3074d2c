"""Proposes set-points for a batch, then confirms and bounds each scenario on its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds.curvature import Curvature
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.circuit.topology import find_loop
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.operable import is_operable
from opfrelax.problem.controls import clip
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.studies.batch.bounds import Bounds, template_of
from opfrelax.studies.batch.demands import Demands
from opfrelax.studies.batch.descent import Descent, Points

MOST_DEVICE_PORTS = 100  # each scenario has a dense Hessian


class Proven(NamedTuple):
    flow: Flow
    objective: float
    lower_bound: float
    gap: float


def applies(opf: Opf) -> bool:
    """A feeder with smooth costs and fixed sources, whose circuit is free of its loads."""
    ports, circuit, internal = opf.ports, opf.circuit, opf.circuit.nodes.internal
    return (
        ports.count > 0
        and len(ports.ranges.p_min) <= MOST_DEVICE_PORTS
        and not circuit.anchors
        and opf.objective != "curtailment"  # which is counted from the sun as given
        and bool((opf.voltages.low[internal] == opf.voltages.high[internal]).all())
        and all(costs.smooth for costs in opf.formulated.quadratic_costs)
        and not len(opf.gangs.followers)
        and (circuit.net.kind == "multiphase" or find_loop(circuit) is None)
    )


class Route:
    """All that the scenarios of one network share."""

    def __init__(self, opf: Opf, tolerance: float) -> None:
        self.opf, self.tolerance, net = opf, tolerance, opf.circuit.net
        self.source, template = opf.clipped(opf.ports.as_found).source, template_of(opf)
        given = Demands.of(opf.ports, np.ones((len(net.loads), 1)), np.ones((len(net.devices), 1)))
        with np.errstate(all="ignore"):
            self.descent = Descent(opf, template, given)
        self._starts_elsewhere = (
            HeldBuses.of(opf.ports) is not None or opf.circuit.stored_state is not None
        )
        self._enclosure = enclosure = Enclosure.of(opf)
        self._curvature, self.bounds = Curvature(enclosure.for_opf(template), opf.ports), None
        if not (enclosure.needs_envelopes or enclosure.assumed.any() or find_loop(opf.circuit)):
            self.bounds = Bounds(opf, template, self.descent.sweeps.unloaded[:, 0])

    def solve(self, loads: Array, devices: Array) -> dict[int, Proven]:
        """The scenarios that are proven optimal, from the factors on each load and device."""
        demands = Demands.of(self.opf.ports, loads, devices)
        bounded = np.flatnonzero(np.isfinite(demands.box).all(axis=(0, 1)))
        if not len(bounded):
            return {}
        with np.errstate(all="ignore"):
            return {int(bounded[k]): proven for k, proven in self._proven(demands[bounded])}

    def _proven(self, demands: Demands) -> Iterator[tuple[int, Proven]]:
        points, stationary = self.descent.minimise(demands, min(1e-8, 1e-2 * self.tolerance))
        setpoints, cold = demands.setpoints(points.x), self.descent.cold_states(demands, points.x)
        flows = {
            k: flow
            for k in np.flatnonzero(stationary).tolist()
            if (flow := self._confirmed(demands.ports(k), setpoints[:, k], cold[:, k]))
        }
        if not flows:
            return
        demands, points = demands[np.array(list(flows))], points[np.array(list(flows))]
        values = [self.opf.value(flow) for flow in flows.values()]
        bounds = self._lower_bounds(demands, points, list(flows.values()), values)
        for (k, flow), value, bound in zip(flows.items(), values, bounds, strict=True):
            if value and 0 <= (gap := (value - bound) / abs(value)) <= self.tolerance:
                yield k, Proven(flow, value, bound, gap)

    def _lower_bounds(
        self, demands: Demands, points: Points, flows: list[Flow], values: list[float]
    ) -> Iterator[float]:
        """As in a single solve: by the sweep of the tree where that is exact, or by curvature."""
        if self.bounds is not None:
            prices, ports = self.descent.node_prices(demands, points), [f.ports for f in flows]
            voltage = points.state[: len(prices)]
            yield from self.bounds.at(demands, ports, prices, points.marginal, voltage).tolist()
            return
        template = self._curvature.enclosure.opf
        rows = np.r_[*(costs.rows for costs in template.formulated.quadratic_costs), 0:0]
        for k, (flow, value) in enumerate(zip(flows, values, strict=True)):
            multipliers = np.zeros(len(template.program.low))
            multipliers[rows] = points.marginal[:, k]
            gap = 0.9 * self.tolerance * abs(value)
            yield self._curvature.bound(flow, multipliers, points.adjoint[:, k], value, gap)

    def _confirmed(self, ports: Ports, device: Array, state: Array) -> Flow | None:
        """By the ordinary power flow from a cold sweep's `state`, and strictly within limits."""
        try:
            flow = solve_flow(ports, Setpoints(clip(ports.ranges, device), self.source), state)
        except ConvergenceError:
            return None
        within = (self.opf.excess(flow) <= 0).all() and self._enclosure.covers(flow)
        return flow if within and (not self._starts_elsewhere or is_operable(flow)) else None
