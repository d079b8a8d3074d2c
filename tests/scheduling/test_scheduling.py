import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import brentq

import opfrelax as opf
from benchmarks.fleets import NOON, base_load, overnight_fleet
from opfrelax.cli.main import main
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.projection import project
from opfrelax.scheduling.valley import fill_valley

HOUR = pd.Timedelta(hours=1)


def hourly(kw, **columns):
    return pd.DataFrame({"time": NOON + HOUR * np.arange(len(kw)), "kw": kw, **columns})


def request(start, stop, energy_kwh, max_kw, id="ev", **more):
    times = {"arrival": NOON + start * HOUR, "departure": NOON + stop * HOUR}
    return pd.DataFrame([{"id": id, **times, "energy_kwh": energy_kwh, "max_kw": max_kw, **more}])


def presence(requests, times):
    """Slots × requests, worked out from the timestamps."""
    length = times[1] - times[0]
    overlap = [
        requests.departure.clip(upper=t + length) - requests.arrival.clip(lower=t) for t in times
    ]
    return np.array([(span / length).clip(lower=0) for span in overlap])


@pytest.mark.parametrize("loads", [3, 400])
def test_projection_against_root_finding(loads):
    random = np.random.default_rng(loads)
    room = random.choice([0, 0.4, 3.3, 50], (20, loads))
    need = room.sum(axis=0) * random.choice([0, 1e-6, 0.3, 0.9, 1], loads)
    point = (random.normal(size=room.shape) * random.choice([0, 1, 1e4], loads)).round(1)
    x, _ = project(point, room, need)
    for k in range(loads):

        def at(level, k=k):
            return np.clip(point[:, k] + level, 0, room[:, k])

        wanted = min(need[k], at(1e6).sum())
        level = brentq(
            lambda level, wanted=wanted: at(level).sum() - wanted, -1e6, 1e6, maxiter=500
        )
        assert x[:, k] == pytest.approx(at(level), abs=1e-8)
    assert x.sum(axis=0) == pytest.approx(need, abs=1e-11)


@pytest.mark.parametrize(("seed", "slots"), [(0, 96), (1, 24), (2, 50), (3, 5)])
def test_algorithm_1_meets_the_central_optimum(seed, slots):
    requests, base = overnight_fleet(40, seed), base_load(150, slots)
    requests["min_kw"] = np.where(requests.index % 3, 0, 0.2)
    result, hours = opf.schedule(requests, base), 24 / slots
    share = presence(requests, result.rates.index)
    low, high = share * requests.min_kw.to_numpy(), share * requests.max_kw.to_numpy()
    p = cp.Variable(share.shape)
    total = base.kw.to_numpy() + cp.sum(p, axis=1)
    limits = [p >= low, p <= high, cp.sum(p, axis=0) * hours == requests.energy_kwh.to_numpy()]
    best = cp.Problem(cp.Minimize(cp.sum_squares(total) / slots), limits)
    best.solve(solver="CLARABEL", tol_gap_rel=1e-11, tol_feas=1e-11)
    assert result.status == "optimal"
    assert 0 <= result.gap <= 1e-12
    assert result.objective == pytest.approx(best.value, rel=1e-9)
    assert result.total_kw.to_numpy() == pytest.approx(total.value, rel=1e-5)
    assert (result.rates >= low - 1e-9).all(axis=None)
    assert (result.rates <= high + 1e-9).all(axis=None)
    assert result.rates.sum().to_numpy() * hours == pytest.approx(requests.energy_kwh, abs=1e-9)
    central = opf.schedule(requests, base, method="central")
    assert central.objective == pytest.approx(result.objective, rel=1e-9)
    assert central.lower_bound <= result.objective


