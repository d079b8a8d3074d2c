"""One small circuit for each way of writing an element, checked against OpenDSS's own solution."""

import dss_engine
import pytest

import opfrelax as opf

FEEDER = """
new circuit.test basekv=12.47 pu=1.02 bus1=head mvasc3=200 mvasc1=180
new linecode.oh nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=10 c0=5 units=km
new line.trunk bus1=head bus2=a linecode=oh length=2 units=km
new load.base bus1=a kv=12.47 kw=900 kvar=300
"""
BASES = "set voltagebases=[12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"
LATERAL = "new line.lat bus1=a bus2=b linecode=oh length=1 units=km\n"
SWITCH = "new line.lat bus1=a bus2=b switch=yes\n"
ONE_PHASE_LOAD = "new load.b bus1=b.1 phases=1 kv=7.2 kw=200\n"
LOW_LOADS = """
new load.low bus1=b kv=4.16 kw=300 conn=delta
new load.skew bus1=b.1.2 phases=1 kv=4.16 kw=90 conn=delta
"""
STEP_DOWN = "new transformer.t buses=[a b] kvs=[12.47 4.16] kvas=[1000 1000] xhl=5 "


@pytest.fixture
def master(tmp_path):
    def write(body, after=""):
        path = tmp_path / "master.dss"
        path.write_text(f"{FEEDER}{body}\n{BASES}{after}\n")
        return path

    return write


@pytest.fixture
def checked(master):
    """Reads the feeder with `body` added, and compares its power flow with OpenDSS's."""

    def check(body, after="", floating=(), to_ground=True):
        path = master(body, after)
        net, expected = opf.read(path), dss_engine.solve(path)
        flow = opf.power_flow(net)
        voltages = dss_engine.phasors(flow)
        assert {node for node, v in expected.voltages.items() if abs(v) > 0.5} <= voltages.keys()
        assert dss_engine.voltage_error(voltages, expected.voltages, floating) < 2e-8
        if to_ground:  # the engine's total is at each source's first terminal alone
            assert flow.source_kw == pytest.approx(expected.source_kw, abs=1e-3)
        assert flow.loss_kw == pytest.approx(expected.loss_kw, abs=1e-3)
        return net

    return check


def part(net, name):
    groups = (net.buses, net.sources, net.branches, net.shunts, net.loads, net.devices)
    return next(each for group in groups for each in group if each.name == name)


def test_a_line_keeps_its_impedance_and_charging_but_not_its_ampacity(checked):
    line = part(checked(""), "line.trunk")
    assert line.z_ohm[0][0] - line.z_ohm[0][1] == pytest.approx(0.6 + 1.2j)
    assert line.y_siemens[0][0].real == 0 < line.y_siemens[0][0].imag
    assert line.max_amps is None


def test_phases_out_of_order(checked):
    net = checked("""
        new line.lat phases=2 bus1=a.3.2 bus2=b.3.2 rmatrix=[1|.2 2] xmatrix=[1|.4 1.5] length=1
        new load.b bus1=b.3 phases=1 kv=7.2 kw=200""")
    assert part(net, "line.lat").to_nodes == (3, 2)
    assert part(net, "b").phases == (2, 3)


def test_a_line_by_geometry_with_its_neutral_on_any_node(checked):
    net = checked("""
        new wiredata.w runits=km rac=0.2 gmrunits=cm gmrac=0.7 radunits=cm diam=1.8
        new linegeometry.g nconds=4 nphases=4 reduce=no units=m
        ~ cond=1 wire=w x=-1 h=9 units=m cond=2 wire=w x=0 h=9 units=m
        ~ cond=3 wire=w x=1 h=9 units=m cond=4 wire=w x=0 h=7 units=m
        new line.lat bus1=a.1.2.3.0 bus2=b.2.3.4.1 geometry=g length=2 units=km
        new reactor.earth bus1=b.1 phases=1 r=5 x=0
        new load.b bus1=b.4.1 phases=1 kv=7.2 kw=300""", "setkvbase bus=b kvll=12.47")  # fmt: skip
    assert (part(net, "b").phases, part(net, "b").neutrals) == ((2, 3, 4), (1,))
    assert (part(net, "load.b").connection, part(net, "load.b").neutral) == ("wye", 1)
    assert isinstance(part(net, "reactor.earth"), opf.Shunt)


