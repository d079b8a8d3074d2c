"""How heavily each branch is loaded, against its limits and its ratings."""

import numpy as np

from opfrelax._arrays import Array, add_by
from opfrelax.circuit.circuit import Circuit
from opfrelax.powerflow.flow import Flow


def end_power(flow: Flow, end: int) -> Array:
    """kVA into each element at its from end (0), or at all of its other ends (1)."""
    c = flow.circuit
    at_end = np.minimum(c.conductor_end, 1) == end
    power = add_by(c.conductor_element[at_end], flow.conductor_power[at_end], len(c.elements))
    return power * c.kva


class Ratings:
    """For each branch, the lower of its limit and its rating; NaN if it has neither."""

    def __init__(self, circuit: Circuit) -> None:
        def column(field: str) -> Array:
            return circuit.column(field)[: circuit.branch_count]

        self.amps = np.fmin(column("max_amps"), column("rated_amps"))
        stated = np.fmin(column("max_kva"), column("rated_kva"))
        self.kva = np.where(np.isnan(stated), column("kva"), stated)  # a transformer's nameplate
        self._conductors = np.flatnonzero(circuit.conductor_element < circuit.branch_count)
        self._branch = circuit.conductor_element[self._conductors]
        from_end = circuit.conductor_end[self._conductors] == 0
        ratio = np.where(from_end, column("from_amps_ratio")[self._branch], 1)
        self._to_end_amps = circuit.conductor_amps[self._conductors] / np.nan_to_num(ratio, nan=1)

    def shares(self, flow: Flow) -> tuple[Array, Array]:
        """The share of `amps` on each branch's worst conductor, and of `kva` at its worse end."""
        amps = np.zeros(len(self.amps))
        current = abs(flow.conductor_current[self._conductors]) * self._to_end_amps
        np.maximum.at(amps, self._branch, current)
        kva = np.maximum(abs(end_power(flow, 0)), abs(end_power(flow, 1)))[: len(amps)]
        return amps / self.amps, kva / self.kva
