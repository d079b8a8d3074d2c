"""The curvature proof, against dense algebra, closed forms and brute force."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase, two_bus
from searches import local_optimum, root_of

import opfrelax as opf
from opfrelax.bounds import curvature, pieces
from opfrelax.bounds.expansion import Expansion
from opfrelax.bounds.port_graph import PortGraph
from opfrelax.bounds.port_terms import Laws, Neighbourhood, PortTerms
from opfrelax.circuit.ports import Setpoints
from opfrelax.local import quasi_newton
from opfrelax.powerflow.exact import solve_flow, solve_flows
from opfrelax.problem.controls import clip
from opfrelax.problem.prices import marginal_costs, prices
from opfrelax.search import tree
from opfrelax.studies.feeder import Feeder
from opfrelax.tools import tuning


def random_model(random, step):
    """Any exponents, with a kink or a step on each side of the voltages to expect."""
    p, q = random.uniform(-0.5, 3, 2)
    low, high = random.uniform([0.97, 1.01], [1.01, 1.04])
    steps = 1 + random.uniform(-step, step, 2) * (random.random(2) < 0.5)
    below, above = (
        [[(factor * edge ** (power - 2), 2)] for power in (p, q)]
        for factor, edge in zip(steps, (low, high), strict=True)
    )
    parts = [opf.LoadPiece(0, low, *below), opf.LoadPiece(high, None, *above)]
    return opf.LoadModel([(1, p)], [(1, q)], parts)


def feeder(seed, buses=6, step=0.3):
    random = np.random.default_rng(seed)
    models = [
        opf.LoadModel(),
        opf.LoadModel.zip((0.4, 0.3, 0.3)),
    ]
    models += [random_model(random, step) for _ in range(3)]
    net = random_multiphase(seed, buses, models, delta=True)
    devices = [
        opf.Capacitor("cap", "1", random.uniform(200, 900), connection=("wye", "delta")[seed % 2]),
        opf.Inverter("pv", "2", 600, 580, curtailable=seed % 3 > 0),
        opf.FlexibleLoad("flex", "1", 20, 200, power_factor=0.9),
    ]
    cost = opf.PolynomialCost([0, 0.1, 1e-5]) if seed % 4 == 0 else None
    return net.replace(devices=devices, sources=[replace(net.sources[0], cost=cost)])


def feasible_flows(problem, random, count, around=None):
    """Anywhere in the ranges, at their corners, and close to `around`."""
    r, source, flows = problem.ports.ranges, problem.ports.as_found.source, []
    for _ in range(count):
        p, q = random.uniform(-0.3, 1.3, (2, len(r.p_min))).clip(0, 1)
        device = r.p_min + p * (r.p_max - r.p_min) + 1j * (r.q_min + q * (r.q_max - r.q_min))
        if around is not None:
            device += (around - device) * (1 - 10 ** random.uniform(-2, 0.5))
        with suppress(opf.ConvergenceError):  # on a step there may be no solution
            flows.append(solve_flow(problem.ports, problem.clipped(Setpoints(device, source))))
    return [flow for flow in flows if (problem.excess(flow) <= 0).all()]


def bound_at(ranges, known, gap):
    return curvature.bound_by_curvature(ranges, known, gap, ranges.opf.value(known.flow))


def relative(flow, other):
    delta = other.across / flow.across - 1
    current = (other.port_current - flow.port_current) * flow.across.conj()
    return delta, np.column_stack([delta.real, delta.imag, current.real, current.imag])


@pytest.mark.parametrize("seed", range(12))
def test_the_quadratic_lies_below_the_objective_at_every_feasible_point(seed):
    """Around any flow, for any weights, and over ranges that only just hold the points."""
    random, problem = np.random.default_rng(seed), root_of(feeder(seed), vmin=0.8).opf
    flow, *others = feasible_flows(problem, random, 25)
    assert len(others) >= 5
    multipliers = marginal_costs(problem, flow)
    multipliers += (seed % 2) * 1e-2 * random.normal(size=len(multipliers))
    e = Expansion.of(problem, prices(problem, flow, multipliers))
    for other in others:
        delta, x = relative(flow, other)
        d, wide = abs(1 + delta) - 1, random.choice([1.001, 3])
        move = abs(other.setpoints.device - flow.setpoints.device) * wide
        angle = abs(np.angle(1 + delta)) * random.choice([1.001, 50])
        region = Neighbourhood(d.clip(max=0) * wide, d.clip(0) * wide, angle.clip(max=np.pi), move)
        terms = PortTerms(Laws(flow), region, e.price, e.slope)
        tau = 10 ** random.uniform(-3, 2, (2, 1)) * abs(e.price) / flow.ports.size
        tau[1, flow.ports.loads] = 0
        forms, constant = terms.forms(tau, np.full(len(d), random.choice([1e-100, 1e-3, 1e-2])))
        change = other.state - flow.state
        quadratic = np.vdot(change, e.forms[0] @ change).real + np.einsum("ki,kij,kj", x, forms, x)
        assert (np.hypot(x[:, 2], x[:, 3]) <= terms.most_current).all()
        below = e.value + quadratic - constant - e.residual @ terms.most_current
        assert below <= problem.value(other) + 1e-9
        # Any other forms will do, with their ε from the graph. Small ones leave it little slack.
        extra = 1e-3 * (forms - terms.known_forms) * random.normal(size=(len(d), 1, 1))
        quadratic += np.einsum("ki,kij,kj", x, terms.known_forms + extra - forms, x)
        below = e.value + quadratic - PortGraph.of(terms).excess(extra, 1).sum()
        assert below - e.residual @ terms.most_current <= problem.value(other) + 1e-9
        # An ellipsoid through the point must leave it in the region.
        narrowed = terms.narrowed(x[:, :, None] * x[:, None, :] * (1 + 1e-6))
        assert ((narrowed.low <= d) & (d <= narrowed.high)).all()
        assert (abs(np.angle(1 + delta)) <= narrowed.angle + 1e-12).all()
        assert (move / wide <= narrowed.move + 1e-12).all()


def test_no_sampled_point_beats_the_bound_and_most_gaps_close():
    closed = 0
    for seed in (0, 1, 3, 4, 5, 6, 7, 12):
        random, node = np.random.default_rng(seed), root_of(feeder(seed, step=0.03), vmin=0.8)
        local_optimum(node)
        best, ranges = node.best, node.problem.from_limits_alone
        flows = feasible_flows(node.opf, random, 30, best.flow.setpoints.device)
        least = min(map(node.opf.value, [best.flow, *flows]))
        known = best.prices() or prices(node.opf, best.flow, marginal_costs(node.opf, best.flow))
        noise = 1 + 0.01 * random.normal(size=len(known.adjoint))
        poor = prices(node.opf, flows[0], marginal_costs(node.opf, flows[0]))
        tried = known, replace(known, adjoint=known.adjoint * noise), poor
        bounds = [bound_at(ranges, p, 1e-5 * abs(least)) for p in tried]
        assert max(bounds) <= least
        closed += least - bounds[0] <= 1e-5 * abs(least)
    assert closed >= 6


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_a_batch_has_the_expansion_and_the_bound_of_each_scenario_alone(seed):
    """With seeds 0 and 4 the source has a quadratic cost, so each scenario has its own form."""
    net, factors = feeder(seed, step=0.03), np.array([[0.5, 1], [1, 0.2], [1.2, 0.7]])
    study, random = Feeder(net, ["load", "solar"], {"vmin": 0.8}), np.random.default_rng(seed)
    shared, ranges = study._together.opf, study._together.enclosure
    ports = study._together.batch(factors)
    start = replace(ports.as_found, device=clip(ports.ranges, ports.as_found.device))
    known, _ = quasi_newton.minimise(shared, solve_flows(ports, start), 1e-8)
    value = np.array([shared.value(flow) for flow in known.flow.each()])
    bounds = curvature.bound_by_curvature(ranges, known, 1e-5 * abs(value), value)
    together = Expansion.of(shared, known)
    for k, own in enumerate(factors):
        node = root_of(study.scaling.network(own), vmin=0.8)
        flow = solve_flow(node.opf.ports, known.flow.setpoints.pick(k))
        alone = prices(node.opf, flow, marginal_costs(node.opf, flow))
        form = sum(s * f for s, f in zip(together.shares[k], together.forms, strict=True))
        assert abs(form - Expansion.of(node.opf, alone).forms[0]).max() <= 1e-9 * abs(form).max()
        expected = bound_at(node.problem.from_limits_alone, alone, 1e-5 * abs(value[k]))
        assert np.isfinite(expected) and bounds[k] == pytest.approx(expected, rel=1e-5)
        others = feasible_flows(node.opf, random, 10, flow.setpoints.device)
        assert bounds[k] <= min(map(node.opf.value, [flow, *others]))


@pytest.mark.parametrize("seed", range(6))
def test_the_graph_bounds_any_form_at_any_angle_and_between_its_samples(seed):
    """Against the ports' own laws, at random voltages and set-points."""
    random, node = np.random.default_rng(seed), root_of(feeder(seed), vmin=0.7)
    problem, ports, r = node.opf, node.opf.ports, node.opf.ports.ranges
    flow = feasible_flows(problem, random, 5)[0]
    e = Expansion.of(problem, prices(problem, flow, marginal_costs(problem, flow)))
    region = curvature._region(flow, node.problem.from_limits_alone)
    region = replace(region, low=region.low.clip(-0.4), high=region.high.clip(max=0.3))
    terms = PortTerms(Laws(flow), region, e.price, e.slope)
    # Forms that curve down have their maxima between the samples.
    unit = np.column_stack([np.ones((ports.count, 2)), ports.size, ports.size])
    roots = random.normal(size=(ports.count, 4, 4)) / unit[:, :, None]
    forms = roots * random.choice([-1, -1, 0.2], (ports.count, 1, 4)) @ roots.mT
    forms *= (abs(e.price) * ports.size)[:, None, None]

    count, own = 4000, ports.devices
    u = 1 + random.uniform(region.low, region.high, (count, ports.count))
    turn = np.exp(1j * np.pi * random.uniform(-1, 1, u.shape) ** 3)
    p, q = random.uniform(-0.3, 1.3, (2, count, len(r.p_min))).clip(0, 1)
    device = clip(r, r.p_min + p * (r.p_max - r.p_min) + 1j * (r.q_min + q * (r.q_max - r.q_min)))
    v = abs(u * flow.across) ** 2
    power = ports.power(v, replace(flow.setpoints, device=device))
    delta, iota = u * turn - 1, np.conj(power / (u * turn) - flow.port_power)
    x = np.stack([delta.real, delta.imag, iota.real, iota.imag], axis=-1)
    tangent = flow.port_power + terms.laws.tangent * (u**2 - 1) / 2
    rest = (e.price.conj() * (ports.power(v, flow.setpoints) - tangent)).real
    moved = (device - flow.setpoints.device) * np.where(r.susceptance, v[:, own], 1)
    rest[:, own] += (e.slope.conj() * moved).real
    found = (np.einsum("ski,kij,skj->sk", x, forms, x) - rest).max(axis=0)
    graph = PortGraph.of(terms)
    for intervals in (1, 3, 60):
        assert (found <= graph.excess(forms, intervals)).all()
    loads = ports.loads
    assert graph.excess(forms, 60)[loads].sum() <= 1.2 * found[loads].sum()


