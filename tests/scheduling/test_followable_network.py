"""On a feeder: limits at every moment, least rates, fair shares, and the options of `solve`."""

import numpy as np
import pandas as pd
import pytest
from depots import depot, replay
from networks import two_bus
from scipy.optimize import brentq, minimize_scalar
from test_scheduling import hourly, request

import opfrelax as opf

VMIN = 0.9758


def trucks():
    requests, base = depot(1, 4, 8)
    larger = {"energy_kwh": 40 * requests.energy_kwh, "max_kw": 40 * requests.max_kw}
    return requests.assign(bus="b", **larger), base.assign(kw=30 * base.kw + 200)


def flows(requests, result, least_kw=0.0):
    """A power flow for each load that the replay meets, with the hours that it lasts."""
    drawn, base = replay(requests, result, least_kw), result.slots.base_kw.to_numpy().repeat(900)
    loads, seconds = np.unique(np.c_[drawn, base], axis=0, return_counts=True)
    return [opf.power_flow(two_bus(kw=kw, kvar=own / 2)) for kw, own in loads], seconds / 3600


def test_a_voltage_limit_holds_at_every_moment_or_is_noted():
    requests, base = trucks()
    means = opf.schedule(requests, base, two_bus(), vmin=VMIN)
    lowest = min(flow.vmin_pu for flow in flows(requests, means)[0])
    assert lowest < VMIN - 1e-3
    assert any(f"is {lowest:.6f}"[:-1] in note and "instant" in note for note in means.notes)
    result = opf.schedule(requests, base, two_bus(), vmin=VMIN, instant=True, objective="loss")
    found, hours = flows(requests, result)
    assert min(flow.vmin_pu for flow in found) >= VMIN - 1e-7
    assert hours @ [flow.loss_kw for flow in found] == pytest.approx(result.objective, rel=1e-6)
    assert (result.status, result.slots.loss_kw.sum() / 4) == (
        "optimal",
        pytest.approx(result.objective),
    )


@pytest.mark.parametrize("instant", [False, True])
def test_least_rates_on_a_feeder(instant):
    requests, base = trucks()
    options = {"vmin": VMIN, "instant": instant, "objective": "cost" if instant else "flatten"}
    free, result = (
        opf.schedule(requests, base, two_bus(), least_kw=kw, **options) for kw in (0, 160)
    )
    assert result.lower_bound == pytest.approx(free.lower_bound)
    assert free.objective <= result.objective * (1 + 1e-9) < 1.02 * free.objective
    lowest = min(flow.vmin_pu for flow in flows(requests, result, 160)[0])
    assert (lowest if instant else result.slots.vmin_pu.min()) >= VMIN - 1e-7


@pytest.mark.parametrize("instant", [False, True])
def test_a_demand_charge_against_a_line_search(instant):
    """The stay covers half of the second slot. At every moment, its loss there is greater."""

    def source(base, kw):
        return opf.power_flow(two_bus(kw=base + kw, kvar=base / 2)).source_kw

    def cost(first):
        rest = 600 - first
        second = (source(300, 2 * rest) + source(300, 0)) / 2 if instant else source(300, rest)
        return 0.2 * source(500, first) + 0.1 * second + 0.15 * max(source(500, first), second)

    best = minimize_scalar(cost, bounds=(0, 600), options={"xatol": 1e-3}).fun
    asked, base = request(0, 1.5, 600, 1200, bus="b"), hourly([500, 300], price=[0.2, 0.1])
    result = opf.schedule(
        asked, base, two_bus(), objective="cost", peak_price=0.15, instant=instant
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-6))
    assert result.lower_bound <= best


def test_fairness_on_a_feeder():
    """Both of the first two need the one slot, whose limit leaves them about 100 kW."""
    asked = pd.concat(
        [request(0, 1, 100, 900, id=0), request(0, 1, 300, 900, id=1), request(1, 2, 40, 900, id=2)]
    ).assign(bus="b")
    for fairness, last in (("equal", 0.25), ("max-min", 1)):
        result = opf.schedule(
            asked, hourly([500, 500]), two_bus(z=1e-3), max_kw=600, partial=True, fairness=fairness
        )
        shares = result.requests.delivered_kwh / result.requests.energy_kwh
        assert shares.tolist() == pytest.approx([0.25, 0.25, last], abs=1e-3)


@pytest.mark.parametrize("instant", [False, True])
def test_charging_takes_solar_that_would_be_curtailed(instant):
    plant = opf.Generator(
        "pv", "b", kw=3000, kw_min=0, kw_max=3000, kvar_min=0, kvar_max=0, solar=True
    )
    export = brentq(lambda kw: opf.power_flow(two_bus(kw=-kw, kvar=0)).vmax_pu - 1.02, 1, 3000)
    asked, base = request(0.5, 2, 300, 900, bus="b"), hourly([100, 100], solar=[1, 0])
    net = two_bus(kvar=0, devices=[plant])
    result = opf.schedule(
        asked, base, net, vmax=1.02, objective="curtailment", instant=instant, gap=1e-3
    )
    assert result.rates["ev"].tolist() == pytest.approx([300, 0], abs=1e-3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2600 - export))
    assert any(f"curtailed by {result.objective:.5g} kWh, of 3000" in note for note in result.notes)


def test_ganged_and_ratings_are_as_in_solve():
    net, base = opf.read("ieee13"), hourly([0, 0]).drop(columns="kw")
    options = {"objective": "loss", "ganged": True, "loads": "constant-power"}
    result = opf.schedule(request(0, 2, 0, 1, bus="671"), base, net, **options)
    assert result.objective == pytest.approx(2 * opf.solve(net, **options).objective, rel=1e-6)
    assert result.objective > opf.schedule(None, base, net, **options | {"ganged": False}).objective
    rated, asked = two_bus(kvar=0, z=1e-3, rated_kva=1200), request(0, 2, 500, 500, bus="b")
    free, kept = (
        opf.schedule(asked, hourly([1000, 1100]), rated, ratings=r) for r in (False, True)
    )
    assert (free.status, kept.status) == ("optimal", "infeasible")


def test_a_load_caught_at_its_step_is_named_with_its_slot():
    """At 50 kW it nets 20 below the step, for 0.98 pu, and 70 above, for 0.92 pu."""
    net = opf.Network(
        buses=[opf.Bus("a", 1), opf.Bus("b", 1)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 1)],
        loads=[
            opf.Load(
                "heater",
                "b",
                50,
                model=opf.LoadModel(pieces=[opf.LoadPiece(0.97, None, [(2, 0)], [])]),
            )
        ],
        devices=[opf.Generator("roof", "b", kw=30, kw_min=30, kw_max=30, kvar_min=0, kvar_max=0)],
    )
    result = opf.schedule(request(0, 2, 0.1, 1, bus="b"), hourly([10, 50]), net)
    assert result.objective is None
    assert "for 'heater' at 0.97 pu (2025-01-15 13:00:00)" in result.message


def test_least_cost_is_flat_where_the_losses_do_not_choose():
    times = pd.date_range("2025-01-15 22:00", periods=4, freq="h")
    base = pd.DataFrame({"time": times, "kw": [40, 60, 40, 50], "price": [0.1, 0.1, 0.1, 0.3]})
    stay = {"arrival": times[0], "departure": times[3], "energy_kwh": [160], "max_kw": 200}
    result = opf.schedule(pd.DataFrame(stay | {"bus": "1"}), base, "sce56", objective="cost")
    assert result.status == "optimal"
    assert result.total_kw.tolist() == pytest.approx([100, 100, 100, 50], abs=0.1)
