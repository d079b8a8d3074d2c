"""Taps and banks under a limit on their moves, in a charging schedule and in a study."""

from dataclasses import replace

import pandas as pd
import pytest

import opfrelax as opf

NET = opf.Network(
    buses=[opf.Bus(name, 12.47) for name in ("sub", "head", "farm")],
    sources=[opf.Source("grid", "sub")],
    branches=[
        opf.Regulator("boost", "sub", "head", 1.0, tap_range=(0.9, 1.1, 16)),
        opf.Line("feeder", "head", "farm", 3 + 5j),
    ],
    loads=[opf.Load("pumps", "farm", 2000, 800, model=opf.LoadModel.exponential(1.0))],
    devices=[opf.Capacitor("bank", "farm", 300)],
)
KW = pd.Series([2400, 500, 400, 2200], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
STAY = {"arrival": ["2025-01-15 20:00"], "departure": ["2025-01-16 00:00"], "bus": ["farm"]}
CAR = pd.DataFrame(STAY | {"energy_kwh": [300], "max_kw": [200]})


def test_a_schedule_that_needs_its_taps_to_move():
    assert opf.schedule(CAR, KW, NET, vmin=0.96, vmax=1.05).status == "infeasible"
    plan = opf.schedule(CAR, KW, NET, vmin=0.96, vmax=1.05, max_tap_steps=3, max_bank_steps=0)
    assert (plan.status, plan.lower_bound) == ("feasible", None)
    assert 0 < plan.slots["tap_steps"].sum() <= 3
    for (_, slot), kw in zip(plan.slots.iterrows(), KW, strict=True):
        charger = opf.Load("car", "farm", slot["charging_kw"])
        net = NET.replace(
            branches=[replace(NET.branches[0], taps=slot["tap:boost"]), NET.branches[1]],
            loads=[replace(NET.loads[0], kw=kw, kvar=0.4 * kw), charger],
            devices=[replace(NET.devices[0], setting=slot["setting:bank"])],
        )
        flow = opf.power_flow(net)
        assert flow.source_kw == pytest.approx(slot["source_kw"], rel=1e-7)
        assert flow.vmin_pu > 0.96 - 1e-6


def test_taps_are_planned_for_the_loads_that_are_scheduled():
    """Least supply lowers the voltage of loads as given, and raises it at constant power."""
    plain = NET.replace(
        loads=[opf.Load("pumps", "farm", 2000, 800)],
        devices=[replace(NET.devices[0], constant_kvar=True)],
    )
    options = {"vmin": 0.96, "vmax": 1.05, "max_tap_steps": 3}
    wanted = opf.schedule(CAR, KW, plain, **options)
    plan = opf.schedule(CAR, KW, NET, loads="constant-power", **options)
    assert plan.objective == pytest.approx(wanted.objective, rel=1e-7)
    assert plan.slots["tap:boost"].equals(wanted.slots["tap:boost"])


def test_what_the_planned_taps_let_through_is_no_bound_for_others():
    truck = CAR.assign(energy_kwh=30_000, max_kw=9000)
    held, planned = (
        " ".join(opf.schedule(truck, KW, NET, partial=True, max_tap_steps=n).notes)
        for n in (None, 1)
    )
    assert "kWh through; no schedule can deliver more" in held
    assert "kWh through. " in planned


def test_a_study_pays_for_a_tighter_limit():
    rows, options = {"load": KW.to_numpy() / 2000}, {"objective": "supply", "vmin": 0.96}
    still, moving = (opf.study(NET, rows, max_tap_steps=n, **options) for n in (0, 9))
    assert still["tap:boost"].nunique() == 1
    assert moving.lower_bound.sum() < moving.objective.sum() < still.objective.sum()


def test_a_limit_on_steps_where_the_only_bank_is_dark():
    net = NET.add(opf.Bus("barn", 12.47), opf.Switch("cut", "farm", "barn", closed=False))
    net = net.replace(devices=[opf.Capacitor("bank", "barn", 300)])
    table = opf.study(net, {"load": [0.5, 1]}, max_bank_steps=1)
    assert table["loss_kw"][1] == pytest.approx(opf.power_flow(net).loss_kw)
    assert opf.schedule(CAR, KW, net, max_bank_steps=1).slots["bank_steps"].sum() == 0
