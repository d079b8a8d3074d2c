"""A time series with local controls, against OpenDSS's own run."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from controlled_feeders import script, their_steps
from outside import DATA, needs_data

import opfrelax as opf

HOURS = pd.DataFrame({"hour": [3, 9, 13, 18, 22], "load": [0.2, 0.8, 1.0, 1.3, 0.8]})
OPERATED = {"controls": "local", "dispatch": "none", "vmin": 0.7, "vmax": 1.3, "workers": 1}


@pytest.mark.parametrize("seed", [3, 11])
def test_each_row_is_that_of_opendss(seed, tmp_path):
    (master := tmp_path / "feeder.dss").write_text(script(seed))
    table = opf.study(opf.read(master), HOURS, keep="voltages", **OPERATED)
    _, *theirs = their_steps(master, HOURS.to_numpy().tolist())
    for (_, row), voltages in zip(table.iterrows(), theirs, strict=True):
        ours = [row[f"vm_pu:{node.replace('.', ':')}"] for node in voltages]
        np.testing.assert_allclose(ours, list(voltages.values()), atol=1e-6)
    assert table.tap_steps[0] == 0 < table.tap_steps.sum()


def test_a_series_remembers_and_resumes_but_other_rows_do_not(tmp_path, monkeypatch):
    monkeypatch.setattr("opfrelax.studies.plan._MOST_IN_CHAIN", 2)
    options = OPERATED | {"load_scale": [1, 0.9], "journal": (journal := tmp_path / "journal")}
    table = opf.study("ieee13", HOURS, **options)
    taps = table.filter(like="tap:")
    assert not taps.iloc[1].equals(taps.iloc[4])  # the same load, from below and from above
    steps = (taps.diff().abs().sum(axis=1) / 0.00625).round().mask(table.hour == 3, 0)
    assert table.tap_steps.tolist() == steps.tolist()
    apart = opf.study("ieee13", HOURS[["load"]], **OPERATED)
    assert "tap_steps" not in apart and apart.loss_kw[1] == apart.loss_kw[4]
    lines = journal.read_text().splitlines(keepends=True)
    assert all(json.loads(line)["carried"] for line in lines[1:])
    journal.write_text("".join(lines[:2]))
    pd.testing.assert_frame_equal(opf.study("ieee13", HOURS, **options), table)


def test_a_broken_limit_is_named_and_the_series_goes_on():
    table = opf.study("ieee13", HOURS, **OPERATED | {"vmax": 1.06})
    assert (table.status == "infeasible").tolist() == (table.vmax_pu > 1.06).tolist()
    assert "over its limit of 1.06 pu" in table.message[3] and table.status[4] == "feasible"


@needs_data
def test_the_reference_day():
    master = DATA / "controls" / "ieee123_day.dss"
    table = opf.study(opf.read(master), opf.profiles(master), **OPERATED)
    assert (table.tap_steps.sum(), round(table.vmax_pu.max(), 4)) == (81, 1.0633)


def test_an_opf_starts_from_the_taps_that_the_last_row_left():
    net = opf.Network(
        buses=[opf.Bus(name, 11) for name in "abc"],
        sources=[opf.Source("grid", "a")],
        branches=[
            opf.Line("l", "a", "b", 3 + 3j),
            opf.Regulator("r", "b", "c", 1.0, tap_range=(0.9, 1.1, 32)),
        ],
        loads=[opf.Load("town", "c", 1500, 300)],
        devices=[opf.Inverter("pv", "c", 50)],
        controls=[opf.RegulatorControl("panel", "r", 120, band=3)],
    )
    table = opf.study(net, HOURS, controls="local", setpoints=True, gap=1e-3, workers=1)
    np.testing.assert_allclose(table["kvar:pv"], 50, rtol=0.02)
    last = net.replace(
        branches=[net.branches[0], replace(net.branches[1], taps=table["tap:r"][3])],
        loads=[replace(net.loads[0], kw=1200, kvar=240)],
    )
    alone = opf.solve(last, controls="local", gap=1e-3)
    assert table.source_kw[4] == pytest.approx(alone.source_kw)
    assert table["tap:r"][4] == pytest.approx(alone.network.branches[1].taps)
    assert table["tap:r"][1] < table["tap:r"][4] and table.lower_bound.notna().all()


def test_shedding_by_priority(tmp_path):
    (path := tmp_path / "priorities.csv").write_text("load,sheddable\nnear,no\n")
    net = opf.Network(
        buses=[opf.Bus(name, 1) for name in "ab"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("l", "a", "b", 1)],
        loads=[opf.Load("near", "b", 50), opf.Load("far", "b", 100)],
    )
    table = opf.study(net, load_scale=[0.5, 1], objective="shed", priorities=path, workers=1)
    np.testing.assert_allclose(table.unserved_kw, [0, 150 - 90], atol=1e-2)  # 0.9 × 0.1 × 1 MW
