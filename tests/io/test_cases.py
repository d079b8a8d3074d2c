import math
import subprocess
import sys

import dss_engine
import pytest
from outside import DATA, needs_data

import opfrelax as opf
from opfrelax import cases

MASTERS = {
    "ieee13": "13Bus/IEEE13Nodeckt.dss",
    "ieee34": "34Bus/ieee34Mod1.dss",
    "ieee37": "37Bus/ieee37.dss",
    "ieee123": "123Bus/IEEE123Master.dss",
}


def modules_after(code):
    script = f"import sys; from opfrelax import cases; {code}; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_listing_loads_no_numpy():
    assert "numpy" not in modules_after("cases.DESCRIPTIONS")


def test_loading_needs_no_opendss():
    loaded = modules_after("[cases.load(name) for name in cases.DESCRIPTIONS]")
    assert "opfrelax.io.tables" in loaded
    assert not loaded & {"dss", "opendssdirect", "dss_python_backend"}


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(opf.InputError, match=r"ieee14.*sce47"):
        cases.load("ieee14")


@pytest.mark.parametrize("name", cases.DESCRIPTIONS)
def test_every_bus_is_fed_at_a_plausible_voltage(name):
    net = opf.read(name)
    flow = opf.power_flow(net)
    assert net.name == name
    assert set(flow.buses.bus) == {bus.name for bus in net.buses}
    assert 0.85 < flow.vmin_pu <= flow.vmax_pu < 1.15


@needs_data
@pytest.mark.parametrize("name", MASTERS)
def test_ieee_feeders_have_the_power_flow_of_opendss(name):
    expected = dss_engine.solve(DATA / "opendss" / MASTERS[name])
    flow = opf.power_flow(cases.load(name))
    voltages = dss_engine.phasors(flow)
    assert voltages.keys() == expected.voltages.keys()
    assert dss_engine.voltage_error(voltages, expected.voltages) < 1e-7
    assert flow.loss_kw == pytest.approx(expected.loss_kw, rel=1e-7)


@needs_data
@pytest.mark.parametrize("name", MASTERS)
def test_ieee_feeders_have_the_components_of_their_masters(name):
    bundled, read = cases.load(name), opf.read(DATA / "opendss" / MASTERS[name])
    for group in ("buses", "sources", "branches", "loads", "devices"):
        assert [c.name for c in getattr(bundled, group)] == [c.name for c in getattr(read, group)]
    assert [load.model for load in bundled.loads] == [load.model for load in read.loads]
    ranges = [[getattr(b, "tap_range", None) for b in net.branches] for net in (bundled, read)]
    assert ranges[0] == ranges[1]


@pytest.mark.parametrize(("name", "buses", "switches"), [("sce47", 47, 5), ("sce56", 56, 0)])
def test_sce_feeders_are_trees_with_loads_at_the_stated_power_factor(name, buses, switches):
    net = cases.load(name)
    assert (net.kind, len(net.buses), len(net.branches)) == ("single-phase", buses, buses - 1)
    assert sum(isinstance(branch, opf.Switch) for branch in net.branches) == switches
    for load in net.loads:
        assert load.kw / math.hypot(load.kw, load.kvar) == pytest.approx(0.9)
        assert load.kvar > 0


def test_sce47_leaves_out_what_is_at_the_substation():
    net = cases.load("sce47")
    assert all(part.bus != "1" for part in (*net.loads, *net.devices))
    assert "substation" in net.notes[0]


def test_sce56_has_its_published_devices():
    devices = {device.name: device for device in cases.load("sce56").devices}
    assert devices.pop("pv45") == opf.Inverter("pv45", "45", 5000, 5000, curtailable=True)
    assert {name: device.kvar for name, device in devices.items()} == dict.fromkeys(
        ("cap19", "cap21", "cap30", "cap53"), 600
    )
