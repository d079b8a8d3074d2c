"""The mixed-integer SOCP of a single-phase network, written with the public model and run by SCIP.

A tap changer that may move is cut out of the network. The side that feeds it gets a free
generator and the side that it feeds an adjustable source; they exchange the same power, and
their squared voltages are in the ratio of one tap squared.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.topology import Tree
from opfrelax.discrete.taps import Tap, tapped_side
from opfrelax.modelling.expressions import End
from opfrelax.modelling.model import Model, build
from opfrelax.network.components import Bus, Source, Transformer
from opfrelax.network.devices import Capacitor, Generator
from opfrelax.network.model import Network
from opfrelax.problem.opf import Opf
from opfrelax.relaxations.other_solvers import via_data
from opfrelax.solving.boxes import Switched
from opfrelax.solving.methods import Request
from opfrelax.solving.search import Search

_SECONDS = 120.0  # unless the user gives a time limit
_OBJECTIVE_SIZE = 100.0


@dataclass(frozen=True)
class MixedAnswer:
    bound: float  # inf if there is no feasible choice
    setting: Array | None = None  # the step of each tap, then of each switched device


def solve_mixed_integer(
    search: Search, request: Request, switched: Sequence[Switched], taps: Sequence[Tap]
) -> MixedAnswer | None:
    """None if a tap changer cannot be cut out, as when another branch runs beside it."""
    with search.clock.stage("build"):
        if (net := _cut(search, taps)) is None:
            return None
        objective: Any = search.opf.objective
        ratings, limits = request.requirements.ratings, squared_limits(net)
        model = build(net, "socp", objective=objective, loads=request.loads, ratings=ratings)
        for tap in taps if objective == "supply" else ():  # a cut's source supplies nothing new
            model.add_cost(-model.source_kw(f"{_inner(tap)} out"))
        pins = [_pin_tap(model, search.opf.circuit.net, tap, limits, ratings) for tap in taps]
        levels = [pin_device(model, s, request.loads == "as-given", limits) for s in switched]
        scale = _OBJECTIVE_SIZE / model._objective_size
        problem = cp.Problem(scale * model.problem.objective, model.problem.constraints)
    with search.clock.stage("solve", "solving the mixed-integer SOCP with SCIP"):
        bound = run_scip(problem, request, search.clock.left) / scale
    if any(choice.value is None for choice in (*pins, *levels)):
        return MixedAnswer(bound)
    return MixedAnswer(bound, np.array([choice.value.argmax() for choice in (*pins, *levels)]))


def run_scip(problem: Any, request: Request, seconds_left: float, **tuning: Any) -> float:
    """Solve, and return SCIP's bound: inf if there is no solution."""
    options = {
        "limits/time": max(min(request.settings.time_limit or _SECONDS, seconds_left), 0.1),
        "limits/gap": request.gap / 10,
        "numerics/feastol": 1e-7,
        **tuning,
    }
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
    return float(bound + inverse[-1][cp.settings.OFFSET])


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


def _cut(search: Search, taps: Sequence[Tap]) -> Network | None:
    circuit, buses = search.opf.circuit, with_limits(search.opf)
    net, nodes = circuit.net, circuit.nodes
    branches = {branch.name: branch for branch in net.branches}
    added: list[Generator | Source] = []
    for tap in taps:
        part, inner, tree = branches[tap.name], _inner(tap), Tree.of(circuit)
        cluster = tree.element_cluster[circuit.elements.index(part)]
        if (tree.element_cluster[: circuit.branch_count] == cluster).sum() > 1:
            return None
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


def _choice(model: Model, count: int) -> Any:
    choice = cp.Variable(count, boolean=True)
    model.add_constraint(cp.sum(choice) == 1)
    return choice


def _times_voltage(model: Model, choice: Any, factors: Array, bus: str, limits: Any) -> Any:
    """The chosen factor times |V|², exactly: |V|² is split into a part for each choice."""
    parts, (low, high) = cp.Variable(choice.size), limits[bus]
    model.add_constraint(parts >= low * choice, parts <= high * choice)
    model.add_constraint(cp.sum(parts) == model.voltage_squared(bus))
    return factors @ parts


def _pin_tap(model: Model, net: Network, tap: Tap, limits: Any, ratings: bool) -> Any:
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


def pin_device(model: Model, switched: Switched, as_given: bool, limits: Any) -> Any:
    device: Any = model.network.devices[switched.device]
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