def test_a_tiny_impedance_gets_no_charging_from_rounding(checked):
    net = checked(
        "new line.lat bus1=a bus2=b r1=1e-5 r0=3e-5 x1=0 x0=0 c1=0 c0=0\n" + ONE_PHASE_LOAD
    )
    assert part(net, "line.lat").y_siemens == 0


@pytest.mark.parametrize(
    ("element", "kind"),
    [
        ("reactor.x bus1=a bus2=b r=0.1 x=2", opf.Line),
        ("reactor.x bus1=a bus2=b z1=[1 2] z2=[2 3] z0=[3 5]", opf.Line),
        ("capacitor.x bus1=a bus2=b cuf=900", opf.Line),
        ("reactor.x bus1=a kvar=200 kv=12.47", opf.Shunt),
        ("reactor.x bus1=a kvar=200 kv=12.47 conn=delta", opf.Shunt),
        ("capacitor.x bus1=a kvar=600 kv=12.47 r=2 xl=10", opf.Shunt),
        ("capacitor.x bus1=a cmatrix=[3|-1 4|0 -1 5]", opf.Shunt),
        ("fault.x bus1=a.2 r=300", opf.Shunt),
    ],
)
def test_other_linear_elements(checked, element, kind):
    net = checked(f"new {element}\n" + ONE_PHASE_LOAD * (kind is opf.Line))
    assert type(part(net, element.split()[0])) is kind


def test_disabled_elements_are_dropped(checked):
    net = checked(LATERAL + ONE_PHASE_LOAD + "new isource.i bus1=a enabled=no", "disable load.b")
    assert [load.name for load in net.loads] == ["load.base"]


@pytest.mark.parametrize("terminal", [1, 2])
@pytest.mark.parametrize("line", [LATERAL, SWITCH])
def test_an_open_line_is_an_open_switch_with_its_dead_bus_kept(checked, line, terminal):
    net = checked(line, f"open line.lat {terminal}")
    assert part(net, "line.lat").closed is False
    assert part(net, "b").phases == (1, 2, 3)
    assert len(net.shunts) == (line == LATERAL)  # the charging of the end that stays connected


def test_a_load_behind_an_open_line_is_kept_and_noted_as_unserved(checked):
    net = checked(LATERAL + ONE_PHASE_LOAD, "open line.lat 1")
    assert part(net, "load.b").kw == 200
    for result in (opf.power_flow(net), opf.solve(net)):
        assert any(
            n.startswith("200 kW of load is unserved") and "load.b" in n for n in result.notes
        )


@pytest.mark.parametrize("line", [LATERAL, SWITCH])
@pytest.mark.parametrize(
    "opening",
    [
        "open line.lat 1 2",
        "open line.lat 2 2",
        "new fuse.f line.lat 1 rated=99 state=[closed open closed]",
    ],
)
def test_one_open_conductor(master, line, opening):
    beyond = "new line.far bus1=b bus2=c linecode=oh length=1 units=km\n"
    path = master(line + beyond + "new load.c bus1=c.1.3 phases=2 kv=12.47 kw=400", opening)
    net, expected = opf.read(path), dss_engine.solve(path)
    ours = dss_engine.phasors(opf.power_flow(net))
    live = {node: ours[node] for node, v in expected.voltages.items() if abs(v) > 0.5}
    assert len(live) == 10
    assert dss_engine.voltage_error(live, expected.voltages) < 2e-8
    assert part(net, "c").neutrals == ()


