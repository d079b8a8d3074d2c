"""Schedules as chargers would follow them: periods, limits at every moment, and least rates."""

import json
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from depots import Direct, depot, replay
from test_scheduling import hourly, request

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.scheduling import followable, optimum, sampled

STAY = {"arrival": "2025-01-15 10:10", "departure": "2025-01-15 10:20"}
TWO = pd.DataFrame({"id": ["a", "b"], **STAY, "energy_kwh": 24, "max_kw": 150})


def night():
    time = pd.date_range("2025-01-15 18:00", "2025-01-16 07:45", freq="15min")
    price = np.where((time.hour >= 23) | (time.hour < 7), 0.16, 0.28)
    stay = {"arrival": time[0], "departure": "2025-01-16 07:00"}
    requests = pd.DataFrame(
        {"id": list(map(str, range(40))), **stay, "energy_kwh": 33, "max_kw": 22}
    )
    return requests, pd.DataFrame({"time": time, "kw": 40, "price": price})


def starts(periods):
    return ((periods.id != periods.id.shift()) | (periods.start != periods.end.shift())).sum()


def least_peak(requests, base):
    return opf.schedule(requests, base).total_kw.max()


def test_a_limit_on_means_hides_a_peak():
    means, instant = (opf.schedule(TWO, max_kw=100, instant=each) for each in (False, True))
    assert means.total_kw.tolist() == pytest.approx([96, 96])
    assert "The true peak is 288 kW" in means.notes[0]
    assert means.periods.astype({"start": str, "end": str}).to_numpy().tolist() == [
        [name, "2025-01-15 10:10:00", "2025-01-15 10:20:00", pytest.approx(144)] for name in "ab"
    ]
    assert (instant.status, len(instant.periods)) == ("infeasible", 0)
    assert instant.limits.value.tolist() == pytest.approx([288, 288])
    assert opf.schedule(TWO, max_kw=288.1).notes == ()


@pytest.mark.parametrize("method", ["distributed", "central"])
def test_least_cost_is_the_flattest_of_the_cheapest(method):
    result = opf.schedule(*night(), objective="cost", method=method)
    assert (result.status, len(result.periods)) == ("optimal", 40)
    compared = result.comparison
    assert compared.peak_kw.tolist() == pytest.approx([40, 920, 205])
    assert compared.cost.tolist() == pytest.approx([118.4, 118.4 + 1320 * 0.28, 329.6])
    assert result.objective == pytest.approx(329.6)


def test_a_demand_charge_is_paid_for_or_avoided():
    """A kW less in the 8 cheap hours moves 8 kWh to where each costs 0.12 more."""
    low, high = (opf.schedule(*night(), objective="cost", peak_price=p) for p in (0.95, 0.97))
    assert (low.total_kw.max(), low.objective) == pytest.approx((205, 329.6 + 0.95 * 205))
    assert high.total_kw.max() == pytest.approx(40 + 1320 / 13)
    assert (high.status, high.comparison.cost["scheduled"]) == (
        "optimal",
        pytest.approx(high.objective),
    )
    assert "distributed algorithm cannot take peak_price" in high.notes[0]


def test_least_rates_cost_a_large_fleet_little_and_few_starts():
    requests, base = night()
    result = opf.schedule(requests, base, least_kw=4.14)
    assert result.lower_bound == pytest.approx(opf.schedule(requests, base).objective)
    assert result.gap <= 0.01
    assert result.periods.kw.min() >= 4.14
    assert starts(result.periods) <= 1.5 * len(requests)


@pytest.mark.parametrize("seed", range(6))
def test_periods_replayed_second_by_second(seed, monkeypatch):
    if seed == 4:  # as for a large fleet
        monkeypatch.setattr(optimum, "_MANY_RATES", 0)
        monkeypatch.setattr(followable, "_RATES_FOR_GAP", 0)
    requests, base = depot(seed, 16, 24)
    requests.loc[0, "energy_kwh"] = 0.2  # less than the least rate gives in a slot
    limit, least_kw = 1.08 * least_peak(requests, base), 4.14 * (seed > 1)
    options = {"objective": ["flatten", "cost"][seed % 2], "least_kw": least_kw}
    options["batteries"] = [opf.Battery("store", kw=5, kwh=5)] * (seed == 5)
    result = opf.schedule(requests, base, max_kw=limit, instant=True, **options)
    assert not result.shortfall
    assert replay(requests, result, least_kw).max() <= limit + 1e-5
    assert 0 <= result.gap + 1e-12 < 0.01
    assert len(result.periods) <= 7 * len(requests)


@pytest.mark.parametrize("seed", range(3))
def test_prices_from_a_sample_give_a_true_bound(seed, monkeypatch):
    requests, base = depot(seed, 60, 16)
    options = {"objective": "cost", "max_kw": 1.15 * least_peak(requests, base)}
    best = opf.schedule(requests, base, **options).objective
    monkeypatch.setattr(sampled, "SAMPLE", 20)
    aims = []
    monkeypatch.setattr(
        followable, "sampled", lambda s: aims.append(sampled.sampled(s)) or aims[-1]
    )
    result = opf.schedule(requests, base, least_kw=4.14, **options)
    assert aims[0] is not None
    assert 0.99 * best < result.lower_bound <= best <= result.objective + 1e-7 < 1.01 * best
    assert result.total_kw.max() <= options["max_kw"] + 1e-5


