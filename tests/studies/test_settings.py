"""Settings for local controls, and direct schedules, against OpenDSS and against enumeration."""

import json
from dataclasses import replace
from itertools import product

import dss_engine
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.settings import settings as command
from opfrelax.network.taps import at_tap
from opfrelax.studies.scenarios import Scenarios
from opfrelax.studies.settings import tuning
from opfrelax.studies.settings.api import settings
from opfrelax.studies.settings.direct_study import direct_study

LOADS = [0.3, 1.0, 0.6, 0.9]
DAY = f"""
new circuit.c basekv=12.47 bus1=s pu=1.0
new transformer.reg buses=[s r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 wdg=2 numtaps=16
new line.l bus1=r bus2=end r1=2 x1=4 r0=2 x0=4 c1=0 c0=0 length=1
new loadshape.day npts=4 interval=6 mult={LOADS}
new load.l bus1=end kv=12.47 kw=2400 kvar=900 model=5 vminpu=0.7 vmaxpu=1.3 daily=day
new capacitor.c bus1=end kv=12.47 kvar=450
new regcontrol.<r> transformer=reg winding=2 vreg=125 band=2 ptratio=60 ctprim=100
new capcontrol.c capacitor=c element=line.l type=kvar on=600 off=-300
set voltagebases=[12.47] maxcontroliter=100
calcvoltagebases
"""
SUNNY = """
new circuit.c basekv=12.47 bus1=s pu=1.04
new line.l bus1=s bus2=end r1=8 x1=2 r0=8 x0=2 c1=0 c0=0 length=1
new pvsystem.p bus1=end kv=12.47 pmpp=1500 kva=1700 kvarmax=500 kvarmaxabs=500 vmaxpu=1.3
new xycurve.vv npts=4 xarray=[0.9 0.98 1.02 1.2] yarray=[1 0 0 -1]
new xycurve.vw npts=4 xarray=[0.5 1.06 1.10 1.5] yarray=[1 1 0 0]
new invcontrol.a combimode=vv_vw vvc_curve1=vv refreactivepower=varmax varchangetolerance=1e-5
~ voltwatt_curve=vw deltap_factor=0.2 activepchangetolerance=1e-6
set voltagebases=[12.47] maxcontroliter=900
calcvoltagebases
"""
LIMITS = {"objective": "supply", "vmin": 0.95, "vmax": 1.05}


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(tuning, "_TRIALS_A_KNOB", 15)
    monkeypatch.setattr(tuning, "_IDLE_ROUNDS", 1)


@pytest.fixture
def master(tmp_path):
    (path := tmp_path / "day.dss").write_text(DAY)
    return path


def least_supply(net, most_steps, settings=(0, 1)):
    """Over every schedule of the one tap, with the bank free among those settings."""
    [regulator, line], least = net.branches, np.full((len(LOADS), 17), np.inf)
    for (row, factor), k, on in product(enumerate(LOADS), range(5, 13), settings):
        loads = [replace(d, kw=d.kw * factor, kvar=d.kvar * factor) for d in net.loads]
        branches, bank = (
            [at_tap(regulator, 0.9 + k / 80, {}), line],
            replace(net.devices[0], setting=on),
        )
        flow = opf.power_flow(net.replace(branches=branches, loads=loads, devices=[bank]))
        if flow.vmin_pu >= 0.95 and flow.vmax_pu <= 1.05:
            least[row, k] = min(least[row, k], flow.source_kw)
    paths = (p for p in product(range(5, 13), repeat=4) if abs(np.diff(p)).sum() <= most_steps)
    return min(least[range(4), path].sum() for path in paths)


def test_the_commands_settings_give_its_figures_in_opendss(master, tmp_path):
    options = "--profiles daily --objective supply --vmin 0.95 --vmax 1.05 --max-tap-steps 5 --json"
    options += " --range band=1,6"
    files = ["--out", str(tmp_path), "--report", str(tmp_path / "r.html"), "--budget", "600"]
    outcome = CliRunner().invoke(command, [str(master), *options.split(), *files])
    assert outcome.exit_code == 0, outcome.output
    result = json.loads(outcome.stdout)
    assert result["limits_broken"] == 0
    assert result["tap_steps"] <= 5
    assert 0 < result["gap"] < 0.01 and result["objective"] < result["as_found"]["objective"]
    script = (tmp_path / "settings.dss").read_text()
    assert {line.split(".")[0] for line in script.splitlines()[1:]} <= {
        'edit "regcontrol',
        'edit "capcontrol',
    }
    (both := tmp_path / "both.dss").write_text(f"{DAY}solve\n{script}")
    replayed = dss_engine.source_kva_over_time(both, "daily", 6, 4).real
    assert [row["objective"] for row in result["rows"]] == pytest.approx(replayed, rel=1e-7)
    assert result["objective"] == pytest.approx(6 * replayed.sum(), rel=1e-7)
    table = pd.read_csv(tmp_path / "settings.csv").set_index("setting")
    assert table.loc["volts", "before"] == 125
    assert table.loc["volts", "after"] * 10 == pytest.approx(
        round(table.loc["volts", "after"] * 10)
    )
    page = (tmp_path / "r.html").read_text()
    assert "&lt;r&gt;" in page
    assert "<r>" not in page and "--range band=1,6 " in page
    assert "Taps with these settings" in page


