"""A network with a new solar plant at one bus, as an OPF that maximises the plant's output.

Every search for the other devices' settings is here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import InputError
from opfrelax.local.successive import Iterate, SuccessiveLinear
from opfrelax.network.costs import PolynomialCost
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.network.solar import uncurtailed
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.opf import Opf
from opfrelax.problem.terms import Term
from opfrelax.relaxations.settings import Settings
from opfrelax.search import tree
from opfrelax.search.node import Node
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.feasibility import any_point
from opfrelax.solving.report import report
from opfrelax.studies.rows import Row
from opfrelax.studies.safety.moves import STRICT, STRIDE, simulated
from opfrelax.tools import local, on_tree

_NEAR = 1e-4  # of an output or of a limit's size
BACK = 0.995  # of an output that may be a hair too high
_UNMOVED = 1e-5  # of a port's size, or of 1 pu: what a solver's tolerance may leave


def with_plant(net: Network, circuit: Circuit, bus: str, max_kw: float) -> Network:
    """Add the plant as the last device, with its output the only cost. No solar gives way."""
    devices = map(_free_of_cost, map(uncurtailed, net.devices))
    plant = replace(new_plant(net, circuit, bus, max_kw), cost=PolynomialCost([0, -1]))
    return net.replace(sources=[_free_of_cost(s) for s in net.sources], devices=[*devices, plant])


def new_plant(net: Network, circuit: Circuit, bus: str, max_kw: float) -> Generator:
    name, taken = "new solar", {getattr(p, "name", "") for p in (*net.sources, *net.devices)}
    while name in taken or any(part.name == name for part in (*net.loads, *net.branches)):
        name += "'"
    limits: dict[str, Any] = {"kw_max": max_kw, "kvar_min": 0.0, "kvar_max": 0.0}
    return Generator(name, bus, **_wiring(circuit, bus), **limits)


def _wiring(circuit: Circuit, bus: str) -> dict[str, Any]:
    """The plant's wiring: to the bus's neutral or ground, or between phases if there is neither."""
    nodes = circuit.nodes
    here = nodes.bus == nodes.bus_index[bus]
    phases, neutrals = (nodes.number[here & kind].tolist() for kind in (nodes.phase, nodes.neutral))
    if not phases:
        raise InputError(f"no source reaches bus {bus!r}")
    if not neutrals and len(phases) > 1 and nodes.floating[here].any():
        return {"phases": phases, "connection": "delta"}
    return {"phases": phases, "neutral": neutrals[0] if neutrals else 0}


def _free_of_cost(part: Any) -> Any:
    return replace(part, **{f: None for f in ("cost", "kvar_cost") if hasattr(part, f)})


@dataclass(frozen=True, eq=False)
class _Balance(Term):
    """Equal power on each of those device ports."""

    own: Array

    def add_to(self, context: ConstraintContext) -> None:
        own, ports = self.own, context.layout.ports
        difference = context.injection[own[1:]] - context.injection[own[:-1]]
        context.builder.require(difference, scale=ports.size[ports.devices][own[1:]])


class NewPlant:
    """The last device of an OPF, with equal power on each of its ports."""

    def __init__(self, opf: Opf) -> None:
        owner = opf.ports.owner[opf.ports.devices]
        self.opf, self.own = opf, owner == len(opf.circuit.net.devices) - 1
        self._per_kw = 1 / self.own.sum() / opf.circuit.kva
        self.max_kw = float(opf.ports.ranges.p_max[self.own][0] / self._per_kw)

    @property
    def has_help(self) -> bool:
        """Whether any other device, or a source's voltage, can move."""
        r = self.opf.ports.ranges
        limits = self.opf.voltages
        internal = self.opf.circuit.nodes.internal
        moves = ((r.p_min < r.p_max) | (r.q_min < r.q_max)) & ~self.own
        return bool(moves.any() or (limits.low < limits.high)[internal].any())

    def between(self, low: float, high: float) -> Opf:
        """The OPF with the output held to a range of kW."""
        ports, r = self.opf.ports, self.opf.ports.ranges
        p_min = np.where(self.own, low * self._per_kw, r.p_min)
        p_max = np.where(self.own, high * self._per_kw, r.p_max)
        ports = replace(ports, ranges=replace(r, p_min=p_min, p_max=p_max))
        balanced = low < high and self.own.sum() > 1
        terms = (_Balance(np.flatnonzero(self.own)),) if balanced else ()
        return replace(self.opf, ports=ports, terms=terms)

    @cached_property
    def any_output(self) -> Problem:
        return Problem(self.between(0, self.max_kw))

    def without_sun(self, gap: float, settings: Settings) -> Flow | Row:
        """Any point that meets the limits while the plant gives nothing; or else why not."""
        dark = Search(Problem(self.between(0, 0), settings), gap)
        tree.run(dark, any_point)
        if dark.best is not None:
            return dark.best.flow
        result = report(dark)
        status = "infeasible" if result.status == "infeasible" else "failed"
        return {"status": status, "message": f"Without any new solar: {result.message}"}

    def helped(self, flow: Flow, top: float) -> tuple[Flow | None, float]:
        """A flow with the other devices set for the most output up to `top`, and that output.

        The linear programs need only find those settings: a ramp from just below finds the limit.
        """
        more = kw = self.output(flow.setpoints)
        for iterate in self._descent(flow, kw / STRIDE, top):
            before, more = more, self.output(iterate.flow.setpoints)
            settled = min(abs(more - before), top - more) < _NEAR * more
            close = settled and self.opf.excess(iterate.flow).max(initial=0) < _NEAR
            if close and (moved := self.confirmed(iterate.flow, BACK * more)):
                return moved, more
        search = Search(Problem(self.between(kw / STRIDE, top)), 0.5)
        local.polish(Node.root_of(search), flow)
        if search.best is None:
            return None, kw
        more = self.output(search.best.flow.setpoints)
        return self.confirmed(search.best.flow, more), more

    def confirmed(self, near: Flow, kw: float) -> Flow | None:
        """The flow at that output with the settings of `near`, if it keeps the limits."""
        flow = simulated(self.opf, self.opf.clipped(self.giving(kw, near.setpoints)), near.state)
        return flow if flow and self.opf.excess(flow).max(initial=0) <= STRICT else None

    def moved(self, setpoints: Setpoints) -> list[str]:
        """The names of the other devices, and the sources, that are not as they were found."""
        ports, net = self.opf.ports, self.opf.circuit.net
        apart = abs(setpoints.device - ports.as_found.device) > _UNMOVED * ports.size[ports.devices]
        devices = np.unique(ports.owner[ports.devices][apart & ~self.own]).tolist()
        sources = np.flatnonzero(abs(setpoints.source - ports.as_found.source) > _UNMOVED).tolist()
        return [*(net.devices[k].name for k in devices), *(net.sources[k].name for k in sources)]

    def _descent(self, flow: Flow, low: float, high: float) -> Iterator[Iterate]:
        """Yield steps towards the most output within that range of kW, with every device free."""
        problem = self.any_output
        if (program := problem.tree_program) and (box := on_tree.box_of(problem)) is not None:
            own = problem.opf.formulated.controls.p_index[self.own]
            box[:, own] = np.array([[low], [high]]) * self._per_kw
            yield from SuccessiveLinear(program, box, problem.flow_at).descend(flow, 1, 0)

    def output(self, setpoints: Setpoints) -> float:
        return float(setpoints.device[self.own].real.mean() / self._per_kw)

    def giving(self, kw: float, setpoints: Setpoints) -> Setpoints:
        return replace(setpoints, device=np.where(self.own, kw * self._per_kw, setpoints.device))
