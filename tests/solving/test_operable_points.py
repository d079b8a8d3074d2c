"""A confirmed point is one that a simulator reaches from its set-points."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from far_networks import cold_voltages, exporting, least_cost_by_scan, random_exporting
from networks import two_bus

import opfrelax as opf
from opfrelax.tools import local

Z = 0.013 + 0.006j


def plant_kva(result):
    return complex(result.devices.kw[0], result.devices.kvar[0])


def phasors(result):
    return (result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))).to_numpy()


def sent(vm, degrees, z=Z):
    """The kVA that leaves a bus at this voltage, down a line to a source at 1 pu."""
    v = vm * np.exp(1j * np.radians(degrees))
    return 1e3 * v * np.conj((v - 1) / z)


def says_why(result):
    return any("simulator does not reach" in note for note in result.notes)


@pytest.mark.parametrize("method", ["auto", "socp", "bim-sdp", "model"])
def test_the_far_solution_is_not_confirmed_and_the_near_optimum_is(method):
    net = exporting([Z], load=400, kvar=900)
    result = opf.build(net).solve() if method == "model" else opf.solve(net, method)
    assert result.status == "feasible" and says_why(result)
    assert phasors(result)[1] == pytest.approx(cold_voltages(net, plant_kva(result))[0, 0])
    assert result.vmax_pu == pytest.approx(1.1) and result.devices.kvar[0] == pytest.approx(-900)
    assert result.lower_bound < 10 * result.objective < 0


def test_verify_agrees_whatever_form_the_set_points_take():
    net = exporting([Z], kvar=900)
    near, degrees = opf.solve(net), 180 - np.angle(Z, deg=True) - 21.6
    kva = sent(1.05, degrees)
    net = net.replace(devices=[replace(net.devices[0], kvar_max=abs(kva.imag) + 1e3)])
    far = replace(
        near,
        devices=near.devices.assign(kw=kva.real, kvar=kva.imag),
        buses=near.buses.assign(vm_pu=[1, 1.05], va_deg=[0, degrees]),
    )
    for given in (far, far.devices, {"plant": (kva.real, kva.imag)}):
        verdict = opf.verify(net, given)
        assert not verdict.feasible
        assert verdict.limits.value.max() == pytest.approx(abs(cold_voltages(net, kva)[0, 0]))
    for given in (near, near.devices):
        assert opf.verify(net, given).objective == pytest.approx(near.objective)


@pytest.mark.parametrize("seed", [0, 3, 9, 10, 23])
def test_no_scanned_operable_point_is_better(seed):
    net = random_exporting(seed)
    result, scanned = opf.solve(net, "socp"), least_cost_by_scan(net)
    assert result.lower_bound <= result.objective <= scanned + 1e-6 * abs(scanned)
    kva = plant_kva(result)
    plant = replace(net.devices[0], kw=kva.real, kvar=kva.imag)
    again = opf.power_flow(net.replace(devices=[plant]))
    assert phasors(again) == pytest.approx(phasors(result), abs=1e-6)


def test_an_optimum_at_the_nose_against_the_closed_form():
    # The two solutions meet where the voltage's real part is a half.
    result = opf.solve(exporting([Z], kvar=1e6), "socp")
    assert 0.5 < phasors(result)[1].real < 0.501 and says_why(result)
    best = sent(1.1, np.degrees(np.arccos(0.5 / 1.1))).real
    assert result.devices.kw[0] == pytest.approx(best, rel=1e-3)


def test_two_like_feeders_each_stop_at_their_nose():
    one = exporting([Z], kvar=1e6)
    twin = replace(one.devices[0], name="twin", bus="2")
    two = one.add(opf.Bus("2", 10), opf.Line("other", "0", "2", 100 * Z), twin)
    voltage = phasors(opf.solve(two, "socp"))[1:]
    assert voltage.real == pytest.approx(0.5005, abs=5e-4) and abs(voltage) == pytest.approx(1.1)


def test_the_most_load_that_a_line_can_carry():
    # With x = 0 it is V²/4r, at half voltage.
    greedy = opf.FlexibleLoad("greedy", "b", 0, 20_000, kw=0, cost=opf.PolynomialCost([0, -1]))
    result = opf.solve(two_bus(z=2, kw=0, kvar=0, devices=[greedy]), vmin=0.3)
    assert result.status == "optimal" and result.objective == pytest.approx(-12_500, rel=1e-5)
    assert result.vmin_pu >= 0.5 - 1e-6
    assert result.buses.price_kw[1] == pytest.approx(1, rel=1e-2)


def holding(net):
    return net.replace(devices=[replace(net.devices[0], vm_pu=1.0, kw_max=115_000)])


def test_a_generator_that_holds_its_voltage_may_pass_the_nose_of_fixed_kvar():
    net = holding(exporting([Z], kvar=1e6))
    result = opf.solve(net)
    assert result.objective == pytest.approx(-115_000) and result.status == "optimal"
    assert phasors(result)[1].real < 0.5
    held = {"plant": {"kw": 115_000, "vm_pu": result.buses.vm_pu[1]}}
    for given in (result, result.devices, held):
        verdict = opf.verify(net, given)
        assert verdict.status == "optimal" and verdict.buses.price_kw.notna().all()
        assert phasors(verdict) == pytest.approx(phasors(result), abs=1e-6)


def test_verify_leaves_a_generator_holding_its_voltage():
    net = two_bus(devices=[opf.Generator("g", "b", kw_max=10, kvar_max=900, vm_pu=0.99)])
    assert opf.verify(net, {}).vmin_pu == pytest.approx(0.99)


@pytest.mark.parametrize("where", ["a", "b", "c"])
def test_a_voltage_that_cannot_be_held_does_not_stop_a_solve(where):
    # At the source, behind a line without reactance, and twice across a switch.
    first = opf.Generator("g", where, kw_max=10, kvar_min=-50, kvar_max=50, vm_pu=1.0)
    net = two_bus(z=2).add(opf.Bus("c", 10), opf.Switch("s", "b", "c"))
    result = opf.solve(net.add(first, replace(first, name="h", bus="b")))
    assert result.status == "optimal"
    assert result.devices.kvar.iloc[-1] == pytest.approx(50, abs=1e-2)


def test_a_study_gives_the_operable_point():
    net = exporting([Z], load=400, kvar=900)
    net = net.replace(devices=[replace(net.devices[0], kw_max=200_000)])
    table = opf.study(net, pd.DataFrame({"load": [1.0]}), workers=1)
    assert table.objective.iloc[0] == pytest.approx(opf.solve(net).objective)
    assert table.objective.iloc[0] > -20_000


def test_a_schedule_gives_the_operable_point():
    net, times = (
        exporting([0.03 + 0.02j], 400, 500),
        pd.date_range("2030-05-01", periods=3, freq="h"),
    )
    base = pd.DataFrame({"time": times[:2], "kw": 400, "price": 0.0})
    car = {"id": "car", "bus": "1", "energy_kwh": 1e-3, "max_kw": 7}
    requests = pd.DataFrame([car | {"arrival": times[0], "departure": times[2]}])
    result = opf.schedule(requests, base, net, objective="cost")
    assert result.status == "feasible" and says_why(result)
    assert result.devices.kw.to_numpy() == pytest.approx(-least_cost_by_scan(net), rel=1e-2)


def triangle(extra_kw=(0, 0, 0)):
    costs = [opf.PolynomialCost([0, 0.017, 3.2e-8]), opf.PolynomialCost([0, 0.023, 5e-8])]
    ends = {"ab": 1.8 + 8.5j, "bc": 2.4 + 11j, "ac": 3 + 13.2j}
    kw = np.add([0, 31_000, 83_000], extra_kw)
    return opf.Network(
        buses=[opf.Bus(name, 110, vmin=0.94, vmax=1.06) for name in "abc"],
        sources=[opf.Source("grid", "a", adjustable=True, cost=costs[0])],
        branches=[opf.Line(name, *name, z, y_siemens=1.6e-4j) for name, z in ends.items()],
        loads=[opf.Load(f"d{n}", n, *s) for n, *s in zip("abc", kw, [0, 8e3, 24e3], strict=True)],
        devices=[opf.Generator("g", "b", kw_max=12e4, kvar_min=-7e4, kvar_max=7e4, cost=costs[1])],
        base_mva=100,
    )


@pytest.mark.parametrize("ipopt", [True, False])
def test_an_optimal_mesh_has_the_prices_of_finite_differences(ipopt, monkeypatch):
    more, less = (opf.solve(triangle((0, 0, kw)), "bim-sdp").objective for kw in (500, -500))
    if not ipopt:
        monkeypatch.setattr(local, "find_spec", lambda name: None)
    result = opf.solve(triangle(), "socp", gap=1e-4)
    assert result.status == "optimal" and not result.exact
    assert result.buses.price_kw[2] == pytest.approx((more - less) / 1000, rel=1e-4)
