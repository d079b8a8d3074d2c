import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_scheduling import HOUR, hourly, request

import opfrelax as opf
from benchmarks.fleets import NOON, base_load, overnight_fleet
from opfrelax.scheduling import uncertainty
from opfrelax.scheduling.fleet import Fleet

FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v1.json"
SLOTS = 6


def test_with_full_knowledge_it_is_algorithm_1():
    requests, base = overnight_fleet(20), base_load(80, 24)
    controller = opf.Controller(base)
    rates = pd.DataFrame([controller.step(requests), *(controller.step() for _ in range(23))])
    offline = opf.schedule(requests, base)
    assert controller.done
    assert rates.index.equals(offline.rates.index)
    assert rates.sum(axis=1).tolist() == pytest.approx(offline.slots.charging_kw, abs=1e-3)
    assert rates.sum().tolist() == pytest.approx(requests.energy_kwh, abs=1e-9)


def test_each_step_follows_equation_3_17():
    controller = opf.Controller(hourly([1, 2, 3, 2]))
    first = controller.step(request(0, 4, 20, 99), expected_kwh=4)
    assert 1 + first["ev"] == pytest.approx((8 + 20 + 4) / 4, rel=1e-5)
    second = controller.step(request(0, 4, 5, 99, id="late"), [4, 4, 1])
    assert 4 + second.sum() == pytest.approx((9 + 13 + 5) / 3, rel=1e-5)
    assert controller.remaining_kwh.sum() == pytest.approx(controller.plan.sum().sum())
    assert controller.step(departed=["ev"]).index.tolist() == ["late"]


def test_a_forecast_can_roll_forward():
    controller = opf.Controller(hourly([5, 5]))
    assert controller.step(request(0, 4, 6, 9))["ev"] == pytest.approx(3)
    assert controller.step(forecast=hourly([0, 9, 1, 2]))["ev"] == pytest.approx(0)
    assert [controller.step()["ev"] for _ in range(2)] == pytest.approx([2, 1])
    with pytest.raises(opf.InputError, match="the forecast ended"):
        controller.step()
    assert controller.step(forecast=hourly([1] * 5)[4:]).empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arrivals": request(0, 3, 1, 1)}, "has already arrived"),
        ({"arrivals": request(0, 3, 3, 1, id="b")}, "'b': 1 kWh short"),
        ({"forecast": [1]}, "1 values for 2 slots"),
        ({"forecast": [1, np.nan]}, "holds no number"),
        ({"forecast": hourly([1, 1]).assign(time=lambda f: f.time + HOUR / 2)}, "do not continue"),
        ({"expected_kwh": -1}, "zero or more"),
        ({"departed": ["b"]}, "no request 'b'"),
    ],
)
def test_a_refused_step_changes_nothing(arguments, message):
    controller = opf.Controller(hourly([1, 1, 1]))
    controller.step(request(0, 3, 3, 2))
    with pytest.raises(opf.InputError, match=message):
        controller.step(**arguments)
    assert controller.time == NOON + HOUR
    assert controller.step()["ev"] == pytest.approx(1)


