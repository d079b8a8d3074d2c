"""`keep`, `solar_size` and `unserved_kw`, against solves of networks that are changed here."""

import json
from dataclasses import replace

import pandas as pd
import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.main import main


def farm(load=1.0, size=1.0):
    plant = (
        opf.Inverter("pv", "farm", 1000 * size, 950 * size, kvar_max=200 * size) if size else None
    )
    return opf.Network(
        buses=[opf.Bus("sub", 12), opf.Bus("farm", 12)],
        sources=[opf.Source("grid", "sub")],
        branches=[opf.Line("l", "sub", "farm", 3 + 4j)],
        loads=[opf.Load("pump", "farm", 900 * load, 600 * load)],
        devices=[plant] if plant else [],
    )


@pytest.mark.parametrize("keep", [("voltages", "loads"), ("prices", "loads", "voltages")])
def test_each_row_has_its_inputs_voltages_and_prices(keep):
    table = opf.study(farm(), load_scale=[0.5, 1], solar_size=[0, 2], keep=keep, workers=1)
    for _, row in table.iterrows():
        result = opf.solve(farm(row.load_scale, row.solar_size))
        bus = result.buses.set_index("bus").loc["farm"]
        assert row.objective == pytest.approx(result.objective, rel=1e-5)
        assert row["load_kvar:pump"] == 600 * row.load_scale
        assert row["available_kw:pv"] == 950 * row.solar_size
        for name in ("vm_pu", "va_deg", *["price_kw"] * ("prices" in keep)):
            assert row[f"{name}:farm"] == pytest.approx(bus[name], rel=1e-3)
    assert "unserved_kw" not in table


def test_a_map_of_exactness(tmp_path):
    """Past the output that reaches `vmax`, the relaxation wastes power where none can be."""
    net = farm().replace(devices=[replace(farm().devices[0], curtailable=True, kvar_min=0)])
    options = {"solar_size": [1, 8], "objective": "curtailment", "vmax": 1.05, "keep": "exactness"}
    options |= {"load_scale": [0.5, 1], "workers": 1, "journal": tmp_path / "journal"}
    table = opf.study(net, **options)
    assert table.exact.tolist()[1::2] == [False, False] and set(table.relaxation) == {"socp"}
    pd.testing.assert_frame_equal(opf.study(net, **options), table)
    with pytest.raises(opf.InputError, match="different study"):
        opf.study(net, **options | {"keep": "loads"})
    small = opf.study(farm(), load_scale=1, solar_size=0.5, keep="exactness", workers=1)
    assert small.exact[0] and "socp" in small.guaranteed[0].split()
    ax = opf.plot.exactness(pd.concat([table[1::2], small]))
    assert [t.get_text() for t in ax.get_legend().get_texts()] == [
        "Not exact",
        "Exact by a theorem",
    ]


@pytest.mark.parametrize("scales", [[2], [0, 1, 2]])
def test_load_that_is_cut_off_has_a_column(scales):
    net = opf.read("ieee13")
    net = net.replace(branches=[b for b in net.branches if b.name != "line.684652"])
    table = opf.study(net, load_scale=[0.25 * s for s in scales], vmax=1.2, workers=1)
    assert table.unserved_kw.tolist() == [32 * s for s in scales]


def test_the_command():
    command = ["study", "sce56", "--solar-size", "0.5", "--workers", "1", "--json", "--keep"]
    [row] = json.loads(CliRunner().invoke(main, [*command, "exactness,loads"]).stdout)["rows"]
    assert row["exact"] is True and row["solar_size"] == 0.5
    refused = CliRunner().invoke(main, [*command, "volts"])
    assert refused.exit_code == 2 and "keep must be one of" in refused.output


@pytest.mark.parametrize("options", [{}, {"controls": "local", "dispatch": "none"}])
def test_a_plants_capability_curve_grows_with_its_size(options):
    def with_plant(size):
        own = {"kw": 100 * size, "kw_min": 100 * size, "kw_max": 100 * size, "solar": True}
        own |= {"kvar_min": 0, "kvar_max": 300 * size, "pq_limits": [(1, 1, 200 * size)]}
        net = opf.read("ieee13")
        return net.replace(devices=[opf.Generator("pv", "675", **own)])

    sizes = [0.1, 0.2, 3.0]
    table = opf.study(with_plant(1), solar_size=sizes, workers=1, **options)
    for row, size in zip(table.itertuples(), sizes, strict=True):
        assert row.objective == pytest.approx(opf.solve(with_plant(size), **options).objective)