@pytest.mark.parametrize("accelerated", [False, True])
def test_every_iterate_has_a_true_bound(accelerated):
    random = np.random.default_rng(0)
    start = random.uniform(0, 60, 2500)  # several blocks
    fleet = Fleet.of(start, start + random.uniform(10, 36, 2500), random.uniform(1, 30, 2500), 3.3)
    base = 2000 * np.sin(np.arange(96) / 9)
    best = fill_valley(base, fleet, 1e-9)
    runs = [
        fill_valley(base, fleet, accelerated=accelerated, most_iterations=k) for k in (1, 3, 20)
    ]
    assert all(0 < run.bound <= best.objective < run.objective for run in runs)
    assert runs[0].gap > runs[1].gap > runs[2].gap > best.gap
    assert runs[0].rates.sum(axis=0) == pytest.approx(fleet.energy, abs=1e-9)


def test_identical_evs_take_one_iteration():
    requests = pd.concat([request(6.1, 21, 10, 3.3, id=k, min_kw=0.1) for k in range(20)])
    result = opf.schedule(requests, base_load(100, 96))
    assert (result.iterations, result.status) == (1, "optimal")


def test_closed_forms():
    valley = opf.schedule(request(0, 4, 5, 10), hourly([5, 1, 2, 9]))
    assert valley.total_kw.tolist() == pytest.approx([5, 4, 4, 9])
    part = opf.schedule(request(0.75, 2.5, 7, 4), hourly([0, 0, 0, 0]))
    assert part.rates["ev"].tolist() == pytest.approx([1, 4, 2, 0])
    tracked = opf.schedule(request(0, 3, 6, 10), hourly([1, 1, 1], target_kw=[2, 3, 4]))
    assert (tracked.status, tracked.total_kw.tolist()) == ("optimal", pytest.approx([2, 3, 4]))
    cheap = opf.schedule(request(0, 3, 6, 4), hourly([1, 1, 1], price=[3, 1, 2]), objective="cost")
    assert (cheap.rates["ev"].tolist(), cheap.objective) == ([0, 4, 2], pytest.approx(14))


def test_a_huge_base_load_costs_no_energy():
    result = opf.schedule(overnight_fleet(3), base_load(1e9, 96))
    assert result.requests.delivered_kwh.tolist() == pytest.approx(
        result.requests.energy_kwh, abs=1e-9
    )


def test_shortfalls_are_named_or_served():
    requests = pd.concat(
        [request(0, 2, 10, 3, id="007"), request(0, 3, 1, 3), request(5, 6, 1, 3, id="late")]
    )
    with pytest.raises(opf.InputError, match=r"(?s)2 request.*'007': 4 kWh short.*'late'.*horizon"):
        opf.schedule(requests, hourly([1, 1, 1]))
    served = opf.schedule(requests, hourly([1, 1, 1]), partial=True).requests
    assert served.shortfall_kwh.to_dict() == {"007": 4, "ev": 0}


@pytest.mark.parametrize(
    ("requests", "base", "message"),
    [
        (request(2, 1, 1, 1), hourly([1, 1]), "is before the arrival"),
        (request(0, 2, -1, 1), hourly([1, 1]), "is negative"),
        (request(0, 2, 1, 1, min_kw=2), hourly([1, 1]), "is above max_kw"),
        (request(0, 2, 1, 1, min_kw=1), hourly([1, 1]), "more than energy_kwh"),
        (pd.concat([request(0, 2, 1, 1)] * 2), hourly([1, 1]), "on an earlier row too"),
        (request(0, 2, 1, 1), hourly([1] * 5).drop(index=3), "comes 120 min after.*time zone"),
        (request(0, 2, 1, 1), hourly([1]), "too few rows"),
        (request(0, 2, 1, 1), hourly([1, 1]).set_index("time").tz_localize("UTC"), "UTC offset"),
        ([1], hourly([1, 1]), "expected a DataFrame or a path"),
    ],
)
def test_bad_input(requests, base, message):
    with pytest.raises(opf.InputError, match=message):
        opf.schedule(requests, base)


