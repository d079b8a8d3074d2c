"""Hosting and envelopes with local controls, against OpenDSS's ramp and every resting state."""

import itertools
import json
from dataclasses import replace

import dss_engine
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from controlled_feeders import script
from outside import DATA, needs_data

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import ControlState, LocalControls
from opfrelax.powerflow.controls.settling import settle, wishes
from opfrelax.powerflow.run import prepare
from opfrelax.studies.envelopes.operated import OperatedEnvelope

LINE = """
new circuit.c basekv=11 pu=1.01 bus1=s mvasc3=1e5 mvasc1=1e5
new line.l bus1=s bus2=b5 r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 length=1
new load.l bus1=b5 kv=11 kw=200 kvar=50
{more}
set voltagebases=[11] maxcontroliter=500 tolerance=1e-9 maxiterations=200
calcv
"""
FIXED_BANK = "new capacitor.c bus1=b5 kv=11 kvar=600"
CURVE = """new pvsystem.p bus1=b5 kv=11 pmpp=900 kva=1100 kvarmax=480 kvarmaxabs=480
new xycurve.vv npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[1 0 0 -1]
new invcontrol.i mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.3
~ voltagechangetolerance=1e-6 varchangetolerance=1e-5"""


def their_ramp(master, sign, step, top, vmin, vmax, kv=12.47):
    """The last step at which OpenDSS keeps the limits, with its controls on."""
    dss = dss_engine._context()
    for command in ("clear", "set defaultbasefrequency=60", f'compile "{master}"', "solve"):
        dss(command)
    dss("set controlmode=static")
    dss(f"new generator.new bus1=b5 kv={kv} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5")
    for kw in np.arange(0, top, step):
        dss(f"edit generator.new kw={sign * kw} kvar=0")
        dss("solve")
        if not vmin <= min(volts := dss.Circuit.AllBusMagPu()) <= max(volts) <= vmax:
            return kw - step
    return top


def master_of(tmp_path, text):
    (master := tmp_path / "feeder.dss").write_text(text)
    return master


@pytest.mark.parametrize("more", [FIXED_BANK, CURVE], ids=["bank", "curve"])
def test_a_fixed_bank_stays_and_a_curve_acts(more, tmp_path):
    master = master_of(tmp_path, LINE.format(r=2, x=4, more=more))
    row = opf.hosting(opf.read(master), "b5", vmax=1.05, firm=True, max_kw=9000, workers=1).iloc[0]
    assert 0 <= row.hosting_kw - their_ramp(master, 1, 20, 5000, 0.9, 1.05, 11) < 20
    assert row.status == "optimal" and row.firm_kw == row.hosting_kw
    assert row.limit.startswith("max voltage_pu at b5")


def test_dispatch_makes_room_that_opendss_confirms(tmp_path):
    net = opf.read(master_of(tmp_path, LINE.format(r=2, x=4, more=FIXED_BANK)))
    row = opf.hosting(net, "b5", vmax=1.05, dispatch="capacitors", max_kw=9000, workers=1).iloc[0]
    without = their_ramp(
        master_of(tmp_path, LINE.format(r=2, x=4, more="")), 1, 20, 9000, 0.9, 1.05, 11
    )
    assert row["setting:capacitor.c"] == 0 and 0 <= row.hosting_kw - without < 20
    assert row.gain_kw == pytest.approx(row.hosting_kw - row.undispatched_kw)
    limits = opf.envelopes(net, vmax=1.05, dispatch="all")
    assert limits.summary.undispatched_kw[0] < row.undispatched_kw < 0.9 * without < limits.total_kw
    assert limits.total_kw < without + 20


@pytest.mark.parametrize("clock", ["hour\n{day},12", "time\n{day},12:00"])
def test_a_date_does_not_hide_the_hour_from_a_bank_on_a_clock(clock, tmp_path):
    timer = "\nnew capcontrol.t capacitor=c element=line.l type=time on=9 off=17"
    net = opf.read(master_of(tmp_path, LINE.format(r=2, x=4, more=FIXED_BANK + timer)))
    (rows := tmp_path / "rows.csv").write_text("load,date," + clock.format(day="1,2024-01-15"))
    at_noon = opf.envelopes(net, rows, vmax=1.05, controls="local").total_kw[0]
    always_on = opf.envelopes(
        master_of(tmp_path, LINE.format(r=2, x=4, more=FIXED_BANK)), vmax=1.05
    )
    assert 0.95 * always_on.total_kw < at_noon < always_on.upper_bound_kw


