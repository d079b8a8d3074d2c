"""The result tables that `to_pandapower` fills, against pandapower's own OPF."""

import copy

import pytest

import opfrelax as opf

pp = pytest.importorskip("pandapower")


def congested():
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, 20, index=[7, 2, 5], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 5, 0.3, 0.4, 10, 1, max_loading_percent=100)
    pp.create_line_from_parameters(net, b, c, 5, 0.3, 0.4, 10, 0.1, max_loading_percent=100)
    pp.create_load(net, c, 5, 1)
    limits = {"min_p_mw": 0, "max_p_mw": 5, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, c, 0, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    pp.create_poly_cost(net, 0, "sgen", 80)
    return net


def test_the_tables_and_prices_are_those_of_runopp():
    net = congested()
    ours = opf.to_pandapower(opf.solve(opf.read(net)), net)
    assert net.res_bus.empty
    pp.runopp(theirs := copy.deepcopy(net), numba=False)
    assert ours.res_cost == pytest.approx(theirs.res_cost, rel=1e-4)
    for table, column in (
        ("res_bus", "lam_p"),
        ("res_line", "loading_percent"),
        ("res_sgen", "p_mw"),
    ):
        assert ours[table][column].to_dict() == pytest.approx(theirs[table][column].to_dict(), 1e-3)


def test_no_table_is_filled_from_another_point():
    net = congested()
    result = opf.solve(opf.read(net).add(opf.Load("more", "2", 3000)))
    filled = opf.to_pandapower(result, net)
    assert filled.res_line.empty and not filled.converged
    assert filled.res_bus.vm_pu.tolist() == result.buses.vm_pu.tolist()


def test_shedding_goes_back_with_a_load_that_the_net_lacks():
    net = congested()
    net.sgen["max_p_mw"] = 0.0
    more = opf.read(net).add(opf.Load("more", "5", 100))
    result = opf.solve(more, objective="shed", fairness="max-min")
    filled = opf.to_pandapower(result, net)
    # The line carries at most 0.1 kA at about 20 kV, which is two thirds of the load.
    assert filled.load.scaling[0] == pytest.approx(2 / 3, abs=0.03)
    assert filled.res_cost == pytest.approx(1 - filled.load.scaling[0])
