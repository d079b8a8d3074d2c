"""A bound must hold whatever a solver does, and an infeasible verdict must be a proof."""

from contextlib import suppress
from dataclasses import replace

import independent
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import random_multiphase, random_radial, two_bus
from searches import MODELS, local_optimum, root_of

import opfrelax as opf
from benchmarks.feeders import synthetic_multiphase
from opfrelax.bounds.dual import dual_bound
from opfrelax.bounds.from_prices import bound_from_prices
from opfrelax.bounds.scalars import argmin_in_disc
from opfrelax.lifting.relaxed import relax
from opfrelax.ranges import magnitudes, thevenin, tightening
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.tools import relaxation

seeds = st.integers(0, 10**6)


def any_network(seed):
    if seed % 2:
        return random_radial(seed)
    return random_multiphase(seed, models=MODELS[: 1 + 3 * (seed % 4 == 0)], delta=seed % 4 == 0)


def sampled_flows(net, random, count):
    flows = []
    for _ in range(count):
        # A stepped load whose voltage falls on its step leaves the power flow without a solution.
        with suppress(opf.ConvergenceError):
            flows.append(opf.power_flow(independent.random_setpoints(net, random)))
    assert flows
    return [flow for flow in flows if flow.vmin_pu >= 0.9 and flow.vmax_pu <= 1.1]


@settings(max_examples=12)
@given(seeds)
def test_any_prices_give_a_bound_below_every_feasible_point(seed):
    net, random = any_network(seed), np.random.default_rng(seed)
    node = root_of(net)
    local_optimum(node)
    best = node.best.prices()
    least = min([node.best.value, *(f.loss_kw for f in sampled_flows(net, random, 5))])

    def noisy(values, size):
        noise = random.normal(size=(2, len(values))) * size * (abs(values).max() + 1)
        return values + (noise[0] + 1j * noise[1] if np.iscomplexobj(values) else noise[0])

    bounds = []
    for size in (0, 1e-8, 1e-4, 1e-2, 1, 1e3):
        fields = {
            name: noisy(getattr(best, name), size) for name in ("node", "port", "multipliers")
        }
        bounds.append(
            bound_from_prices(
                node.problem.enclosure, node.problem.tree_lifting, replace(best, **fields)
            )
        )
    assert max(bounds) <= least
    assert bounds[0] > 0.7 * least  # so the test is not passed by having no bound


@settings(max_examples=8)
@given(seeds, st.sampled_from(["bfm-sdp", "bim-sdp"]))
def test_any_duals_give_a_bound_below_the_optimum(seed, method):
    net, random = any_network(seed), np.random.default_rng(seed)
    node, optimum = root_of(net, method), opf.solve(net, "gradient", gap=0.5).objective
    lifting = FORMULATIONS[method].lift(node.problem.enclosure)
    solution = relaxation.solved(node.problem.enclosure, lifting, Settings())
    assert 0.7 * optimum < solution.bound() <= optimum
    for size in (1e-9, 1e-6, 1e-3, 1):
        y = solution.multipliers * (1 + size * random.normal(size=len(solution.multipliers)))
        assert (
            dual_bound(relax(node.problem.enclosure, lifting), y, solution.recovered.voltage)
            <= optimum
        )


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("treated_as", ["small", "large tree", "large mesh"])
def test_the_enclosure_holds_every_feasible_point(seed, treated_as, monkeypatch):
    if treated_as != "small":
        monkeypatch.setattr(tightening, "MOST_INPUTS", 0)
        monkeypatch.setattr(thevenin, "MOST_DENSE_PORTS", 0 if "tree" in treated_as else np.inf)
        monkeypatch.setattr(magnitudes, "MOST_ENTRIES", 100)
    net, random = random_multiphase(seed, models=MODELS, delta=True), np.random.default_rng(seed)
    if seed % 2:
        buses = [replace(net.buses[0], vmin=0.99, vmax=1.02), *net.buses[1:]]
        net = net.replace(buses=buses, sources=[replace(net.sources[0], adjustable=True)])
    node, checked = root_of(net), 0
    enclosure, r = node.problem.enclosure, node.opf.ports.ranges
    assert (enclosure.high - enclosure.low).max() < 0.35  # narrower than where it starts
    for _ in range(20):
        source = node.opf.ports.as_found.source * random.choice([0.5, 2])  # clipped to an end
        corner = random.integers(2, size=(2, len(r.p_min)))
        device = np.choose(corner[0], [r.p_min, r.p_max]) + 1j * np.choose(
            corner[1], [r.q_min, r.q_max]
        )
        flow = node.problem.flow_at(replace(node.opf.ports.as_found, device=device, source=source))
        if flow and node.opf.excess(flow).max() <= 1e-12:
            checked += 1
            centre, radius = enclosure.voltage_discs
            assert (abs(flow.across - centre) <= radius).all()
            assert (enclosure.low <= abs(flow.across)).all()
            assert (abs(flow.across) <= enclosure.high).all()
            assert (abs(flow.port_current) <= enclosure.max_current * (1 + 1e-12)).all()
    assert checked > 5


def test_the_enclosure_of_twenty_thousand_ports_is_tightened():
    node = root_of(synthetic_multiphase(20_000))
    enclosure, flow = node.problem.enclosure, node.problem.flow_at(node.opf.ports.as_found)
    centre, radius = enclosure.voltage_discs
    assert (abs(flow.across - centre) <= radius).all()
    wide = node.problem.from_limits_alone
    assert np.mean((enclosure.high - enclosure.low) / (wide.high - wide.low)) < 0.5


