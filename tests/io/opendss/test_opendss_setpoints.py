"""Set-point scripts, replayed in OpenDSS on top of the master that they came from."""

from dataclasses import replace

import dss_engine
import pandas as pd
import pytest
from outside import DATA, needs_data, reference
from test_opendss_elements import BASES, FEEDER, LATERAL, LOW_LOADS, STEP_DOWN

import opfrelax as opf
from opfrelax.io.opendss.setpoints import script
from opfrelax.io.opendss.syntax import literal
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.run import prepare
from opfrelax.problem.objectives import Loss

LOAD_MODELS = ["as-given", "constant-power"]
UNEVEN = LATERAL + "new load.b bus1=b.1 phases=1 kv=7.2 kw=400 kvar=250 model=5\n"
UNEVEN += "new load.d bus1=b.2.3 phases=1 conn=delta kv=12.47 kw=300 kvar=90\n"
REGULATOR = """
new transformer.reg phases=3 buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 {}
new regcontrol.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60
new load.r bus1=r kv=12.47 kw=700 kvar=300 daily=day
"""
DAY = "new loadshape.day npts=3 interval=1 mult=[1 0.2 3]\n"
CAPACITOR = "new capacitor.c bus1=b kv=12.47 kvar=900 "
PV = "new pvsystem.pv bus1=b kv=12.47 kva=900 pmpp=800 "


def replay(master, folder, loads="as-given", floating=()):
    """Solves, replays, and checks that OpenDSS comes to the same operating point."""
    net = opf.read(master)
    result = opf.solve(
        net, "gradient", vmin=0.75, vmax=1.2, loads=loads, gap=0.9
    )  # no need of a proof
    assert result.status in ("optimal", "feasible")
    assert_replays(master, folder, script(master, net, result, loads), result, floating)
    return net, result


def assert_replays(master, folder, text, expected, floating=()):
    path = folder / "setpoints.dss"
    path.write_text(text, encoding="utf-8")
    theirs = dss_engine.solve(master, path)
    assert theirs.loss_kw == pytest.approx(expected.loss_kw, rel=1e-6)
    assert theirs.source_kw == pytest.approx(expected.source_kw, rel=1e-6, abs=1e-3)
    assert dss_engine.voltage_error(dss_engine.phasors(expected), theirs.voltages, floating) < 1e-6


def write(folder, body, after=""):
    path = folder / "master.dss"
    path.write_text(f"{FEEDER}{DAY}{body}\n{BASES}{after}\n", encoding="utf-8")
    return path


@needs_data
@pytest.mark.parametrize("master", reference("opendss"))
def test_published_feeders(master, tmp_path):
    net, result = replay(DATA / "opendss" / master, tmp_path)
    ports = prepare(net, "as-given")
    assert result.objective <= Loss().cost(solve_flow(ports, ports.as_found)) * (1 + 1e-9)


