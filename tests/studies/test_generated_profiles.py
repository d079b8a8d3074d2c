"""`profiles` of generated feeders, against OpenDSS's own daily and yearly runs."""

import random

import numpy as np
import pytest
from dss_engine import source_kva_over_time

import opfrelax as opf
from opfrelax.studies.scaling import Scaling

FEEDER = """
new circuit.mix basekv=20 mvasc3=2000 mvasc1=2000
new line.trunk bus1=sourcebus bus2=a length=3 units=km
new line.spur bus1=a bus2=b length=2 units=km
new loadshape.p npts=6 interval=4 mult=[0.4 0.7 1.3 0.9 1 0.5]
new loadshape.pq npts=4 interval=6 mult=[0.5 1 -0.2 0.8] qmult=[1 0 0.6 -0.4]
new loadshape.long npts=9 interval=4 mult=[0.2 0.6 1 0.8 0.1 0.9 0.3 0.7 0.5]
new loadshape.kw npts=6 interval=4 mult=[40 120 0 90 150 60] useactual=yes
new loadshape.kva npts=3 interval=8 mult=[30 110 70] qmult=[10 0 -25] useactual=yes
new loadshape.uneven npts=3 interval=0 hour=[4 12 20] mult=[0.3 1.1 0.6]
new loadshape.sun npts=6 interval=4 mult=[0 0.25 1.1 0.7 0.15 0]
new loadshape.cycle npts=6 interval=4 mult=[-0.6 -1 0 0.4 1 0.7]
new tshape.heat npts=6 interval=4 temp=[5 20 55 60 30 10]
new priceshape.spot npts=6 interval=4 price=[10 30 90 40 120 20]
new xycurve.derate npts=2 xarray=[0 100] yarray=[1.1 0.7]
new xycurve.loss npts=2 xarray=[0 1] yarray=[0.9 0.98]
new load.base bus1=a kv=20 kw=600 kvar=150 daily=p
{}
set pricecurve=spot voltagebases=[20]
calcv
"""
DEMAND = ("p", "pq", "long", "kw", "kva", "uneven")


def shapes(rng, *names):
    kinds = rng.choice([(), ("daily",), ("daily",), ("yearly",), ("daily", "yearly")])
    return [f"{kind}={rng.choice(names)}" for kind in kinds]


def load(rng):
    return [
        rng.choice(["kw=200", "kw=80 pf=-0.9", "kw=120 kvar=50", "kw=0 kvar=40", "kw=90 pf=1"]),
        f"model={rng.randint(1, 7)}",
        rng.choice(["", "", "status=exempt", "status=fixed"]),
        *shapes(rng, *DEMAND),
    ]


def generator(rng):
    return [
        rng.choice(["kw=150 pf=1", "kw=100 kvar=40", "kw=120 pf=-0.9"]),
        f"model={rng.choice([1, 1, 2, 4, 5, 7])}",
        rng.choice(
            ["", "", "status=fixed", "dispmode=price dispvalue=50", "dispmode=load dispvalue=0.7"]
        ),
        *shapes(rng, *DEMAND),
    ]


def pvsystem(rng):
    return [
        f"pmpp=200 kva={rng.choice([180, 250])} irradiance={rng.choice([0.8, 1])}",
        rng.choice(["", "pf=0.9", "pf=-0.85 pfpriority=yes", "kvar=60", "kvar=90 wattpriority=y"]),
        rng.choice(["", "%cutin=30 %cutout=10", "varfollowinverter=yes", "%pmpp=70"]),
        rng.choice(["", "tdaily=heat p-tcurve=derate effcurve=loss"]),
        *shapes(rng, "sun"),
    ]