def with_room(seed, tmp_path):
    """A random feeder, and limits a little outside its voltages."""
    text = script(seed).replace("type=time", "enabled=no type=time")
    net = opf.read(master := master_of(tmp_path, text))
    flow = opf.power_flow(net, controls="local")
    return master, net, {"vmin": flow.vmin_pu - 0.03, "vmax": flow.vmax_pu + 0.025}


@pytest.mark.parametrize(("seed", "direction"), [(2, "solar"), (3, "load"), (22, "solar")])
def test_the_ramp_is_that_of_opendss(seed, direction, tmp_path):
    master, net, limits = with_room(seed, tmp_path)
    kw = opf.hosting(net, "b5", direction=direction, workers=1, **limits).hosting_kw[0]
    theirs = their_ramp(master, 1 if direction == "solar" else -1, kw / 150.5, 2 * kw, **limits)
    assert theirs == pytest.approx(kw, rel=0.01)


def at_rest(net, kw):
    """The voltages in each resting state, with `kw` more from each bus and phase in that mapping.

    Every state within three steps of the one that is reached is tried.
    """
    new = [
        opf.Generator(f"new{k}", bus, phases=phases, kw=own, kw_min=None)
        for k, ((bus, phases), own) in enumerate(kw.items())
    ]
    controls = LocalControls(prepare(net.add(*new), "as-given"))
    rest, each = settle(controls), []
    for r, tap in zip(controls.regulators, rest.state.taps, strict=True):
        each.append(r.positions[abs(r.positions - tap) < 3.5 * r.step].tolist())
    turns = itertools.product(*({False, r.reverses} for r in controls.regulators))
    banks = itertools.product(*(bank.levels for bank in controls.banks))
    for state in itertools.product(itertools.product(*each), banks, turns):
        try:
            flow = controls.solve(rest.scenario, ControlState(*state), rest, 1e-8)
        except ConvergenceError:
            continue
        if not wishes(flow):
            yield abs(flow.voltage[controls.ports.circuit.nodes.phase])


def excess_at_rest(net, kw, vmin, vmax):
    return max(max(v.max() - vmax, vmin - v.min()) for v in at_rest(net, kw))


@pytest.mark.parametrize(
    ("seed", "direction"), [(1, "solar"), (5, "solar"), (12, "load"), (33, "load")]
)
def test_no_resting_state_breaks_a_limit_below_the_firm_figure(seed, direction, tmp_path):
    _, net, limits = with_room(seed, tmp_path)
    row = opf.hosting(net, "b5", direction=direction, firm=True, workers=1, **limits).iloc[0]
    firm = row.firm_kw * (1 if direction == "solar" else -1)
    for share in (0.4, 0.9, 1):
        assert excess_at_rest(net, {("b5", None): share * firm}, **limits) <= 1e-6
    assert max(excess_at_rest(net, {("b5", None): s * firm}, **limits) for s in (1.006, 1.02)) > 0


def test_a_wide_band_holds_the_firm_figure_below_the_ramp():
    net = opf.Network(
        buses=[opf.Bus(name, 11) for name in "abc"],
        sources=[opf.Source("grid", "a")],
        branches=[
            opf.Regulator("r", "a", "b", 1.0, tap_range=(0.9, 1.1, 32)),
            opf.Line("l", "b", "c", 2 + 1j),
        ],
        controls=[opf.RegulatorControl("panel", "r", 121, band=4)],
    )
    row = opf.hosting(net, "c", vmax=1.05, firm=True, max_kw=9000, workers=1).iloc[0]
    for kw, tap in ((row.hosting_kw, 1), (row.firm_kw, 1.025)):  # 123 V is the top of the band
        a = (2 + 1j) / 121e3
        exact = np.roots([abs(a) ** 2, -2 * a.real * 1.05**2, 1.05**4 - (1.05 * tap) ** 2]).min()
        assert 0.994 * exact < kw <= exact * (1 + 1e-4)


