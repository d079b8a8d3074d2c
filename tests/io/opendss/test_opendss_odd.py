"""Odd but legal OpenDSS circuits: conductors, sources, device limits, and the self-check."""

import dataclasses
import re
from collections import Counter
from pathlib import Path

import dss_engine
import odd_circuits
import pytest
from test_opendss_elements import BASES, FEEDER, LATERAL, checked, master, part  # noqa: F401

import opfrelax as opf
from opfrelax.io.opendss import reader
from opfrelax.powerflow.run import prepare

# ruff: noqa: F811  (the fixtures are imported)

FOUR_WIRES = """
new linecode.w nphases=4 units=km cmatrix=[9|-1 9|-1 -1 9|-1 -1 -1 9]
~ rmatrix=[.4|.06 .4|.06 .06 .4|.06 .06 .06 .5] xmatrix=[.9|.5 .9|.45 .5 .9|.5 .45 .5 .9]
"""
SKEWED = "new load.b bus1=b.1 phases=1 kv=7.2 kw=600\n"


def notes_of(net):
    return " ".join(opf.power_flow(net).notes)


def test_generated_circuits_agree_with_the_engine(tmp_path):
    tally = Counter(odd_circuits.compare(seed, tmp_path)[0] for seed in range(150))
    assert not [outcome for outcome in tally if outcome.startswith("FAILED")]
    assert tally["agrees"] >= 115


def test_the_manual_lists_each_refusal_that_the_generator_accepts():
    manual = " ".join((Path(__file__).parents[3] / "docs/opendss.md").read_text("utf-8").split())
    assert [words for words in odd_circuits.LISTED if words not in manual] == []


@pytest.mark.parametrize(
    ("near", "far"),
    [
        ("1.2.3.0", "1.2.3.0"),
        ("1.0.0.0", "1.0.0.0"),
        ("1.2.3.0", "1.2.3.4"),
        ("1.1.2.0", "1.1.2.0"),
    ],
)
def test_a_conductor_that_is_grounded_still_carries_current(checked, near, far):
    net = checked(
        f"{FOUR_WIRES}new line.w bus1=a.{near} bus2=b.{far} linecode=w length=3\n{SKEWED}"
    )
    flow = opf.power_flow(net)
    result = opf.solve(net, "bfm-sdp", vmin=flow.vmin_pu - 1e-4, vmax=1.1)
    assert result.status == "optimal" and result.loss_kw == pytest.approx(flow.loss_kw)


def test_a_line_of_fourteen_conductors(checked):
    near, far = ".".join(str(k % 3 + 1) for k in range(14)), ".".join(map(str, range(1, 15)))
    net = checked(
        f"new line.w phases=14 bus1=a.{near} bus2=b.{far} r1=.2 x1=.5 r0=.7 x0=1\n{SKEWED}"
    )
    assert opf.solve(net).status == "optimal"


def test_a_load_with_a_dead_phase_loses_that_share(checked):
    net = checked("new line.l phases=2 bus1=a.1.3 bus2=b.1.3\nnew load.b bus1=b kv=12.47 kw=90")
    assert "30 kW of load is unserved" in notes_of(net)


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_an_open_phase_is_fed_back_and_has_no_limits(checked, connection):
    load = f"new load.b bus1=b kv=12.47 kw=300 conn={connection}\n"
    net = checked(
        LATERAL + load + "new load.c bus1=b.2.3 phases=1 kv=12.47 kw=50", "open line.lat 1 2"
    )
    result = opf.solve(net)
    assert result.status == "optimal" and result.vmin_pu > 0.95


def test_loads_in_a_floating_star(checked):
    star = [f"new load.{k} bus1=a.{k}.4 phases=1 kv=7.2 kw={k}0 model=2" for k in (1, 2, 3)]
    assert "other solutions" in notes_of(checked("\n".join(star)))


@pytest.mark.parametrize("earth", ["rneut=0 xneut=3", "rneut=8 xneut=0", "rneut=0 xneut=0"])
def test_three_windings_with_an_impedance_at_a_neutral(checked, earth):
    net = checked(f"""
        new transformer.t windings=3 buses=[a b.1.2.3.4 c] conns=[d w w] kvs=[12.47 4.16 0.48]
        ~ kvas=[2000 2000 500] xhl=6 xht=9 xlt=5 wdg=2 {earth}
        new load.b bus1=b.1 phases=1 kv=2.4 kw=60""")
    assert isinstance(part(net, "transformer.t"), opf.Transformer)


