"""Runs the feeder as it is operated at a point's set-points: loads cut back, controls acting."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax._words import counted, figure
from opfrelax.circuit.ports import Ports, Setpoints, compile_ports
from opfrelax.errors import ConvergenceError
from opfrelax.modelling.changes import on_same_circuit
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls, Scenario
from opfrelax.powerflow.controls.settling import Hunting, resting_states, settle, wishes
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.run import Loads
from opfrelax.problem.at_rest import KINDS, AtRest, is_linear
from opfrelax.problem.opf import Opf
from opfrelax.problem.shedding import Relief
from opfrelax.search.clock import stage
from opfrelax.search.incumbent import FEASIBILITY_TOL, Point
from opfrelax.search.problem import Problem
from opfrelax.solving.shares import served_network

MOST_RESTING_STATES = 200  # that are looked at for a broken limit
_GRACE = 1.0  # seconds for those, once the budget is spent
_SAME = 1e-7  # pu, across every port


@dataclass
class Simulator:
    """`start` has the tap or the setting that each control begins from, by its name."""

    loads: Loads
    at_rest: AtRest | None = None
    start: dict[str, float] = field(default_factory=dict)
    hunting: str = ""  # what the last controls that did so said
    _problems: dict[object, Problem] = field(default_factory=dict)

    def resting(self, point: Point) -> Point | None:
        """Return the point under the controls' own limits, unless a control would move from it."""
        if self.at_rest is None:
            return point
        if point.opf.at_rest is not self.at_rest:
            point = Point.at(self._with_own_limits(point.problem), point.flow, point.multipliers)
        return point if not point.is_confirmed or self._others_rest(point) else None

    def _with_own_limits(self, problem: Problem) -> Problem:
        """A heuristic may have moved the edges of the bands."""
        if problem.opf.at_rest is self.at_rest:
            return problem
        return replace(problem, opf=replace(problem.opf, at_rest=self.at_rest), parent=None)

    def _others_rest(self, point: Point) -> bool:
        """Whether the controls that no limit stands for are at rest too."""
        assert self.at_rest is not None
        wired = self.at_rest.controls(point.opf.ports)
        limited = {("taps", k) for k, r in enumerate(wired.regulators) if r.is_linear}
        limited |= {("settings", k) for k, bank in enumerate(wired.banks) if is_linear(bank)}
        if len(limited) == len(wired.regulators) + len(wired.banks):
            return True
        controls, scenario = self._scenario(point)
        device, nameplate = scenario.setpoints.device, scenario.ports.ranges.nameplate
        on = [float((device.imag / nameplate.clip(1e-300))[b.members[0]]) for b in controls.banks]
        state = controls.as_found._replace(settings=tuple(round(share, 9) for share in on))
        with suppress(ConvergenceError):
            return wishes(controls.solve(scenario, state)).keys() <= limited
        return False

    def reached(self, point: Point) -> Point | None:
        """Return where a simulator ends, from cold, at the point's set-points."""
        with stage("verify"):
            try:
                if self.at_rest is None:
                    ports, setpoints = self._served(point)
                    flow = solve_flow(ports, setpoints, held=_held(point, ports))
                    return _restated(point, point.problem, flow)
                rest = self._settled(point)
                reached = _restated(point, self._problem_at(point, rest), rest.flow)
            except Hunting as hunting:
                self.hunting = str(hunting)
                return None
            except ConvergenceError:
                return None
        return None if _is_on_an_edge(reached) else reached

    def _served(self, point: Point) -> tuple[Ports, Setpoints]:
        """Return the network with only the load that is served, and its own devices' set-points."""
        circuit, setpoints = point.opf.circuit, point.flow.setpoints
        net = served_network(point.opf, point.flow)
        same = circuit if net is circuit.net else on_same_circuit(circuit, net)
        ports = compile_ports(same, self.loads, allows_dark=True)
        return ports, replace(setpoints, device=setpoints.device[: len(ports.ranges.p_min)])

    def _scenario(self, point: Point) -> tuple[LocalControls, Scenario]:
        assert self.at_rest is not None
        ports, setpoints = self._served(point)
        scenario = Scenario(ports, setpoints, None, _held(point, ports))
        return LocalControls(ports, self.at_rest.off), scenario

    def _settled(self, point: Point) -> ControlledFlow:
        controls, scenario = self._scenario(point)
        taps, settings = (
            tuple(self.start.get(each.control.name, each.as_found) for each in kind)
            for kind in (controls.regulators, controls.banks)
        )
        return settle(controls, scenario, controls.as_found._replace(taps=taps, settings=settings))

    def _problem_at(self, point: Point, rest: ControlledFlow) -> Problem:
        """Return the point's problem, with the taps and banks where the controls left them."""
        own, controls = point.opf.ports.ranges, rest.controls
        q_min, q_max = own.q_min.copy(), own.q_max.copy()
        for bank in controls.banks:
            q_min[bank.members] = q_max[bank.members] = rest.setpoints.device.imag[bank.members]
        ranges = replace(own, q_min=q_min, q_max=q_max)
        if rest.state.taps == controls.as_found.taps:
            is_same = np.allclose([q_min, q_max], [own.q_min, own.q_max], 1e-9, 0)
            problem = point.problem if is_same else point.problem.within(ranges)
            return self._with_own_limits(problem)
        net = controls.network_at(rest.state, point.opf.circuit.net)
        if (key := (rest.state.taps, net.branches)) not in self._problems:
            self._problems.clear()  # a circuit is large
            self._problems[key] = point.problem.on(net)
        return self._problems[key].within(ranges)

    def notes(self, point: Point) -> list[str]:
        """Say so if the controls could also rest, at these set-points, where a limit breaks."""
        if self.at_rest is None:
            return []
        opf, states, broken = replace(point.opf, at_rest=None, terms=()), 0, list[float]()
        left, is_late = _deadline.seconds_left(), False
        with suppress(ConvergenceError):
            for rest in islice(resting_states(self._settled(point), 1e-7), _most_states(opf)):
                states += 1
                excess = replace(opf, ports=rest.flow.ports).worst_excess(rest.flow)
                broken += [excess] * (excess > FEASIBILITY_TOL)
                if is_late := _deadline.seconds_left() < min(left, 0) - _GRACE:
                    break
        if not broken:
            found = counted(states, "resting state")
            return [f"The budget left time to check the limits in only {found}."] * is_late
        return [
            f"At these set-points, {len(broken)} of the {states} resting states that were found "
            f"break a limit, by up to {figure(100 * max(broken), 2)}%. The controls can be left "
            "in one by an earlier change of load."
        ]