@pytest.mark.parametrize("seed", [1, 3])
def test_no_sampled_point_beats_a_tuned_bound(seed):
    random, node = np.random.default_rng(seed), root_of(feeder(seed, 4, 0.03), vmin=0.8)
    local_optimum(node)
    best = node.best
    flows = feasible_flows(node.opf, random, 30, best.flow.setpoints.device)
    # With the cut-off well above the optimum, nothing but the proof keeps the bound down.
    bound, _ = curvature.bound_by_tuning(
        node.problem.from_limits_alone, best.prices(), 0, 2 * best.value
    )
    assert 0.9 * best.value < bound <= min(map(node.opf.value, [best.flow, *flows]))


def test_a_step_that_hides_a_better_point_is_not_proved_away():
    """With the capacitor off the voltage falls, and the load drops to a third."""
    drops = opf.LoadModel(pieces=[opf.LoadPiece(0, 0.975, [(0.3, 0)], [(3.0, 0)])])
    load = opf.Load("load", "b", 1000, 100, model=drops)
    net = two_bus(z=2 + 8j, devices=[opf.Capacitor("cap", "b", 400)]).replace(loads=[load])
    node = root_of(net)
    local_optimum(node)
    ports = node.opf.ports
    lower = solve_flow(ports, replace(ports.as_found, device=0 * ports.as_found.device))
    assert node.opf.value(lower) < 0.5 * node.best.value
    bound = bound_at(node.problem.from_limits_alone, node.best.prices(), 1e-6)
    assert bound <= node.opf.value(lower)
    # Splitting finds that point, and its bound holds on both sides of the step.

    def tuned(node):
        yield from (tuning.tune, tuning.split.then(tuned, most_splits=6))

    tree.run(node.search, tuned)
    flows = feasible_flows(node.opf, np.random.default_rng(0), 30)
    assert node.best.value < 1.2 * node.opf.value(lower)
    assert -np.inf < node.search.bound.value <= min(map(node.opf.value, [lower, *flows]))


