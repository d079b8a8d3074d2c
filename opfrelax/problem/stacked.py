"""An OPF on networks side by side, in which each has a power flow of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, members
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.network.copies import copy_of
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.operable import operable_flow
from opfrelax.problem.opf import Opf

_NEAR = 1e-5  # of a limit's size: a flow further outside than this is refused without more ado
_SAME = 1e-6  # pu, at every port


@dataclass(frozen=True)
class Stacked(Opf):
    """`scenarios` are the same networks, compiled one by one. Their bases are that of the whole."""

    scenarios: tuple[Opf, ...] = field(kw_only=True)

    @cached_property
    def _own_ports(self) -> list[Array]:
        return ports_by_copy(self.ports)

    def own_flows(self, flow: Flow) -> Iterator[Flow | None]:
        """Yield what a simulator reaches in each scenario alone, if that is its part of `flow`."""
        sources = [len(opf.circuit.net.sources) for opf in self.scenarios]
        voltages = _split(flow.setpoints.source, sources)
        for opf, ports, source, state in zip(
            self.scenarios, self._own_ports, voltages, self._own_states, strict=True
        ):
            device = flow.setpoints.device[ports[opf.ports.devices] - self.ports.devices.start]
            reached = operable_flow(Flow(opf.ports, Setpoints(device, source), flow.state[state]))
            is_same = reached and abs(reached.across - flow.across[ports]).max(initial=0) <= _SAME
            yield reached if is_same else None

    @cached_property
    def _own_states(self) -> list[Array]:
        c = self.circuit
        of_node = copy_of_nodes(c)
        of_element = np.zeros(len(c.elements), dtype=int)
        of_element[c.conductor_element] = of_node[c.conductor_node]
        return members(np.append(of_node, of_element[c.series_element]), len(self.scenarios))

    def worst_excess(self, flow: Flow) -> float:
        """Two scenarios past the nose can pass for a sound whole, so each is run alone too."""
        excess = super().worst_excess(flow)
        if excess > _NEAR or all(self.own_flows(flow)):
            return excess
        whole = operable_flow(flow)  # where that differs too, the search knows what to do
        return np.inf if whole and whole.state is flow.state else excess


def copy_of_nodes(circuit: Circuit) -> Array:
    """Return the number of the network that each node of the whole is from."""
    copy: Array = copy_of([*circuit.net.buses, *circuit.net.sources])[circuit.nodes.bus]
    return copy


def ports_by_copy(ports: Ports) -> list[Array]:
    """Return each network's ports among those of the whole, in its own order."""
    of_node = copy_of_nodes(ports.circuit)
    return members(of_node[ports.plus], of_node.max() + 1)


def _split(values: Array, counts: list[int]) -> list[Array]:
    assert len(values) == sum(counts)
    return np.split(values, np.cumsum(counts)[:-1])