@needs_data
@pytest.mark.parametrize("master", ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss"])
def test_published_feeders_at_constant_power(master, tmp_path):
    replay(DATA / "opendss" / master, tmp_path, "constant-power")


@pytest.mark.parametrize(
    "device",
    [
        CAPACITOR,
        CAPACITOR + "conn=delta",
        CAPACITOR + "numsteps=3 states=[1 0 0]",
        CAPACITOR + "bus2=b.4.4.4",
        CAPACITOR + "\nopen capacitor.c",
        CAPACITOR + "phases=1 bus1=b.1.3 conn=delta",
        PV,
        PV + "conn=delta vminpu=1.1 vmaxpu=1.2",
        PV + "\nnew xycurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]\n"
        "new invcontrol.i mode=voltvar vvc_curve1=vv",
        "new generator.g bus1=b kv=12.47 kw=500 maxkvar=300 minkvar=-300\nset genmult=0.5",
        "new generator.g bus1=b.2 phases=1 kv=7.2 kw=0 kvar=50 kva=200 maxkvar=100 minkvar=-100",
        "new storage.s bus1=b kv=12.47 kwrated=400 kva=450 kwhrated=900 %stored=50 state=charging",
    ],
)
def test_each_phase_of_a_device_keeps_its_own_set_point(device, tmp_path):
    for loads in LOAD_MODELS if "delta" in device else ["as-given"]:
        replay(write(tmp_path, UNEVEN + device), tmp_path, loads)


def test_the_replay_differs_from_the_feeder_as_found(tmp_path):
    master = write(tmp_path, UNEVEN + PV)
    _, result = replay(master, tmp_path)
    assert result.devices.kvar.nunique() == 3
    assert result.loss_kw < 0.9 * dss_engine.solve(master).loss_kw


@pytest.mark.parametrize("loads", LOAD_MODELS)
@pytest.mark.parametrize(
    "after",
    [
        "",
        "solve",
        "set mode=daily number=3\nsolve",
        "set loadmult=0.7 year=5 %growth=4",
        "set loadmodel=admittance",
        "open load.b",
    ],
)
def test_whatever_the_master_ends_with(after, loads, tmp_path):
    replay(write(tmp_path, UNEVEN + REGULATOR.format("") + PV, after), tmp_path, loads)


def test_a_regulator_with_an_impedance_at_its_neutral(tmp_path):
    body = REGULATOR.format("wdg=2 bus=r.1.2.3.4 rneut=2 xneut=1")
    net, _ = replay(write(tmp_path, body), tmp_path)
    assert net.branches[0].tap_range and net.branches[1].z_ohm == pytest.approx(2 + 1j)


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_devices_behind_an_open_phase(tmp_path, connection):
    body = f"{UNEVEN}{PV} conn={connection} irradiance=0.3\n{CAPACITOR} conn={connection}"
    master = write(tmp_path, body)
    master.write_text(master.read_text() + "open line.lat 1 1\n")
    net = opf.read(master)
    result = opf.solve(net, vmin=0.75, vmax=1.2, gap=0.9)
    # The stand-ins leave out the little that a device draws from a dead phase.
    live = replace(result, buses=result.buses[result.buses.vm_pu > 0.3])
    assert_replays(master, tmp_path, script(master, net, result, "as-given"), live)


@pytest.mark.parametrize(
    "element",
    [
        "storage.s kwrated=300 kva=300 kwhrated=400 %stored=60 dispmode=follow daily=day",
        "generator.g kw=300 pf=0.9 daily=metered",
        "generator.g kw=300 dispmode=price dispvalue=20\nset pricecurve=cheap",
        "pvsystem.p kva=500 pmpp=150 %cutin=40 %cutout=10 daily=dusk",
        "load.cvr kw=500 model=4 yearly=dusk cvrcurve=day",
    ],
)
def test_a_time_series_in_the_master_leaves_nothing_behind(element, tmp_path):
    shapes = """
    new loadshape.metered npts=3 interval=1 mult=[90 250 40] useactual=yes
    new loadshape.dusk npts=3 interval=1 mult=[1 0.5 0]
    new priceshape.cheap npts=3 interval=1 price=[30 30 5]
    """
    name, _, rest = element.partition(" ")
    mode = "yearly" if "yearly" in rest else "daily"
    body = f"{UNEVEN}{shapes}new {name} bus1=b kv=12.47 {rest}"
    replay(write(tmp_path, body, f"set mode={mode} number=3\nsolve"), tmp_path)


def test_an_ungrounded_secondary(tmp_path):
    body = f"{STEP_DOWN} conns=[delta delta]{LOW_LOADS}{CAPACITOR} kv=4.16 kvar=90 conn=delta"
    for loads in LOAD_MODELS:
        replay(write(tmp_path, body), tmp_path, loads, floating=["b"])


@pytest.mark.parametrize("after", ["", "set mode=daily number=3\nsolve"])
@pytest.mark.parametrize(
    "control",
    [
        "new fuse.f monitoredobj=line.twin ratedcurrent=1",
        "new swtcontrol.s switchedobj=line.twin normal=closed state=open",
        "new fuse.f monitoredobj=line.twin ratedcurrent=1000\nopen line.twin 1 2",
        CAPACITOR + "xl=8 numsteps=2\nnew capcontrol.c capacitor=c element=line.lat type=current "
        "ctratio=1 onsetting=900 offsetting=800",
    ],
)
def test_switches_stay_as_the_controls_left_them(control, after, tmp_path):
    body = UNEVEN + LATERAL.replace("line.lat", "line.twin") + control
    replay(write(tmp_path, body, after), tmp_path)


def test_chosen_taps_replace_those_found(tmp_path):
    master = write(tmp_path, REGULATOR.format(""))
    net = opf.read(master)
    *lines, regulator = sorted(net.branches, key=lambda branch: branch.name)
    first, second = regulator.windings
    tapped = replace(regulator, windings=[first, replace(second, tap=0.9625)])
    result = opf.solve(net.replace(branches=[*lines, tapped]), "gradient")
    taps = pd.DataFrame({"transformer": ["transformer.reg"], "tap": [0.9625]})
    text = script(master, net, replace(result, taps=taps), "as-given")
    assert_replays(master, tmp_path, text, result)


@pytest.mark.parametrize("loads", LOAD_MODELS)
@pytest.mark.parametrize(
    ("given", "bus"),
    [
        ("'capacitor.x\" kvar=1 ! y'", "'b\" kw=9 // z'"),
        ("capacitor.a\"')]}", "b\"')]}"),
        ("capacitor.*", "[a, b=c]"),
        ("capacitor.Süd.1", "Süd"),
    ],
)
def test_names_stay_text(given, bus, loads, tmp_path):
    body = f"""
        new line.odd bus1=a bus2={bus} linecode=oh length=1 units=km
        new load.odd bus1={bus} kv=12.47 kw=300 kvar=200
        new {given} bus1={bus} kv=12.47 kvar=900
        new capacitor.filter bus1=a kv=12.47 kvar=100 xl=9
    """
    replay(write(tmp_path, body), tmp_path, loads)


def test_a_master_that_has_set_points_already(tmp_path):
    master = write(tmp_path, UNEVEN + CAPACITOR + "\n" + PV)
    replay(master, tmp_path)
    extra = "new pvsystem.pv2 bus1=a kv=12.47 kva=90 pmpp=80\nedit pvsystem.pv enabled=yes"
    with master.open("a") as file:
        file.write(f"{(tmp_path / 'setpoints.dss').read_text()}{extra}\n")
    replay(master, tmp_path)


@pytest.mark.parametrize("name", ["a\nclear", "a\rclear", "a \"')]}"])
def test_a_name_that_no_quotes_can_hold_is_refused(name):
    with pytest.raises(opf.InputError, match="cannot be written"):
        literal(name)


def test_a_result_that_does_not_fit_is_refused(tmp_path):
    master = write(tmp_path, UNEVEN + CAPACITOR)
    net = opf.read(master)
    with pytest.raises(opf.InputError, match="no set-points"):
        script(master, net, opf.solve(net, "gradient", vmin=1.09), "as-given")
    with pytest.raises(opf.InputError, match="not those of the network"):
        script(master, net.replace(devices=[]), opf.solve(net, "gradient"), "as-given")


SOLAR = PV + "irradiance=0.9"
GENERATOR = "new generator.g bus1=b kv=12.47 kw=2500 kva=3000 maxkvar=900 minkvar=-900"
STORAGE = "new storage.s bus1=b kv=12.47 kwrated=400 kva=450 kwhrated=900 %stored=50"


@pytest.mark.parametrize(
    ("device", "stand_ins"),
    [
        (CAPACITOR + "numsteps=3 states=[0 0 0]", False),
        ("new capacitor.c bus1=b kv=12.47 numsteps=3 kvar=[2000 100 300]", False),
        (CAPACITOR + "\nopen capacitor.c", False),
        (CAPACITOR + "kvar=9000 bus2=b.4.4.4", False),
        (SOLAR, False),
        (SOLAR + " kva=5000 pmpp=4000", False),
        (GENERATOR + "\nset genmult=0.5", False),
        (STORAGE, False),
        (SOLAR + " vminpu=1.1 vmaxpu=1.2", True),
    ],
)
def test_set_points_go_onto_the_users_own_elements(device, stand_ins, tmp_path):
    master = write(tmp_path, (LATERAL if stand_ins else UNEVEN) + device)
    net = opf.read(master)
    result = opf.solve(net, ganged=True, discrete="capacitors", vmin=0.75, vmax=1.2, gap=0.9)
    text = script(master, net, result, "as-given")
    assert ("opf_" in text) == ("may not hold" in text) == stand_ins
    assert_replays(master, tmp_path, text, result)


WIRES = """new wiredata.w rac=0.2 runits=km gmrac=0.8 gmrunits=cm diam=2 radunits=cm
new linegeometry.g nconds=3 nphases=3 units=m cond=1 wire=w x=-1 h=9 cond=2 wire=w x=0 h=9
~ cond=3 wire=w x=1 h=9
"""


@pytest.mark.parametrize(
    "tie",
    [
        "linecode=oh length=300 units=m enabled=no",
        "r1=0.1 x1=0.2 r0=0.3 x0=0.5 length=0.5 units=kft\nopen line.tie 2",
        "geometry=g length=200 units=m\nopen line.tie 1",
        "switch=yes\ndisable line.tie",
    ],
)
def test_a_tie_closes_with_its_own_impedance(tie, tmp_path):
    master = write(tmp_path, f"{WIRES}{UNEVEN}new line.tie bus1=head bus2=b {tie}")
    net = opf.read(master)
    result = opf.solve(net, discrete="switches", vmin=0.75, vmax=1.2, gap=0.9)
    assert dict(result.switches.to_numpy())["line.tie"] and not result.switches.closed.all()
    assert_replays(master, tmp_path, script(master, net, result, "as-given"), result)
