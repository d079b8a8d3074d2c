from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from networks import random_multiphase, random_radial, two_bus
from scipy.optimize import brentq, minimize_scalar
from test_scheduling import hourly, presence, request

import opfrelax as opf
from benchmarks.fleets import stressed
from benchmarks.scheduling import at_slot

IMPEDANCE = opf.LoadModel(p=((1, 2),), q=((1, 2),))


def replayed(net, requests, result, slot, loads="as-given"):
    """A plain power flow of one slot, with all that the schedule sets as constant-power loads."""
    time = result.slots.index[slot]
    plain = at_slot(net, requests, result.slots.base_kw[time], result.rates.loc[time])
    set_points = [
        opf.Load(f"set{d.Index}", d.bus, -d.kw, -d.kvar, phases=[d.phase])
        for d in result.devices[result.devices.time == time].itertuples()
    ]
    stores = result.batteries[result.batteries.time == time]
    set_points += [opf.Load(b.battery, b.battery, b.kw) for b in stores.itertuples()]
    return opf.power_flow(plain.replace(devices=()).add(*set_points), loads=loads)


def assert_served(requests, result):
    times = result.rates.index
    energy = result.rates.sum().to_numpy() * ((times[1] - times[0]) / pd.Timedelta(hours=1))
    assert energy == pytest.approx(requests.energy_kwh, abs=1e-9)
    assert (result.rates >= 0).all(axis=None)
    assert (result.rates <= presence(requests, times) * requests.max_kw.to_numpy() + 1e-9).all(
        axis=None
    )


@pytest.mark.parametrize(
    ("name", "loads"),
    [("sce56", "as-given"), ("ieee123", "constant-power"), ("ieee123", "as-given")],
)
def test_a_fleet_that_breaks_a_limit_gets_a_schedule_that_does_not(name, loads):
    net, vmin, base, requests = stressed(name, slots=8)
    blind = opf.schedule(requests, base).rates.to_numpy()
    slots = [at_slot(net, requests, kw, rates) for kw, rates in zip(base.kw, blind, strict=True)]
    assert min(opf.power_flow(slot, loads=loads).vmin_pu for slot in slots) < vmin - 0.004
    result = opf.schedule(requests, base, net, vmin=vmin, loads=loads)
    assert_served(requests, result)
    flows = [replayed(net, requests, result, slot, loads) for slot in range(8)]
    assert min(flow.vmin_pu for flow in flows) >= vmin - 1e-7
    assert [flow.vmin_pu for flow in flows] == pytest.approx(result.slots.vmin_pu, abs=1e-7)
    assert np.mean([flow.source_kw**2 for flow in flows]) == pytest.approx(result.objective)
    assert result.status == "optimal"


