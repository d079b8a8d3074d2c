import re

import pytest
from networks import random_multiphase, two_bus

import opfrelax as opf
from opfrelax.cli.summary import summary


def weak():
    return two_bus(devices=[opf.Capacitor("bank", "b", 900, setting=0.0)])


@pytest.mark.parametrize("net", [weak(), random_multiphase(0)])
def test_every_result_has_the_power_flow_before_any_change(net):
    flow = opf.power_flow(net)
    for result in (opf.solve(net), opf.build(net).solve(), opf.verify(net, {})):
        totals = {key: getattr(flow, key) for key in ("loss_kw", "source_kw", "vmin_pu", "vmax_pu")}
        expected = {"objective": flow.loss_kw, **totals, "feasible": True}
        assert result.to_dict()["as_found"] == pytest.approx(expected)
        assert result.as_found.loss_kw == result.as_found["loss_kw"]
    assert result.changes.empty


def test_the_summary_says_what_was_broken_gained_and_changed():
    result = opf.solve(weak(), vmin=0.97)
    assert not result.as_found.feasible and list(result.broken_as_found["name"]) == ["b"]
    assert result.changes.to_numpy().tolist() == [
        ["bank", "1", "setting", 0.0, result.devices.setting[0]]
    ]
    gain = f"{opf.power_flow(weak()).loss_kw - result.loss_kw:.5g} kW"
    for text in (summary(weak(), result), result._repr_html_()):
        assert re.search(r"Limits broken\D+1\D+0", text)
        assert f"falls by {gain}" in text and "Changed settings" in text


def test_a_network_without_a_power_flow_as_found():
    net = two_bus(kw=9000, devices=[opf.Generator("g", "b", kw_max=9000)])
    result = opf.solve(net)
    assert result.feasible and result.as_found.loss_kw is None and not result.as_found.feasible
    assert "has no power flow" in summary(net, result) and len(result.changes)


def test_it_is_saved(tmp_path):
    result = opf.solve(weak(), vmin=0.97)
    opf.write_result(result, tmp_path)
    opened = opf.read_result(tmp_path)
    assert opened.as_found == result.as_found and opened.changes.equals(result.changes)
