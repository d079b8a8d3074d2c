"""A small OpenDSS feeder, and the replay of a result on it."""

from unittest import mock

import dss_engine
import pytest

import opfrelax as opf
from opfrelax.io.opendss.setpoints import script
from opfrelax.solving.portfolio.methods import Method, heuristics

LANE = """
new circuit.lane basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2100
new linecode.c r1=0.3 x1=0.5 r0=0.7 x0=1.5 units=km
new line.a bus1=sourcebus bus2=a linecode=c length=3 units=km
new transformer.reg phases=3 buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.05 %loadloss=0.01
~ mintap=0.975 maxtap=1.05 numtaps=12
new line.b bus1=r bus2=b linecode=c length=4 units=km
new line.c bus1=b bus2=c linecode=c length=5 units=km
new load.b bus1=b kv=12.47 kw=900 kvar=300
new load.z bus1=c kv=12.47 kw=700 kvar=400 model=2
new load.i bus1=c.1 phases=1 kv=7.2 kw=150 kvar=50 model=5
new load.cvr bus1=b.2.3 phases=1 conn=delta kv=12.47 kw=200 kvar=90 model=4
"""
REGULATOR = (
    "new regcontrol.reg transformer=reg winding=2 vreg=121 band=2 ptratio=60 ctprim=200 r=2 x=3"
)


def master(folder, *lines):
    path = folder / "lane.dss"
    ending = "set voltagebases=[12.47]\ncalcv\nset maxcontroliter=500\nsolve\n"
    path.write_text("\n".join([LANE, *lines, ending]))
    return path


def unbounded(net, **options):
    """Solve with the tools that find points, which end by themselves, and none that bounds."""
    with mock.patch.object(Method, "__call__", lambda self, node: heuristics(node)):
        return opf.solve(net, budget=1000, **options)


def replayed(path, result, accuracy=1e-6):
    """Check that OpenDSS lands on the result, and return the script that it ran."""
    text = script(path, opf.read(path), result, "as-given")
    (setpoints := path.with_name("setpoints.dss")).write_text(text)
    theirs = dss_engine.solve(path, setpoints)
    assert dss_engine.voltage_error(dss_engine.phasors(result), theirs.voltages) < accuracy
    assert theirs.source_kw == pytest.approx(result.source_kw, rel=20 * accuracy)
    return text
