from dataclasses import replace

import independent
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import random_multiphase, random_radial, two_bus
from outside import DATA, needs_data, reference

import opfrelax as opf
from benchmarks import textbook
from benchmarks.feeders import synthetic

seeds = st.integers(0, 10**6)
WIDE = {"loads": "constant-power", "vmin": 0.8, "vmax": 1.2}
OPTIMA = {
    master: float(row["constant_power_optimum_kw"])
    for master, row in reference("opendss").items()
    if row["constant_power_optimum_kw"]
}


def overvoltage():
    """Solar that is paid for its output, on a line where the upper voltage limit binds."""
    paid = opf.PolynomialCost((0, -1))
    pv = opf.Generator("pv", "b", kw_max=5000, kvar_min=0, kvar_max=0, cost=paid)
    net = two_bus(z=5 + 5j, kw=100, kvar=0, devices=[pv])
    return net.replace(sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, 0.01)))])


@pytest.mark.parametrize(("name", "loss"), [("sce47", 103.2449), ("sce56", 23.7311)])
def test_socp_on_the_sce_feeders(name, loss):
    result = opf.solve(opf.read(name), "socp")
    assert (result.status, result.exact) == ("optimal", True)
    assert result.objective == pytest.approx(loss, abs=5e-5)


@needs_data
@pytest.mark.parametrize("case", ["case18", "case33bw", "case69", "case141"])
def test_socp_meets_matpower(case):
    result = opf.solve(opf.read(DATA / "matpower" / f"{case}.m"), "socp")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        float(reference("matpower")[case]["ac_opf_cost"]), rel=1e-6
    )


@needs_data
@pytest.mark.parametrize("master", OPTIMA)
def test_gradient_on_real_feeders(master):
    local = opf.solve(DATA / "opendss" / master, "gradient", **WIDE)
    assert local.status == "optimal" and 0 <= local.gap <= 1e-8
    assert local.objective == pytest.approx(OPTIMA[master], rel=1e-5)


@needs_data
@pytest.mark.parametrize("master", [master for master in OPTIMA if "8500" not in master])
def test_bfm_sdp_on_real_feeders(master):
    """benchmarks/gradient.py has the 8500-node feeder."""
    relaxed = opf.solve(DATA / "opendss" / master, "bfm-sdp", **WIDE)
    assert relaxed.status == "optimal" and relaxed.rank_ratio <= 1e-6
    for value in (relaxed.objective, relaxed.relaxed_objective):
        assert value == pytest.approx(OPTIMA[master], rel=1e-5)


@settings(max_examples=8)
@given(seeds)
def test_equivalent_formulations_agree_on_one_phase(seed):
    net = random_radial(seed)
    results = [
        opf.solve(net, m) for m in ("socp", "bfm-sdp", "bim-sdp", "sdp", "socp-m", "gradient")
    ]
    assert {result.status for result in results} == {"optimal"}
    values = [r.relaxed_objective for r in results[:-1]] + [results[-1].objective]
    assert values == pytest.approx([values[0]] * len(values), rel=1e-6)
    devices = results[0].devices
    injections = zip(devices.bus, devices.kw + 1j * devices.kvar, strict=True)
    assert independent.flow(net, injections)[1] == pytest.approx(results[0].objective, rel=1e-6)


@settings(max_examples=4)
@given(seeds)
def test_equivalent_formulations_agree_on_three_phases(seed):
    net = random_multiphase(seed, buses=5)
    values = [opf.solve(net, m, **WIDE).relaxed_objective for m in ("bfm-sdp", "bim-sdp", "sdp")]
    assert values == pytest.approx([opf.solve(net, "gradient", **WIDE).objective] * 3, rel=1e-6)


def test_the_textbook_model_agrees():
    net = random_multiphase(3)
    net = net.replace(devices=net.devices[:1])
    assert textbook.solve(net, 0.8, 1.2)[0] == pytest.approx(
        opf.solve(net, "bfm-sdp", **WIDE).objective, rel=1e-3
    )


@pytest.mark.parametrize(
    "method",
    [
        "socp",
        "bfm-sdp",
        "bim-sdp",
        "sdp",
        "socp-m",
        "dc-socp",
        "dc-stable-socp",
        "dc-socp-m",
        "dc-sdp",
    ],
)
def test_scs_agrees_with_clarabel(method):
    net = random_radial(5)
    first, second = (opf.solve(net, method, solver=solver) for solver in ("CLARABEL", "scs"))
    assert first.status == second.status == "optimal"
    assert second.relaxed_objective == pytest.approx(first.relaxed_objective, rel=1e-5)
    assert ("DC reduction" in " ".join(first.notes)) == method.startswith("dc-")


@pytest.mark.parametrize("method", ["bfm-sdp", "bim-sdp"])
def test_theorem_4_6_maps_one_solution_to_the_other(method):
    net = random_multiphase(2)
    models = [opf.build(net, name, **WIDE) for name in (method, "sdp")]
    for model in models:
        model.solve()
    for line in net.branches:
        ours, dense = (model.branch_matrices(line.name) for model in models)
        v_to, w = opf.bfm_to_bim(ours.v_from, ours.s, ours.ell, ours.z)
        assert np.array([v_to, w]) == pytest.approx(np.array([dense.v_to, dense.w]), abs=1e-5)
        s, ell = opf.bim_to_bfm(ours.v_from, v_to, w, ours.z)
        assert np.array([s, ell]) == pytest.approx(np.array([ours.s, ours.ell]), abs=1e-9)


