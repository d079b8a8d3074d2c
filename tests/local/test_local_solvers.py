from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import random_multiphase, random_radial, two_bus
from scipy.optimize import lsq_linear
from searches import MODELS, root_of

import opfrelax as opf
from benchmarks.feeders import synthetic
from opfrelax.local import sqp
from opfrelax.local.box_qp import least_in_box
from opfrelax.local.nonlinear import Nonlinear
from opfrelax.network.copies import side_by_side

seeds = st.integers(0, 10**6)
PAID = opf.PolynomialCost((0, -1))


@settings(max_examples=5)
@given(seeds)
def test_derivatives_against_finite_differences(seed):
    net = random_multiphase(seed, models=MODELS[:3], delta=True)
    net = net.replace(branches=[replace(b, max_amps=200, max_kva=900) for b in net.branches])
    node, random = root_of(net), np.random.default_rng(seed)
    nlp = Nonlinear(node.opf)
    x = nlp.start(node.problem.flow_at(node.opf.ports.as_found))
    step, y = 1e-6 * random.normal(size=len(x)), random.normal(size=len(nlp.low))

    def change(function):
        return pytest.approx((function(x + step) - function(x - step)) / 2, rel=1e-5, abs=1e-11)

    assert nlp.gradient(x) @ step == change(nlp.objective)
    assert nlp.jacobian(x) @ step == change(nlp.rows)
    assert nlp.hessian(x, y, 1.0) @ step == change(
        lambda at: nlp.gradient(at) + nlp.jacobian(at).T @ y
    )


def test_a_binding_lower_limit_agrees_with_the_relaxation():
    net, options = opf.read("ieee123"), {"loads": "constant-power"}
    net = net.add(*(opf.Inverter(f"pv{bus}", bus, 300) for bus in ("65", "51", "114")))
    vmin = opf.solve(net, **options).vmin_pu + 0.002
    local, relaxed = (opf.solve(net, m, vmin=vmin, **options) for m in ("gradient", "bfm-sdp"))
    assert local.status == "optimal" and "min" in set(local.limits.side)
    assert local.objective == pytest.approx(relaxed.relaxed_objective, rel=1e-6)


def test_quadratic_programs_reach_the_optimum_of_each_network_side_by_side():
    nets = [two_bus(kw=kw, devices=[opf.Inverter("pv", "b", 2000)]) for kw in (400, 1000, 1200)]
    alone = [opf.solve(net, "socp", vmin=0.985) for net in nets]
    assert {"min" in set(each.limits.side) for each in alone} == {False, True}
    node = root_of(side_by_side(nets), vmin=0.985)
    *_, (flow, _) = sqp.minimise(node.opf, node.problem.flow_at(node.opf.ports.as_found), 1e-7)
    assert node.opf.worst_excess(flow) <= 1e-9
    assert node.opf.value(flow) == pytest.approx(sum(a.relaxed_objective for a in alone), rel=1e-6)


def test_500_inverters_agree_with_the_relaxation():
    net = synthetic(1500, inverters=500)
    local, relaxed = opf.solve(net, "gradient"), opf.solve(net, "socp")
    assert local.status == "optimal"
    assert local.objective == pytest.approx(relaxed.relaxed_objective, rel=1e-6)


def test_a_deep_chain_needs_no_recursion():
    assert opf.solve(synthetic(3000, chain=True), "gradient").status == "optimal"


def test_a_start_with_no_power_flow_is_left_behind():
    net = two_bus(
        kw=20_000, kvar=0, devices=[opf.Generator("g", "b", kw_max=19_000, kvar_min=0, kvar_max=0)]
    )
    result = opf.solve(net, "gradient")
    assert result.status == "optimal"
    assert result.loss_kw == pytest.approx(opf.power_flow(two_bus(kvar=0)).loss_kw)