@pytest.mark.parametrize("loops", [0, 3])
def test_pieces_agree_with_one_dense_matrix(monkeypatch, loops):
    monkeypatch.setattr(pieces, "PORTS_A_PIECE", 2)
    net, random = feeder(5, buses=25), np.random.default_rng(0)
    full = [bus.name for bus in net.buses if len(bus.phases) == 3]
    ties = [opf.Line(f"tie{k}", full[k + 1], full[-1 - k], np.eye(3) + 0.5j) for k in range(loops)]
    problem = root_of(net.replace(branches=[*net.branches, *ties])).opf
    ports, flow = problem.ports, solve_flow(problem.ports, problem.ports.as_found)
    hermitian = Expansion.of(problem, prices(problem, flow, marginal_costs(problem, flow))).forms[0]
    cut = pieces.Pieces.of(ports, [0.5 * hermitian, 0.25 * hermitian])
    assert len(cut.pieces) > 2

    current = np.hstack([np.eye(ports.count), 1j * np.eye(ports.count)])
    state = -ports.circuit.factors.solve(ports.drawn_from @ current)
    across = ports.across @ state
    rows = np.stack([across.real, across.imag, current.real, current.imag], axis=1)
    network = (state.conj().T @ (hermitian @ state)).real
    roots = random.normal(size=(ports.count, 4, 4))
    forms = roots @ roots.mT

    def dense(forms):
        return network + np.einsum("kia,kij,kjb->ab", rows, forms, rows, optimize=True)

    expected = rows @ np.linalg.inv(dense(forms)) @ rows.mT
    assert cut.factor([1, 2], forms).spread() == pytest.approx(expected, rel=1e-5, abs=1e-9)
    on_voltages = np.diag([1.0, 1, 0, 0]) + 0 * forms
    pull = np.linalg.solve(dense(forms), dense(on_voltages) - network)
    limit = 1 / np.linalg.eigvals(pull).real.max()
    assert cut.factor([1, 2], forms - 0.999 * limit * on_voltages) is not None
    assert cut.factor([1, 2], forms - 1.001 * limit * on_voltages) is None


