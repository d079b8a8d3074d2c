import numpy as np
import pandas as pd
import pytest

import opfrelax as opf
from opfrelax.studies.feeder import Feeder


def village(shop=(40, 30), barn=(0, 0), store=0.0, sun=20.0):
    held = {"kw": store, "kw_min": store, "kw_max": store, "kvar_min": 0, "kvar_max": 0}
    return opf.Network(
        buses=[opf.Bus(name, 11) for name in "abc"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 4 + 3j), opf.Line("bc", "b", "c", 6 + 2j)],
        loads=[opf.Load("load.shop", "b", *shop), opf.Load("load.barn", "c", *barn)],
        devices=[opf.Generator("store", "c", **held), opf.Inverter("pv.barn", "c", 60, sun)],
    )


@pytest.mark.parametrize(
    ("row", "same"),
    [
        ({"load_p": 2, "load_q:shop": -1}, {"shop": (80, -30)}),
        ({"kw:shop": 20}, {"shop": (20, 15)}),
        ({"MW:shop": 0.02, "kvar:shop": 1, "load": 3}, {"shop": (60, 3)}),
        ({"kw:load.barn": 70, "kvar:load.barn": -9}, {"barn": (70, -9)}),
        ({"kw:store": -35}, {"store": -35}),
        ({"kw:pv.barn": 90, "solar": 0.5}, {"sun": 45}),
    ],
)
def test_columns_give_the_network_that_one_would_write_by_hand(row, same):
    table = opf.study(village(), pd.DataFrame([row] * 4), workers=1)
    assert list(table.status) == ["optimal"] * 4
    np.testing.assert_allclose(table.source_kw, opf.solve(village(**same)).source_kw, rtol=1e-6)


def test_a_name_that_two_components_share_is_refused():
    with pytest.raises(opf.InputError, match=r"could be for 'load\.barn' or 'pv\.barn'"):
        opf.study(village(), {"kw:barn": [1]}, workers=1)


@pytest.mark.parametrize(("last", "rows"), [(1.2, 2), (0.9, 3)])
def test_a_row_of_totals_is_no_scenario(tmp_path, last, rows):
    (path := tmp_path / "cases.csv").write_text(f"name,load\nnight,0.4\nnoon,0.8\nTOTAL,{last}\n")
    table = opf.study(village(), path, workers=1)
    assert len(table) == rows
    assert any("adds up the others" in note for note in table.attrs["notes"]) == (rows == 2)


def test_a_dc_feeder_is_solved_as_a_batch_but_for_rows_with_kvar():
    net = opf.Network(
        buses=[opf.Bus(name, 10) for name in "abc"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 1), opf.Line("bc", "b", "c", 2)],
        loads=[opf.Load("pump", "c", 500)],
        devices=[opf.Generator("cell", "b", kw_max=400)],
        kind="dc",
    )
    feeder = Feeder(net, ["load", "kvar:pump"], {})
    factors = np.array([[0.5, 0], [1, 30], [1.5, 0]])
    rows = feeder.solve_batch(factors)
    assert sorted(rows) == [0, 2]
    for k, row in rows.items():
        alone = opf.solve(feeder.scaling.network(factors[k]))
        assert row["objective"] == pytest.approx(alone.objective, rel=1e-5)