def test_an_inexact_socp_says_so_and_socp_m_is_exact():
    plain, modified = (opf.solve(overvoltage(), m, vmax=1.05) for m in ("socp", "socp-m"))
    assert (plain.status, plain.exact) == ("feasible", False)
    assert "inexact" in plain.message and "'ab'" in plain.message
    # |V|² = 1.05² gives (r² + x²)p²/v − 2rp + v − 1 = 0 for the net injection p.
    most = 100 + 1e3 * min(np.roots([0.005 / 1.05**2, -0.1, 1.05**2 - 1]))
    assert plain.devices.kw[0] == pytest.approx(most)
    assert plain.lower_bound < 1.01 * plain.objective < 0
    assert (modified.status, modified.exact, modified.bounds) == ("optimal", True, "OPF-m")
    assert modified.devices.kw[0] == pytest.approx(100 + 1e3 * (1.05**2 - 1) / 0.1)
    assert "OPF-m" in modified.message


@pytest.mark.parametrize("method", ["bim-sdp", "sdp"])
@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_ceiling_on_ungrounded_nodes_is_listed_as_an_assumption(method, connection):
    windings = [opf.Winding(bus, 4.16, connection=connection, r_percent=0.5) for bus in "ab"]
    net = opf.Network(
        buses=[opf.Bus(name, 4.16, phases=(1, 2, 3)) for name in "ab"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Transformer("t", windings, 1000, 2.0)],
        loads=[opf.Load("mill", "b", 300, 100, connection=connection)],
    )
    assumed = " ".join(opf.solve(net, method).assumptions)
    assert ("within 2 pu of ground" in assumed) == (connection == "delta")


def test_the_unscaled_form_is_the_same_relaxation():
    net = random_radial(1)
    plain = opf.build(net, "bim-sdp", scaled=False).solve()
    assert plain.relaxed_objective == pytest.approx(opf.solve(net, "socp").objective, rel=1e-2)


@pytest.mark.parametrize(
    ("net", "method", "words"),
    [
        (
            random_radial(0).add(opf.Line("tie", "2", "7", 1j)),
            "bfm-sdp",
            "closes a loop. Use bim-sdp",
        ),
        (random_radial(0).add(opf.Line("tie", "2", "7", 1j)), "gradient", "closes a loop"),
        (random_radial(0).add(opf.Source("second", "7")), "socp-m", "'second' closes a loop"),
        (random_multiphase(0), "socp", "bus '0' has several nodes. Use bfm-sdp"),
        (random_multiphase(0), "dc-socp", "Use bfm-sdp"),
        (two_bus(y_siemens=1e-5j), "socp-m", "'ab' has shunt admittance. Use socp"),
        (synthetic(200), "sdp", "takes 60 nodes, and there are 200. Use socp"),
        (two_bus(), "magic", "method must be one of"),
    ],
)
def test_a_method_that_does_not_fit_names_one_that_does(net, method, words):
    with pytest.raises(opf.InputError, match=words):
        opf.solve(net, method)


@pytest.mark.parametrize("method", ["auto", "bfm-sdp", "bim-sdp"])
def test_a_bus_fed_phase_by_phase_is_radial(method):
    z = 0.3 + 0.6j
    net = opf.Network(
        buses=[
            *(opf.Bus(name, 4.16, phases=(1, 2, 3)) for name in ("top", "join", "end")),
            opf.Bus("near", 4.16, phases=(1,)),
            *(opf.Bus(name, 4.16, phases=(2, 3)) for name in ("far1", "far2")),
        ],
        sources=[opf.Source("grid", "top")],
        branches=[
            opf.Line("a", "top", "near", z),
            opf.Line("b", "near", "join", z, from_nodes=(1,)),
            opf.Line("c", "top", "far1", z),
            opf.Line("d", "far1", "far2", z),
            opf.Line("e", "far2", "join", z, from_nodes=(2, 3)),
            opf.Line("f", "join", "end", z * (np.eye(3) + 0.4)),
        ],
        loads=[opf.Load("end", "end", 300, 200), opf.Load("far", "far2", 50, 10)],
        devices=[opf.Capacitor("cap", "end", 400)],
    )
    result = opf.solve(net, method)
    assert result.status == "optimal"
    assert result.objective < opf.power_flow(net).loss_kw


@pytest.mark.parametrize("method", ["auto", "socp", "bim-sdp"])
@pytest.mark.parametrize(
    ("limit", "measured"),
    [
        ({"max_amps": 40}, "current_amps"),
        ({"max_kva": 700}, "power_kva"),
        ({"angle_max_deg": 1, "angle_min_deg": -1}, "angle_deg"),
    ],
)
def test_branch_limits_bind(method, limit, measured):
    dear = opf.Generator(
        "g", "b", kw_max=900, kvar_min=0, kvar_max=600, cost=opf.PolynomialCost((0, 2))
    )
    net = two_bus(devices=[dear], **limit)
    net = net.replace(sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, 1)))])
    result = opf.solve(net, method)
    assert result.status == "optimal"
    row = result.limits[result.limits.limit == measured].iloc[0]
    assert row.value == pytest.approx(row.bound, rel=1e-6)
    assert row.multiplier > 0


