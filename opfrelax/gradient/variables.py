"""The basic variables x of §5.1.1: each device port's p + jq, and then each source's voltage."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ranges, Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf


@dataclass(frozen=True)
class Injections:
    opf: Opf

    @cached_property
    def per_volt(self) -> float:
        """x per unit of source voltage, so that it moves the voltages about as a power does."""
        return 10 * self.opf.ports.total_size

    @cached_property
    def ranges(self) -> Ranges:
        internal, limits = self.opf.circuit.nodes.internal, self.opf.voltages
        low, high = (self.per_volt * limit[internal] for limit in (limits.low, limits.high))
        sources = {"p_min": low, "p_max": high, "s_max": np.inf, "q_per_p": np.nan}
        columns = {
            name: np.append(devices, np.full(len(low), sources.get(name, 0), devices.dtype))
            for name, devices in asdict(self.opf.ports.ranges).items()
        }
        return Ranges(**columns)

    def of(self, flow: Flow) -> Array:
        return np.concatenate([flow.setpoints.device, self.per_volt * flow.setpoints.source])

    def flow_at(self, x: Array, near: Flow) -> Flow | None:
        device, source = np.split(x, [len(near.setpoints.device)])
        limits, internal = self.opf.voltages, self.opf.circuit.nodes.internal
        voltage = np.clip(source.real / self.per_volt, limits.low[internal], limits.high[internal])
        try:
            return solve_flow(self.opf.ports, Setpoints(device, voltage), near.state)
        except ConvergenceError:
            return None


def secant(step: Array, change: Array) -> tuple[float, float, float]:
    """s·s, s·y and y·y, over the variables that moved."""
    s = step.view(float)
    y = change.view(float) * (s != 0)
    return float(s @ s), float(s @ y), float(y @ y)
