"""Tap controllers, against pandapower's own run of them."""

import copy

import pytest

import opfrelax as opf

pp = pytest.importorskip("pandapower")
control = pytest.importorskip("pandapower.control")


def substation(tap_side, three_windings=False, **more):
    net = pp.create_empty_network()
    high, middle, low = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high, vm_pu=0.97)
    if three_windings:
        pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=0)
        net.trafo3w["tap_side"], net.trafo3w["tap_step_degree"] = tap_side, 0.0
        net.trafo3w["tap_at_star_point"] = more.get("star", False)
    else:
        pp.create_transformer(net, high, middle, "25 MVA 110/20 kV", tap_pos=0)
        pp.create_transformer(net, high, low, "25 MVA 110/10 kV", tap_pos=3)
        net.trafo["tap_side"] = tap_side
    pp.create_load(net, middle, 15, 6)
    pp.create_load(net, low, 9, 2)
    return net


def assert_same_rest(net, source):
    flow = opf.power_flow(opf.read(source), controls="local")
    held = copy.deepcopy(net)
    pp.runpp(held, numba=False)
    pp.runpp(net, run_control=True, numba=False)
    assert abs(held.res_bus.vm_pu - net.res_bus.vm_pu).max() > 0.01
    ours = flow.buses.set_index("bus").vm_pu[["0", "1", "2"]]
    assert ours.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-8)


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
@pytest.mark.parametrize("saved", [False, True])
def test_one_controller_of_two_transformers(tap_side, saved, tmp_path):
    net = substation(tap_side)
    control.DiscreteTapControl(net, [0, 1], 1.0, 1.025)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_rest(net, tmp_path / "net.json" if saved else net)


@pytest.mark.parametrize(
    ("tap_side", "side", "star"),
    [("hv", "mv", False), ("hv", "lv", True), ("mv", "mv", False), ("lv", "lv", True)],
)
def test_three_windings(tap_side, side, star):
    net = substation(tap_side, three_windings=True, star=star)
    control.DiscreteTapControl(net, 0, 0.99, 1.01, side=side, element="trafo3w")
    assert_same_rest(net, net)


def test_a_continuous_controller_takes_the_nearest_step():
    net = substation("hv")
    control.ContinuousTapControl(net, 0, 1.02)
    flow = opf.power_flow(opf.read(net), controls="local")
    assert flow.buses.vm_pu[1] == pytest.approx(1.02, abs=0.015 / 2 * 1.15)
    assert any("whole steps" in note for note in flow.notes)


def test_a_controller_of_a_phase_shifter_is_refused_only_when_it_would_act():
    net = substation("hv")
    net.trafo["tap_step_degree"] = 60.0
    control.DiscreteTapControl(net, 0, 1.0, 1.025)
    assert opf.power_flow(opf.read(net)).vmin_pu < 1
    with pytest.raises(opf.InputError, match=r"controller0 \(its tap has no equal steps"):
        opf.power_flow(opf.read(net), controls="local")
