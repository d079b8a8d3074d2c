"""Elements that share a design are converted together. No difference between them may be lost."""

import dataclasses

import dss_engine

import opfrelax as opf
from opfrelax.io.opendss.batch import Batch

HEAD = """
new circuit.alike basekv=12.47 bus1=head
new linecode.plain nphases=3 r1=0.3 x1=0.6 units=km
new linecode.rated nphases=3 r1=0.3 x1=0.6 units=km normamps=400
new line.trunk bus1=head.1.2.3.0 bus2=a.1.2.3.4 phases=4 length=0.1
new line.spur bus1=head.1.2.3.0 bus2=c.1.2.4.3 phases=4 length=0.1
"""
ZIP = "model=8 zipv=[0.2 0.3 0.5 0.1 0.1 0.8 0]"
# For each class a common start, and the changes that are made to it one at a time.
ELEMENTS = {
    "line": (
        "bus1=head bus2={own} linecode=plain length=1",
        "length=2; units=kft; normamps=400; normamps=90; linecode=rated; bus2={own}.2.3.1;"
        "c1=0 c0=0; switch=yes; enabled=no",
    ),
    "load": (
        "bus1=a.1 phases=1 kv=7.2 kw=9 kvar=3",
        "kw=4; kv=7; bus1=a.2; bus1=a.1.4; bus1=c.1.4; bus1=a.1.2 conn=delta; bus1=a phases=3;"
        "bus1=a.1.2 phases=2; bus1=a.1.2.3 phases=2 conn=delta; vminpu=0.8; vmaxpu=1.2; vlowpu=0.3;"
        "model=2; model=4; model=4 cvrwatts=0.6; model=4 cvrvars=3; model=6; model=6 kvar=0;"
        f"model=6 status=fixed; {ZIP}; {ZIP.replace('0.1 0.1', '0.2 0')}; basefreq=50; bus1=a.0",
    ),
    "transformer": (
        "buses=[head {own}] kvs=[12.47 0.48] kvas=[300 300] xhl=4",
        "xhl=3; kvs=[12.47 0.4]; kvas=[200 200]; taps=[1 1.02]; %rs=[0.1 0.3]; %imag=1; ppm=2;"
        "%noloadloss=0.2; normhkva=330; normhkva=500; conns=[delta wye]; bus={own}.3.1.2;"
        "conns=[delta wye] leadlag=lead; bus={own}.1.2.3.4 rneut=2; bus={own}.1.2.3.4 rneut=5",
    ),
}
TAIL = """
new regcontrol.r transformer=transformer0_1 winding=2 vreg=120 ptratio=2.31
set loadmult=0.8 voltagebases=[12.47 0.48]
calcvoltagebases
"""


def script():
    yield HEAD
    for kind, (start, changes) in ELEMENTS.items():
        for k, change in enumerate(["", *changes.split(";")]):
            for own in (f"{kind}{k}_{copy}" for copy in range(2)):
                yield f"new {kind}.{own} {start} {change}".format(own=own)
    yield TAIL


def test_together_they_are_what_each_is_alone(tmp_path, monkeypatch):
    (path := tmp_path / "alike.dss").write_text("\n".join(script()))
    together = opf.read(path)
    ours, theirs = dss_engine.phasors(opf.power_flow(together)), dss_engine.solve(path).voltages
    assert dss_engine.voltage_error(ours, theirs, ()) < 1e-7

    def one_by_one(batch, designs, convert):
        pairs = zip(designs, batch.elements, strict=True)
        return [made for design, one in pairs for made in convert(design, Batch([one]))]

    monkeypatch.setattr(Batch, "by_design", one_by_one)
    assert together == opf.read(path)
    for part in (*together.buses, *together.branches, *together.loads):
        assert repr(part) == repr(dataclasses.replace(part))  # as the constructor makes it