def test_a_direct_schedule_and_its_bound_against_every_schedule(master):
    net = opf.read(master)
    net = net.replace(devices=[replace(net.devices[0], setting=1.0)])
    table = direct_study(
        net, Scenarios.of({"load": LOADS}, {}), (3, None), LIMITS | {"budget": 600}
    )
    assert table.tap_steps.sum() <= 3
    assert table.objective.sum() == pytest.approx(least_supply(net, 3, [1]), rel=1e-7)
    assert any("are off" in note and "capcontrol.c" in note for note in table.attrs["notes"])
    assert 0.999 < table.lower_bound.sum() / least_supply(net, 99) <= 1


def test_a_device_outside_its_own_limits_leaves_no_bound(master):
    """An OPF could not leave the generator there, so its optimum is above the run's."""
    net = opf.read(master).add(opf.Generator("g", "end", kw=800, kw_max=100))
    table = opf.study(net, {"load": [1, 0.9]}, max_tap_steps=3, budget=600)
    assert (table.status == "feasible").all() and table.lower_bound.isna().all()
    assert any("outside their own limits: g" in note for note in table.attrs["notes"])


def test_new_curves_keep_the_standards_ranges_and_replay(tmp_path):
    (master := tmp_path / "sunny.dss").write_text(SUNNY)
    result = settings(master, objective="curtailment", vmax=1.1, budget=600)
    assert result.lower_bound <= result.objective < 0.5 * result.as_found["objective"]
    (start, _), (end, _) = result.network.controls[0].volt_watt
    assert 1.05 <= start <= min(1.09, end - 0.00999)
    assert end <= 1.1
    (both := tmp_path / "both.dss").write_text(SUNNY + result.to_dss())
    replayed = dss_engine.solve(both)
    assert max(map(abs, replayed.voltages.values())) == pytest.approx(result.vmax_pu, abs=2e-5)
    assert replayed.source_kw == pytest.approx(result.rows.source_kw[0], abs=0.5)


def test_limits_that_no_control_can_keep_are_proved_so(master):
    result = settings(master, vmin=0.99, vmax=1.01, budget=600)
    assert (result.status, result.lower_bound) == ("infeasible", None)
    assert result.limits_broken > 0


def test_with_no_time_the_settings_stay_and_the_bound_is_the_least_load(master):
    """The load is of constant current, so it draws least at the lowest voltage allowed."""
    result = settings(master, **LIMITS, budget=1e-9)
    assert result.objective == result.as_found["objective"]
    assert result.lower_bound == pytest.approx(0.95 * 2400, rel=1e-3)
    assert result.to_dss().count("\n") == 1


def test_settings_that_hunt_are_replaced(master):
    net = opf.read(master)
    net = net.replace(controls=[replace(net.controls[1], on=900.0, off=800.0)])
    result = settings(net, budget=600)
    assert result.as_found is None
    assert any("hunt" in note and "capcontrol.c" in note for note in result.notes)
    assert opf.power_flow(result.network, controls="local").loss_kw == pytest.approx(
        result.rows.loss_kw[0]
    )


def test_given_ranges_hold_though_the_settings_as_found_are_better(master):
    ranges = {"volts": (128, 129), "compensation": (0, 0), "var_share": (0, 0.5)}
    result = settings(master, objective="supply", ranges=ranges, budget=600, gap=0.5)
    assert 128 <= result.network.controls[0].volts <= 129
    assert result.objective > result.as_found["objective"]
    assert "No control has a setting for the range of var_share." in result.notes


def test_controls_that_gain_nothing_keep_their_settings(tmp_path):
    """The second bank is too small to leave its band, and a snapshot cannot judge the timer."""
    banks = """new capacitor.t bus1=end kv=12.47 kvar=50
        new capcontrol.t capacitor=t element=line.l type=time on=9.1 off=17
        new capacitor.v bus1=end kv=12.47 kvar=5
        new capcontrol.v capacitor=v element=line.l terminal=2 type=voltage on=130.03 off=134"""
    (master := tmp_path / "banks.dss").write_text(DAY + banks)
    result = settings(master, budget=600, gap=0.5)
    assert result.objective < result.as_found["objective"]
    assert "capcontrol.t" not in result.to_dss() and "capcontrol.v" not in result.to_dss()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_tap_steps": -1}, "max_tap_steps must be a whole number"),
        ({"ranges": {"bands": (1, 2)}}, "ranges takes volts"),
        ({"ranges": {"band": (3, 2)}}, "the range of band"),
        ({"objective": "cost"}, "objective must be one of"),
        ({"scenarios": {"load": [1] * 2000}}, "the limit for this network is 1,500"),
        ({"net": "sce56"}, "no regulator, capacitor or inverter control"),
    ],
)
def test_bad_requests_are_refused(options, cause):
    with pytest.raises(opf.InputError, match=cause):
        settings(**{"net": "ieee13"} | options)
