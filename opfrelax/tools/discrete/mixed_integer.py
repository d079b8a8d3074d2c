"""The mixed-integer SOCP of a single-phase network, written as a model and run by SCIP.

A tap changer that may move is cut out of the network. The side that feeds it gets a free
generator and the side that it feeds an adjustable source; they exchange the same power, and
their squared voltages are in the ratio of one tap squared.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.topology import Tree
from opfrelax.modelling.expressions import End
from opfrelax.modelling.model import ConvexModel
from opfrelax.network.components import Bus, Source, Transformer
from opfrelax.network.devices import Capacitor, Generator
from opfrelax.network.model import Network
from opfrelax.powerflow.run import prepare
from opfrelax.problem.choices.steps import Switched
from opfrelax.problem.choices.taps import Tap, tapped_side
from opfrelax.problem.opf import Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.other_solvers import via_data
from opfrelax.search.clock import stage
from opfrelax.search.node import Node, Obstacle
from opfrelax.search.problem import Problem

_OBJECTIVE_SIZE = 100.0


def solve_mixed_integer(node: Node) -> tuple[float, Array | None]:
    """Return SCIP's bound, and the step of each tap and then of each switched device."""
    opf, choices = node.opf, node.problem.choices
    with stage("build"):
        net = _cut(opf, choices.taps)
        model, limits = socp_of(net, node.problem), squared_limits(net)
        for tap in choices.taps if opf.objective == "supply" else ():
            model.add_cost(-model.source_kw(f"{_inner(tap)} out"))  # it supplies nothing new
        ratings, as_given = opf.requirements.ratings, choices.loads == "as-given"
        pins = [_pin_tap(model, opf.circuit.net, tap, limits, ratings) for tap in choices.taps]
        pins += [pin_device(model, each, as_given, limits) for each in choices.switched]
    with stage("solve", "solving the mixed-integer SOCP with SCIP"):
        bound = run_scip(model, node)
    if any(choice.value is None for choice in pins):
        return bound, None
    return bound, np.array([choice.value.argmax() for choice in pins])


def socp_of(net: Network, problem: Problem) -> ConvexModel:
    """Return the problem's SOCP on a network whose buses carry the limits."""
    opf, ports = problem.opf, prepare(net, problem.choices.loads)
    ratings = Requirements(ratings=opf.requirements.ratings)
    return ConvexModel(Opf.of(ports, opf.objective, None, None, ratings), "socp")