@pytest.mark.parametrize("objective", ["flatten", "loss", "cost"])
@pytest.mark.parametrize("model", [opf.LoadModel(), IMPEDANCE])
def test_two_slots_against_a_line_search(objective, model):
    net, requests = two_bus(), request(0, 2, 900, 900, bus="b", phase=None)
    net = net.replace(loads=[replace(net.loads[0], model=model)])
    base = hourly([1000, 300], price=[0.2, 0.1])

    def flows(first):
        pairs = zip(base.kw, (first, 900 - first), strict=True)
        return [opf.power_flow(at_slot(net, requests, kw, [rate])) for kw, rate in pairs]

    def value(first):
        source, loss = np.array([(flow.source_kw, flow.loss_kw) for flow in flows(first)]).T
        return {"flatten": np.mean(source**2), "loss": loss.sum(), "cost": source @ base.price}[
            objective
        ]

    least = (
        brentq(lambda first: flows(first)[1].vmin_pu - 0.955, 0, 900)
        if flows(0)[1].vmin_pu < 0.955
        else 0
    )
    most = brentq(lambda first: flows(first)[0].vmin_pu - 0.955, 0, 900)
    best = min(
        minimize_scalar(value, bounds=(least, most), options={"xatol": 0.1}).fun,
        value(least),
        value(most),
    )
    result = opf.schedule(requests, base, net, vmin=0.955, objective=objective)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert best * (1 - 1e-5) <= result.lower_bound <= best * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_random_feeders_with_a_battery(seed):
    """The local solver and the relaxation are two formulations, and each bounds the other."""
    random = np.random.default_rng(seed)
    net = (
        random_multiphase(seed, models=(opf.LoadModel(), IMPEDANCE), delta=True)
        if seed % 2
        else random_radial(seed)
    )
    base = hourly(
        sum(load.kw for load in net.loads) * random.uniform(0.3, 1, 4), solar=[0, 0.2, 0.3, 0]
    )
    requests = pd.concat(
        request(
            *random.uniform([0, 2.5], [1, 4]),
            60,
            50,
            id=k,
            bus=str(k % 2 + 1),
            phase=[None, 1][k // 2],
        )
        for k in range(4)
    )
    options = {
        "batteries": [opf.Battery("2", kw=60, kwh=80, bus="2")],
        "objective": ["flatten", "loss"][seed // 2],
    }
    result, central = (
        opf.schedule(requests, base, net, method=m, **options) for m in ("auto", "central")
    )
    assert_served(requests, result)
    assert max(result.lower_bound, central.lower_bound) <= min(
        result.objective, central.objective
    ) * (1 + 1e-9)
    assert result.gap < 1e-3
    flows = [replayed(net, requests, result, slot) for slot in range(4)]
    assert [flow.source_kw for flow in flows] == pytest.approx(result.slots.source_kw)
    assert [flow.loss_kw for flow in flows] == pytest.approx(result.slots.loss_kw)
    power = result.batteries.kw.to_numpy()
    held = 40 + np.cumsum(np.where(power > 0, 0.95 * power, power / 0.95))
    assert abs(power).max() > 1
    assert -1e-9 <= held.min() <= held.max() <= 80 + 1e-9
    assert held[-1] >= 40 - 1e-9


def test_a_battery_is_not_paid_to_charge_and_discharge_at_once():
    battery = opf.Battery("b", kw=100, kwh=10, initial_kwh=10, bus="b", charge_efficiency=0.5)
    base, nothing = hourly([500, 500], price=[-1, -2]), request(0, 1, 0, 1, bus="b")
    result = opf.schedule(nothing, base, two_bus(), batteries=[battery], objective="cost")
    emptied_then_filled = [opf.power_flow(two_bus(kw=kw, kvar=250)) for kw in (490.5, 520)]
    best = base.price @ [flow.source_kw for flow in emptied_then_filled]
    power = result.batteries.kw.to_numpy()
    assert np.cumsum(np.where(power > 0, 0.5 * power, power / 0.95)).max() <= 1e-9
    assert result.lower_bound < best <= result.objective + 1e-6
    assert result.status == "feasible"


def test_export_is_no_reason_to_waste_power():
    net = two_bus(devices=[opf.Inverter("pv", "b", 2500, 2000, curtailable=True)])
    base = hourly([1000, 1000], solar=[1, 0.6])
    result = opf.schedule(request(0, 2, 300, 400, bus="b"), base, net)
    assert result.status == "optimal"
    assert result.devices.kw.tolist() == pytest.approx([2000, 1200])
    assert result.rates["ev"].tolist() == pytest.approx([300, 0], abs=1e-3)


def test_a_column_for_one_load():
    net = two_bus().add(opf.Load("mill", "a", 100))
    result = opf.schedule(request(0, 2, 0, 1, bus="b"), hourly([700, 700], mill=[700, 0]), net)
    assert result.slots.loss_kw.tolist() == pytest.approx(
        [0, opf.power_flow(two_bus(kw=700, kvar=350)).loss_kw], abs=1e-9
    )


def test_a_rating_that_cannot_carry_the_energy():
    net, base = two_bus(kvar=0, z=1e-3, max_kva=1200), hourly([1000, 1100])
    requests = request(0, 2, 500, 500, bus="b")
    refused = opf.schedule(requests, base, net)
    assert (refused.status, refused.objective, len(refused.rates)) == ("infeasible", None, 0)
    assert "the apparent power at 'ab' (from end, 20" in refused.message
    served = opf.schedule(requests, base, net, partial=True)
    assert served.rates["ev"].tolist() == pytest.approx([200, 100], abs=0.1)
    assert served.requests.shortfall_kwh["ev"] == pytest.approx(200, abs=0.1)


@pytest.mark.parametrize(
    ("limit", "kind"), [({"max_kw": 900}, "source_kw"), ({"vmin": 0.9999}, "voltage_pu")]
)
def test_a_base_load_that_breaks_a_limit_alone_is_infeasible_even_in_part(limit, kind):
    requests, base = request(0, 2, 50, 50, bus="b"), hourly([1000, 1])
    result = opf.schedule(requests, base, two_bus(), partial=True, **limit)
    assert result.status == "infeasible"
    assert "however little the requests are given" in result.message
    alone, worst = opf.power_flow(two_bus()), result.limits.iloc[0]
    assert (worst.limit, worst.time) == (kind, base.time[0])
    assert worst.value == pytest.approx(alone.source_kw if "max_kw" in limit else alone.vmin_pu)


def test_an_ungrounded_feeder_takes_loads_between_phases():
    net, base = opf.read("ieee37"), hourly([1500, 1000])
    requests = pd.concat(
        [request(0, 2, 50, 50, bus="741", phase="ab"), request(0, 2, 50, 50, id=2, bus="741")]
    )
    result = opf.schedule(requests, base, net, loads="constant-power")
    assert result.status == "optimal"
    assert (result.slots.source_kw - result.slots.loss_kw).tolist() == pytest.approx(
        [1500, 1100], rel=1e-5
    )
    with pytest.raises(opf.InputError, match="ungrounded"):
        opf.schedule(requests.assign(phase=1), base, net)


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ({}, "no column 'bus'"),
        ({"bus": "999"}, "row 0, column 'bus': '999' is not a bus"),
        ({"bus": "611", "phase": "a"}, "is not at bus '611', which has 3"),
        ({"bus": "611", "phase": "red"}, "is not a phase"),
    ],
)
def test_places_are_checked_before_solving(place, message):
    with pytest.raises(opf.InputError, match=message):
        opf.schedule(request(0, 2, 1, 1, **place), hourly([1, 1]), opf.read("ieee13"))