@pytest.mark.parametrize(
    "settings",
    [
        "conns=[wye wye] %imag=2 %noloadloss=0.4",
        "conns=[delta wye]",
        "conns=[delta wye] leadlag=lead",
        "conns=[wye delta]",
        "conns=[wye delta] leadlag=euro",
        "conns=[delta delta] taps=[1.025 0.975] ppm=3",
        "conns=[wye wye] kvas=[1000 600] %rs=[0.3 0.9]",
    ],
)
def test_three_phase_transformers(checked, settings):
    net = checked(STEP_DOWN + settings + LOW_LOADS, floating={"b"})
    assert isinstance(part(net, "transformer.t"), opf.Transformer)


def test_three_windings_on_three_buses(checked):
    net = checked("""
        new transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 .48]
        ~ kvas=[1000 800 300] xhl=5 xht=7 xlt=3 %rs=[.4 .5 .6] %imag=1
        new load.c bus1=c kv=.48 kw=100 conn=delta""" + LOW_LOADS, floating={"c"})  # fmt: skip
    assert part(net, "transformer.t").x_percent == pytest.approx((5, 7, 3))


@pytest.mark.parametrize("centre", [0, 4])
def test_a_centre_tapped_transformer(checked, centre):
    earth = "new reactor.earth bus1=b.4 phases=1 r=2 x=0" if centre else ""
    net = checked(f"""
        new transformer.t phases=1 windings=3 buses=[a.2 b.1.{centre} b.{centre}.2]
        ~ kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2] %noloadloss=.2
        new load.half bus1=b.1.{centre} phases=1 kv=.12 kw=8
        new load.whole bus1=b.1.2 phases=1 kv=.24 kw=12
        {earth}""")
    assert isinstance(part(net, "transformer.t"), opf.Transformer)
    assert (part(net, "b").phases, part(net, "b").neutrals) == ((1, 2), (4,) if centre else ())
    assert part(net, "load.whole").connection == "delta"


@pytest.mark.parametrize(
    ("body", "after"),
    [
        (STEP_DOWN + "conns=[delta wye]", "open transformer.t 1 2"),
        ("new autotrans.t buses=[a b] conns=[s w] kvs=[12.47 4.16] kvas=[1000 1000] xhx=5", ""),
    ],
)
def test_other_transformers_keep_their_exact_admittance(checked, body, after):
    net = checked(body + "\nnew load.b bus1=b.1 phases=1 kv=2.4 kw=100", after)
    assert isinstance(net.branches[0], opf.TwoPort)


REGULATOR = (
    """
new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
~ wdg=2 mintap=0.85 numtaps=40
new regcontrol.t transformer=t winding=2 vreg=126 band=1 ptratio=60
"""
    + ONE_PHASE_LOAD
)


def test_taps_are_where_the_control_leaves_them(checked):
    regulator = part(checked(REGULATOR), "transformer.t")
    assert regulator.windings[1].tap > 1.02
    assert regulator.tap_range == (0.85, 1.1, 40)


def test_taps_edited_with_the_controls_off_stay(checked):
    net = checked(REGULATOR, "transformer.t.wdg=2 tap=(0.00625 -2 * 1 +)\nset controlmode=off")
    assert part(net, "transformer.t").windings[1].tap == pytest.approx(0.9875)


@pytest.mark.parametrize(
    "body",
    [
        "edit vsource.source angle=30 z1=[1 2] z2=[2 3] z0=[3 5]",
        "edit vsource.source basekv=12 sequence=negative",
        "new vsource.two bus1=a basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40",
        "new vsource.two bus1=a.2 phases=1 basekv=7.2 angle=-121 r1=3 x1=9 r0=3 x0=9",
    ],
)
def test_sources(checked, body):
    assert checked(body).sources[0].name == "vsource.source"


@pytest.mark.parametrize("model", range(1, 9))
def test_load_models_in_every_voltage_range(checked, model):
    law = (
        f"model={model} cvrwatts=0.7 cvrvars=2.5 zipv=[.2 .3 .5 .6 .7 -.3 0] vminpu=.9 vmaxpu=1.08"
    )
    body = [
        f"new load.at{k} bus1=a kv={12.47 / m} kw=200 kvar=120 {law}"
        for k, m in enumerate((0.4, 0.7, 0.93, 1.04, 1.2))
    ]
    net = checked("\n".join(body), "set loadmult=0.8")
    assert len({id(load.model) for load in net.loads[1:]}) == 1


