"""The OPF with local controls acting, and with only some devices dispatched."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from clocks import ticking
from lanes import REGULATOR, master, replayed, unbounded
from networks import two_bus

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.settling import resting_states, settle
from opfrelax.powerflow.run import prepare
from opfrelax.problem.curves import OnCurves
from opfrelax.problem.objectives import Loss

PATIENT = {"controls": "local", "budget": 1000, "gap": 1e-3}
PLANT = "new pvsystem.pv bus1=c kv=12.47 kva=5000 pmpp=4500"
BANK = """new capacitor.k bus1=c kv=12.47 kvar=600
new capcontrol.k capacitor=k element=line.c terminal=2 """
CURVE = """new xycurve.vv npts=4 xarray=[0.5 0.99 1.05 1.5] yarray=[0.2 0.2 -0.4 -0.4]
new invcontrol.i mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.3
~ varchangetolerance=1e-8 voltagechangetolerance=1e-9"""


def resting_losses(net):
    states = resting_states(settle(LocalControls(prepare(net, "as-given"))))
    return [Loss().cost(rest.flow) for rest in states]


def test_the_point_is_reached_and_the_bound_covers_every_resting_state():
    net = opf.read("ieee13")
    result, losses = opf.solve(net, **PATIENT), resting_losses(net)
    assert len(losses) == 27 and result.objective == pytest.approx(losses[0], rel=1e-8)
    assert 0.999 * min(losses) <= result.lower_bound <= min(losses) * (1 + 1e-9)
    assert result.status == "feasible" and "the deadbands'" in result.message
    assert result.changes.empty and result.controls == "local"


@pytest.mark.parametrize(
    "sensing",
    [
        "type=voltage ptratio=60 on=117 off=125",
        "type=kvar on=-450 off=-1200 terminal=1",
        "type=current ctratio=1 on=70 off=20",
        "type=pf on=0.9 off=-0.9 terminal=1",
    ],
)
def test_no_bound_passes_a_resting_state_of_a_bank(tmp_path, sensing):
    net = opf.read(path := master(tmp_path, REGULATOR, BANK + sensing))
    result, least = opf.solve(net, **PATIENT), min(resting_losses(net))
    assert 0.99 * least < result.lower_bound <= least * (1 + 1e-9)
    assert "controlmode=static" in replayed(path, result)


@pytest.mark.parametrize(("objective", "sun"), [("loss", 500), ("curtailment", 4500)])
def test_set_points_replay_with_the_controls_on(tmp_path, objective, sun):
    net = opf.read(path := master(tmp_path, REGULATOR, f"{PLANT} pmpp={sun} kva={1.1 * sun}"))
    options = {"objective": objective, "vmax": 1.03, "ganged": True}
    result = opf.solve(net, **options, **PATIENT | {"gap": 0.5})
    assert result.vmax_pu <= 1.03 + 1e-6
    replayed(path, result)
    random, plant, values = np.random.default_rng(0), net.devices[0], []
    for kw, kvar in sun * random.uniform([0, -0.44], [1, 0.44], (6, 2)):
        moved = net.replace(devices=[replace(plant, kw=kw, kvar=kvar, available_kw=sun)])
        for rest in resting_states(settle(LocalControls(prepare(moved, "as-given")))):
            if abs(rest.voltage[rest.flow.circuit.nodes.phase]).max() <= 1.03:
                values.append(Loss().cost(rest.flow) if objective == "loss" else sun - kw)
    assert result.lower_bound <= min(values) and result.objective <= min(values) + 1e-6


def test_a_plant_follows_its_curve_while_a_bank_is_dispatched(tmp_path):
    net = opf.read(
        path := master(tmp_path, PLANT, CURVE, "new capacitor.k bus1=b kv=12.47 kvar=2000")
    )
    result = opf.solve(net, dispatch="capacitors", ganged=True, **PATIENT | {"gap": 0.06})
    bank, values = next(d for d in net.devices if d.name == "capacitor.k"), []
    for setting in np.linspace(0, 1, 11):
        devices = [replace(d, setting=setting) if d is bank else d for d in net.devices]
        flow = settle(LocalControls(prepare(net.replace(devices=devices), "as-given"))).flow
        values.append(Loss().cost(flow))
    assert result.status == "optimal"
    assert result.lower_bound <= result.objective <= min(values) * (1 + 1e-7)
    assert "deadbands" not in result.message
    assert "pvsystem" not in replayed(path, result, 1e-5)


@pytest.mark.parametrize("watt_priority", [False, True])
@pytest.mark.parametrize(
    "mode", ["mode=voltwatt", "combimode=vv_vw refreactivepower=varaval", "combimode=vv_vw"]
)
def test_the_box_around_a_curve_holds_its_peaks(tmp_path, mode, watt_priority):
    lines = (
        f"new pvsystem.pv bus1=c kv=12.47 kva=950 pmpp=1000 pf=-0.97 wattpriority={watt_priority}",
        "new xycurve.vv npts=2 xarray=[0.97 1.08] yarray=[0.9 -0.7]",
        "new xycurve.vw npts=2 xarray=[1.0 1.1] yarray=[1 0.2]",
        f"new invcontrol.i {mode} vvc_curve1=vv voltwatt_curve=vw",
    )
    ports = prepare(opf.read(master(tmp_path, *lines)), "as-given")
    law = OnCurves.of(LocalControls(ports), np.zeros(ports.count), np.ones(ports.count))
    power = law.curves.power(np.linspace(0.9, 1.2, 3001)[:, None], law.offer)
    least, most = law._span(np.zeros(1), np.full(1, 3.0), np.zeros(1))
    for part in (np.real, np.imag):
        assert part(least) - 1e-12 <= part(power).min() and part(power).max() <= part(most) + 1e-12


def test_a_dispatched_plant_leaves_its_curve(tmp_path):
    net = opf.read(path := master(tmp_path, REGULATOR, PLANT, CURVE))
    result = unbounded(net, dispatch="solar", ganged=True, controls="local")
    assert "edit invcontrol.i enabled=no" in replayed(path, result).replace('"', "")


def test_a_feeder_that_its_regulators_keep_within_limits_is_not_infeasible():
    net = opf.read("ieee13")
    night = net.replace(loads=[replace(d, kw=0.3 * d.kw, kvar=0.3 * d.kvar) for d in net.loads])
    assert opf.solve(night, vmax=1.05, dispatch="none").status == "infeasible"
    result = opf.solve(night, vmax=1.05, **PATIENT)
    assert result.vmax_pu == pytest.approx(opf.power_flow(night, controls="local").vmax_pu)


def test_a_note_says_when_another_resting_state_breaks_a_limit():
    reached = opf.power_flow("ieee13", controls="local")
    for vmax, is_noted in ((reached.vmax_pu + 1e-3, True), (1.1, False)):
        notes = opf.solve("ieee13", vmax=vmax, **PATIENT | {"gap": 0.05}).notes
        assert any("resting states that were found break" in note for note in notes) == is_noted


def test_only_what_is_dispatched_moves():
    net = opf.read("sce56")
    for dispatch, moved in (("none", set()), ("pv45", {"pv45"})):
        result = opf.solve(net, dispatch=dispatch)
        assert result.status == "optimal" and set(result.changes["name"]) == moved
    assert opf.solve(net, dispatch="all").objective == pytest.approx(opf.solve(net).objective)
    with pytest.raises(opf.InputError, match=r"dispatch takes .* not 'pv46'"):
        opf.solve(net, dispatch="pv46")


def test_a_device_that_is_held_outside_its_limits_stays_there_in_the_bound():
    plant = opf.Generator("g", "b", kw=900, kw_max=0, kvar_min=0, kvar_max=0)
    net = two_bus(devices=[plant, opf.Capacitor("c", "b", 600, steps=3)])
    result = opf.solve(net, dispatch="capacitors", discrete="capacitors", budget=1000)
    banks = (replace(net.devices[1], setting=k / 3) for k in range(4))
    least = min(opf.power_flow(net.replace(devices=[plant, bank])).loss_kw for bank in banks)
    assert result.status == "optimal" and result.objective == pytest.approx(least)
    assert "held outside their own limits: g." in " ".join(result.notes)
    assert not any("above a confirmed point" in note for note in result.notes)


def test_a_result_says_in_its_first_lines_that_live_controls_are_held():
    held, none = (CliRunner().invoke(main, ["solve", case]).stdout for case in ("ieee13", "sce47"))
    assert "--controls local" in "".join(held.splitlines()[:3]) and "--controls" not in none


def test_the_look_at_other_resting_states_ends_with_the_budget(monkeypatch):
    ticking(monkeypatch, 0.4)
    notes = opf.solve("ieee13", controls="local", budget=1).notes
    assert "The budget left time to check the limits in only 3 resting states." in notes


def test_names_are_taken_as_opendss_users_write_them(tmp_path):
    net = opf.read(master(tmp_path, REGULATOR, f"{PLANT} pmpp=500 kva=550"))
    result = unbounded(net, dispatch=["PVSystem.PV", "taps"], locked="Reg")
    assert set(result.changes["name"]) == {"pvsystem.pv"}
    assert opf.hosting(net, "C", max_kw=10, workers=1)["bus"].tolist() == ["c"]