def test_the_note_has_the_peak_of_a_replay():
    requests, base = depot(0, 16, 24)
    result = opf.schedule(
        requests, base.drop(columns="price"), max_kw=1.001 * least_peak(requests, base)
    )
    assert f"true peak is {replay(requests, result).max():.6g} kW" in result.notes[0]


@pytest.mark.parametrize(
    ("seed", "instant", "least_kw", "objective", "peak_price"),
    [
        (17, True, 0, "flatten", 0),
        (5, True, 0, "cost", 0),
        (29, True, 0, "cost", 0.05),
        (26, False, 4.14, "flatten", 0),
        (11, True, 4.14, "flatten", 0),
        (23, True, 4.14, "cost", 0),
        (14, False, 4.14, "cost", 0.05),
    ],
)
def test_against_a_direct_program(seed, instant, least_kw, objective, peak_price):
    if least_kw:
        pytest.importorskip("pyscipopt")
    requests, base = depot(seed, 4, 8)
    rules = {"max_kw": 1.15 * least_peak(requests, base), "instant": instant, "least_kw": least_kw}
    result = opf.schedule(requests, base, objective=objective, peak_price=peak_price, **rules)
    direct = Direct(requests, base, **rules)
    best = direct.least(direct.cost(peak_price) if objective == "cost" else direct.mean_square())
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert 0.95 * best < result.lower_bound <= best * (1 + 1e-7)
    replay(requests, result, least_kw)
    if objective == "cost" and not least_kw:
        direct.rows.append(direct.cost(peak_price) <= best * (1 + 1e-9))
        assert (result.total_kw**2).mean() == pytest.approx(
            direct.least(direct.mean_square()), 1e-4
        )


def test_the_gap_shows_what_a_least_rate_costs():
    result = opf.schedule(request(0, 4, 8, 11), hourly([1] * 4), least_kw=4)
    assert (result.objective, result.lower_bound) == pytest.approx(((25 + 1) / 2, 9))
    assert (result.status, len(result.periods)) == ("feasible", 1)
    assert "what that rule costs" in result.message
    assert (
        opf.schedule(request(0, 4, 8, 11), hourly([1] * 4), least_kw=4, max_kw=4).status
        == "infeasible"
    )


def test_a_column_gives_each_its_own_least_rate():
    requests = pd.concat(
        [
            request(0, 4, 9, 6, id="on or off", least_kw=6),
            request(0, 4, 4, 9, id="any rate", least_kw=0),
            request(0, 4, 4, 9, id="by the option"),
            request(0, 4, 9, 9, id="never off", min_kw=1),
        ]
    )
    result = opf.schedule(requests, hourly([1] * 4), least_kw=2)
    replay(requests, result)
    least = result.periods.groupby("id").kw.min()
    assert least["on or off"] == 6
    assert least["by the option"] >= 2
    assert result.rates["never off"].min() >= 2 - 1e-9


@pytest.mark.parametrize("instant", [False, True])
def test_fair_shares_against_a_direct_program(instant):
    requests, base = depot(1, 5, 8)
    rules = {"max_kw": base.kw.max() + 3, "instant": instant}
    direct, share = Direct(requests, base, **rules), cp.Variable()
    asked, shares = requests.energy_kwh.to_numpy(), direct.shares
    fairest = -direct.least(-share, shares >= share, shares <= 1)
    most, most_if_fair = (
        -direct.least(-asked @ shares, shares >= floor, shares <= 1)
        for floor in (0, fairest - 1e-8)
    )
    for fairness, kwh in (
        (None, most),
        ("max-min", most_if_fair),
        ("equal", fairest * asked.sum()),
    ):
        result = opf.schedule(requests, base, partial=True, fairness=fairness, **rules)
        given = result.requests.delivered_kwh
        assert given.sum() == pytest.approx(kwh, rel=1e-5)
        assert ((given / asked).min() == pytest.approx(fairest, rel=1e-5)) == bool(fairness)
        short = (given < asked * (1 - 1e-6)).sum()
        assert result.message.startswith(
            f"{short} of 5 requests fall short, by {asked.sum() - kwh:.3g}"[:-1]
        )
        drawn = replay(requests, result) if instant else result.total_kw
        assert drawn.max() <= rules["max_kw"] + 1e-5