@pytest.mark.parametrize("seed", [1, 12])
def test_an_envelope_holds_for_any_mix_in_every_resting_state(seed, tmp_path, monkeypatch):
    _, net, limits = with_room(seed, tmp_path)
    if seed == 12:  # it has only banks, so the held proof can stand in, as on a large feeder
        monkeypatch.setattr(OperatedEnvelope, "_holds", lambda _, __, total, *___: not total)
    customers = [net.loads[k] for k in (7, 12, 14)]
    names = [load.name for load in customers]
    found = opf.envelopes(net, customers=names, direction="both", controls="local", **limits)
    assert found.total_kw > (0.6 if seed == 1 else 0.1) * found.upper_bound_kw
    places = [(load.bus, load.phases) for load in customers]
    for mix in itertools.product(*zip(-found.rows.import_kw, found.rows.export_kw, strict=True)):
        assert excess_at_rest(net, dict(zip(places, mix, strict=True)), **limits) <= 1e-6


@pytest.mark.parametrize(("z", "vmax", "max_kw"), [(300 + 800j, 1.05, 1e5), (2 + 6j, 1.054, 4e4)])
def test_a_short_stretch_of_overvoltage_is_not_passed(z, vmax, max_kw):
    net = opf.Network(
        buses=[opf.Bus("a", 10), opf.Bus("b", 10, xy=(3, 4))],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", z)],
    )
    row = opf.hosting(net, vmax=vmax, max_kw=max_kw, workers=1).iloc[0]
    a = z / 1e5  # the two-bus closed form, as a quadratic in kW
    first = np.roots([abs(a) ** 2, -2 * a.real * vmax**2, vmax**4 - vmax**2]).min()
    assert first * (1 - 1e-3) < row.hosting_kw <= first
    assert (row.x, row.y) == (3, 4)


@needs_data
def test_the_reference_ramps():
    reference = pd.read_csv(DATA / "controls" / "hosting.csv", dtype={"bus": str}).fillna(0)
    limits = {"vmin": 0.95, "vmax": 1.05, "workers": 1}
    for (master, scale, pu, direction), rows in reference.groupby(list(reference)[:4]):
        net = opf.read(DATA / "opendss" / master)
        net = net.replace(sources=[replace(s, vm_pu=pu or s.vm_pu) for s in net.sources])
        table = opf.hosting(net, rows.bus, direction=direction, load_scale=scale, **limits)
        assert (table.hosting_kw - rows.hosting_kw.to_numpy()).between(-2, 5).all()
        if scale == 0.3:
            assert (
                325 < opf.hosting(net, "83", load_scale=0.3, firm=True, **limits).firm_kw[0] < 342
            )


def test_rows_without_an_answer_and_held_controls():
    options = {"vmax": 1.06, "workers": 1}
    local = opf.hosting("ieee13", "675", load_scale=[0.3, 1.5], **options)
    assert list(local.status) == ["optimal", "infeasible"] and local.hosting_kw[1] == 0
    assert "Without any new solar" in local.message[1]
    assert (
        opf.hosting("ieee13", "675", load_scale=0.3, controls="held", **options).hosting_kw[0]
        < 0.2 * local.hosting_kw[0]
    )
    with pytest.raises(opf.InputError, match="but not 'transformer"):
        opf.hosting("ieee13", dispatch="taps")
    with pytest.raises(opf.InputError, match="direction must be"):
        opf.hosting("ieee13", direction="wind")


def test_the_command_and_its_report(tmp_path):
    line = ["hosting", "ieee13", "--bus", "611", "--bus", "650", "--vmax", "1.06", "--workers", "1"]
    more = ["--firm", "--json", "--out", str(tmp_path), "--report", str(tmp_path / "page.html")]
    answer = json.loads(CliRunner().invoke(main, [*line, *more]).stdout)
    assert [row["bus"] for row in answer["rows"]] == ["611", "650"]
    assert all(row["firm_kw"] <= row["hosting_kw"] for row in answer["rows"])
    page = (tmp_path / "page.html").read_text()
    assert "voltage from 0.9 pu to 1.06 pu" in page and 'alt="Map"' in page
    assert "opfrelax hosting ieee13 --bus 611 --bus 650 --vmax 1.06 --firm" in page
    assert (tmp_path / "hosting.csv").read_text().startswith("network,bus,status,hosting_kw,limit")