def test_a_loop_is_named():
    net = two_bus().add(opf.Bus("c", 10), opf.Line("bc", "b", "c", 1), opf.Line("ca", "c", "a", 1))
    with pytest.raises(opf.InputError, match="closes a loop"):
        opf.schedule(request(0, 2, 1, 1, bus="b"), hourly([1, 1]), net)


@pytest.mark.parametrize("objective", ["loss", "flatten"])
def test_a_schedule_whose_optimum_lies_on_the_loads_kinks_is_proved(objective):
    """From 0.98 pu the loads rise steeply with their voltage, so the capacitor stops there."""
    steep = opf.LoadModel(pieces=[opf.LoadPiece(0.98, None, [(0.98**-4, 4)], [(0.98**-4, 4)])])
    net = two_bus(z=1.5 + 6j, devices=[opf.Capacitor("cap", "b", 900)])
    net = net.replace(loads=[opf.Load("load", "b", 1000, 500, model=steep)])
    base = hourly([1000, 900, 800])
    van = {"id": ["van"], "arrival": base.time[0], "departure": base.time[2], "bus": "b"}
    van = pd.DataFrame(van | {"energy_kwh": 200, "max_kw": 300})
    result = opf.schedule(van, base, net, objective=objective, gap=1e-4)
    assert result.status == "optimal"
    assert list(result.slots.vmin_pu) == pytest.approx([0.98] * 3, abs=3e-5)
