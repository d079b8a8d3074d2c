import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from test_scheduling import hourly, request

import opfrelax as opf


def test_the_cheapest_slots_fill_up_to_the_limit():
    base = hourly([4, 4, 4], price=[3, 1, 2], max_kw=[9, 9, None])
    result = opf.schedule(request(0, 3, 12, 20), base, objective="cost", max_kw=10)
    assert result.status == "optimal"
    assert result.total_kw.tolist() == pytest.approx([5, 9, 10])
    assert result.limits.bound.tolist() == [9, 10]


@pytest.mark.parametrize("seed", range(8))
def test_against_a_linear_program(seed):
    random, slots, count = np.random.default_rng(seed), 8, 5
    start = random.integers(0, 4, count)
    stop, energy = start + random.integers(2, 5, count), random.uniform(2, 8, count)
    kw, price, limit = random.uniform(0, 3, slots), random.normal(2, 2, slots), 4 + 0.5 * seed
    asked = pd.concat([request(start[k], stop[k], energy[k], 4, id=k) for k in range(count)])
    present = (np.arange(slots)[:, None] >= start) & (np.arange(slots)[:, None] < stop)
    by_slot, by_load = np.kron(np.eye(slots), np.ones(count)), np.tile(np.eye(count), slots)
    bounds = [(0, 4 * here) for here in present.ravel()]
    best = linprog(price.repeat(count), by_slot, limit - kw, by_load, energy, bounds)
    rows, sides = np.vstack([by_slot, by_load]), np.append(limit - kw, energy)
    most = -linprog(-np.ones(slots * count), rows, sides, bounds=bounds).fun
    arguments = {"base_load": hourly(kw, price=price), "objective": "cost", "max_kw": limit}
    whole, served = (opf.schedule(asked, **arguments, partial=p) for p in (False, True))
    assert whole.status == ("optimal" if best.success else "infeasible")
    if best.success:
        assert whole.lower_bound - 1e-9 <= best.fun + price @ kw == pytest.approx(whole.objective)
    assert served.status == "optimal"
    assert served.requests.delivered_kwh.sum() == pytest.approx(most)
    assert served.total_kw.max() <= limit + 1e-5


def test_a_battery_alone_shaves_a_peak_as_far_as_it_can():
    store = [opf.Battery("b", kw=9, kwh=4, initial_kwh=0, charge_efficiency=0.8)]
    base = hourly([1, 10], price=[2, 1])
    result = opf.schedule(base_load=base, batteries=store, objective="cost", max_kw=7)
    assert result.status == "optimal"
    assert result.total_kw.tolist() == pytest.approx([1 + 3 / 0.8 / 0.95, 7])
    assert opf.schedule(None, base, batteries=store, max_kw=6).status == "infeasible"
    best = opf.schedule(None, base, batteries=store, max_kw=6, partial=True)
    assert best.total_kw.iloc[1] == pytest.approx(10 - 4 * 0.95)
    assert any("over the site limit in 1 slot" in note for note in best.notes)
    with pytest.raises(opf.InputError, match="nothing to schedule"):
        opf.schedule(None, base)


def test_the_controller_keeps_the_limit_and_charges_early_for_it():
    controller = opf.Controller(hourly([4, 0, 0], max_kw=[9, 2, 2]))
    with pytest.raises(opf.InputError, match="leaves them 1 kWh short"):
        controller.step(request(0, 3, 10, 9))
    assert controller.step(request(0, 3, 6, 9), expected_kwh=1)["ev"] == pytest.approx(3)
    assert controller.step(forecast=[5, 0])["ev"] == pytest.approx(0, abs=1e-6)
    assert controller.step()["ev"] == pytest.approx(2)
    assert "too little room" in controller.notes[0]


def test_on_a_network_the_limit_is_on_the_source():
    net = opf.Network(
        buses=[opf.Bus("a", 0.4), opf.Bus("b", 0.4)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 0.1 + 0.05j)],
        loads=[opf.Load("shop", "b", 10)],
    )
    asked = pd.concat([request(0, 2, 30, 40, bus="b"), request(0, 2, 1, 9, bus="z", id="lost")])
    prices = hourly([0, 0], price=[1, 2]).drop(columns="kw")
    result = opf.schedule(asked, prices, net, objective="cost", max_kw=30, partial=True)
    assert result.slots.base_kw.tolist() == [10, 10]
    assert result.slots.source_kw.iloc[0] == pytest.approx(30, rel=1e-5)
    assert any("skipped" in note and "'z' is not a bus" in note for note in result.notes)