@pytest.mark.parametrize("fairness", [None, "max-min"])
def test_a_shortfall_with_least_rates_keeps_every_rule(fairness):
    requests, base = depot(2, 16, 24)
    rules = {"max_kw": 0.7 * least_peak(requests, base), "instant": True, "partial": True}
    free = opf.schedule(requests, base, **rules).requests.delivered_kwh.sum()
    result = opf.schedule(requests, base, least_kw=4.14, fairness=fairness, **rules)
    assert replay(requests, result, 4.14).max() <= rules["max_kw"] + 1e-5
    assert 0.95 * free < result.requests.delivered_kwh.sum() <= free + 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"least_kw": 200}, "column 'max_kw'.*is below least_kw, 200"),
        ({"least_kw": -1}, "least_kw must be a positive number"),
        ({"peak_price": 1}, "peak_price is for the objective cost"),
        ({"peak_price": float("nan"), "objective": "cost"}, "peak_price must be a positive"),
        ({"instant": "yes"}, "instant must be True or False"),
        ({"fairness": "equal"}, "needs partial"),
        ({"fairness": "even", "partial": True}, "max-min"),
        (
            {"ganged": True, "objective": "curtailment"},
            "curtailment and ganged, you need a network",
        ),
        ({"method": "distributed", "instant": True, "least_kw": 4}, "take instant or least_kw"),
        ({"method": "distributed", "max_kw": 50}, "cannot take a max_kw that binds"),
    ],
)
def test_options_that_are_refused(options, message):
    with pytest.raises(opf.InputError, match=message):
        opf.schedule(TWO, **options)


def test_the_controller_says_what_it_cannot_take():
    for option in ({"instant": True}, {"least_kw": 4}, {"peak_price": 1}, {"fairness": "equal"}):
        with pytest.raises(opf.InputError, match=f"Controller cannot take {next(iter(option))}"):
            opf.Controller(hourly([1, 1]), **option)
    controller = opf.Controller(hourly([1, 1]))
    controller.step(request(0, 2, 2, 9, least_kw=4))
    assert "'least_kw' of the arrivals is not used: a controller" in controller.notes[0]


def test_command_line(tmp_path):
    TWO.assign(id=["=a", "b"]).to_csv(path := tmp_path / "two.csv", index=False)
    given = ["schedule", str(path), "--max-kw", "100", "--instant", "--least-kw", "40"]
    assert CliRunner().invoke(main, given).exit_code == 1
    given += ["--partial", "--fairness", "equal", "--objective", "cost", "--peak-price", "2"]
    printed = CliRunner().invoke(main, [*given, "--out", str(tmp_path / "out")]).stdout
    assert printed.startswith("2 of 2 requests fall short, by 31.3333 kWh in all.\n")
    written = pd.read_csv(tmp_path / "out" / "periods.csv")
    assert (list(written), set(written.id)) == (["id", "start", "end", "kw"], {"'=a", "b"})
    answer = json.loads(CliRunner().invoke(main, [*given, "--json"]).stdout)
    assert [row["kw"] for row in answer["periods"]] == pytest.approx(written.kw)


def test_every_chart_has_times_and_every_line_a_name():
    from matplotlib.dates import ConciseDateFormatter

    from opfrelax.plot._schedule import pictures

    requests, base = depot(0, 5, 8)
    result = opf.schedule(requests, base, max_kw=99)
    charts = dict(pictures(result))
    assert list(charts) == ["Load", "Price", "Each request's rate"]
    for ax in charts.values():
        assert isinstance(ax.xaxis.get_major_formatter(), ConciseDateFormatter)
        named = len(ax.get_legend().get_texts()) if ax.get_legend() else 0
        assert named == len(ax.lines) + len(ax.patches)
    assert "Site limit" in [text.get_text() for text in charts["Load"].get_legend().get_texts()]
    drawn = charts["Load"].patches[-1].get_data().values
    assert drawn.max() == pytest.approx(replay(requests, result).max())


def test_steadier_rates_keep_least_rates_that_the_optimum_kept_by_chance():
    requests, base = depot(127, 3, 48)
    result = opf.schedule(requests, base, instant=True, least_kw=4.14, max_kw=26)
    assert replay(requests, result, 4.14).max() <= 26 + 1e-6


def test_runs_end_within_slots_where_none_are_found_in_whole_ones():
    requests, base = depot(33, 30, 8)
    limit = 104.28  # 1% over the flattest peak
    result = opf.schedule(requests, base, least_kw=6, max_kw=limit)
    replay(requests, result, 6)
    assert result.total_kw.max() <= limit * (1 + 1e-6) and result.gap < 0.01


@pytest.mark.parametrize("objective", ["flatten", "cost"])
def test_bursts_meet_a_limit_that_is_too_tight_for_runs(objective):
    requests, base = depot(33, 30, 8)
    options = {"objective": objective, "max_kw": 1.0001 * least_peak(requests, base)}
    result = opf.schedule(requests, base, least_kw=6, **options)
    drawn = replay(requests, result, 6)
    assert drawn.reshape(8, -1).mean(axis=1).max() <= options["max_kw"] + 1e-4
    assert result.objective == pytest.approx(opf.schedule(requests, base, **options).objective)
    assert any("only a part of a slot" in note for note in result.notes)
    peak = re.search(r"true peak is ([\d.]+) kW", result.notes[-1])
    assert float(peak[1]) == pytest.approx(drawn.max(), rel=0.01)  # the replay has whole seconds
