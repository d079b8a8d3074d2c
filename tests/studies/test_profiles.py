"""A file's own shapes, against OpenDSS's and pandapower's time series."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from dss_engine import source_kva_over_time

import opfrelax as opf
from opfrelax.cli.main import main

CIRCUIT = """
new circuit.lane basekv=11
new line.main bus1=sourcebus bus2=end length=2 units=km
new loadshape.p npts=4 interval=6 mult=[0.3 1 0.8 0.5]
new loadshape.pq npts=8 interval=3 mult=[1 2 3 2 1 -1 1 2] qmult=[3 1 -1 0 1 2 2 1]
new loadshape.kw npts=4 interval=6 mult=[20 70 40 0] useactual=yes
new loadshape.kva npts=4 interval=6 mult=[20 70 40 10] qmult=[5 0 -9 3] useactual=yes
new loadshape.uneven npts=3 interval=0 hour=[3 9 18] mult=[0.2 1.4 0.5]
new loadshape.sun npts=8 interval=3 mult=[0 0.2 0.5 1.1 0.2 0.05 0.2 0]
new tshape.heat npts=4 interval=6 temp=[10 60 40 15]
new xycurve.derate npts=2 xarray=[0 100] yarray=[1.1 0.7]
new xycurve.loss npts=2 xarray=[0 1] yarray=[0.9 0.98]
new load.steady bus1=end kv=11 kw=100 kvar=20
{}
set voltagebases=[11]
calcv
"""
LOAD = "new load.x bus1=end kv=11 kw=50 "
STORE = "new storage.x bus1=end kv=11 kwrated=50 kva=50 kwhrated=400 %stored=50 %idlingkw=0 "
PV = "new pvsystem.x bus1=end kv=11 kva=90 pmpp=100 kvarmax=0 kvarmaxabs=0 daily=sun "


def master(tmp_path, elements):
    (path := tmp_path / "lane.dss").write_text(CIRCUIT.format(elements))
    return path


@pytest.mark.parametrize(
    ("elements", "kind"),
    [
        (LOAD + "pf=0.8 daily=p\nset loadmult=1.5", "daily"),
        (LOAD + "pf=0.8 daily=p status=exempt\nset loadmult=1.5", "yearly"),
        (LOAD + "pf=0.8 yearly=pq\nnew load.y like=x bus1=end yearly=p", "yearly"),
        (LOAD + "pf=0.8 daily=p\nnew load.y like=x bus1=end status=fixed", "daily"),
        (LOAD + "pf=0.8 daily=p model=6", "daily"),
        (LOAD + "pf=-0.8 daily=kw", "daily"),
        (LOAD + "kvar=900 daily=kw", "daily"),
        (LOAD + "daily=kw", "daily"),
        (LOAD + "pf=0.6 daily=kva", "daily"),
        (LOAD + "pf=0.8 daily=uneven", "daily"),
        (LOAD + "pf=0.8 daily=p phases=2 bus1=end.1.2.3 conn=delta", "daily"),
        (PV + "%cutin=30 %cutout=10 tdaily=heat p-tcurve=derate effcurve=loss", "daily"),
        ("new generator.x bus1=end kv=11 kw=80 kvar=30 daily=p", "daily"),
        (STORE + "%idlingkw=2 kvarmax=0 kvarmaxabs=0 dispmode=follow daily=pq", "daily"),
    ],
)
def test_each_step_matches_opendss(tmp_path, elements, kind):
    path = master(tmp_path, elements)
    table = opf.profiles(path, kind)
    found = opf.study(opf.read(path), table, objective="supply", workers=1)
    expected = source_kva_over_time(path, kind, table.index[0], len(table)).real
    np.testing.assert_allclose(found.source_kw, expected, rtol=2e-6)


def test_the_command_reads_shapes_apart_and_the_reader_points_to_it(tmp_path):
    path = master(tmp_path, LOAD + "pf=1 yearly=p")
    assert any("--profiles" in note for note in opf.read(path).notes)
    flags = ["--profiles", "yearly", "--step-minutes", "720", "--workers", "1", "--json"]
    rows = json.loads(CliRunner().invoke(main, ["study", str(path), *flags]).stdout)["rows"]
    assert [row["hour"] for row in rows] == [12, 24]
    assert [row["source_kw"] for row in rows] == pytest.approx([132.5, 132.5], rel=1e-3)
    with pytest.raises(opf.InputError, match=r"lane\.dss: no load or device follows a daily"):
        opf.profiles(path, "daily")


def test_the_networks_own_storage_flattens_its_own_day(tmp_path):
    path = master(tmp_path, LOAD + "pf=1 daily=p\n" + STORE + "%effcharge=100 %effdischarge=100")
    result = opf.schedule(network=opf.read(path), profiles=opf.profiles(path))
    assert result.slots.base_kw.tolist() == pytest.approx([115, 150, 140, 125])
    assert result.batteries.kwh.tolist() == pytest.approx([305, 200, 155, 200], abs=0.1)
    assert np.ptp(result.slots.source_kw) < 0.01


def test_profiles_are_averaged_over_the_slots_of_their_time_of_day(tmp_path):
    path = master(tmp_path, LOAD + "pf=1 daily=p")
    prices = pd.DataFrame({"time": ["2024-07-03 21:00", "2024-07-04 03:00"], "price": [1, 2]})
    result = opf.schedule(None, prices, opf.read(path), profiles=opf.profiles(path))
    assert result.slots.base_kw.tolist() == pytest.approx([120, 132.5])


@pytest.mark.parametrize("saved", [False, True])
def test_simbench_profiles_match_pandapower(tmp_path, saved):
    pp = pytest.importorskip("pandapower", "3.3")
    net = pp.create_empty_network()
    a, b = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 9, 0.4, 0.3, 0, 1)
    pp.create_load(net, b, 0.9, 0.4, scaling=0.5, profile="H0")
    pp.create_sgen(net, b, 0.5, profile="PV3")
    pp.create_sgen(net, b, 0.7, profile="WP1")
    pp.create_storage(net, b, -0.2, 1, profile="home")
    time = {"time": ["27.03.2016 01:30", "27.03.2016 01:45", "27.03.2016 03:00"]}
    shapes = {
        "load": {"H0_pload": [0.2, 1, 0.5], "H0_qload": [-0.3, 0.1, 1]},
        "renewables": {"PV3": [0, 0.9, 0.3], "WP1": [-0.001, 0.4, 1]},
        "storage": {"home": [-1, 0.5, 0]},
    }
    net["profiles"] = {name: pd.DataFrame(time | own) for name, own in shapes.items()}
    pp.to_json(net, path := str(tmp_path / "grid.json"))
    source = path if saved else net
    found = opf.study(opf.read(source), opf.profiles(source, "yearly"), workers=1)
    assert found.time.iloc[-1] == pd.Timestamp("2016-03-27 03:00+02:00")
    for k, source_kw in enumerate(found.source_kw):
        row = {name: values[k] for own in shapes.values() for name, values in own.items()}
        net.load[["p_mw", "q_mvar"]] = [0.9 * row["H0_pload"], 0.4 * row["H0_qload"]]
        net.sgen["p_mw"] = [0.5 * row["PV3"], 0.7 * row["WP1"]]
        net.storage["p_mw"] = -0.2 * row["home"]
        pp.runpp(net, numba=False)
        assert source_kw == pytest.approx(1e3 * net.res_ext_grid.p_mw[0], rel=1e-6)
