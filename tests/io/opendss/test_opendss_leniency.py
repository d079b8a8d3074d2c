"""Forms that real scripts take: late settings, repeats, ratings, ties and storage rules."""

import json

import dss_engine
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.io.opendss.setpoints import script

CIRCUIT = "new circuit.vale basekv=20\n"
BODY = """
new line.trunk bus1=sourcebus bus2=mill r1=1.5 x1=2.5 r0=3 x0=7
new load.mill bus1=mill kv=20 kw=1800 kvar=1300
"""
BASES = "\nset voltagebases=[20]\ncalcv\n"


@pytest.fixture
def master(tmp_path):
    def write(more="", start=CIRCUIT):
        (path := tmp_path / "vale.dss").write_text(start + BODY + more + BASES)
        return path

    return write


def part(net, name):
    return next(own for own in (*net.branches, *net.loads, *net.devices) if own.name == name)


def replayed(path, net, result):
    (edits := path.with_name("setpoints.dss")).write_text(script(path, net, result, "as-given"))
    return dss_engine.solve(path, edits)


@pytest.mark.parametrize("first", ["", "set defaultbasefrequency=60\n"])
def test_a_late_frequency_counts_from_the_start(first, master):
    fifty = "set defaultbasefrequency=50\n"
    early = opf.read(master(start=fifty + CIRCUIT))
    late = opf.read(path := master(start=first + CIRCUIT + fifty))
    assert late.replace(notes=()) == early.replace(notes=())
    assert any("DefaultBaseFrequency=50" in note for note in late.notes)
    result = opf.solve(late)
    assert replayed(path, late, result).loss_kw == pytest.approx(result.loss_kw, rel=1e-6)


def test_a_source_that_is_given_another_frequency_is_still_refused(master):
    with pytest.raises(opf.InputError, match="runs at 50 Hz"):
        opf.read(master("edit vsource.source frequency=50"))


def test_a_second_definition_edits_the_first(master):
    meter = "new monitor.head element=line.trunk\n"
    net = opf.read(master(f"{meter}{meter}New object=Load.Mill kw=700\n~ kvar=90"))
    assert (part(net, "load.mill").kw, part(net, "load.mill").kvar) == (700, 90)
    assert any("twice" in note and "monitor.head and load.mill" in note for note in net.notes)


@pytest.mark.parametrize(
    ("code", "line", "amps"),
    [
        ("", "linecode=k switch=yes", None),
        ("", "linecode=k r1=0.4", None),
        ("normamps=310", "linecode=k switch=yes", 310),
        ("", "linecode=k switch=yes normamps=400", 400),
        ("", "ratings=[300] normamps=400", 400),
        ("", "seasons=2 ratings=[320 210]", 210),
        ("seasons=2 ratings=[320 210]", "linecode=k", 210),
        ("seasons=2 ratings=[320 210] normamps=290", "linecode=k", 290),
    ],
)
def test_only_a_stated_rating_counts(code, line, amps, master):
    more = f"new linecode.k r1=0.2 {code}\nnew line.x bus1=mill bus2=yard {line}"
    net = opf.read(master(more))
    assert part(net, "line.x").rated_amps == amps
    assert any("Seasons" in note and "line.x" in note for note in net.notes) == ("seasons" in more)


@pytest.mark.parametrize("opening", ["open line.tie 1", "disable line.tie"])
@pytest.mark.parametrize(
    "tie",
    [
        "linecode=k length=3",
        "linecode=k length=2500 units=m",
        "linecode=earth length=3",
        "linecode=matrix length=3",
        "r1=0.3 x1=0.5 basefreq=50 length=2",
    ],
)
def test_an_open_tie_has_the_impedance_that_it_closes_with(tie, opening, master):
    more = f"""
    new linecode.k r1=0.3 x1=0.4 r0=0.8 x0=1.3 c1=11 c0=5 basefreq=50 units=km
    new linecode.earth like=k rg=0.05 xg=0.4 rho=30
    new linecode.matrix basefreq=50 rmatrix=[3|1 3|1 1 3] xmatrix=[5|2 5|2 2 5]
    ~ cmatrix=[9|0 9|0 0 9]
    new line.tie bus1=sourcebus bus2=mill {tie}
    """
    closed, opened = (part(opf.read(master(more + end)), "line.tie") for end in ("", opening))
    assert not opened.closed
    np.testing.assert_allclose(opened.z_ohm, closed.z_ohm, rtol=1e-9)
    np.testing.assert_allclose(opened.y_siemens, closed.y_siemens, rtol=1e-6, atol=1e-12)


STORE = "new storage.s bus1=mill kv=20 kwrated=900 kva=1000 kwhrated=2000 "
RULES = ["%cutin=10 %cutout=8 varfollowinverter=yes", "%pminnovars=15", "%pminkvarmax=60"]