def run_scip(model: ConvexModel, node: Node, size: float = 0.0, **tuning: Any) -> float:
    """Solve, and return SCIP's bound: inf if there is no solution. `size` is the objective's."""
    clock, scale = node.search.clock, _OBJECTIVE_SIZE / (size or model._objective_size)
    seconds = min(node.problem.settings.time_limit or math.inf, clock.budget - clock.elapsed)
    options = {
        "limits/time": min(max(seconds, 0.1), 1e20),
        "limits/gap": node.search.tolerance / 10,
        "numerics/feastol": 1e-7,
        **tuning,
    }
    problem = cp.Problem(scale * model.problem.objective, model.problem.constraints)
    data, chain, inverse = problem.get_problem_data("SCIP", ignore_dpp=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # stopping at the gap limit counts as "inaccurate"
        raw = via_data(chain, problem, data, {"scip_params": options})
        scip = raw["model"]
        if scip.getNSols():
            problem.unpack_results({**raw, "status": cp.OPTIMAL}, chain, inverse)
    bound = scip.getDualbound()
    if scip.isInfinity(abs(bound)):
        return math.inf if scip.getStatus() == "infeasible" else -math.inf
    return float(bound + inverse[-1][cp.settings.OFFSET]) / scale


def squared_limits(net: Network) -> dict[str, tuple[float, float]]:
    """The range of |V|² at each bus."""
    return {bus.name: (bus.vmin**2, bus.vmax**2) for bus in net.buses}  # type: ignore[operator]


def _inner(tap: Tap) -> str:
    """The name of a branch's own side of the cut, and of the generator and source there."""
    return f"\0{tap.name}"


def with_limits(opf: Opf) -> dict[str, Bus]:
    """Each bus, with the OPF's limits as its own."""
    nodes, voltages = opf.circuit.nodes, opf.voltages
    buses = {bus.name: replace(bus, vmin=0.0, vmax=2.0) for bus in opf.circuit.net.buses}
    for k in np.flatnonzero(nodes.number > 0):
        name = nodes.bus_name[k]
        buses[name] = replace(buses[name], vmin=voltages.low[k], vmax=voltages.high[k])
    return buses


def _cut(opf: Opf, taps: Sequence[Tap]) -> Network:
    circuit, buses = opf.circuit, with_limits(opf)
    net, nodes = circuit.net, circuit.nodes
    branches = {branch.name: branch for branch in net.branches}
    added: list[Generator | Source] = []
    for tap in taps:
        part, inner, tree = branches[tap.name], _inner(tap), Tree.of(circuit)
        cluster = tree.element_cluster[circuit.elements.index(part)]
        if (tree.element_cluster[: circuit.branch_count] == cluster).sum() > 1:
            raise Obstacle(f"another branch runs beside the tap changer {tap.name!r}")
        bus, ratio = buses[_tapped_bus(part)], tap.positions / tap.now
        buses[inner] = Bus(inner, bus.kv, vmin=bus.vmin / ratio.max(), vmax=bus.vmax / ratio.min())
        branches[tap.name] = _moved_to(part, inner)
        forward = tree.node_cluster[nodes.find([(bus.name, 1)])[0]] == cluster
        feeds, fed = (inner, bus.name) if forward else (bus.name, inner)
        added.append(Generator(f"{inner} in", feeds, kw_min=None))
        added.append(Source(f"{inner} out", fed, adjustable=True))
    return net.replace(buses=buses.values(), branches=branches.values()).add(*added)


def _tapped_bus(part: Any) -> str:
    return str(getattr(part, f"{tapped_side(part)}_bus"))


def _moved_to(part: Any, bus: str) -> Any:
    if not isinstance(part, Transformer):  # `_pin_tap` puts the limit on current back
        return replace(part, max_amps=None, rated_amps=None, **{f"{tapped_side(part)}_bus": bus})
    first, second, *rest = part.windings
    return replace(part, windings=(first, replace(second, bus=bus), *rest))


def _choice(model: ConvexModel, count: int) -> Any:
    choice = cp.Variable(count, boolean=True)
    model.add_constraint(cp.sum(choice) == 1)
    return choice


def _times_voltage(model: ConvexModel, choice: Any, factors: Array, bus: str, limits: Any) -> Any:
    """The chosen factor times |V|², exactly: |V|² is split into a part for each choice."""
    parts, (low, high) = cp.Variable(choice.size), limits[bus]
    model.add_constraint(parts >= low * choice, parts <= high * choice)
    model.add_constraint(cp.sum(parts) == model.voltage_squared(bus))
    return factors @ parts


def _pin_tap(model: ConvexModel, net: Network, tap: Tap, limits: Any, ratings: bool) -> Any:
    inner, choice = _inner(tap), _choice(model, len(tap.positions))
    part: Any = next(branch for branch in net.branches if branch.name == tap.name)
    bus, gain = _tapped_bus(part), (tap.positions / tap.now) ** 2
    raised = _times_voltage(model, choice, gain, inner, limits)
    stated = [getattr(part, field, None) for field in ("max_amps", "rated_amps")[: 1 + ratings]]
    if amps := min(filter(None, stated), default=None):  # past the cut, it is less by the gain
        limits_by_end: dict[End, float] = {"from": amps * part.from_amps_ratio, "to": amps}
        for end, most in limits_by_end.items():
            loading = model.branch_amps_squared(tap.name, end=end) / most**2
            model.add_constraint(loading <= (gain @ choice if end == tapped_side(part) else 1))
    kva = 1e3 * net.base_mva
    model.add_constraint(
        model.voltage_squared(bus) == raised,
        (model.device_kw(f"{inner} in") + model.source_kw(f"{inner} out")) / kva == 0,
        (model.device_kvar(f"{inner} in") + model.source_kvar(f"{inner} out")) / kva == 0,
    )
    return choice


def pin_device(model: ConvexModel, switched: Switched, as_given: bool, limits: Any) -> Any:
    device: Any = model.network.devices[switched.devices[0]]
    choice, share = _choice(model, switched.steps + 1), switched.shares
    if not isinstance(device, Capacitor):
        span = device.kw_max - device.kw_min
        model.add_constraint(
            (model.device_kw(device.name) + device.kw_max) / span == share @ choice
        )
        return choice
    on = share @ choice
    if as_given and not device.constant_kvar:
        base = next(bus.kv for bus in model.network.buses if bus.name == device.bus)
        on = _times_voltage(
            model, choice, share * (base / (device.kv or base)) ** 2, device.bus, limits
        )
    model.add_constraint(model.device_kvar(device.name) / device.kvar == on)
    return choice