@pytest.mark.parametrize("where", ["bus1=a", "bus1=a.2 phases=1", "bus1=a.1 bus2=a.3 phases=1"])
def test_a_current_source(checked, where):
    net = checked(
        f"new isource.i {where} amps=12 angle=-20\nnew capacitor.c bus1=a kvar=600",
        to_ground="bus2" not in where,
    )
    result = opf.solve(net)
    assert result.status == "optimal"
    assert result.loss_kw < result.objective < 2 * result.loss_kw  # with the source's impedance


@pytest.mark.parametrize(
    "body",
    [
        "edit vsource.source bus2=head.4.4.4\nnew reactor.n phases=1 bus1=head.4 r=2 x=1\n"
        + SKEWED.replace("b.1", "a.1"),
        "new transformer.t buses=[a b] conns=[w d] kvs=[12.47 .48] kvas=[900 900]\n"
        "new vsource.g bus1=b basekv=.48 pu=1.01 angle=-30 r1=.01 x1=.05 r0=1e11 x0=1e11",
    ],
)
def test_sources_that_do_not_return_to_ground(checked, body):
    assert opf.solve(checked(body, floating=["b"], to_ground=False)).status == "optimal"


@pytest.mark.parametrize(("action", "state"), [("close", "closed"), ("open", "open")])
def test_a_fuse_s_action_is_its_state(master, action, state):
    body = "new line.tap phases=1 bus1=a.1 bus2=b.1\n" + SKEWED
    fuse = "new fuse.f monitoredobj=line.tap ratedcurrent=900 "
    by_action = opf.read(master(f"{body}{fuse}action={action}"))
    assert by_action == opf.read(master(f"{body}{fuse}state=[{state}]"))
    assert ("unserved" in notes_of(by_action)) == (action == "open")