@pytest.mark.parametrize("method", ["gradient", "socp", "bim-sdp"])
def test_costs_and_device_sets_against_a_grid(method):
    steps = opf.PiecewiseCost([(0, 0), (300, 15), (800, 115)])
    devices = [
        opf.Generator("g", "b", kw_max=800, kvar_min=0, kvar_max=0, cost=steps),
        opf.FlexibleLoad(
            "f", "b", 0, 400, power_factor=0.8, cost=opf.PolynomialCost((0, -0.2, 2e-4))
        ),
    ]
    price = opf.PolynomialCost((5, 0.05, 3e-5))
    net = two_bus(devices=devices).replace(sources=[opf.Source("grid", "a", cost=price)])

    def cost(g, f):
        loss = independent.flow(net, [("b", g - f - 0.75j * f)])[1]
        return steps(g) + devices[1].cost(f) + price(1000 + f - g + loss)

    least = min(cost(g, f) for g, f in independent.grid((0, 800), (0, 400), points=17))
    result = opf.solve(net, method)
    assert result.status == "optimal"
    assert least * 0.999 < result.lower_bound <= least
    assert result.objective == pytest.approx(cost(*abs(result.devices.kw)), rel=1e-9)


@pytest.mark.parametrize("method", ["gradient", "socp"])
@pytest.mark.parametrize(
    ("cost", "slack"),
    [
        (opf.PolynomialCost((1, 0.02, 0, 2e-7)), 1e-5),
        (opf.PolynomialCost((0, 0.15, -1e-4)), 1e-5),
        (opf.PiecewiseCost([(0, 0), (100, 20), (500, 30), (700, 90)]), 0.1),
    ],
)
def test_cubic_and_concave_costs_against_a_scan(method, cost, slack):
    generator = opf.Generator("g", "b", kw_max=800, kvar_min=0, kvar_max=0, cost=cost)
    source = opf.Source("grid", "a", cost=opf.PolynomialCost((0, 0.1)))
    net = two_bus(devices=[generator]).replace(sources=[source])
    scan = ((kw, independent.flow(net, [("b", kw)])[1]) for kw in range(0, 801, 4))
    least = min(cost(kw) + 0.1 * (1000 - kw + loss) for kw, loss in scan)
    result = opf.solve(net, method)
    assert least * (1 - 2 * slack) < result.lower_bound <= least
    assert result.objective == pytest.approx(least, rel=slack)
    with pytest.raises(opf.InputError, match="cost of 'g' is not convex, or is of a degree"):
        opf.solve(net.replace(devices=[replace(generator, kw_max=None)]))


@pytest.mark.parametrize("method", ["auto", "socp", "bim-sdp"])
def test_unbounded_devices_and_an_adjustable_source(method):
    net = two_bus(devices=[opf.Generator("g", "b", kw_max=400), opf.Generator("h", "b", kw_max=0)])
    result = opf.solve(net.replace(sources=[opf.Source("grid", "a", adjustable=True)]), method)
    assert result.status == "optimal"
    assert result.sources.vm_pu[0] == pytest.approx(1.1)
    current = min(np.roots([0.02, -1.1, 0.6]))  # no reactive power leaves the source
    assert result.objective == pytest.approx(1e3 * 0.02 * current**2, rel=1e-6)


def dc_ring(**limits):
    return opf.Network(
        kind="dc",
        buses=[opf.Bus(name, 1.0) for name in "abc"],
        sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, 1)))],
        branches=[
            opf.Line("ab", "a", "b", 0.1, **limits),
            opf.Line("bc", "b", "c", 0.1),
            opf.Line("ca", "c", "a", 0.1),
        ],
        loads=[opf.Load("load", "b", 300)],
        devices=[opf.Generator("g", "b", kw_max=300, cost=opf.PolynomialCost((0, 2)))],
    )


def test_dc_power_flow_against_the_closed_form():
    assert opf.power_flow(dc_ring()).vmin_pu == pytest.approx(0.5 + np.sqrt(0.25 - 0.02), abs=1e-12)


@pytest.mark.parametrize("method", ["auto", "dc-socp", "dc-stable-socp", "dc-socp-m", "dc-sdp"])
def test_both_kinds_of_dc_line_limit(method):
    by_current = opf.solve(dc_ring(max_amps=100), method)
    assert by_current.status == "optimal"
    assert by_current.devices.kw[0] == pytest.approx(300 - 150 * 0.99)  # 100 A drops 10 V
    by_estimate = opf.solve(dc_ring(max_linear_kw=100), method)
    assert by_estimate.status == "optimal"
    assert by_estimate.devices.kw[0] == pytest.approx(150)  # two thirds of the rest take line ab