def test_auto_names_the_method_that_answered(monkeypatch):
    net = random_radial(3)
    assert opf.solve(net).method == "gradient"
    monkeypatch.setattr("opfrelax.bounds.from_prices.bound_from_prices", lambda *args: -np.inf)
    result = opf.solve(net)
    assert (result.status, result.method) == ("optimal", "socp")


@pytest.mark.parametrize(("name", "bus", "vmax"), [("sce56", "45", 1.02), ("ieee13", "675", 1.07)])
def test_solar_against_the_upper_limit_gives_all_that_it_can(name, bus, vmax):
    solar = opf.Generator("solar", bus, kw_max=20_000, kvar_min=0, kvar_max=0, cost=PAID)
    net = opf.read(name).replace(devices=[solar])
    result = opf.solve(net, vmax=vmax, gap=0.05)
    assert result.status == "optimal" and "max" in set(result.limits.side)
    assert result.lower_bound <= result.objective < -1000
    more = result.devices.assign(kw=result.devices.kw * 1.001)
    for table, within in ((result.devices, True), (more, False)):
        phases = [
            replace(solar, name=f"s{r.phase}", phases=(r.phase,), kw=r.kw)
            for r in table.itertuples()
        ]
        assert (opf.power_flow(net.replace(devices=phases)).vmax_pu <= vmax + 1e-9) == within


@pytest.mark.parametrize("iteration", ["thesis", "thesis-linear"])
def test_the_thesis_iteration_can_be_chosen(iteration):
    net = random_radial(2)
    result, best = opf.solve(net, "gradient", iteration=iteration), opf.solve(net)
    assert result.objective == pytest.approx(best.objective, rel=1e-2)
    assert 0.9 * best.objective < result.lower_bound <= best.objective


def test_verify_judges_the_given_point():
    net = opf.read("ieee13")
    best, found = opf.solve(net), opf.verify(net, {})
    assert found.status == "feasible"
    assert found.loss_kw == pytest.approx(opf.power_flow(net).loss_kw)
    assert found.gap == pytest.approx(1 - best.objective / found.objective, abs=2e-5)
    by_kvar = opf.verify(net, best.devices[["device", "phase", "kw", "kvar"]])
    assert by_kvar.status == "optimal"
    assert by_kvar.objective == pytest.approx(best.objective, rel=1e-9)


def test_verify_lists_what_is_broken():
    net = two_bus(devices=[opf.Inverter("pv", "b", 500, 300)])
    result = opf.verify(net, {"pv": (300, -450)}, vmin=0.96)
    assert (result.status, result.feasible, result.objective) == ("bound_only", False, None)
    assert result.limits[["limit", "name"]].to_numpy().tolist() == [
        ["device_kvar", "pv"],
        ["voltage_pu", "b"],
    ]
    assert result.limits.bound[0] == pytest.approx(-400)
    assert not opf.verify(net, {"pv": (-1e6, 0)}).feasible


@pytest.mark.parametrize(
    "given",
    [{"nobody": (1, 1)}, {"pv": 3}, {"pv": (1, float("nan"))}, pd.DataFrame({"kw": [1]}), 7],
)
def test_verify_refuses_bad_setpoints(given):
    with pytest.raises(opf.InputError, match="set-points"):
        opf.verify(two_bus(devices=[opf.Inverter("pv", "b", 500)]), given)


@given(seeds)
def test_the_box_step_against_scipy(seed):
    random = np.random.default_rng(seed)
    root, target = random.normal(size=(12, 8)), random.normal(size=12)
    low, high = -random.choice([0, 0.1, 1], 8), random.choice([1e-3, 0.1, 1], 8)
    expected = lsq_linear(root, target, (low, high), method="bvls", tol=1e-14).x
    # The second scenario is the first with its variables in reverse.
    model = root.T @ root, -root.T @ target, low, high
    found = least_in_box(*(np.array([part, np.flip(part)]) for part in model))
    assert found == pytest.approx(np.array([expected, expected[::-1]]), abs=1e-9)
