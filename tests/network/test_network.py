import dataclasses
import pickle

import numpy as np
import pytest
from networks import two_bus

import opfrelax as opf


def test_validation_reports_every_error_at_once():
    with pytest.raises(opf.ValidationError) as caught:
        opf.Network(
            buses=[opf.Bus("a", 10), opf.Bus("b", -1), opf.Bus("c", 10, vmin=1.1, vmax=0.9)],
            sources=[opf.Source("grid", "nowhere")],
            branches=[opf.Line("x", "a", "a", 1j), opf.Line("x", "a", "b", float("nan"))],
            loads=[opf.Load("d", "a", "ten"), opf.Load("e", "a", 1, phases=(2,))],
            devices=[opf.Inverter("pv", "a", 10, 20), opf.FlexibleLoad("f", "a", 5, 1)],
        )
    assert {(fault.name, fault.field) for fault in caught.value.faults} == {
        ("network", "branches"),
        ("b", "kv"),
        ("c", "vmin"),
        ("grid", "bus"),
        ("x", "to_bus"),
        ("x", "z_ohm"),
        ("d", "kw"),
        ("e", "phases"),
        ("pv", "kw"),
        ("f", "kw_min"),
    }
    assert "there is no bus 'nowhere'" in str(caught.value)
    assert pickle.loads(pickle.dumps(caught.value)).faults == caught.value.faults


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        (opf.Line("l", "a", "b", np.eye(2)), "size 2"),
        (opf.Load("l", "b", 1, connection="delta"), "two or three nodes"),
        (opf.Transformer("t", [opf.Winding("a", 10)] * 3, 100, 5), "needs 3 values"),
        (opf.Generator("g", "b", cost=opf.PiecewiseCost([(1, 0), (0, 1)])), "powers rise"),
        (opf.Generator("grid", "b"), "2 are named 'grid'"),
        (opf.Line("l", "a", "b", 1, max_linear_kw=5), "DC networks only"),
    ],
)
def test_a_bad_component_is_named_with_its_cause(part, cause):
    with pytest.raises(opf.ValidationError, match=cause):
        two_bus().add(part)


def test_a_dc_network_has_nothing_reactive():
    with pytest.raises(opf.ValidationError, match=r"(?s)must be real.*no meaning"):
        two_bus().replace(kind="dc")


def test_a_network_cannot_change():
    matrix = np.array([[1 + 1j]])
    net = two_bus(z=matrix)
    matrix[0, 0] = 9
    assert net.branches[0].z_ohm == ((1 + 1j,),)
    with pytest.raises(dataclasses.FrozenInstanceError):
        net.loads[0].kw = 0
    assert len(net.add(opf.Load("more", "b", 1)).loads) == len(net.loads) + 1
    assert hash(net) == hash(two_bus(z=[[1 + 1j]]))


def test_costs_by_hand():
    assert opf.PolynomialCost((1, 2, 3))(2) == 17
    steps = opf.PiecewiseCost([(0, 0), (10, 10), (20, 40)])
    assert [steps(kw) for kw in (-5, 5, 15, 30)] == [-5, 5, 25, 70]


def test_new_loads_alone_are_checked_as_in_a_new_network():
    net = two_bus()
    bus = net.buses[1].name
    for loads, words in (
        ([opf.Load("a", "nowhere", 1)], "no bus 'nowhere'"),
        ([opf.Load("a", bus, 1, phases=(7,))], "no node 7"),
        ([opf.Load("a", bus, float("nan"))], "finite"),
        ([opf.Load("a", bus, 1)] * 2, "2 are named"),
    ):
        with pytest.raises(opf.ValidationError, match=words):
            net.replace(loads=loads)
    loads = [opf.Load("a", bus, 1)]
    assert net.replace(loads=iter(loads)) == net.replace(loads=loads, buses=net.buses)