def test_uniqueness_stops_short_of_the_second_solution():
    """A resistive line has V(1 − V) = r·p, with roots 0.7 and 0.3."""
    net = two_bus(z=21, kw=1000, kvar=0)
    high = opf.solve(net, vmin=0.6)
    assert high.status == "optimal"
    assert "no other power flow within the limits" in high.message
    node = root_of(net, vmin=0.2)
    flow, ranges = node.problem.flow_at(node.opf.ports.as_found), node.problem.from_limits_alone
    assert 0 < curvature.unique_within(flow, ranges) < 0.4 / 0.7


def test_a_batch_proves_uniqueness_only_where_the_second_solution_is_outside_the_limits():
    """V(1 − V) = 0.21 × the load has its lower root at 0.3, 0.12 and 0.02."""
    together = Feeder(two_bus(z=21, kw=1000, kvar=0), ["load"], {"vmin": 0.28})._together
    ports = together.batch(np.array([[1], [0.5], [0.1]]))
    flows = solve_flows(ports, replace(ports.as_found, device=np.zeros((3, 0))))
    radius = curvature.unique_within(flows, together.enclosure)
    assert radius[0] < 0.4 / 0.7 and radius[2] == np.inf


def test_a_mesh_with_nothing_to_set_is_optimal_or_infeasible_by_its_power_flow():
    net = feeder(3).replace(devices=[])
    net = net.replace(branches=[*net.branches, opf.Line("tie", "0", "2", np.eye(3) + 0.5j)])
    flow, result = opf.power_flow(net), opf.solve(net)
    assert (result.status, result.gap) == ("optimal", 0)
    assert result.objective == pytest.approx(flow.loss_kw, rel=1e-4)
    assert opf.solve(net, vmin=flow.vmin_pu + 1e-3).status == "infeasible"


def test_an_optimum_on_a_kink_is_found_and_proved():
    """More kvar saves loss until 0.98 pu, from where the load rises steeply with its voltage."""
    steep = opf.LoadModel(pieces=[opf.LoadPiece(0.98, None, [(0.98**-6, 6)], [(0.98**-6, 6)])])
    net = two_bus(z=1.5 + 8j, devices=[opf.Capacitor("cap", "b", 900)])
    net = net.replace(loads=[opf.Load("load", "b", 1000, 500, model=steep)])
    result = opf.solve(net, "gradient", gap=1e-4)
    assert result.status == "optimal" and result.vmin_pu == pytest.approx(0.98, abs=3e-5)
    setting = result.devices.setting[0] + np.linspace(-2e-3, 2e-3, 21)
    flows = (
        opf.power_flow(net.replace(devices=[replace(net.devices[0], setting=s)])) for s in setting
    )
    assert result.lower_bound <= min(flow.loss_kw for flow in flows)
