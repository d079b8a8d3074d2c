"""Set-points that move linearly with a few numbers, and the ramp of one to the first limit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from opfrelax._arrays import Array, Sparse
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
_SMALLEST = 1e-3  # of a ramp's first stride: the size that its resolution is taken on, at least


@dataclass(frozen=True)
class Moves:
    """The set-points `origin` + (`device`, `source`)·x. Either matrix has a column for each x."""

    opf: Opf
    origin: Setpoints
    device: Sparse
    source: Sparse
    start: Array | None = None  # a state to start from, where generators hold voltages

    def setpoints(self, x: Array) -> Setpoints:
        return Setpoints(self.origin.device + self.device @ x, self.origin.source + self.source @ x)

    def flow(self, x: Array, near: Flow | None = None) -> Flow | None:
        """The flow that a simulator reaches from cold; or else the one `near` a given flow."""
        if near is not None:
            return _solved(self.opf, self.setpoints(x), near.state)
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
    """A load may rest on a step in its law."""
    try:
        return solve_flow(opf.ports, setpoints, start)
    except CaughtAtStep as caught:
        return caught.flow
    except ConvergenceError:
        return None


class Crossing(NamedTuple):
    """Every limit holds at x = `low`·`direction`, in `flow`, and not at `high`·`direction`.

    `beyond` is the flow there, if there is one. `high` is infinite if no limit was met.
    """

    direction: Array
    low: float
    flow: Flow
    high: float = math.inf
    beyond: Flow | None = None


def ramp_to_first_limit(
    moves: Moves, start: Crossing, first: float, top: float, resolution: float, warm: bool = False
) -> Crossing:
    """Go on from `start`, by way of `first`, until a limit is met or `top` is reached.

    The direction may have any signs. The ramp takes strides, and then goes by where each broken
    limit's secant crosses it, or else by halving. It only samples: a stride can pass over a
    stretch in which a limit is broken, which it takes a proof to rule out. If `warm`, each flow
    starts from the last, and not from cold.
    """
    direction, low, flow = start[:3]
    high, beyond, slack, over = math.inf, None, -moves.excess(flow).clip(max=0), None
    while low < top and high - low > (step := resolution * max(low, _SMALLEST * first)):
        size = min(max(STRIDE * low, first), top, (low + high) / 2)
        if over is not None and (broken := over > 0).any():
            share = float((slack[broken] / (slack + over)[broken]).min())
            size = min(low + max(share * (high - low), step / 2), high - step / 2)
        found = moves.flow(size * direction, flow if warm else None)
        excess = None if found is None else moves.excess(found)
        if found is not None and excess is not None and (excess <= 0).all():
            low, flow, slack = size, found, -excess
            over = None if over is None else over / 2  # so that the far end moves too
        else:
            slack = slack / (1 if math.isinf(high) else 2)
            high, beyond, over = size, found, excess
    return Crossing(direction, low, flow, high, beyond)
