"""A problem's verdict does not depend on the call that states it, nor on how it is written."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from networks import random_radial, two_bus

import opfrelax as opf
from opfrelax.network.solar import is_solar

PATIENT = {"gap": 0.01, "budget": 1000}
UNITY = {"curtailable": True, "kvar_min": 0, "kvar_max": 0}


def test_solve_build_study_and_a_choice_of_one_position_agree():
    net, options = opf.read("ieee13-solar"), {"objective": "curtailment", **PATIENT}
    results = [
        opf.solve(net, **options),
        opf.build(net, **options).solve(),
        opf.study(net, {"load": [1.0]}, workers=1, **options).iloc[0],
        opf.solve(net, discrete="switches", **options),  # no tie, so one configuration
    ]
    assert [result.status for result in results] == ["optimal"] * 4
    assert [r.objective for r in results] == pytest.approx([results[0].objective] * 4, rel=1e-4)


def test_flat_voltages_close_as_a_norm_and_as_its_square():
    def flattened(measure):
        model = opf.build("ieee13", loads="constant-power", **PATIENT)
        model.set_objective(measure(model.voltage_squared() - 1))
        return model.solve()

    squares, norm = flattened(cp.sum_squares), flattened(cp.norm)
    assert (squares.status, norm.status) == ("optimal", "optimal")
    assert norm.objective**2 == pytest.approx(squares.objective, rel=1e-6)
    assert squares.relaxation_bound < 0.6 * squares.objective


@pytest.mark.parametrize("unrelated", [None, 2e6])
def test_no_bound_leaves_out_a_far_optimum(unrelated):
    """The export that all roofs can have is locally greatest at 357 kW, and is 853 kW at best."""
    net = opf.read("sce56")
    roofs = [opf.Inverter(f"on {d.name}", d.bus, 2000, 2000, **UNITY) for d in net.loads]
    net = net.replace(devices=[d for d in net.devices if not is_solar(d)] + roofs)
    model = opf.build(net, vmax=1.05, gap=0.1)
    model.set_objective(-cp.min(model.device_kw([roof.name for roof in roofs])))
    if unrelated:
        model.add_constraint(cp.Variable() >= unrelated)
    result = model.solve()
    assert result.status == "optimal" and result.lower_bound <= -853.469


def with_two_plants(seed):
    net = random_radial(seed, buses=5)
    plants = [opf.Inverter(f"pv{bus}", bus, 6000, 6000, **UNITY) for bus in "34"]
    return net.replace(devices=plants)


@pytest.mark.parametrize("seed", range(4))
def test_no_bound_on_free_variables_and_cones_passes_a_brute_force_search(seed):
    net, random = with_two_plants(seed), np.random.default_rng(seed)
    target, worth = random.uniform(0.85, 1.0, 2), random.uniform(0, 2e-5, 2)
    model = opf.build(net, vmax=1.05, **PATIENT)
    miss, most = cp.Variable(2), cp.Variable()
    kw = model.device_kw(["pv3", "pv4"])
    model.add_constraint(miss == model.voltage_squared(["3", "4"]) - target, cp.norm(miss) <= most)
    model.set_objective(1 + most - worth @ kw + cp.exp(kw[0] / 6000) / 100)
    result, values = model.solve(), []
    for outputs in itertools.product(np.linspace(0, 6000, 9), repeat=2):
        plants = [replace(d, kw=kw) for d, kw in zip(net.devices, outputs, strict=True)]
        flow = opf.power_flow(net.replace(devices=plants))
        if flow.vmin_pu >= 0.9 and flow.vmax_pu <= 1.05:
            squared = flow.buses.set_index("bus").vm_pu[["3", "4"]] ** 2
            own = np.exp(outputs[0] / 6000) / 100 - worth @ outputs
            values.append(1 + np.linalg.norm(squared - target) + own)
    assert result.status == "optimal"
    assert result.lower_bound <= min(values) + 1e-9


def test_a_bound_carries_its_assumptions_into_a_row_and_a_file(tmp_path):
    net = opf.read("ieee13").add(
        opf.Generator("g", "675", connection="delta", kw_max=50, kvar_min=0, kvar_max=0)
    )
    result = opf.solve(net)
    opf.write_result(result, tmp_path)
    assert result.assumptions and opf.read_result(tmp_path).assumptions == result.assumptions
    table = opf.study(net, {"load": [1.0]}, workers=1)
    said = " ".join([*table.attrs["notes"], *table["message"].dropna()])
    assert all(assumption in said for assumption in result.assumptions)


@pytest.mark.parametrize("method", ["auto", "socp", "dc-socp"])
def test_an_objective_of_zero_is_optimal(method):
    plant = opf.Inverter("pv", "b", 1200, 1200, **UNITY)
    net = two_bus(z=2.0, kvar=0.0, devices=[plant])
    for objective in ("curtailment", "loss"):
        result = opf.solve(net, method, objective=objective)
        assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-6))


def test_a_named_relaxation_is_not_credited_with_another_tools_bound():
    result = opf.solve("ieee37", "bim-sdp")
    assert result.status == "optimal" and result.relaxation_bound < 0.95 * result.lower_bound
    assert "The bound is from the prices at a local optimum; bim-sdp alone" in result.message


def test_no_bound_leaves_out_a_point_whose_phases_have_turned_far_apart():
    """One phase exports so much through a reactance that its voltage comes down again."""
    z = ((4 + 10j) * (0.95 * np.eye(3) + 0.05)).tolist()
    net = opf.Network(
        kind="multiphase",
        buses=[opf.Bus(name, 12.47, phases=(1, 2, 3), vmax=1.05) for name in "ab"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", z)],
        loads=[opf.Load("town", "b", 300, 100)],
        devices=[plant := opf.Inverter("pv", "b", 7000, 7000, phases=(1,), **UNITY)],
    )
    flow = opf.power_flow(net.replace(devices=[replace(plant, kw=3700)]))
    assert flow.vmin_pu > 0.9 and flow.vmax_pu < 1.05 and flow.buses["va_deg"].iloc[3] > 30
    result = opf.solve(net, objective="curtailment", **PATIENT)
    assert result.status == "optimal" and 0 < result.lower_bound <= 7000 - 3700
