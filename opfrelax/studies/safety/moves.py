"""Set-points that move linearly with a few numbers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, sparse, zeros
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import set_voltages
from opfrelax.powerflow.operable import operable_flow
from opfrelax.powerflow.steps import CaughtAtStep
from opfrelax.problem.opf import Opf
from opfrelax.search.incumbent import FEASIBILITY_TOL, STRICT_TOL
from opfrelax.solving.limit_tables import limit_table

STRICT, TOLERANCE = STRICT_TOL, FEASIBILITY_TOL  # of a limit's size; as a solve has them
STRIDE = 1.25  # the most that a ramp grows between two power flows
COLLAPSE = "voltage collapse"


@dataclass(frozen=True)
class Moves:
    """The set-points `origin` + (`device`, `source`)·x. Either matrix has a column for each x."""

    opf: Opf
    origin: Setpoints
    device: Sparse
    source: Sparse
    start: Array | None = None  # a state to start from, where generators hold voltages

    @classmethod
    def of_last_device(cls, opf: Opf, sign: int) -> Self:
        """One move, which is the last device's kW, shared equally by its ports."""
        ports, net = opf.ports, opf.circuit.net
        own = np.flatnonzero(ports.owner[ports.devices] == len(net.devices) - 1)
        device = sparse(sign / len(own) / opf.circuit.kva, own, 0, (len(ports.ranges.p_min), 1))
        return cls(opf, ports.as_found, device, zeros(len(net.sources), 1))

    def setpoints(self, x: Array) -> Setpoints:
        return Setpoints(self.origin.device + self.device @ x, self.origin.source + self.source @ x)

    def through(self, start: Setpoints, low: float, goal: Setpoints, high: float) -> Self:
        """One move instead, on the line that has `start` at `low` and `goal` at `high`."""
        device = (goal.device - start.device) / (high - low)
        source = (goal.source - start.source) / (high - low)
        origin = Setpoints(start.device - low * device, start.source - low * source)
        columns = (sp.csr_array(rate[:, None]) for rate in (device, source))
        return replace(self, origin=origin, device=next(columns), source=next(columns))

    def flow(self, x: Array) -> Flow | None:
        """The flow that a simulator reaches from cold."""
        return simulated(self.opf, self.setpoints(x), self.start)

    def excess(self, flow: Flow) -> Array:
        """Positive for each limit that is broken."""
        return self.opf.excess(flow) - STRICT

    def holds(self, flow: Flow | None) -> bool:
        return flow is not None and bool((self.excess(flow) <= 0).all())

    def broken(self, flow: Flow) -> pd.DataFrame:
        return limit_table(self.opf, flow, None, 0)

    def limit_at(self, flow: Flow | None) -> str:
        """The worst limit that the flow breaks, as in "max voltage_pu at 646 (2)"."""
        if flow is None:
            return COLLAPSE
        worst = self.broken(flow).iloc[0]
        where = f" ({worst['where']})" * bool(worst["where"])
        return f"{worst['side']} {worst['limit']} at {worst['name']}{where}"


def simulated(opf: Opf, setpoints: Setpoints, start: Array | None) -> Flow | None:
    """The flow that a simulator reaches from cold. `start` serves where voltages are held."""
    if np.isnan(set_voltages(opf.ports)).all():
        return _solved(opf, setpoints, None)
    flow = _solved(opf, setpoints, start)
    reached = flow and operable_flow(flow)
    return reached if flow and reached and reached.state is flow.state else None


def _solved(opf: Opf, setpoints: Setpoints, start: Array | None) -> Flow | None:
    """The flow, in which a load may rest on a step in its law; None if there is none."""
    try:
        return solve_flow(opf.ports, setpoints, start)
    except CaughtAtStep as caught:
        return caught.flow
    except ConvergenceError:
        return None
