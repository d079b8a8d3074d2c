"""Makes a study's rows into one batch, and takes that through the fast path of `solve`."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds import curvature
from opfrelax.circuit.ports import LIMITS, Ports, Setpoints
from opfrelax.circuit.topology import find_loop
from opfrelax.local import quasi_newton
from opfrelax.powerflow.exact import solve_flows
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.run import Loads
from opfrelax.problem.controls import clip
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices
from opfrelax.search.bound import Bound
from opfrelax.search.incumbent import confirm
from opfrelax.search.problem import Problem
from opfrelax.search.state import GAP_SHARE, Search
from opfrelax.studies.batches import Batches
from opfrelax.studies.scaling import Scaling
from opfrelax.tools.local import stationary_for
from opfrelax.tools.prices import is_fixed

MOST_DEVICE_PORTS = 100  # each scenario has a dense Hessian
_ROUGH = 1e-4  # of the objective: near enough to an optimum to start from


def applies(opf: Opf) -> bool:
    """Whether rows can be batched: fixed sources, and a circuit and objective free of the loads."""
    ports, circuit = opf.ports, opf.circuit
    return (
        ports.count > 0
        and len(ports.ranges.p_min) <= MOST_DEVICE_PORTS
        and not circuit.anchors
        and opf.objective != "curtailment"
        and not len(opf.free_sources)
        and (circuit.net.kind == "multiphase" or find_loop(circuit) is None)
    )


class Together:
    """Solves scenarios as one OPF, which has a variable for every set-point that may move."""

    def __init__(self, opf: Opf, scaling: Scaling, loads: Loads, tolerance: float) -> None:
        self.ports, self.scaling, self.tolerance = opf.ports, scaling, tolerance
        self.source = opf.clipped(opf.ports.as_found).source
        r, size = opf.ports.ranges, opf.ports.size[opf.ports.devices]
        wide = zip(LIMITS, (-size, size, -size, size, np.inf * size), strict=True)
        limits = {name: np.where(r.susceptance, getattr(r, name), v) for name, v in wide}
        self.opf = replace(opf, ports=opf.ports.varied(opf.ports.laws, replace(r, **limits)))
        self._problem = Problem(self.opf)
        self.enclosure = self._problem.from_limits_alone
        self.batches = Batches(opf.ports, scaling, loads)

    def batch(self, factors: Array) -> Ports:
        return self.batches.of(factors)[0]

    @cached_property
    def _start(self) -> Array:
        """Where every scenario starts: the optimum of the network as given, if there is one."""
        flow = self._flows(self.ports, self.ports.as_found.device[None])
        if curvature.fits(flow).all() and quasi_newton.applies(self.opf, flow):
            flow = quasi_newton.minimise(self.opf, flow, _ROUGH)[0].flow
        return np.asarray(flow.setpoints.device[0])

    def _flows(self, ports: Ports, device: Array) -> Flow:
        """The flows from cold, with the set-points moved into their ranges."""
        return solve_flows(ports, Setpoints(clip(ports.ranges, device), self.source))

    def solve(self, factors: Array) -> dict[int, Search]:
        """The finished search of each scenario that the fast path proves optimal."""
        ports = self.batch(factors)
        with np.errstate(all="ignore"):
            flows = self._flows(ports, self._start)
            left = curvature.fits(flows) & ~self._refused(factors)
            found: dict[int, Search] = {}
            if len(rows := np.flatnonzero(left & is_fixed(ports.ranges))):
                found |= self._finished(rows, self._unique(flows.pick(rows)))
            left[list(found)] = False
            if len(rows := np.flatnonzero(left)):
                found |= self._finished(rows, self._descended(flows.pick(rows)))
        return found

    def _refused(self, factors: Array) -> Array:
        """Whether `solve` would refuse a scenario's loads: on an island, or with kvar on DC."""
        kva, kind = self.scaling.load_kva(factors), self.scaling.net.kind
        islanded = kva[~self.batches.served].any(axis=0) & (kind != "multiphase")
        return np.asarray(islanded | (kva.imag.any(axis=0) & (kind == "dc")))

    def _unique(self, flows: Flow) -> list[Search]:
        searches = self._confirmed(flows)
        radii = curvature.unique_within(flows, self.enclosure)
        for search, radius in zip(searches, radii, strict=True):
            if search.best and radius == np.inf:
                search.prove(Bound(search.best.value))
        return searches

    def _descended(self, start: Flow) -> list[Search]:
        if not quasi_newton.applies(self.opf, start):
            return []
        reached, stationary = quasi_newton.minimise(self.opf, start, stationary_for(self.tolerance))
        flows = self._flows(start.ports, reached.flow.setpoints.device)
        searches = self._confirmed(flows)
        feasible = np.array([search.best is not None for search in searches])
        if len(rows := np.flatnonzero(stationary & feasible & curvature.fits(flows))):
            self._bound([searches[k] for k in rows], replace(reached, flow=flows).pick(rows))
        return searches

    def _confirmed(self, flows: Flow) -> list[Search]:
        searches = [Search(self._problem, self.tolerance) for _ in flows.state]
        for search, flow in zip(searches, flows.each(), strict=True):
            if not (point := confirm(self._problem, flow)).inoperable:  # proofs are about `flow`
                search.keep(point)
        return searches

    def _bound(self, searches: list[Search], prices: Prices) -> None:
        value = np.array([search.best.value for search in searches if search.best])
        gap = GAP_SHARE * self.tolerance * abs(value)
        bounds = curvature.bound_by_curvature(self.enclosure, prices, gap, value)
        for search, bound in zip(searches, bounds.tolist(), strict=True):
            search.prove(Bound(bound))

    @staticmethod
    def _finished(rows: Array, searches: list[Search]) -> dict[int, Search]:
        return {k: s for k, s in zip(rows.tolist(), searches, strict=False) if s.finished}