def _most_states(opf: Opf) -> int:
    return int(np.clip(200_000 // opf.circuit.nodes.count, 10, MOST_RESTING_STATES))


def _held(point: Point, ports: Ports) -> HeldBuses | None:
    return HeldBuses.at(Flow(ports, ports.as_found, point.flow.state))


def _restated(point: Point, problem: Problem, flow: Flow) -> Point:
    """Return the real flow as a point of the problem, in which reliefs stand for the shed load."""
    opf, given = problem.opf, point.flow.setpoints
    device: Array = given.device.copy()
    device[: len(flow.setpoints.device)] = flow.setpoints.device
    if relief := opf.term(Relief):
        drawn = relief.laws.power(abs(flow.across[relief.port]) ** 2)
        device[relief.members] = relief.shares(point.flow)[relief.load] * drawn
    restated = Flow(opf.ports, replace(given, device=device), flow.state)
    if opf.circuit is not point.opf.circuit:  # whose currents may have other bases
        restated = solve_flow(opf.ports, restated.setpoints, flow.state)
    is_same = abs(restated.across - point.flow.across).max(initial=0) <= _SAME
    return Point.at(
        problem, replace(restated, operable=True), point.multipliers if is_same else None
    )


def _is_on_an_edge(point: Point) -> bool:
    """Whether a solver has left a control so near to moving that another simulator's might."""
    opf, y = point.opf, point.opf.layout.at(point.flow)
    sensed = (family for family in opf.limits if family.kind in KINDS)
    return any(abs(f.excess(f.measure(point.flow, y))).min() < FEASIBILITY_TOL / 2 for f in sensed)