@pytest.mark.parametrize(
    ("day", "clock", "hours"), [("2024-03-31", "0134", 3), ("2024-10-27", "012234", 5)]
)
def test_the_clocks_change_in_the_horizon(day, clock, hours):
    base = pd.DataFrame({"time": [f"{day} 0{hour}:00" for hour in clock], "kw": 1})
    requests = request(0, 1, 99, 2).assign(arrival=f"{day} 00:00", departure=f"{day} 04:00")
    result = opf.schedule(requests, base, timezone="Europe/Berlin", partial=True)
    assert result.requests.delivered_kwh["ev"] == 2 * hours
    with pytest.raises(opf.InputError, match="time zone"):
        opf.schedule(requests, base)


def test_a_battery_against_every_choice_of_direction():
    """Exports make it pay to waste energy, which a real battery cannot do within one slot."""
    kw, eta = np.array([-9.0, -8, 6, -7]), 0.8
    battery = opf.Battery("b", kw=5, kwh=2, charge_efficiency=eta, discharge_efficiency=eta)
    result = opf.schedule(request(0, 1, 0, 1), hourly(kw), batteries=[battery])
    values = []
    for charging in map(np.array, itertools.product([True, False], repeat=4)):
        p = cp.Variable(4, bounds=[np.where(charging, 0, -5), np.where(charging, 5, 0)])
        held = 1 + cp.cumsum(cp.multiply(np.where(charging, eta, 1 / eta), p))
        objective = cp.Minimize(cp.sum_squares(kw + p) / 4)
        values.append(cp.Problem(objective, [held >= 0, held <= 2, held[3] >= 1]).solve("CLARABEL"))
    power = result.batteries.kw.to_numpy()
    held = 1 + np.cumsum(np.where(power > 0, power * eta, power / eta))
    assert result.batteries.kwh.tolist() == pytest.approx(held)
    assert held.min() >= -1e-9
    assert held.max() <= 2 + 1e-9
    assert result.status == "feasible"
    assert 0.75 * min(values) < result.lower_bound < min(values) <= result.objective + 1e-6
    assert result.objective <= 1.02 * min(values)


def test_battery_arbitrage_and_checks():
    table = pd.DataFrame({"name": ["b"], "kW": [2], "kWh": [4], "initial_kwh": [0]})
    base = hourly([5, 5], price=[1, 3])
    result = opf.schedule(request(0, 1, 0, 1), base, batteries=table, objective="cost")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(20 + 2 - 3 * 2 * 0.95**2)
    with pytest.raises(opf.InputError, match="row 0: battery 'b': initial_kwh must be from 0 to 4"):
        opf.schedule(request(0, 1, 0, 1), base, batteries=table.assign(initial_kwh=5))
    with pytest.raises(opf.InputError, match=r"0\.2 kWh short of final_kwh"):
        opf.schedule(request(0, 1, 0, 1), base, batteries=table.assign(final_kwh=4))


def test_command_line(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(main, ["schedule", *map(str, arguments)])

    requests, base = tmp_path / "requests.csv", tmp_path / "slots.csv"
    requests.write_text(
        "ID;Arrival;Departure;Energy kWh;Max kW\n=x;1.2.2024 00:00;1.2.2024 02:00;3,0;9\n"
    )
    base.write_text("time,kw\n2024-02-01 00:00,1\n2024-02-01 01:00,2\n")
    given = [requests, "--base-load", base]
    assert (run(*given).exit_code, run().exit_code) == (2, 2)
    assert "write over this input" in run(*given, "--day-first", "--out", tmp_path).stderr
    answer = json.loads(run(*given, "--day-first", "--json", "--out", tmp_path / "out").stdout)
    assert (answer["total_kw"], answer["iterations"], answer["rates"]) == (
        [3, 3],
        1,
        {"=x": [2, 1]},
    )
    written = (tmp_path / "out" / "schedule.csv").read_text().splitlines()
    assert written == ["id,time,kw", "'=x,2024-02-01 00:00:00,2.0", "'=x,2024-02-01 01:00:00,1.0"]
    example = run("--example", "--network", "sce56", "--vmin", 0.95)
    assert example.exit_code == 0
    assert "Binding limits" in example.stdout
    refused = run("--example", "--network", "sce56", "--vmin", 0.98, "--json")
    assert (refused.exit_code, json.loads(refused.stdout)["status"]) == (1, "infeasible")
