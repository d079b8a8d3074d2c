"""Least shed load, restoration, and fair shares."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lanes import REGULATOR, master, replayed, unbounded
from networks import random_radial, two_bus
from scipy.optimize import brentq

import opfrelax as opf
from opfrelax.plot.report import html_report
from opfrelax.search.node import Node
from opfrelax.studies.feeder import request_of
from opfrelax.tools import contraction, laws, local

SHED = {"objective": "shed", "budget": 1000}


def served(net, shares):
    loads = zip(net.loads, np.broadcast_to(shares, len(net.loads)), strict=True)
    return net.replace(
        loads=[replace(d, kw=d.kw * (1 - s), kvar=d.kvar * (1 - s)) for d, s in loads]
    )


def least_equal_share(net, vmin):
    return brentq(lambda share: opf.power_flow(served(net, share)).vmin_pu - vmin, 0, 1, xtol=1e-12)


@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_one_load_is_shed_until_its_voltage_holds(exponent):
    net = two_bus()
    net = net.replace(loads=[replace(net.loads[0], model=opf.LoadModel.exponential(exponent))])
    result, kw = opf.solve(net, vmin=0.97, gap=1e-3, **SHED), 1000 * least_equal_share(net, 0.97)
    assert result.status == "optimal" and result.lower_bound <= kw * (1 + 1e-9)
    assert [result.objective, result.unserved_kw] == pytest.approx([kw, kw], rel=1e-6)
    assert result.devices.empty and result.network.loads[0].kw == pytest.approx(1000 - kw)


def test_nothing_is_shed_that_need_not_be():
    result = opf.solve(random_radial(0), **SHED)
    assert (result.status, result.unserved_kw) == ("optimal", 0)


@pytest.mark.parametrize("seed", range(2))
def test_no_grid_of_shares_beats_the_bound(seed):
    net, random = random_radial(seed, buses=4).replace(devices=[]), np.random.default_rng(seed)
    models = map(opf.LoadModel.exponential, random.permutation(3).tolist())
    net = net.replace(loads=[replace(d, model=m) for d, m in zip(net.loads, models, strict=True)])
    vmin, priority = (1 + opf.power_flow(net).vmin_pu) / 2, random.uniform(1, 3, 3)
    priorities = dict(zip((d.name for d in net.loads), priority, strict=True))
    result = opf.solve(net, vmin=vmin, priorities=priorities, gap=1e-3, **SHED)
    worth = priority * [d.kw for d in net.loads]
    grid = itertools.product(np.linspace(0, 1, 4), repeat=3)
    least = min(worth @ s for s in grid if opf.power_flow(served(net, s)).vmin_pu >= vmin)
    assert result.status == "optimal" and result.objective <= least + 1e-6
    assert opf.power_flow(result.network).vmin_pu == pytest.approx(vmin, abs=1e-7)


@pytest.mark.parametrize(
    ("edit", "options"),
    [
        ("", {}),
        ("batchedit load..* model=1 vminpu=0.5", {"controls": "local", "discrete": "switches"}),
    ],
)
def test_shed_load_replays(tmp_path, edit, options):
    path = master(tmp_path, REGULATOR, edit)
    result = unbounded(path, vmin=0.99, objective="shed", **options)
    assert result.unserved_kw > 100 and result.vmin_pu >= 0.99 - 1e-6
    replayed(path, result)


def test_what_is_built_on_one_half_of_a_range_does_not_reach_the_other(tmp_path):
    request = request_of({"objective": "shed", "vmin": 0.99})
    node = Node.root_of(request.search(opf.read(master(tmp_path))))
    local.least_violation.propose(node)
    contraction.first_ranges.tighten(node)
    first, second = laws.split.split(node)
    contraction.contract.tighten(first)
    assert (contraction.rounds(first), contraction.rounds(second)) == (1, 0)


def test_shed_load_goes_back_to_pandapower():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 16, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 3, 1, scaling=0.9)
    pp.create_ward(net, 1, 1, 0.3, 0.1, 0)
    result = opf.solve(opf.read(net), vmin=0.97, fairness="equal", **SHED)
    pp.runpp(served := opf.to_pandapower(result, net), numba=False)
    assert result.unserved_kw > 100 and served.res_bus.vm_pu[1] == pytest.approx(0.97, abs=1e-7)


def test_priorities_come_from_a_table(tmp_path):
    net = two_bus()
    net = net.replace(loads=[opf.Load(name, "b", 400, 200) for name in ("ward", "shop", "pump")])
    (table := tmp_path / "p.csv").write_text(
        "load,priority,sheddable,street\nward,,no,A\nshop,5,,B\n"
    )
    result = opf.solve(net, vmin=0.97, priorities=table, **SHED)
    shares = result.shares.set_index("name")["share"]
    assert list(shares.index) == ["shop", "pump"] and 0 < shares["shop"] < shares["pump"]
    assert result.objective == pytest.approx(400 * (5 * shares["shop"] + 1), rel=1e-6)
    assert any("'street'" in note for note in result.notes)
    assert opf.solve(net, vmin=0.99, priorities=table, **SHED).status == "infeasible"


@pytest.mark.parametrize(
    ("priorities", "cause"),
    [
        ({"nobody": 1}, "names no load"),
        ({"load": 0}, "not above zero"),
        ({"load": "high"}, "number"),
        (pd.DataFrame({"load": ["load"]}), "priority"),
    ],
)
def test_bad_priorities_are_refused(priorities, cause):
    net = two_bus()
    with pytest.raises(opf.InputError, match=cause):
        opf.solve(
            net.replace(loads=[replace(net.loads[0], name="load")]), priorities=priorities, **SHED
        )


def outage(tap):
    """The line to `near` is out. A tie reaches `far`, and from there a regulator feeds `near`."""
    return opf.Network(
        buses=[opf.Bus(name, 10) for name in ("sub", "near", "in", "out", "far", "spur")],
        sources=[opf.Source("grid", "sub")],
        branches=[
            opf.Switch("faulted", "sub", "near", closed=False),
            opf.Line("link", "near", "in", 0.1 + 0.1j),
            opf.Regulator("reg", "in", "out", tap),
            opf.Line("trunk", "out", "far", 0.1 + 0.1j),
            opf.Switch("tie", "spur", "far", closed=False),
            opf.Line("spur", "sub", "spur", 1 + 1j),
        ],
        loads=[opf.Load("near", "near", 200, 50), opf.Load("far", "far", 500, 100)],
    )


@pytest.mark.parametrize(("tap", "kw", "moved"), [(1.0, 0, {"tie"}), (1.1, 200, {"tie", "trunk"})])
def test_an_outage_is_restored_as_far_as_it_can_be_by_the_fewest_moves(tap, kw, moved):
    result = opf.solve(outage(tap), discrete="switches", locked="faulted", vmin=0.95, **SHED)
    assert result.status == "optimal" and result.unserved_kw == pytest.approx(kw, abs=1e-4)
    assert set(result.changes.query("quantity == 'closed'")["name"]) == moved


@pytest.mark.parametrize(("volts", "kw"), [(120, 0), (132, 200)])
def test_a_control_acts_once_it_is_restored_and_may_be_left_dark(volts, kw):
    net = outage(1.0)
    reg = opf.Regulator("reg", "out", "in", 1.0, tap_range=(0.9, 1.1, 4))
    net = net.replace(
        branches=[reg if b.name == "reg" else b for b in net.branches],
        controls=[opf.RegulatorControl("control", "reg", volts, 6)],
    )
    options = {"discrete": "switches", "locked": "faulted", "vmin": 0.97, "vmax": 1.03}
    result = unbounded(net, controls="local", objective="shed", **options)
    assert result.controls == "local" and result.unserved_kw == pytest.approx(kw, abs=1e-4)


def test_a_switched_bank_may_be_in_a_part_that_is_left_dark():
    net = outage(1.1).add(opf.Capacitor("bank", "near", 100, steps=2))
    result = opf.solve(net, discrete=["switches", "bank"], locked="faulted", vmin=0.95, **SHED)
    assert result.status == "optimal" and result.unserved_kw == pytest.approx(200, abs=1e-4)


def test_no_load_is_left_dark_to_make_the_worst_share_less():
    net = outage(1.0)
    vmin = 0.9962
    result = opf.solve(
        net, discrete="switches", locked="faulted", vmin=vmin, fairness="max-min", gap=1e-3, **SHED
    )
    tied = net.replace(
        branches=[replace(b, closed=True) if b.name == "tie" else b for b in net.branches]
    )
    assert result.status == "optimal" and set(result.shares["name"]) == {"near", "far"}
    assert result.objective == pytest.approx(least_equal_share(tied, vmin), rel=1e-3)
    assert not any("relief" in device.name for device in result.network.devices)


def test_equal_shares_of_load_and_what_they_cost():
    net = random_radial(1).replace(devices=[])
    vmin = (1 + opf.power_flow(net).vmin_pu) / 2
    fair, least = (opf.solve(net, vmin=vmin, fairness=f, **SHED) for f in ("equal", None))
    assert fair.status == "optimal"
    assert fair.shares["share"].tolist() == pytest.approx(
        [least_equal_share(net, vmin)] * 7, abs=1e-6
    )
    assert fair.fairness_cost == pytest.approx(fair.objective - least.objective, rel=1e-4)
    assert fair.fairness_cost > 1


def test_max_min_spares_the_plant_that_bears_on_no_limit():
    unity = {"curtailable": True, "kvar_min": 0, "kvar_max": 0}
    net = opf.Network(
        buses=[opf.Bus(name, 10, vmax=1.03) for name in "sabc"],
        sources=[opf.Source("grid", "s")],
        branches=[opf.Line(a + b, a, b, 2 + 1j) for a, b in ("sa", "ab", "sc")],
        devices=[opf.Inverter(bus, bus, 1000, 1000, **unity) for bus in "abc"],
    )

    def excess(share):
        plants = [replace(d, kw=1000 * (1 - share)) for d in net.devices]
        return opf.power_flow(net.replace(devices=plants)).vmax_pu - 1.03

    share = brentq(excess, 0, 1, xtol=1e-12)
    options = {"objective": "curtailment", "gap": 1e-3, "budget": 1000}
    equal, max_min = (opf.solve(net, fairness=f, **options) for f in ("equal", "max-min"))
    assert (equal.status, max_min.status) == ("optimal", "optimal")
    assert equal.shares["share"].tolist() == pytest.approx([share] * 3, abs=1e-6)
    assert max_min.shares["share"].tolist() == pytest.approx([share, share, 0], abs=1e-4)
    assert max_min.objective == pytest.approx(share, rel=1e-4)
    assert 0 < max_min.fairness_cost < equal.fairness_cost
    with pytest.raises(opf.InputError, match="fairness needs"):
        opf.solve(net, fairness="equal")


def test_a_report_shows_fair_shedding():
    result = opf.solve(two_bus(), vmin=0.97, fairness="max-min", gap=0.01, **SHED)
    assert opf.plot.convergence(result).get_ylabel() == "Worst share"
    assert "relief" not in html_report(result)


def test_the_local_solver_finds_equal_shares_of_one_phase_loads_with_unlike_laws():
    net = random_radial(0, 6)
    laws = itertools.cycle(map(opf.LoadModel.exponential, (0, 2)))
    net = net.replace(loads=[replace(d, model=next(laws)) for d in net.loads], devices=[])
    vmin = (1 + opf.power_flow(net).vmin_pu) / 2
    result = unbounded(net, objective="shed", vmin=vmin, fairness="equal")
    assert result.shares["share"].to_numpy() == pytest.approx(least_equal_share(net, vmin), 1e-5)
    assert len(result.shares) == len(net.loads)


def test_the_hulls_take_fair_shedding_with_nothing_dispatched(tmp_path):
    net = opf.read(master(tmp_path))
    options = {"vmin": 0.96, "fairness": "equal", "gap": 1e-3}
    result, kw = opf.solve(net, **options, **SHED), 1950 * least_equal_share(net, 0.96)
    assert result.status == "optimal" and result.lower_bound <= kw * (1 + 1e-9)


def test_a_part_stays_dark_if_its_held_plant_would_overload_the_tie():
    net = opf.Network(
        buses=[opf.Bus(name, 12.47) for name in "stab"],
        sources=[opf.Source("grid", "s")],
        branches=[
            opf.Switch("tie", "s", "t", closed=False),
            opf.Line("thin", "t", "a", 1 + 1j, max_amps=20),
            opf.Line("spur", "a", "b", 1 + 1j),
        ],
        loads=[opf.Load("near", "a", 100), opf.Load("far", "b", 50)],
        devices=[opf.Generator("plant", "b", kw=2000)],
    )
    result = unbounded(net, objective="shed", discrete="switches", dispatch="none")
    assert result.unserved_kw == pytest.approx(50, abs=1e-4)
