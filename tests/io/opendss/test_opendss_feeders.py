"""Published feeders, read whole."""

import dss_engine
import pytest
from outside import DATA, needs_data, reference

import opfrelax as opf

REFERENCE = reference("opendss")
pytestmark = needs_data


@pytest.mark.parametrize("master", REFERENCE)
def test_the_power_flow_is_that_of_opendss(master):
    path, row = DATA / "opendss" / master, REFERENCE[master]
    net = opf.read(path)
    flow = opf.power_flow(net)
    voltages = dss_engine.phasors(flow)
    assert (len(net.buses), len(voltages)) == (int(row["buses"]), int(row["nodes"]))
    assert dss_engine.voltage_error(voltages, dss_engine.solve(path).voltages) < 2e-7
    assert flow.loss_kw == pytest.approx(float(row["loss_kw"]), abs=2e-4)
    assert flow.source_kw == pytest.approx(float(row["source_kw"]), abs=1e-3)
    assert flow.vmin_pu == pytest.approx(float(row["vmin_pu"]), abs=1e-5)
    assert not any(isinstance(branch, opf.TwoPort) for branch in net.branches)


@pytest.mark.parametrize(
    ("script", "step"), [("123Bus/Run_IEEE123Bus.DSS", 7), ("34Bus/Run_IEEE34Mod1.dss", 12)]
)
def test_a_run_script_leaves_its_own_taps_and_no_files(script, step):
    path = DATA / "opendss" / script
    before = set(path.parent.iterdir())
    net = opf.read(path)
    regulator = next(branch for branch in net.branches if branch.name == "transformer.reg1a")
    assert regulator.windings[1].tap == pytest.approx(1 + 0.00625 * step)
    assert set(path.parent.iterdir()) == before
