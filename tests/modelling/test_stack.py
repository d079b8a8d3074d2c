from dataclasses import replace

import cvxpy as cp
import independent
import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus
from scipy.optimize import minimize_scalar

import opfrelax as opf
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.newton import newton


def scaled(net, factor):
    return net.replace(
        loads=[replace(d, kw=d.kw * factor, kvar=d.kvar * factor) for d in net.loads]
    )


def meshed(seed):
    return random_radial(seed).add(opf.Line("tie", "2", "6", 1 + 2j))


@pytest.mark.parametrize(
    ("method", "nets"),
    [
        ("socp", [random_radial(1), random_radial(2, buses=5).replace(base_mva=10)]),
        ("auto", [random_multiphase(1), random_multiphase(2, buses=4)]),
        ("bim-sdp", [meshed(1), random_radial(3), meshed(2)]),
    ],
)
def test_without_links_each_scenario_is_its_own_optimum(method, nets):
    model = opf.stack(nets, method)
    result = model.solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(sum(own.objective for own in result.scenarios))
    for net, view, own in zip(nets, model.scenarios, result.scenarios, strict=True):
        alone = opf.solve(net)
        assert own.objective == pytest.approx(alone.objective, rel=1e-4)
        assert own.lower_bound is None and own.buses.bus.equals(alone.buses.bus)
        assert own.buses.price_kw.tolist() == pytest.approx(alone.buses.price_kw.tolist(), abs=1e-3)
        parts = own.price_parts.set_index(["bus", "phase"]).sum(axis=1)
        assert parts.tolist() == pytest.approx(own.buses.price_kw.tolist(), abs=1e-9)
        assert view.loss_kw().value == pytest.approx(own.loss_kw)
        assert view.source_kw().value == pytest.approx(own.source_kw)
        assert view.voltage_squared().value == pytest.approx(own.buses.vm_pu**2)
        assert opf.verify(net, own).objective == pytest.approx(own.objective)


def test_each_network_is_reduced_to_direct_current_on_its_own_base():
    nets = [two_bus(), two_bus(z=4j).replace(base_mva=0.1)]
    result = opf.stack(nets, "dc-socp").solve()
    alone = [opf.solve(net, "dc-socp").objective for net in nets]
    assert [own.objective for own in result.scenarios] == pytest.approx(alone)


def test_a_shared_set_point_against_a_scan():
    nets = [scaled(two_bus(devices=[opf.Inverter("pv", "b", 900)]), f) for f in (0.3, 1, 1.4)]
    model, kvar = opf.stack(nets), cp.Variable()
    model.add_constraint(*(own.device_kvar("pv") == kvar for own in model.scenarios))
    result = model.solve()
    least = minimize_scalar(
        lambda q: sum(independent.flow(net, [("b", 1j * q)])[1] for net in nets), (0, 900)
    )
    assert result.status == "optimal" and result.lower_bound <= least.fun
    assert (result.objective, kvar.value) == pytest.approx((least.fun, least.x), rel=1e-4)


def test_the_size_of_a_compensator_for_ten_load_levels():
    plant = opf.Generator("svc", "53", kw_min=0, kw_max=0, kvar_min=-3000, kvar_max=3000)
    net = opf.read("sce56").replace(devices=[plant])
    model, size = opf.stack(scaled(net, f) for f in np.linspace(0.4, 1.1, 10)), cp.Variable()
    model.add_constraint(*(cp.abs(own.device_kvar("svc")) <= size for own in model.scenarios))
    model.set_objective(0.01 * size + model.loss_kw() / 10)
    result = model.solve()
    assert result.status == "optimal"
    assert (round(result.objective, 4), round(float(size.value), 2)) == (61.1645, 490.06)


def test_a_battery_with_a_ramp_limit_on_a_feeder_with_its_own_loads():
    battery = opf.Generator("battery", "675", kw_min=-500, kw_max=500, kvar_min=0, kvar_max=0)
    model = opf.stack([scaled(opf.read("ieee13").add(battery), f) for f in (0.4, 0.7, 1)])
    kw = cp.hstack([own.device_kw("battery") for own in model.scenarios])
    model.add_constraint(cp.sum(kw) == 0, cp.abs(cp.diff(kw)) <= 60)
    result = model.solve()
    assert result.status == "optimal"
    given = [own.devices.query("device == 'battery'").kw.sum() for own in result.scenarios]
    assert given == pytest.approx([-60, 0, 60], abs=1e-3)


def test_updates_reach_one_scenario_or_all():
    net = two_bus(devices=[opf.Inverter("pv", "b", 2000, 400)])
    model, line = opf.stack([net, net]), net.branches[0].name
    model.solve()
    model.update(loads=0.5, vmin=0.93)
    model.scenarios[1].update(loads=2, solar=[100])
    expected = scaled(net, 0.5), scaled(two_bus(devices=[opf.Inverter("pv", "b", 2000, 100)]), 2)
    for wanted, view, own in zip(expected, model.scenarios, model.solve().scenarios, strict=True):
        assert view.network.loads == wanted.loads and own.buses.vmin_pu.max() == 0.93
        assert own.objective == pytest.approx(opf.solve(wanted, vmin=0.93).objective, rel=1e-5)
        assert 1e3 * view.branch_matrices(line).s.real == pytest.approx(own.source_kw, rel=1e-5)


def test_an_infeasible_stack_shows_which_scenario_is_at_fault():
    result = opf.stack([scaled(two_bus(), 0.1), two_bus()], vmin=0.98).solve()
    assert result.status == "infeasible"
    assert [own.limits.name.tolist() for own in result.scenarios] == [[], ["b"]]


def test_a_scenario_on_its_low_voltage_solution_is_not_confirmed():
    whole = opf.stack([two_bus(), two_bus()], vmin=0.001)._opf
    ports, nodes = whole.ports, whole.circuit.nodes
    state = np.append(np.where(np.isin(nodes.bus_name, ["0/b", "1/b"]), 0.03, 1), [0.1] * 4)
    low = newton(Flow(ports, ports.as_found, state[: whole.circuit.size] + 0j), None).flow
    assert abs(low.across).max() < 0.5 and whole.excess(low).max() <= 0
    assert whole.worst_excess(replace(low, operable=True)) == np.inf


@pytest.mark.parametrize("vmin", [0.9, 0.98])
def test_a_saved_result_opens_with_its_scenarios(tmp_path, vmin):
    result = opf.stack([scaled(two_bus(), 0.1), two_bus()], vmin=vmin).solve()
    opf.write_result(result, tmp_path)
    opened = opf.read_result(tmp_path)
    assert opened.to_dict() == result.to_dict()
    for own, fresh in zip(opened.scenarios, result.scenarios, strict=True):
        assert (own.status, own.loss_kw) == (fresh.status, fresh.loss_kw)
        assert list(own.buses) == list(fresh.buses)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: opf.stack([]), "at least one"),
        (lambda: opf.stack("sce56"), "a list of networks"),
        (lambda: opf.stack([two_bus(), random_multiphase(1)]), "network 1 is multiphase"),
        (lambda: opf.stack([random_radial(1), meshed(1)], "bfm-sdp"), "network 1: method"),
        (lambda: opf.stack([two_bus()]).scenarios[0].device_kw("pv"), "no device 'pv'"),
    ],
)
def test_mistakes_are_named(action, words):
    with pytest.raises(opf.InputError, match=words):
        action()
