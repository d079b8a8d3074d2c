"""Why a problem is infeasible, and what would mend it."""

import re
from dataclasses import replace

import independent
import numpy as np
import pytest
from clocks import ticking
from lanes import REGULATOR, master
from networks import random_radial, two_bus

import opfrelax as opf


def test_a_rating_that_cannot_hold_is_named_with_what_it_must_give():
    net = opf.read("ieee13")
    rated = [replace(b, max_amps=500) if b.name == "line.650632" else b for b in net.branches]
    result = opf.solve(net.replace(branches=rated), budget=1000)
    [limit] = result.conflict.itertuples()
    assert (result.status, limit.name, limit.bound) == ("infeasible", "line.650632", 500)
    assert 50 < limit.give <= result.limits["violation"].max()


def test_two_limits_that_each_hold_alone_conflict():
    plant = opf.Generator("g", "b", kw_max=0, kvar_min=0, kvar_max=3000)
    net = two_bus(devices=[plant], max_amps=62)
    net = net.replace(buses=[net.buses[0], replace(net.buses[1], vmin=1.01)])
    conflict = opf.solve(net, budget=1000).conflict.set_index("limit")
    assert set(conflict.index) == {"voltage_pu", "current_amps"}
    for share, status in ((1.01, "optimal"), (0.9, "infeasible")):
        give = share * conflict["give"]
        wider = net.replace(branches=[replace(net.branches[0], max_amps=62 + give["current_amps"])])
        assert opf.solve(wider).status == status
        assert opf.solve(net, vmin=1.01 - give["voltage_pu"]).status == status


@pytest.mark.parametrize("seed", range(2))
def test_each_conflict_is_infeasible_by_itself(seed):
    net, random = random_radial(seed), np.random.default_rng(seed)
    net = net.replace(devices=[opf.Generator("g", "7", kw_max=0, kvar_min=-3000, kvar_max=3000)])
    centres = random.uniform(0.96, 1.02, len(net.buses))
    buses = [
        replace(b, vmin=c - 0.005, vmax=c + 0.005) for b, c in zip(net.buses, centres, strict=True)
    ]
    result = opf.solve(net.replace(buses=buses), budget=1000)
    assert result.status == "infeasible" and 0 < len(result.conflict) <= 2
    for kvar in np.linspace(-3000, 3000, 61):
        voltage = abs(independent.flow(net, [("7", 1j * kvar)])[0])
        sign = np.where(result.conflict["side"] == "max", 1, -1)
        at = voltage[result.conflict["name"].astype(int)]
        assert (sign * (at - result.conflict["bound"]) > 0).any()


def test_the_message_names_taps_a_limit_and_load_that_would_do(tmp_path):
    net = opf.read(master(tmp_path, REGULATOR.replace("121", "118")))
    result = opf.solve(net, vmin=0.96, budget=1000)
    assert result.status == "infeasible"
    assert "move the taps of 'transformer.reg'" in result.message and "shed" in result.message
    vmin = float(re.search(r"allow the voltage to fall to ([\d.]+) pu", result.message)[1])
    assert opf.solve(net, vmin=vmin).feasible and not opf.solve(net, vmin=vmin + 2e-4).feasible


def test_with_local_controls_the_message_names_what_breaks_where_they_rest():
    lowest = opf.power_flow("ieee13", controls="local").vmin_pu
    result = opf.solve("ieee13", vmin=0.98, controls="local", budget=1000)
    assert result.status == "infeasible" and list(result.conflict["limit"]) == ["voltage_pu"]
    vmin = float(re.search(r"to fall to ([\d.]+) pu", result.message)[1])
    assert lowest - 1e-4 <= vmin <= lowest


def test_remedies_are_for_the_model_that_was_solved():
    net = two_bus()
    result = opf.solve(net, "dc-socp", vmin=0.99, budget=1000)
    shed = opf.solve(net, "dc-socp", vmin=0.99, objective="shed", budget=1000)
    kw = float(re.search(r"shed ([\d.]+) kW", result.message)[1])
    assert kw == pytest.approx(shed.unserved_kw, rel=1e-3)


def test_an_explanation_has_a_deadline_although_there_is_no_point(monkeypatch):
    ticking(monkeypatch, 1)  # the solve has hundreds of looks at its budget, the explanation ten
    result = opf.solve(two_bus(), vmin=0.999)
    assert result.status == "infeasible" and result.conflict.empty
    assert "shed" not in result.message and "time ran out" in result.notes[-1]