@pytest.mark.parametrize(
    "load",
    [
        "bus1=a.3.1 phases=2 kv=12.47",
        "bus1=a.1.2.3 phases=2 kv=12.47 conn=delta",
        "bus1=a.1.2.0 kv=12.47 conn=delta",
        "bus1=a.1.1.2 kv=12.47",
        "bus1=a.0.2 phases=1 kv=7.2",
        "bus1=a.2 phases=1 kv=7.2 conn=delta",
        "bus1=a.1.2.3 phases=2 kv=21.6",
        "bus1=a kv=20 vminpu=0 vlowpu=0",
        "bus1=a kv=12.47 basefreq=50",
        "bus1=a kv=30 vminpu=0.2",
        "bus1=a kv=20 model=8 zipv=[.2 .3 .5 .2 .3 .5 .8]",
        "bus1=a kv=12.47 model=8 zipv=[.2 .3 .5 .2 .3 .5 .8]",
    ],
)
def test_unusual_loads(checked, load):
    net = checked(f"new load.x kw=300 kvar=100 {load}")
    assert sum(each.kw for each in net.loads[1:]) == pytest.approx(300)


@pytest.mark.parametrize(
    ("load", "after", "kw"),
    [
        ("kw=100", "solve\nset loadmult=0.5", 50),
        ("kw=100 status=fixed", "set loadmult=0.5", 100),
        ("kw=100 status=exempt", "set loadmult=0.5", 100),
        ("kw=100", "set %growth=10 year=3", 121),
        ("xfkva=200 pf=0.8 allocationfactor=0.5", "", 80),
        ("xfkva=200 pf=0.8", "set allocationfactors=0.25", 40),
        ("kw=100", "set loadmodel=admittance", 100),
    ],
)
def test_multipliers_growth_and_allocation(checked, load, after, kw):
    assert part(checked(f"new load.x bus1=a kv=12.47 {load}", after), "load.x").kw == pytest.approx(
        kw
    )


def test_an_open_load_is_as_if_absent(master):
    body = REGULATOR + "new load.x bus1=b kv=12.47 kw=4000"
    opened = opf.read(master(body, "open load.x 1"))
    assert opened.notes[-1] == "Disabled or open elements are left out: load.x."
    assert opened.replace(notes=opened.notes[:-1]) == opf.read(master(REGULATOR))


@pytest.mark.parametrize(
    ("capacitor", "after", "setting"),
    [
        ("bus1=a kv=12.47", "", 1),
        ("bus1=a kv=12.47 conn=delta", "", 1),
        ("bus1=a.2 phases=1 kv=7.2", "", 1),
        ("bus1=a.2 bus2=a.3 phases=1 kv=12.47", "", 1),
        ("bus1=a bus2=a.4.4.4 kv=12.47", "", 1),
        ("bus1=a kv=12.47 numsteps=4 states=[1 1 1 0]", "", 0.75),
        ("bus1=a kv=12.47", "open capacitor.x 1", 0),
        (
            "bus1=a kv=12.47",
            "new capcontrol.c element=line.trunk capacitor=x type=voltage on=100 off=110",
            0,
        ),
    ],
)
def test_capacitors(checked, capacitor, after, setting):
    bank = part(checked(f"new capacitor.x kvar=600 {capacitor}", after), "capacitor.x")
    assert (bank.kvar, bank.setting) == pytest.approx((600, setting))


def test_single_capacitors_around_an_ungrounded_star(checked):
    units = [f"new capacitor.{k} bus1=a.{k} bus2=a.4 phases=1 kv=7.2 kvar={k}00" for k in (1, 2, 3)]
    assert len(checked("\n".join(units)).shunts) == 3


