"""Every job gives the same answer in units a million times larger and smaller."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from networks import random_multiphase, random_radial, two_bus
from units import in_units

import opfrelax as opf

TIMES = pd.date_range("2025-01-15", periods=6, freq="h")
PRICES = [0.2, 0.1, -0.05, 0.1, 0.3, 0.25]


def feeder(k):
    return in_units(random_radial(2, buses=5), k)


def mesh(k):
    return in_units(random_radial(2, buses=5).add(opf.Line("tie", "1", "4", 1 + 2j)), k)


def unbalanced(k):
    laws = (opf.LoadModel.exponential(1),)
    return in_units(random_multiphase(3, buses=4, models=laws, delta=True), k)


def cars(k, **more):
    stays = {"id": ["a", "b"], "arrival": TIMES[[0, 1]], "departure": TIMES[[4, 5]]}
    return pd.DataFrame(stays | {"energy_kwh": [90 * k, 60 * k], "max_kw": 40 * k} | more)


def site(k):
    kw = k * np.array([300, 220, 180, 200, 320, 380])
    return pd.DataFrame({"time": TIMES, "kw": kw, "price": PRICES})


def battery(k, **more):
    return [opf.Battery("store", kw=50 * k, kwh=80 * k, **more)]


def verdict(result, power=1):
    return result.status, result.objective ** (1 / power)


def curtailed(k):
    plant = opf.Generator("pv", "b", kw_max=9e3, kw=9e3, kvar_min=0, kvar_max=0, solar=True)
    net = in_units(two_bus(devices=[plant]), k / 1e3)  # a house's 9 kW
    return verdict(opf.solve(net, objective="curtailment", vmax=1.02))


def modelled(k):
    model = opf.build(feeder(k))
    model.add_constraint(model.device_kw("pv") <= 50 * k)
    return verdict(model.solve())


def controlled(k):
    controller = opf.Controller(site(k)[["time", "kw"]], max_kw=310 * k)
    return None, controller.step(cars(k)[:1]).sum() + controller.step(cars(k)[1:]).sum()


def first(table, column):
    return table["status"].iloc[0], table[column].iloc[0]


def on_feeder(k, objective):
    day, stores = site(k)[["time", "price"]], battery(k, bus="3")
    return opf.schedule(cars(k, bus="4"), day, feeder(k), batteries=stores, objective=objective)


JOBS = {
    "power flow": lambda k: (None, opf.power_flow(unbalanced(k)).loss_kw),
    "solve": lambda k: verdict(opf.solve(feeder(k))),
    "socp": lambda k: verdict(opf.solve(feeder(k), "socp")),
    "mesh": lambda k: verdict(opf.solve(mesh(k))),
    "unbalanced": lambda k: verdict(opf.solve(unbalanced(k))),
    "curtailment": curtailed,
    "switched": lambda k: verdict(opf.solve(feeder(k), discrete="capacitors")),
    "verify": lambda k: verdict(opf.verify(feeder(k), {"pv": (100 * k, 20 * k)})),
    "model": modelled,
    "certify": lambda k: verdict(opf.certify(feeder(k), samples=0).result),
    "agents": lambda k: (None, opf.run_agents(feeder(k)).objective),
    "study": lambda k: first(opf.study(feeder(k), load_scale=[0.5, 1], workers=1), "loss_kw"),
    "hosting": lambda k: first(opf.hosting_capacity(feeder(k), "4", workers=1), "hosting_kw"),
    "envelopes": lambda k: (
        None,
        opf.envelopes(feeder(k / 1e3), workers=1).rows["export_kw"].sum(),
    ),
    "valley": lambda k: verdict(opf.schedule(cars(k), site(k)), 2),
    "battery": lambda k: verdict(opf.schedule(cars(k), site(k), batteries=battery(k)), 2),
    "cost": lambda k: verdict(
        opf.schedule(cars(k), site(k), batteries=battery(k), objective="cost", max_kw=390 * k)
    ),
    "partial": lambda k: verdict(opf.schedule(cars(k), site(k), max_kw=230 * k, partial=True), 2),
    "controller": controlled,
    "feeder's cost": lambda k: verdict(on_feeder(k, "cost")),
    "feeder's valley": lambda k: verdict(on_feeder(k, "flatten"), 2),
}


@cache
def as_given(job):
    return JOBS[job](1.0)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("job", JOBS)
def test_a_job_does_not_depend_on_the_units(job, factor):
    (status, value), (wanted_status, wanted) = JOBS[job](factor), as_given(job)
    assert wanted != 0 and status == wanted_status
    assert value / factor == pytest.approx(wanted, rel=1e-4)
