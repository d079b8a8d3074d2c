"""Least curtailment and its proof, against closed forms, brute force and the users' own tools."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import opendssdirect
import pytest
from click.testing import CliRunner
from clocks import stopped, ticking
from networks import two_bus
from outside import DATA, needs_data, reference
from searches import used
from sunny import LIMITS, curtailment_root, feasible_flows, priced, sunny

import opfrelax as opf
from benchmarks.curtailment import with_other_plants
from opfrelax.cli.main import main
from opfrelax.search.bound import Bound
from opfrelax.search.node import Heuristic
from opfrelax.solving.report import report
from opfrelax.tools import contraction, local, on_tree

FEEDER = """
new circuit.lane basekv=11 pu=1.02 r1=0.2 x1=0.8 r0=0.3 x0=1
new linecode.wire r1=0.9 x1=0.5 r0=1.6 x0=1.4 c1=0 c0=0 units=km
new line.first bus1=sourcebus bus2=mill linecode=wire length=4 units=km
new line.second bus1=mill bus2=farm linecode=wire length=3 units=km
new load.mill bus1=mill kv=11 kw=240 kvar=70 model=2
new load.farm bus1=farm.2 phases=1 kv=6.35 kw=60 kvar=20
new pvsystem.barn bus1=farm.1 phases=1 kv=6.35 pmpp=420 kva=440 kvarmax=60 kvarmaxabs=60
new pvsystem.field bus1=mill.3 phases=1 kv=6.35 pmpp=700 kva=700 kvarmax=0 kvarmaxabs=0
set voltagebases=[11]
calcvoltagebases
"""


def curtail(net, **options):
    return opf.solve(net, objective="curtailment", **LIMITS | options)


def test_one_plant_at_the_voltage_limit_in_closed_form():
    plant = opf.Inverter("pv", "b", 9000, 9000, curtailable=True, kvar_min=0, kvar_max=0)
    result, z, v = curtail(two_bus(kw=1000, kvar=500, devices=[plant])), 0.02 + 0.04j, 1.04
    a = v**2 + z * (1 - 0.5j)  # |a − z·p| = v
    kw = 1000 * np.roots([abs(z) ** 2, -2 * (a * z.conjugate()).real, abs(a) ** 2 - v**2]).min()
    assert result.status == "optimal"
    assert result.lower_bound <= 9000 - kw == pytest.approx(result.objective, rel=1e-7)
    assert result.curtailed_kw == pytest.approx(result.objective)


@pytest.mark.parametrize(("seed", "multiphase"), [(0, True), (1, True), (2, True), (3, False)])
def test_the_bound_is_below_a_brute_force_search_and_the_point_no_worse(seed, multiphase):
    net = sunny(seed, multiphase=multiphase)
    node, grid = curtailment_root(net), np.linspace(0, 1, 12)
    flows = feasible_flows(node, np.array(list(product(grid, grid, [0], [0]))))
    best, result = min(map(node.opf.value, flows)), curtail(net, gap=1e-3)
    assert result.status == "optimal" and 0 < result.lower_bound <= result.objective <= best


def test_a_negative_price_is_proved_too_and_agrees_with_least_curtailment():
    net = sunny(1, 3, kvar=0.3)
    least, paid = curtail(net, gap=1e-3), opf.solve(priced(net, 2.0), gap=1e-3, **LIMITS)
    assert least.status == paid.status == "optimal"
    assert paid.curtailed_kw == pytest.approx(least.objective, rel=2e-3)


@pytest.mark.usefixtures("no_remedies")
def test_plants_that_cannot_give_way_are_proved_infeasible():
    net = sunny(1, 3, kvar=0.05)
    held = net.replace(devices=[replace(plant, curtailable=False) for plant in net.devices])
    assert opf.solve(held, **LIMITS).status == "infeasible"


def test_where_nothing_need_be_curtailed_the_loss_is_least():
    net = two_bus(devices=[opf.Inverter("pv", "b", 900, 600, curtailable=True)])
    held = net.replace(devices=[replace(net.devices[0], curtailable=False)])
    result = curtail(net)
    assert result.status == "optimal" and result.objective == pytest.approx(0, abs=1e-9)
    assert result.loss_kw == pytest.approx(opf.solve(held, **LIMITS).objective, rel=1e-5)


def test_a_feeder_that_has_no_part_in_the_curtailment_is_set_for_the_least_loss():
    plant = opf.Inverter("pv", "b", 9000, 9000, curtailable=True, kvar_min=0, kvar_max=0)
    other = [opf.Line("ac", "a", "c", 2 + 4j), opf.Load("mill", "c", 800, 600)]
    other += [opf.Bus("c", 10), opf.Inverter("roof", "c", 1000, 100, curtailable=True)]
    result = curtail(two_bus(devices=[plant]).add(*other))
    alone = curtail(two_bus(devices=[plant]))
    assert result.status == "optimal" and result.objective == pytest.approx(alone.objective)
    # No var is then drawn down the line, but half of what its own reactance takes.
    assert result.devices.kvar.iloc[-1] == pytest.approx(600 + 0.04 * 0.7**2 * 1000, abs=1.5)
    assert result.devices.kw.iloc[-1] == pytest.approx(100)


def test_a_network_without_solar_is_refused():
    with pytest.raises(opf.InputError, match="no solar to curtail"):
        curtail(two_bus())


def test_set_points_replay_in_opendss(tmp_path):
    (master := tmp_path / "lane.dss").write_text(FEEDER)
    arguments = ["solve", str(master), "--objective", "curtailment", "--vmax", "1.04"]
    run = CliRunner().invoke(main, [*arguments, "--gap", "1e-3", "--out", str(tmp_path / "out")])
    assert run.exit_code == 0, run.output
    engine = opendssdirect.NewContext()
    engine.Text.Commands(f'{FEEDER}\nredirect "{tmp_path}/out/setpoints.dss"\nset tolerance=1e-10')
    engine.Solution.Solve()
    assert max(engine.Circuit.AllBusMagPu()) == pytest.approx(1.04, abs=1e-6)


def test_a_spent_budget_returns_the_point_and_a_true_bound(monkeypatch):
    looks = ticking(monkeypatch, 0)
    proved = curtail(sunny(0), gap=1e-3, budget=1)
    needed, bounds = next(looks), []
    for budget in (0.5, 0.7, 0.9):
        ticking(monkeypatch, 1 / needed)
        bounds.append((hurried := curtail(sunny(0), gap=1e-3, budget=budget)).lower_bound)
        assert (proved.status, hurried.status) == ("optimal", "feasible")
    assert bounds == sorted(bounds) and proved.objective / 2 < bounds[-1] < proved.lower_bound
    with pytest.raises(opf.InputError, match="budget"):
        curtail(sunny(0), budget=0)


def test_ctrl_c_prints_the_best_point_so_far(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(contraction, "first_ranges", Heuristic(interrupt, name="Ctrl-C"))
    (master := tmp_path / "lane.dss").write_text(FEEDER)
    arguments = ["solve", str(master), "--objective", "curtailment", "--vmax", "1.04", "--json"]
    run = CliRunner().invoke(main, arguments)
    printed = json.loads(run.stdout)
    assert run.exit_code == 130 and printed["status"] == "feasible"
    assert printed["lower_bound"] < printed["objective"]


@needs_data
@pytest.mark.parametrize("name", ["lv.dss", "lv_vars.dss"])
def test_the_descent_reaches_the_best_known_point(name):
    row = reference("solar")[name]
    limits = {side: float(row[side]) for side in ("vmin", "vmax")}
    point = used(curtailment_root(opf.read(DATA / "solar" / name), **limits), on_tree.descend)
    assert point.excess <= 1e-9 and point.value <= float(row["best_known_curtailed_kw"])


def test_set_points_replay_in_pandapower():
    pandapower = pytest.importorskip("pandapower", "3.3")
    grid = pytest.importorskip("pandapower.networks").create_cigre_network_mv(with_der="pv_wind")
    solar = grid.sgen.type == "PV"
    grid.sgen.loc[solar, ["p_mw", "sn_mva"]] *= 60
    result = opf.solve(opf.read(grid), objective="curtailment", vmax=1.05)
    assert result.status == "optimal" and result.objective > 100
    replayed = opf.to_pandapower(result, grid)
    pandapower.runpp(replayed, numba=False, tolerance_mva=1e-10)
    assert replayed.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-7)
    lost = (grid.sgen.p_mw - replayed.res_sgen.p_mw)[solar].sum()
    assert 1e3 * lost == pytest.approx(result.curtailed_kw)


@needs_data
def test_a_few_very_large_plants_close_by_the_hulls_in_each_half(monkeypatch):
    """The linear programs alone would stall at 7.6%."""
    stopped(monkeypatch)
    net = with_other_plants(opf.read(DATA / "weak" / "ieee13_15mw.dss"), 12, 13)
    result = opf.solve(net, objective="curtailment", vmin=0.95, vmax=1.05, gap=0.01)
    assert result.status == "optimal"


@pytest.mark.parametrize("shift", [1e-4, 0.1])
def test_a_point_takes_the_prices_of_an_optimum_beside_it_or_has_none(shift, monkeypatch):
    """Prices that left out the binding limit would all be zero."""
    node = curtailment_root(net := sunny(0))
    optimum = used(node, on_tree.descend)
    moved = replace(optimum, flow=replace(optimum.flow, state=(1 + shift) * optimum.flow.state))
    point = replace(optimum, multipliers=None, known_prices=None, inoperable=moved)
    node.search.incumbent.best = point
    node.search.prove(Bound(point.value))
    with monkeypatch.context() as patch:
        patch.setattr(local, "solver_for", lambda node, quiet: None)
        used(node, local.add_prices)
    result = report(node.search)
    assert (local.NO_PRICES in result.notes) == result.buses.price_kw.isna().all() == (shift == 0.1)
    if shift < 0.1:
        row = result.buses.loc[result.buses.price_kw.idxmin()]
        more = net.add(opf.Load("more", row.bus, 0.01, 0, phases=[int(row.phase)]))
        rise = used(curtailment_root(more), on_tree.descend).value - result.objective
        assert row.price_kw == pytest.approx(rise / 0.01, 1e-2) and row.price_kw < -0.1
