"""Local controls, against OpenDSS with its own on, and against recompiling and enumeration."""

import json
from dataclasses import replace
from itertools import product

import controlled_feeders
import dss_engine
import numpy as np
import pytest
from outside import DATA, needs_data

import opfrelax as opf
from opfrelax.network.locks import with_locks
from opfrelax.powerflow.controls.circuit import ControlState, LocalControls
from opfrelax.powerflow.controls.settling import resting_states, settle, wishes
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.run import prepare
from opfrelax.powerflow.tables import totals

TAPS = (0.9, 1.1, 32)
FEEDER = """
new circuit.c basekv=12.47 bus1=s pu=1.03
new line.l bus1=s bus2=end r1=2 x1=4 r0=2 x0=4 c1=0 c0=0 length=1
new load.l bus1=end kv=12.47 kw=300 kvar=100
new pvsystem.p bus1=end kv=12.47 pmpp=1500 kva=1700
new xycurve.vv npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[1 0 0 -1]
set voltagebases=[12.47] maxcontroliter=200
calcvoltagebases
"""


def controls_of(net, **options):
    return LocalControls(prepare(net, "as-given"), **options)


def farm(branch, *more):
    return opf.Network(
        buses=[opf.Bus(name, 12.47) for name in ("sub", "head", "farm")],
        sources=[opf.Source("grid", "sub", z_ohm=0.5j)],
        branches=[branch, opf.Line("feeder", "head", "farm", 2 + 4j)],
        loads=[opf.Load("pumps", "farm", 1500, 600)],
    ).add(*more)


BOOST = opf.Regulator("boost", "sub", "head", 1.0, tap_range=TAPS)
PANEL = opf.RegulatorControl("panel", "boost", 124, 1)
BANK = opf.Capacitor("bank", "farm", 900, setting=0)


def test_random_controls_rest_where_opendss_leaves_them(tmp_path):
    verdicts, moves = zip(
        *(controlled_feeders.compare(k, tmp_path) for k in [*range(17), 265]), strict=True
    )
    assert set(verdicts) <= {"same", "both hunt", "hunts as found"}
    assert verdicts.count("same") >= 12
    assert sum(moves) > 100


@needs_data
def test_the_curves_of_55_plants():
    net = opf.read(DATA / "controls" / "lv_curves.dss")
    dark = net.replace(devices=[replace(d, kw=0.0, kvar=0.0) for d in net.devices])
    flow = opf.power_flow(dark, controls="local")
    lost = sum(plant.available_kw for plant in net.devices) - flow.devices.kw.sum()
    # OpenDSS gives this with tight tolerances, and 171.59 with those of the file.
    assert lost == pytest.approx(171.541, abs=1e-3)
    assert opf.power_flow(flow.network).vmax_pu == pytest.approx(flow.vmax_pu, abs=1e-9)


def test_compensation_holds_the_voltage_at_the_far_end():
    """Set to the line's impedance, it senses the load's own voltage."""
    drop = (2 + 4j) * 100 / (12470 / np.sqrt(3) / 120)
    panel = replace(PANEL, ct_amps=100, r_volts=drop.real, x_volts=drop.imag)
    rest = settle(controls := controls_of(farm(BOOST, panel)))
    sensed = controls.regulators[0].row(controls.probes.rows(rest.flow.circuit)) @ rest.flow.state
    assert abs(sensed[0]) == pytest.approx(120 * abs(rest.voltage[2]), rel=1e-9)
    assert 123.5 <= abs(sensed[0]) <= 124.5


@pytest.mark.parametrize(
    "branch",
    [
        BOOST,
        opf.Line("boost", "sub", "head", 1j, y_siemens=1e-3j, tap_range=TAPS),
        opf.Line("boost", "sub", "head", 1j, y_siemens=1e-3, tap_range=TAPS, tap_side="to"),
        opf.TwoPort(
            "boost", "sub", "head", [[1 - 2j, 2j - 1], [2j - 1, 1.01 - 2j]], tap_range=TAPS
        ),
        opf.Transformer(
            "boost",
            [opf.Winding("sub", 12.47, r_percent=1), opf.Winding("head", 12.47, tap=1.003)],
            3000,
            4,
            no_load_loss_percent=2,
            tap_range=TAPS,
        ),
    ],
    ids=["regulator", "from side", "to side", "two-port", "between steps"],
)
def test_a_moved_tap_is_the_network_compiled_at_that_tap(branch):
    rest = settle(controls := controls_of(farm(branch, PANEL)))
    assert rest.state != controls.as_found
    assert rest.state.taps[0] in controls.regulators[0].positions
    assert 123.5 <= 120 * abs(rest.voltage[1]) <= 124.5
    compiled = opf.power_flow(rest.network().replace())
    for flow in (rest.flow, solve_flow(rest.flow.ports, rest.setpoints)):
        assert totals(flow) == pytest.approx({k: getattr(compiled, k) for k in totals(flow)})