@pytest.mark.parametrize("name", ["Master.txt", "FEEDER.DAT", "master"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_master_by_another_name(master, tmp_path, name, encoding):
    (tmp_path / name).write_text(FEEDER.strip() + "\n" + BASES, encoding=encoding)
    assert opf.read(tmp_path / name) == opf.read(master(""))


def test_a_tiny_impedance_leaves_voltages_to_the_engine_s_rounding(master):
    bar = "new line.bar bus1=a bus2=b r1=1e-11 x1=0 r0=1e-11 x0=0 c1=0 c0=0\n" + SKEWED
    assert "is undefined" in " ".join(opf.read(master(bar)).notes)


@pytest.mark.parametrize(
    ("reading", "field", "name"),
    [("plain_lines", "y_siemens", r"line\.trunk"), ("loads", "kvar", r"load\.base")],
)
def test_a_misread_element_is_refused_by_name(master, monkeypatch, reading, field, name):
    honest, wrong = getattr(reader, reading), {"y_siemens": 1e-4j, "kvar": 299.0}

    def misread(*arguments):
        return [dataclasses.replace(p, **{field: wrong[field]}) for p in honest(*arguments)]

    monkeypatch.setattr(reader, reading, misread)
    with pytest.raises(opf.InputError, match=f"{name} is not modelled as OpenDSS solves it"):
        opf.read(master(""))


def engine_output(master, plant):
    """The kW and kvar that the engine gives, as the reader finds them."""
    found = part(opf.read(master(plant)), "pvsystem.x")
    return found.kw, found.kvar


@pytest.mark.parametrize(
    "properties",
    [
        "pmpp=700 irradiance=1.1",
        "pmpp=400 irradiance=1.1",
        "pmpp=450 %pmpp=40",
        "pmpp=450 irradiance=.8 effcurve=eff p-tcurve=heat temperature=60",
        "pmpp=450 irradiance=.1",
        "pmpp=450 irradiance=.1 varfollowinverter=yes",
        "pmpp=450 irradiance=.5 varfollowinverter=yes kvarmax=150 kvarmaxabs=90",
        "pmpp=450 irradiance=.4 %pminnovars=50",
        "pmpp=450 irradiance=.4 %pminnovars=10 %pminkvarmax=80 kvarmax=200",
    ],
)
def test_an_inverter_s_range_is_what_the_engine_gives_on_request(master, properties):
    plant = f"""
        new xycurve.eff npts=2 xarray=[.1 1] yarray=[.85 .97]
        new xycurve.heat npts=2 xarray=[25 75] yarray=[1 .8]
        new pvsystem.x bus1=a kv=12.47 kva=500 {properties}"""
    net = opf.read(master(f"{plant} pf=-0.7"))
    ports = prepare(net, "as-given")
    r, kva = ports.ranges, 3 * ports.circuit.kva
    assert r.p_max[0] * kva == pytest.approx(engine_output(master, f"{plant} pf=1")[0], abs=1e-5)
    for asked, limit in ((900, r.q_max), (-900, r.q_min)):
        given = engine_output(master, f"{plant} kvar={asked}")[1]
        assert limit[0] * kva == pytest.approx(given, abs=1e-5)


def test_a_circuit_that_diverges_at_full_sun_is_read(master):
    path = master("new pvsystem.x bus1=a kv=12.47 kva=9e5 pmpp=8e5 vminpu=0.01 vmaxpu=99")
    with pytest.raises(AssertionError):
        dss_engine.solve(path)
    net = opf.read(path)
    assert part(net, "pvsystem.x").kw == pytest.approx(8e5)
    assert "does not converge with the generation on" in " ".join(net.notes)
    assert opf.solve(net).status == "optimal"


def test_a_sleeping_inverter_alone_on_a_node_does_not_spoil_the_solution(master):
    body = "new line.l phases=1 bus1=a.2 bus2=b.2\n"
    dark = opf.read(master(body + "new pvsystem.x bus1=b kv=12.47 irradiance=0"))
    assert opf.power_flow(dark).loss_kw == pytest.approx(
        opf.power_flow(opf.read(master(body))).loss_kw
    )


def test_unequal_steps_can_be_combined(checked):
    bank = part(checked("new capacitor.c bus1=a numsteps=2 cuf=[2 6] states=[0 1]"), "capacitor.c")
    assert (bank.setting, bank.step_settings) == (0.75, (0, 0.25, 0.75, 1))


@pytest.mark.parametrize(
    ("code", "line", "amps"),
    [
        ("", "", None),
        ("normamps=400", "", 400),
        ("normamps=230", "", 230),
        ("", "normamps=400", 400),
        ("normamps=230", "normamps=90", 90),
    ],
)
def test_only_a_stated_ampacity_is_a_rating(master, code, line, amps):
    body = f"new linecode.c r1=.3 {code}\nnew line.l bus1=a bus2=b linecode=c {line}"
    found = part(opf.read(master(body)), "line.l")
    assert (found.rated_amps, found.max_amps) == (amps, None)


@pytest.mark.parametrize(("stated", "kva"), [("", None), ("normhkva=330", 330)])
def test_a_transformer_s_rating(master, stated, kva):
    body = f"new transformer.t buses=[a b] kvs=[12.47 .48] kvas=[300 300] {stated}"
    assert part(opf.read(master(body)), "transformer.t").rated_kva == kva


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("new loadshape.d npts=2 mult=[1 2]\nedit load.base yearly=d", "Load shapes.*load.base"),
        ("new line.tie bus1=a bus2=head enabled=no", "open switches: line.tie"),
        ("new pvsystem.x bus1=a limitcurrent=yes", "LimitCurrent.*pvsystem.x"),
        ("new pvsystem.x bus1=a balanced=yes", "Balanced: pvsystem.x"),
        ("new pvsystem.x bus1=a vmaxpu=1.05", "Vmaxpu.*pvsystem.x"),
        ("new storage.x bus1=a %pminnovars=20", "PminNoVars.*storage.x"),
        ("new storage.x bus1=a %cutin=20", "CutIn.*storage.x"),
        ("new capacitor.c bus1=a r=1 xl=9", "fixed admittances: capacitor.c"),
    ],
)
def test_what_is_not_used_is_noted(master, body, words):
    assert opf.read(master("")).notes == ()
    assert re.search(words, " ".join(opf.read(master(body)).notes))


@pytest.mark.parametrize("pu", [1.052, 1.056, 1.06, 1.064])
def test_a_load_at_a_step_in_its_law_stays_on_the_engine_s_side(checked, pu):
    """Past Vmaxpu this load draws less, which raises its voltage: both sides can be solutions."""
    load = "new load.b bus1=b kv=12.47 kw=900 kvar=500 model=4 cvrwatts=1 cvrvars=4"
    stiff = f"edit vsource.source pu={pu + 0.017} r1=0 x1=1e-4 r0=0 x0=1e-4"
    assert checked(f"{LATERAL}{load}\n{stiff}", "solve\nset loadmult=0.9").notes == ()