PV = "new pvsystem.x bus1=a kv=12.47 kva=500 pmpp=400 irradiance=0.75 "


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_pv_system_is_a_curtailable_inverter(checked, connection):
    pv = part(checked(PV + f"kvar=-80 conn={connection}"), "pvsystem.x")
    assert (pv.kva, pv.kw, pv.kvar, pv.curtailable) == pytest.approx((500, 300, -80, True))


def test_a_pv_system_keeps_a_reactive_limit_below_its_rating(checked):
    pv = part(checked(PV + "kvarmax=200 kvarmaxabs=100"), "pvsystem.x")
    assert isinstance(pv, opf.Inverter)
    assert (pv.kw, pv.kvar_min, pv.kvar_max) == pytest.approx((300, -100, 200))


def test_a_pv_system_has_the_output_that_its_control_gives_it(checked):
    control = """
        new xycurve.vv npts=4 xarray=[.5 .95 1 1.5] yarray=[1 0 -.5 -.5]
        new invcontrol.c mode=voltvar vvc_curve1=vv"""
    assert part(checked(PV + control), "pvsystem.x").kvar < -100


def test_a_generator(checked):
    body = "new generator.x bus1=a kv=12.47 kw=400 kvar=150 maxkvar=100 minkvar=-50 kva=600"
    unit = part(checked(body, "set genmult=0.9"), "generator.x")
    assert (unit.kw, unit.kw_min, unit.kw_max, unit.kva) == pytest.approx((360, 0, 400, 600))
    assert (unit.kvar, unit.kvar_min, unit.kvar_max) == pytest.approx((135, -50, 135))


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_generator_with_unequal_phases_is_split(checked, connection):
    net = checked(f"""
        new load.skew bus1=a.1 phases=1 kv=7.2 kw=500
        new generator.x bus1=a kv=12.47 kw=600 model=2 conn={connection}""")
    assert [unit.name for unit in net.devices] == [f"generator.x.{k}" for k in (1, 2, 3)]


@pytest.mark.parametrize(
    ("state", "limits"),
    [
        ("%stored=50 state=discharging %discharge=40", (-200, 200)),
        ("%stored=100", (0, 200)),
        ("%stored=20 state=charging", (-200, 0)),
    ],
)
def test_storage_is_limited_by_its_charge(checked, state, limits):
    body = f"new storage.x bus1=a kv=12.47 kwrated=200 kva=250 kwhrated=800 %idlingkw=0 {state}"
    unit = part(checked(body), "storage.x")
    assert (unit.kw_min, unit.kw_max) == pytest.approx(limits)


@pytest.mark.parametrize(
    ("body", "after", "message"),
    [
        (
            LATERAL + "new isource.i bus1=b amps=5\nnew load.b bus1=b kv=12.47",
            "open line.lat 1",
            r"isource\.i.*no voltage source reaches",
        ),
        (PV + "controlmode=gfm", "", r"grid-forming.*pvsystem\.x"),
        ("new indmach012.m bus1=a kv=12.47 kw=100", "", r"not modelled: indmach012\.m"),
        ("new reactor.r bus1=a r=0 x=0", "", r"reactor\.r has no finite admittance"),
        ("new vsource.v bus1=a bus2=b", "", r"vsource\.v.*bus2"),
        ("edit vsource.source frequency=50", "", r"vsource\.source runs at 50 Hz"),
        ("", "disable vsource.source", "Vsource is disabled"),
        ("", "open load.base 1 2", r"load\.base.*open"),
        ("", "set cktmodel=positive", "positive-sequence"),
        ("new load.x bus1=a.1.2.3.4 kv=12.47 rneut=5", "", r"load\.x: Rneut"),
        ("new load.x bus1=a kv=12.47 model=8 zipv=[0 0 1 0 0 1 1.012]", "", r"load\.x.*ZIPV"),
        (
            "new transformer.t windings=3 buses=[a b c]",
            "open transformer.t 2 1",
            r"transformer\.t joins 3 buses",
        ),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(master, body, after, message):
    with pytest.raises(opf.InputError, match=rf"master\.dss: .*{message}"):
        opf.read(master(body, after))
