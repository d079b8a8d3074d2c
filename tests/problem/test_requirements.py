"""Ganged phases, ratings, unbalance and the objective supply, against scans of the power flow."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from networks import random_multiphase, two_bus
from scipy.optimize import minimize_scalar

import opfrelax as opf
from opfrelax.cli.main import main

IMPEDANCE = opf.LoadModel.exponential(2)


def with_device(seed, device, **options):
    return random_multiphase(seed, buses=4, **options).replace(devices=[device])


def least(net, field, low, high, total="loss_kw"):
    """A power flow shares a device's power equally between its phases."""

    def at(value):
        devices = [replace(net.devices[0], **{field: float(value)})]
        return getattr(opf.power_flow(net.replace(devices=devices)), total)

    return min(minimize_scalar(at, bounds=(low, high)).fun, at(low), at(high))


def unbalance(result):
    turns, percents = np.exp(2j * np.pi / 3 * np.arange(3)), []
    for _, bus in result.buses.groupby("bus"):
        if len(bus) == 3:
            v = bus.vm_pu.to_numpy() * np.exp(1j * np.radians(bus.va_deg.to_numpy()))
            percents.append(100 * abs(v @ turns**2) / abs(v @ turns))
    return max(percents)


@pytest.mark.parametrize("method", ["auto", "bfm-sdp", "bim-sdp"])
def test_a_ganged_inverter_gives_equal_kvar(method):
    net = with_device(0, opf.Inverter("pv", "2", 900, 90))
    result = opf.solve(net, method, ganged=True)
    assert result.status == "optimal" and np.ptp(result.devices.kvar) == 0
    assert result.objective == pytest.approx(least(net, "kvar", -800, 800), rel=1e-7)


@pytest.mark.parametrize("connection", ["wye", "delta"])
@pytest.mark.parametrize("method", ["auto", "bfm-sdp"])
def test_a_ganged_capacitor_has_one_setting(method, connection):
    net = with_device(1, opf.Capacitor("bank", "2", 900, connection=connection))
    result, best = opf.solve(net, method, ganged=True, gap=1e-2), least(net, "setting", 0, 1)
    assert np.ptp(result.devices.setting) == 0
    assert result.objective == pytest.approx(best, rel=1e-3)
    assert opf.solve(net).objective < result.lower_bound <= best


def test_verify_and_the_notes_know_phases_that_are_apart():
    net = with_device(0, opf.Inverter("pv", "2", 900, 90))
    apart = opf.solve(net)
    assert any("option ganged" in note for note in apart.notes)
    assert set(opf.verify(net, apart, ganged=True).limits.limit) == {"device_kvar"}
    assert opf.verify(net, opf.solve(net, ganged=True), ganged=True).status == "optimal"


@pytest.mark.parametrize("method", ["auto", "bfm-sdp", "bim-sdp"])
def test_unbalance_is_held_to_its_limit(method):
    net = with_device(2, opf.Inverter("pv", "1", 900, 90))
    free = opf.solve(net)
    limit = 0.9 * unbalance(free)
    held = opf.solve(net, method, max_unbalance=limit)
    assert held.status == "optimal" and unbalance(held) == pytest.approx(limit, rel=1e-3)
    assert not opf.verify(net, free, max_unbalance=limit).feasible


def test_the_price_of_unbalance_is_the_slope_of_the_optimum():
    net = with_device(2, opf.Inverter("pv", "1", 900, 90))
    limit = 0.9 * unbalance(opf.solve(net))
    at, wider = (opf.solve(net, max_unbalance=limit * k) for k in (1, 1.001))
    slope = (at.objective - wider.objective) / (0.001 * limit)
    assert at.limits.multiplier.sum() == pytest.approx(slope, rel=0.03)


@pytest.mark.parametrize("rating", [{"rated_amps": 100.0}, {"rated_kva": 1700.0}])
@pytest.mark.parametrize("method", ["auto", "socp"])
def test_ratings_are_limits_on_request(rating, method):
    plant = opf.Inverter("pv", "b", 5000, 4000, curtailable=True)
    net = two_bus(devices=[plant], **rating)
    assert any("option ratings" in note for note in opf.solve(net, objective="supply").notes)
    result = opf.solve(net, method, objective="supply", ratings=True)
    assert result.feasible and result.objective == pytest.approx(result.source_kw)
    assert result.branches.loading[0] == pytest.approx(1, abs=1e-6)
    assert opf.build(net, objective="supply", ratings=True).solve().objective == pytest.approx(
        result.objective
    )


def test_a_bus_hosts_no_more_than_its_transformer_carries():
    windings = [opf.Winding("b", 10, r_percent=0.5), opf.Winding("c", 0.4, r_percent=0.5)]
    net = two_bus(kw=100, kvar=0).add(opf.Bus("c", 0.4), opf.Transformer("t", windings, 250, 4))
    free, rated = (opf.hosting_capacity(net, "c", ratings=r, workers=1) for r in (False, True))
    assert free.hosting_kw[0] > 500 and rated.hosting_kw[0] == pytest.approx(250, rel=1e-5)


def test_supply_lowers_the_voltage_where_loads_follow_it():
    net = with_device(3, opf.Capacitor("bank", "1", 300, phases=(1,)), models=[IMPEDANCE])
    result = opf.solve(net, objective="supply")
    assert result.status == "optimal" and result.minimised == "supply"
    assert result.objective == pytest.approx(least(net, "setting", 0, 1, "source_kw"), rel=1e-7)


@pytest.mark.parametrize(
    "options", [{"ganged": True}, {"max_unbalance": 0.05}, {"objective": "supply"}]
)
def test_a_study_agrees_with_solve(options):
    net = with_device(2, opf.Inverter("pv", "1", 900, 90))
    table = opf.study(net, load_scale=[0.8, 0.9, 1], workers=1, **options)
    assert table.objective[2] == pytest.approx(opf.solve(net, **options).objective, rel=1e-6)


def test_the_command_takes_them(tmp_path):
    net = with_device(0, opf.Inverter("pv", "2", 900, 90))
    opf.write(net, case := tmp_path / "net.json")
    flags = ["--ganged", "--ratings", "--max-unbalance", "2", "--objective", "supply", "--json"]
    printed = json.loads(CliRunner().invoke(main, ["solve", str(case), *flags]).stdout)
    assert len({row["kvar"] for row in printed["devices"]}) == 1
    assert "No branch has a rating, so ratings adds no limit." in printed["notes"]


@pytest.mark.parametrize(
    "bad", [{"ganged": "yes"}, {"ratings": 2}, {"max_unbalance": 0}, {"max_unbalance": "2"}]
)
def test_bad_requirements_are_refused(bad):
    with pytest.raises(opf.InputError, match=next(iter(bad))):
        opf.solve(two_bus(), **bad)