def test_the_walk_finds_the_states_that_trying_every_one_finds():
    by_kvar = opf.CapacitorControl("by kvar", "bank", "kvar", 800, -500, branch="feeder")
    panel = replace(PANEL, band=3, bus="farm")
    rest = settle(controls := controls_of(farm(BOOST, panel, BANK, by_kvar)))
    every = product(controls.regulators[0].positions.tolist(), (0.0, 1.0))
    states = (ControlState((tap,), (on,), (False,)) for tap, on in every)
    expected = {s for s in states if not wishes(controls.solve(rest.scenario, s))}
    assert {flow.state for flow in resting_states(rest)} == expected
    assert {state.settings for state in expected} == {(0.0,), (1.0,)}
    assert ControlState.of(json.loads(json.dumps(rest.state))) == rest.state


def test_ieee_13_has_27_resting_states():
    flows = list(resting_states(settle(controls_of(opf.read("ieee13")))))
    losses = [totals(each.flow)["loss_kw"] for each in flows]
    assert (len(flows), round(min(losses), 2), round(max(losses), 2)) == (27, 110.02, 112.39)


def test_controls_that_hunt_are_named():
    narrow = opf.CapacitorControl("narrow", "bank", "kvar", 300, 0, branch="feeder")
    with pytest.raises(opf.ConvergenceError, match=r"hunt.*: 'narrow' would keep moving"):
        opf.power_flow(farm(BOOST, replace(PANEL, band=9), BANK, narrow), controls="local")


def test_a_control_is_off_where_its_part_is_dispatched_locked_or_gone():
    net = farm(BOOST, PANEL, BANK, opf.CapacitorControl("low", "bank", "voltage", 119, 127))
    assert [c.name for c in controls_of(net, off={"bank"}).controls] == ["panel"]
    assert [c.name for c in with_locks(net, {"boost"}, ()).controls] == ["low"]
    assert net.replace(devices=[]) == farm(BOOST, PANEL)
    assert opf.power_flow(net).vmin_pu == opf.power_flow(net.replace(controls=())).vmin_pu


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        (replace(PANEL, branch="feeder"), "tap_range: is needed"),
        (replace(PANEL, branch="gone"), "no branch with a tap 'gone'"),
        (replace(PANEL, pt_phase=2), "pt_phase: is 2"),
        (replace(PANEL, bus="farm", nodes=[3]), "has no node 3"),
        (replace(PANEL, name="second"), "'panel' moves 'boost' already"),
        (opf.CapacitorControl("c", "bank", "kvar", 1, 0), "branch: is needed to sense kvar"),
        (opf.CapacitorControl("c", "bank", "heat", 1, 0), "senses: must be one of"),
        (opf.InverterControl("i", "bank", volt_var=[(1, 0), (2, 0)]), "no inverter 'bank'"),
        (opf.InverterControl("i", "bank", volt_var=[(1, 0), (1, 1)]), "rising voltages"),
    ],
)
def test_a_control_that_does_not_fit_is_refused(control, cause):
    with pytest.raises(opf.ValidationError, match=cause):
        farm(BOOST, PANEL, BANK, control)


def test_a_curve_is_carried_past_its_last_point_as_in_opendss(tmp_path):
    control = "new invcontrol.i mode=voltvar vvc_curve1=vv deltaq_factor=0.3 "
    script = FEEDER.replace("1.08] yarray=[1 0 0 -1]", "1.025] yarray=[1 0 0 -0.1]")
    (master := tmp_path / "m.dss").write_text(script + control + controlled_feeders.TIGHT)
    flow = opf.power_flow(opf.read(master), controls="local")
    assert flow.vmax_pu > 1.03
    theirs = dss_engine.solve(master).voltages
    assert dss_engine.voltage_error(dss_engine.phasors(flow), theirs) < 1e-7


@pytest.mark.parametrize(
    "control",
    [
        "expcontrol.e",
        "invcontrol.i mode=voltvar vvc_curve1=vv\nnew invcontrol.e mode=voltvar vvc_curve1=vv",
        "invcontrol.e mode=dynamicreaccurr",
        "invcontrol.e mode=voltvar vvc_curve1=vv hysteresis_offset=-0.01",
    ],
)
def test_a_mode_that_is_not_modelled_is_refused_only_if_it_would_act(control, tmp_path):
    (master := tmp_path / "m.dss").write_text(f"{FEEDER}new {control}\n")
    net = opf.read(master)
    assert any("Local controls are refused" in note for note in opf.power_flow(net).notes)
    with pytest.raises(opf.InputError, match=r"not modelled.*control\.e \("):
        opf.power_flow(net, controls="local")
    assert not controls_of(net, off={"pvsystem.p"})


def test_controls_that_the_script_turns_off_are_not_read(tmp_path):
    control = "new invcontrol.i mode=voltvar vvc_curve1=vv\nset controlmode=off\n"
    (master := tmp_path / "m.dss").write_text(FEEDER + control)
    assert opf.read(master).controls == ()