@pytest.mark.parametrize("timezone", [None, "America/New_York"])
def test_saving_between_steps_changes_nothing(tmp_path, timezone):
    requests, path = overnight_fleet(12), tmp_path / "state.json"
    live = opf.Controller(base_load(50, 12), timezone=timezone)
    live.save(path)
    for slot in range(12):
        arrivals = requests[(requests.arrival - NOON) // (2 * HOUR) == slot]
        restored = opf.Controller.load(path)
        rates = [each.step(arrivals, expected_kwh=20) for each in (live, restored)]
        pd.testing.assert_series_equal(*rates, check_exact=True)
        restored.save(path)
    assert opf.Controller.load(path).done


def test_version_1_still_loads():
    controller = opf.Controller.load(FIXTURE)
    assert controller.time == pd.Timestamp("2025-01-15 13:00", tz="Europe/Berlin")
    assert controller.remaining_kwh.to_dict() == pytest.approx({"007": 5})
    assert [controller.step()["007"] for _ in range(3)] == pytest.approx([3, 2, 0])


def test_version_2_still_loads():
    controller = opf.Controller.load(FIXTURE.with_name("controller_v2.json"))
    assert [controller.step()["van"] for _ in range(2)] == pytest.approx([1, 4], abs=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"version": 3},
        {"format": "x"},
        {"kw": [1]},
        {"plan": None},
        {"slot_seconds": 0},
        {"time": "x"},
        {"loads": {}},
    ],
)
def test_a_damaged_state_is_refused(tmp_path, change):
    path = tmp_path / "state.json"
    path.write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(opf.InputError, match=r"state\.json"):
        opf.Controller.load(path)


def monte_carlo(control, response, sigma, deviation, runs):
    """The mean load variance and its standard error. A backlog keeps every valley fillable."""
    random, slot, variances = np.random.default_rng(1), np.arange(SLOTS), []
    for _ in range(runs):
        forecasts = uncertainty.filtered_forecasts(10 + np.sin(slot), response, sigma, random)
        energy = random.normal(20, deviation, SLOTS) + 200 * (slot == 0)
        fleet = Fleet.of(slot, SLOTS, energy, 1e4)
        total = uncertainty.total_load(control, forecasts, fleet, 20.0 * slot[::-1], gap=1e-7)
        variances.append(np.var(total))
    return np.mean(variances), np.std(variances, ddof=1) / np.sqrt(runs)


@pytest.mark.parametrize(
    ("response", "sigma", "deviation"),
    [(0.7 ** np.arange(SLOTS), 1.0, 2.0), (1.0 * (np.arange(SLOTS) < 3), 1.0, 0.0)],
)
def test_theorem_3_3_and_lemma_3_8(response, sigma, deviation):
    mean, error = monte_carlo("real-time", response, sigma, deviation, 250)
    assert (
        abs(mean - uncertainty.real_time_variance(response, sigma, deviation))
        < 3 * error
        < 0.25 * mean
    )
    mean, error = monte_carlo("static", response, sigma, deviation, 400)
    assert abs(mean - uncertainty.static_variance(response, sigma)) < 3 * error < 0.2 * mean


def test_the_closed_forms_exactly():
    """The load is linear in the noise, so the expected variance is a sum over unit impulses."""
    response, slot = 0.6 ** np.arange(SLOTS), np.arange(SLOTS)
    energy, found = 20.0 + 200 * (slot == 0), dict.fromkeys(uncertainty.CONTROLS, 0.0)
    for t in slot:
        forecasts = np.zeros((SLOTS + 1, SLOTS))
        forecasts[t + 1 :, t:] = 3 * response[: SLOTS - t]
        for news, extra in ((forecasts, 0), (0 * forecasts, 2.0 * (slot == t))):
            fleet = Fleet.of(slot, SLOTS, energy + extra, 1e4)
            for control in found:
                found[control] += np.var(
                    uncertainty.total_load(control, news, fleet, 20.0 * slot[::-1])
                )
    expected = [0, uncertainty.static_variance(response, 3)]
    expected += [uncertainty.real_time_variance(response, 3, s) for s in (0, 2)]
    assert list(found.values()) == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_martingale_forecasts():
    random, actual = np.random.default_rng(0), np.arange(8.0)
    errors = np.array(
        [uncertainty.martingale_forecasts(actual, 2, random) - actual for _ in range(3000)]
    )
    harmonic = np.cumsum(1 / np.arange(1, 9))
    assert errors[:, 0].std(axis=0) == pytest.approx(2 * np.sqrt(harmonic / harmonic[-1]), rel=0.05)
    assert not np.tril(errors[0, 1:]).any()  # what has come to pass is known
