"""A study's rows against `solve` on networks that are scaled here, and its inputs."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from networks import random_multiphase, random_radial, two_bus
from searches import MODELS

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.local import quasi_newton
from opfrelax.powerflow import fixed_point
from opfrelax.studies.feeder import Feeder

NUMBERS = ["objective", "loss_kw", "source_kw", "vmin_pu", "vmax_pu"]
HOURS = {"load": [0.4, 0.8, 1.0, 1.3], "solar": [0.0, 1.0, 2.0, 0.3]}


def scaled(net, load=1.0, solar=1.0):
    return net.replace(
        loads=[replace(d, kw=load * d.kw, kvar=load * d.kvar) for d in net.loads],
        devices=[
            replace(d, kw=min(solar * d.kw, d.kva)) if isinstance(d, opf.Inverter) else d
            for d in net.devices
        ],
    )


def with_costs(net, source=(3, 0.1, 1e-5)):
    costs = {"pv": (0, 0.02, 2e-4), "gen": (1, 0.06, 5e-4), "flex": (0, -0.2, 1e-3)}
    cost = opf.PolynomialCost(source) if isinstance(source, tuple) else source
    return net.replace(
        sources=[
            replace(s, cost=cost, kvar_cost=opf.PolynomialCost([0, 0.01])) for s in net.sources
        ],
        devices=[
            replace(d, cost=opf.PolynomialCost(costs[d.name])) if d.name in costs else d
            for d in net.devices
        ],
    )


def uncurtailed(net):
    fixed = [replace(d, curtailable=False) if d.name == "pv" else d for d in net.devices]
    return net.replace(devices=fixed)


def assert_rows_equal_solve(net, hours, **options):
    """Returns the results, and the scenarios that the batch closed."""
    table = opf.study(net, hours, workers=1, setpoints=True, **options)
    results = [
        opf.solve(scaled(net, **row), **options) for row in pd.DataFrame(hours).to_dict("records")
    ]
    for (_, row), result in zip(table.iterrows(), results, strict=True):
        assert row.status == result.status
        if result.objective is None:
            assert row[NUMBERS].isna().all() and result.message.startswith(row.message)
            assert "would do" not in row.message
            continue
        assert row.objective == pytest.approx(result.objective, rel=1e-7)
        assert row.lower_bound <= result.objective + 1e-9 * abs(result.objective)
        assert row.gap == pytest.approx((row.objective - row.lower_bound) / abs(row.objective))
        assert list(row[NUMBERS]) == pytest.approx([getattr(result, n) for n in NUMBERS], rel=1e-4)
        for unit in ("kw", "kvar"):
            ours = row.filter(regex=f"^{unit}:").tolist()
            assert ours == pytest.approx(result.devices[unit].tolist(), abs=0.05)
    factors = pd.DataFrame(hours)
    return results, set(Feeder(net, list(factors), options).solve_batch(factors.to_numpy()))


@pytest.mark.parametrize(
    "net",
    [
        random_radial(1),
        uncurtailed(random_radial(2)),
        with_costs(random_radial(3)),
        random_multiphase(1),
        uncurtailed(random_multiphase(2)),
        with_costs(random_multiphase(3)),
        opf.read("sce47"),
        random_multiphase(6, buses=4, models=MODELS[:3], delta=True),
        with_costs(random_multiphase(3, buses=4, models=MODELS[1:3])),
    ],
)
def test_batched_rows_equal_solve(net):
    results, batched = assert_rows_equal_solve(net, HOURS)
    assert batched == {0, 1, 2, 3} and all(r.status == "optimal" for r in results)


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_batched_rows_equal_solve_on_the_ieee_feeders(name):
    hours = {"load": [0.3, 0.7, 1.0]}
    assert assert_rows_equal_solve(opf.read(name), hours, loads="constant-power")[1] == {0, 1, 2}


@pytest.mark.parametrize(
    ("net", "limit"),
    [
        (random_radial(3), "vmin"),
        (random_radial(3), "max_kva"),
        (random_multiphase(3, buses=4), "max_amps"),
    ],
)
def test_hours_in_which_a_limit_binds_fall_back(net, limit):
    """The limit is reached at full load. Past that, only a dear generator can keep to it."""
    free = opf.solve(net := with_costs(net))
    bus = free.buses.bus[free.buses.vm_pu.idxmin()]
    net = net.add(
        opf.Generator(
            "dear", bus, kw_max=900, kvar_min=0, kvar_max=0, cost=opf.PolynomialCost([0, 1])
        )
    )
    line = free.branches[free.branches.to_bus == bus].iloc[0]
    reached = {"max_amps": line.amps, "max_kva": np.hypot(line.kw_from, line.kvar_from)}
    if limit in reached:
        rating = {limit: float(reached[limit])}
        net = net.replace(
            branches=[replace(b, **rating) if b.to_bus == bus else b for b in net.branches]
        )
    options = {"vmin": free.vmin_pu} if limit == "vmin" else {}
    results, batched = assert_rows_equal_solve(net, {"load": [0.9, 1.05, 0.95]}, **options)
    assert batched == {0, 2} and results[1].status == "optimal" and len(results[1].limits)


def test_an_infeasible_hour_says_why():
    results, batched = assert_rows_equal_solve(two_bus(), {"load": [1, 3, 0.5]})
    assert batched == {0, 2} and results[1].status == "infeasible"


@pytest.mark.parametrize(
    "net",
    [
        with_costs(random_radial(1), opf.PiecewiseCost([(0, 0), (500, 30), (2000, 300)])),
        random_radial(1).add(opf.Line("loop", "0", "7", 1 + 1j)),
    ],
)
def test_networks_that_the_batch_does_not_cover(net):
    assert not assert_rows_equal_solve(net, {"load": [0.5, 0.8, 1.0]})[1]


def test_other_methods_and_options_reach_solve():
    net = random_radial(1)
    assert set(opf.study(net, load_scale=[0.5, 0.7, 1], method="socp", workers=1).method) == {
        "socp"
    }
    table = opf.study(net, load_scale=[0.2, 1, 1.1], discrete="cap", setpoints=True, workers=1)
    assert all(min(q, abs(q - net.devices[0].kvar)) < 1e-6 for q in table["kvar:cap"])


def test_sparse_sweeps_give_the_rows_of_dense_ones(monkeypatch):
    factors = pd.DataFrame(HOURS)

    def rows():
        found = Feeder(random_multiphase(1), list(factors), {}).solve_batch(factors.to_numpy())
        return [found[k]["objective"] for k in range(len(factors))]

    dense = rows()
    monkeypatch.setattr(fixed_point, "_MOST_DENSE_PORTS", 0)
    assert rows() == pytest.approx(dense, rel=1e-9)


def test_a_poor_proposal_is_never_called_optimal(monkeypatch):
    minimise = quasi_newton.minimise

    def poor(*arguments):
        reached, stationary = minimise(*arguments)
        reached.flow.setpoints.device[1:] *= 0.9
        return reached, stationary

    monkeypatch.setattr(quasi_newton, "minimise", poor)
    assert set(Feeder(random_radial(1), ["load"], {}).solve_batch(np.ones((2, 1)))) == {0}


@pytest.mark.parametrize("loads", ["as-given", "constant-power"])
def test_reactive_and_absolute_columns_go_through_the_batch(loads):
    """One load has no power as given, and the generator is held."""
    net = random_multiphase(6, buses=4, models=MODELS[:3], delta=True)
    net = net.replace(loads=[replace(net.loads[0], kw=0, kvar=0), *net.loads[1:]])
    first, second = (load.name for load in net.loads[:2])
    columns = [f"kw:{first}", f"kvar:{first}", "load_q", f"load_p:{second}", "kw:pv", "kvar:pv"]
    factors = np.random.default_rng(0).uniform(
        [0, -30, -1, 0, 0, -9], [90, 30, 1, 2, 60, 9], (3, 6)
    )
    feeder = Feeder(net, columns, {"loads": loads})
    rows = feeder.solve_batch(factors)
    for k, own in enumerate(factors):
        result = opf.solve(feeder.scaling.network(own), loads=loads)
        assert rows[k]["objective"] == pytest.approx(result.objective, rel=1e-7)
        assert rows[k]["source_kw"] == pytest.approx(result.source_kw, rel=1e-5)


def test_an_idle_load_on_an_island_is_refused_once_a_scenario_gives_it_power():
    net = two_bus().add(opf.Bus("isle", 10), opf.Load("hut", "isle", 0))
    table = opf.study(net, {"kw:hut": [0, 5, 0]}, workers=1)
    assert list(table.status) == ["optimal", "failed", "optimal"] and "island" in table.message[1]


def test_a_row_does_not_depend_on_its_neighbours():
    net, random = random_multiphase(1), np.random.default_rng(0)
    hours = pd.DataFrame(random.uniform(0, 1.3, (140, 2)), columns=["load", "solar"])
    whole, part = (opf.study(net, table, workers=1) for table in (hours, hours[::-9]))
    assert list(part.scenario) == list(hours.index[::-9])
    np.testing.assert_allclose(part[NUMBERS], whole[NUMBERS][::-9], rtol=1e-9)


def test_factors_multiply_and_scales_are_crossed():
    net = random_radial(1)
    hours = {"load": [1.0, 0.5], "Load: load3": [2.0, 0.0], "solar:gen": [0.5, 0.0]}
    table = opf.study(net, hours, load_scale=[1, 1.2], solar_scale=[0, 0.4, 1], workers=1)
    assert list(table.columns[:4]) == ["network", "load_scale", "solar_scale", "load"]
    assert list(table.load_scale) == [1] * 6 + [1.2] * 6
    assert list(table.solar_scale) == [0, 0, 0.4, 0.4, 1, 1] * 2
    by_hand = scaled(net, 1.2, 0.4)
    by_hand = by_hand.replace(
        loads=[
            replace(d, kw=2 * d.kw, kvar=2 * d.kvar) if d.bus == "3" else d for d in by_hand.loads
        ],
        devices=[replace(d, kw_max=40) if d.name == "gen" else d for d in by_hand.devices],
    )
    assert table.objective[8] == pytest.approx(opf.solve(by_hand).objective, rel=1e-7)


def test_opendss_loads_go_by_their_short_names():
    options = {"loads": "constant-power", "workers": 1}
    short, full = (
        opf.study("ieee13", {c: [0.0]}, **options) for c in ("load:634A", "load:load.634a")
    )
    assert (
        short.source_kw[0] == full.source_kw[0] < opf.study("ieee13", **options).source_kw[0] - 150
    )
    assert "constant power" in short.attrs["notes"][0]


def test_times_are_carried_from_a_file_or_an_index(tmp_path):
    path = tmp_path / "day.csv"
    path.write_text(
        "Feeder day\n\nTime;ID;Load\n31.03.2024 01:00;007;0,5\n31.03.2024 03:00;8;0,75\n"
    )
    times = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 03:00"])
    from_file = opf.study(two_bus(), path, workers=1)
    from_series = opf.study(two_bus(), pd.Series([0.5, 0.75], times, name="load"), workers=1)
    assert list(from_file.time) == list(from_series.time) == list(times)
    assert list(from_file.id) == ["007", "8"]
    assert list(from_file.objective) == list(from_series.objective)


def test_each_feeder_fails_on_its_own(tmp_path):
    island = two_bus().add(opf.Bus("c", 10), opf.Load("far", "c", 1))
    cases = [two_bus(), tmp_path / "absent.json", island, "sce56"]
    table = opf.study(cases, load_scale=[0.5, 0.8, 1], workers=1)
    assert list(table.network[::3]) == ["network#0", str(cases[1]), "network#2", "sce56"]
    assert list(table.status) == ["optimal"] * 3 + ["failed"] * 6 + ["optimal"] * 3
    assert "no such file" in table.message[3] and "no source reaches 'far'" in table.message[6]


def test_no_load_at_all():
    table = opf.study(two_bus(), load_scale=[0, 0.5, 1], workers=1)
    assert list(table.status) == ["optimal"] * 3 and table.objective[0] == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scenarios": {"lod": [1]}}, "unknown column 'lod'"),
        ({"scenarios": {"hour": [1]}}, "no column of load or solar"),
        ({"scenarios": {"load": [1, -1]}}, "row 1, column 'load': '-1' is negative"),
        ({"scenarios": {"load": [1, np.nan]}}, "holds no number"),
        ({"scenarios": {"load": []}}, "no rows"),
        ({"scenarios": {"load": [1], "LOAD": [2]}}, "appears twice"),
        ({"scenarios": {"load": [1], "solar": [1, 2]}}, "one length"),
        ({"scenarios": {"load:nobody": [1]}}, "no load named 'nobody'"),
        ({"scenarios": [0.5, 1.0]}, "unknown column"),
        ({"scenarios": "absent.csv"}, "absent.csv"),
        ({"solar_scale": 1}, "no inverter"),
        ({"load_scale": [np.inf]}, "load_scale must be"),
        ({"load_scale": "high"}, "load_scale must be"),
        ({"load_scale": np.ones(9999), "solar_scale": np.ones(9999)}, "the limit is"),
        ({"workers": 0}, "workers must be"),
        ({"progress": True}, "progress must be"),
        ({"vmni": 0.9}, "unknown option 'vmni'"),
        ({"vmin": 1.2}, "is above vmax"),
        ({"method": "guess"}, "method must be one of"),
        ({"networks": []}, "no networks"),
        ({"networks": "absent.json"}, "no such file"),
    ],
)
def test_bad_input_is_refused_before_any_solving(arguments, cause):
    with pytest.raises(opf.InputError, match=cause):
        opf.study(**{"networks": two_bus(), **arguments})


def command(*arguments):
    return CliRunner().invoke(main, ["study", "--workers=1", *map(str, arguments)])


def test_the_command_writes_its_table_and_strict_json(tmp_path):
    day = tmp_path / "day.csv"
    day.write_text("time,name,load\n2024-06-01 12:00,=1+1,0.5\n2024-06-01 13:00,b,30\n")
    run = command("sce56", "--scenarios", day, "--out", tmp_path / "out", "--json")
    answer = json.loads(run.stdout, parse_constant=pytest.fail)
    assert run.exit_code == 1 and answer["counts"] == {"optimal": 1, "infeasible": 1}
    assert answer["rows"][0]["time"] == "2024-06-01T12:00:00" and answer["rows"][1]["gap"] is None
    saved = pd.read_csv(tmp_path / "out" / "study.csv")
    assert saved.name[0] == "'=1+1"
    assert saved.objective[0] == pytest.approx(opf.solve(scaled(opf.read("sce56"), 0.5)).objective)


def test_the_command_summarises_and_refuses():
    run = command("sce47", "sce56", "--load-scale", "0.5,1", "--solar-scale", "0,1")
    assert run.exit_code == 0 and "8 rows: 8 optimal" in run.stdout
    for arguments, cause in [
        (["--load-scale", "a"], "not a list of numbers"),
        (["--bus", "3"], "--bus needs --hosting-capacity"),
        (["--hosting-capacity", "--method", "socp"], "--method does not go with"),
        (["--scenarios", "absent.csv"], "absent.csv"),
    ]:
        run = command("sce56", *arguments)
        assert run.exit_code == 2 and cause in run.stderr