def storage(rng):
    return [
        f"kwrated=100 kva=110 kwhrated={rng.choice([500, 3000])} %stored={rng.choice([20, 60])}",
        rng.choice(["", "pf=0.95", "kvar=20", "kvar=20 %cutin=5 %cutout=5 varfollowinverter=yes"]),
        rng.choice(
            [
                "",
                "state=discharging %discharge=40",
                "dispmode=follow",
                "dispmode=price dischargetrigger=80 chargetrigger=25",
                "dispmode=loadlevel dischargetrigger=0.9 chargetrigger=0.7",
                "dischargetrigger=0.5 chargetrigger=-0.5",
            ]
        ),
        *shapes(rng, "cycle"),
    ]


CONTROLLED = [
    """new generator.led bus1=b kv=20 kw=100 pf=1
    new gendispatcher.d element=line.trunk kwlimit=500 kwband=20 genlist=[led]""",
    """new storage.led bus1=b kv=20 kwrated=150 kva=150 kwhrated=900 %stored=70
    new storagecontroller.s element=line.trunk kwtarget=700 elementlist=[led]""",
    """new pvsystem.led bus1=b kv=20 pmpp=200 kva=210 daily=sun
    new xycurve.vv npts=4 xarray=[0.5 0.96 1.04 1.5] yarray=[1 1 -1 -1]
    new invcontrol.i mode=voltvar vvc_curve1=vv deltaq_factor=0.7 varchangetolerance=1e-4
    ~ derlist=[pvsystem.led]""",
]


def generated(seed):
    rng, lines = random.Random(seed), []
    sorts = [load, load, *rng.choices([load, generator, pvsystem, storage], k=4)]
    for k, sort in enumerate(sorts):
        bus, own = rng.choice("ab"), sort(rng)
        wiring = rng.choice([f"{bus} kv=20", f"{bus} kv=20", f"{bus}.2 phases=1 kv=11.547"])
        if rng.random() < 0.3:  # a power that is given after an actual shape replaces its peak
            own = [*own[1:], own[0]] if sort in (load, generator) else own
        lines.append(f"new {sort.__name__}.n{k} bus1={wiring} {' '.join(own)}")
    lines += rng.sample(CONTROLLED, rng.choice([0, 1]))
    lines.append(rng.choice(["", "set loadmult=0.6 genmult=0.8", "set year=3 %growth=5"]))
    return FEEDER.format("\n".join(lines))


def source_kva(path, table):
    scaling = Scaling(opf.read(path), list(table.columns))
    flows = (opf.power_flow(scaling.network(row)).sources for row in table.to_numpy())
    return [complex(sources.kw.sum(), sources.kvar.sum()) for sources in flows]


@pytest.mark.parametrize("seed", range(24))
def test_every_row_is_a_step_of_opendss(seed, tmp_path):
    (path := tmp_path / "mix.dss").write_text(generated(seed))
    kind = ("daily", "yearly")[seed % 2]
    table = opf.profiles(path, kind)
    expected = source_kva_over_time(path, kind, table.index[0], len(table))
    rows = np.unique(np.linspace(0, len(table) - 1, 9).astype(int))
    np.testing.assert_allclose(source_kva(path, table.iloc[rows]), expected[rows], atol=0.02)


def test_an_opf_still_sets_what_no_shape_decides(tmp_path):
    devices = """
    new pvsystem.roof bus1=b kv=20 kva=300 pmpp=200 pf=-0.9 daily=sun
    new generator.spare bus1=b kv=20 kw=50 pf=1
    new generator.peaker bus1=b kv=20 kw=70 pf=1 dispmode=price dispvalue=50
    """
    (path := tmp_path / "mix.dss").write_text(FEEDER.format(devices))
    table = opf.profiles(path)
    assert set(table) == {
        "load:load.base",
        *("kw:pvsystem.roof", "found_kvar:pvsystem.roof"),
        *("kw:generator.peaker", "kvar:generator.peaker"),
    }
    assert (table["found_kvar:pvsystem.roof"] <= 0).all()
    rows = opf.study(path, table, setpoints=True, workers=1)
    assert (rows.filter(regex="^kvar:pvsystem").to_numpy() > 0).all()