@pytest.mark.parametrize("rule", RULES)
def test_idle_storage_gives_no_kvar_if_that_needs_real_power(rule, master):
    result = opf.solve(master(f"{STORE} %stored=20 {rule}"))
    assert result.devices.kvar.abs().max() < 1e-9


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("state", ["kw=-300", "kw=300"])
def test_opendss_follows_the_set_points_of_running_storage(rule, state, master):
    net = opf.read(path := master(f"{STORE} %stored=50 {rule} {state}"))
    result = opf.solve(net, ganged=True)
    assert result.devices.kvar.sum() > 400
    assert "opf_" not in script(path, net, result, "as-given")
    assert replayed(path, net, result).source_kw == pytest.approx(result.source_kw, rel=1e-6)


def test_a_schedule_takes_no_kvar_from_storage_that_it_may_idle(master):
    plain, ruled = (
        opf.schedule(
            None, DAY, opf.read(master(f"{STORE} %stored=50 kw=300 {rule}")), objective="loss"
        )
        for rule in ("", RULES[0])
    )
    unable = opf.read(master(f"{STORE} %stored=50 kw=300 kvarmax=0 kvarmaxabs=0"))
    expected = opf.schedule(None, DAY, unable, objective="loss").objective
    assert plain.objective < ruled.objective == pytest.approx(expected, rel=1e-4)


def test_a_plant_that_follows_its_inverter_gives_no_kvar_at_night(master):
    plant = "new pvsystem.p bus1=mill kv=20 pmpp=500 kva=600 varfollowinverter=yes"
    rows = opf.study(master(plant), {"solar": [0, 0.1, 1]}, setpoints=True, workers=1)
    assert (rows.filter(regex="^kvar:").sum(axis=1) > 1).tolist() == [False, False, True]


def test_the_encoding_reaches_the_engines_process(master, tmp_path):
    loads = "new loadshape.d npts=2 interval=12 mult=[1 2]\nnew load.цех bus1=mill kv=20 daily=d"
    (tmp_path / "нагрузки.dss").write_text(loads, encoding="cp1251")
    (path := master()).write_text(f"{CIRCUIT}{BODY}redirect нагрузки.dss{BASES}", encoding="cp1251")
    assert list(opf.profiles(path, encoding="cp1251")) == ["load:load.цех"]
    flags = ["--profiles", "daily", "--workers", "1", "--encoding", "cp1251", "--json"]
    rows = json.loads(CliRunner().invoke(main, ["study", str(path), *flags]).stdout)["rows"]
    assert [row["status"] for row in rows] == ["optimal"] * 2


CONTROLLED = """
new transformer.t buses=[mill top] kvs=[20 20] kvas=[4000 4000] xhl=1
new regcontrol.r transformer=t winding=2 vreg=120 band=4 ptratio=96
new load.top bus1=top kv=20 kw=50
new capacitor.c bus1=mill kv=20 kvar=300
new capcontrol.c capacitor=c element=line.trunk type=kvar onsetting=200 offsetting=-200
new pvsystem.p bus1=mill kv=20 pmpp=200 kva=220
new xycurve.vv npts=2 xarray=[0.5 1.5] yarray=[1 -1]
new invcontrol.i mode=voltvar vvc_curve1=vv
new fuse.f monitoredobj=line.trunk ratedcurrent=900
new relay.o monitoredobj=line.trunk phasetrip=900 groundtrip=900
new recloser.r monitoredobj=line.trunk phasetrip=900 groundtrip=900
new swtcontrol.s switchedobj=line.trunk
"""
DAY = pd.DataFrame({"time": ["2025-03-01 10:00", "2025-03-01 11:00"], "kw": [900, 1200]})
CALLS = {
    "power_flow": lambda net: opf.power_flow(net).notes,
    "solve": lambda net: opf.solve(net, gap=0.5).notes,
    "discrete": lambda net: opf.solve(net, gap=0.5, discrete="capacitors").notes,
    "build": lambda net: opf.build(net, loads="constant-power").solve().notes,
    "certify": lambda net: opf.certify(net).notes,
    "study": lambda net: opf.study(net, gap=0.5, workers=1).attrs["notes"],
    "hosting": lambda net: opf.hosting_capacity(net, ["top"], workers=1).attrs["notes"],
    "envelopes": lambda net: opf.envelopes(net, workers=1).notes,
    "schedule": lambda net: opf.schedule(None, DAY, net, gap=0.5).notes,
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_names_every_control(call, master):
    notes = " ".join(CALLS[call](opf.read(master(CONTROLLED))))
    names = "regcontrol.r capcontrol.c invcontrol.i fuse.f relay.o recloser.r swtcontrol.s"
    assert [name for name in names.split() if name not in notes] == []