@given(seeds)
def test_a_load_lies_within_its_envelope(seed):
    random = np.random.default_rng(seed)
    models = (*MODELS, opf.LoadModel.exponential(0.8, 3))
    loads = [opf.Load(f"d{k}", "b", 100, -40, model=model) for k, model in enumerate(models)]
    laws = root_of(two_bus().replace(loads=loads)).opf.ports.laws
    low, high = np.sort(random.uniform(0.3, 1.5, (2, len(loads))), axis=0)
    slope = random.normal() * laws.nominal
    least, most = laws.span(low, high, slope)
    for v in np.linspace(low, high, 101):
        value = laws.power(v) - slope * v
        assert min((value - least).view(float).min(), (most - value).view(float).min()) >= -1e-15


@given(seeds)
def test_the_best_point_of_a_cut_disc(seed):
    random = np.random.default_rng(seed)
    slope, low, high = (
        random.normal(size=(2, 1)),
        -random.random((2, 1)) * 1.5,
        random.random((2, 1)) * 1.5,
    )
    points = np.array(list(independent.grid(*zip(low[:, 0], high[:, 0], strict=True), points=40))).T
    least = (slope.T @ points[:, np.hypot(*points) <= 1]).min()
    best = argmin_in_disc(slope, low, high, np.ones(1))
    assert least - 0.2 <= (slope * best).sum() <= least + 1e-12


@pytest.mark.parametrize("method", ["auto", "bfm-sdp", "bim-sdp"])
@pytest.mark.parametrize("model", MODELS[1:])
def test_bounds_on_real_loads_against_exhaustive_search(method, model):
    net = random_multiphase(4, buses=4, models=(model,), delta=True)
    banks = [opf.Capacitor(f"c{k}", "2", 120, phases=(k,)) for k in (1, 3)]
    losses = []
    for shares in independent.grid((0, 1), (0, 1), points=7):
        devices = [replace(bank, setting=share) for bank, share in zip(banks, shares, strict=True)]
        losses.append(opf.power_flow(net.replace(devices=devices)).loss_kw)
    result = opf.solve(net.replace(devices=banks), method)
    assert 0.98 * min(losses) < result.lower_bound <= min(losses)
    assert result.objective <= min(losses) * 1.001
    assert (result.load_rank_ratio is None) == (result.rank_ratio is None)


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 3}, {"max_iter": 4}])
def test_a_stalled_solver_gives_a_wider_gap_and_no_false_bound(monkeypatch, options):
    net = opf.read("ieee13")
    optimum = opf.solve(net, loads="constant-power").objective
    monkeypatch.setattr("opfrelax.tools.local.solver_for", lambda *_, **__: None)
    result = opf.solve(net, "bfm-sdp", loads="constant-power", solver_options=options)
    assert result.status == "feasible"
    assert result.lower_bound < optimum * (1 - 1e-5)
    assert "MaxIterations" in result.message


def test_a_crashed_solver_gives_failed_or_a_point_without_a_bound(monkeypatch):
    def crash(*args, **kwargs):
        raise BaseException("panic")  # what a Rust panic arrives as

    monkeypatch.setattr("clarabel.DefaultSolver", crash)
    as_found = opf.solve(two_bus(), "socp")
    assert (as_found.status, as_found.lower_bound) == ("feasible", None)
    nothing = opf.solve(two_bus(max_kva=10), "socp")
    assert nothing.status == "failed"
    assert "panic" in nothing.message and nothing.buses.empty


@pytest.mark.parametrize("method", ["auto", "gradient", "socp", "bim-sdp"])
def test_an_unreachable_limit_gives_the_smallest_violation(method):
    net = two_bus(devices=[opf.Capacitor("cap", "b", 300)])
    result = opf.solve(net, method, vmin=0.99)
    assert (result.status, result.objective, result.lower_bound) == ("infeasible", None, None)
    assert result.buses.empty
    (row,) = result.limits.itertuples()
    assert (row.limit, row.name, row.side) == ("voltage_pu", "b", "min")
    assert row.violation == pytest.approx(0.99 - opf.power_flow(net).vmin_pu, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "socp", "bim-sdp"])
def test_an_upper_limit_cannot_be_met_by_wasting_power(method):
    assert opf.solve(two_bus(), method, vmin=0.5, vmax=0.95).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "socp"])
def test_a_load_beyond_collapse_is_infeasible(method):
    assert opf.solve(two_bus(kw=50_000), method, vmin=0.1).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "socp", "bim-sdp"])
def test_a_network_without_load_has_no_loss(method):
    result = opf.solve(two_bus().replace(loads=[]), method)
    assert result.feasible and result.objective == pytest.approx(0, abs=1e-9)


def test_constant_power_results_say_what_they_are_about():
    result = opf.solve(opf.read("ieee13"), loads="constant-power")
    assert "not for the loads as given" in " ".join(result.notes)
    assert result.lower_bound > opf.solve(opf.read("ieee13")).objective  # so it matters


@pytest.mark.parametrize("method", ["auto", "bfm-sdp"])
@pytest.mark.parametrize(
    ("name", "gap"), [("ieee13", 1e-3), ("ieee123", 1e-3), ("ieee34", 1e-2), ("ieee37", 1e-2)]
)
def test_gaps_with_loads_as_given(method, name, gap):
    result = opf.solve(opf.read(name), method, vmin=0.9, vmax=1.1, gap=gap / 10)
    assert result.feasible and 0 <= result.gap <= gap
    assert "loads as given" in " ".join(result.notes)
