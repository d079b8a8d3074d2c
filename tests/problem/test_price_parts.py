"""Each part of a price, against power flows with a little more load at the same set-points."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase

import opfrelax as opf

PARTS = ["energy", "loss", "congestion", "voltage"]


def strained(*more):
    """Two dear generators: one runs for a rating, and the other for a voltage."""

    def dear(name, bus, price):
        return opf.Generator(
            name, bus, kw_max=2e3, kvar_min=0, kvar_max=0, cost=opf.PolynomialCost((0, price, 1e-5))
        )

    return opf.Network(
        buses=[opf.Bus(name, 10) for name in "abcd"],
        sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, 0.03, 1e-6)))],
        branches=[
            opf.Line("ab", "a", "b", 0.5 + 1j),
            opf.Line("bc", "b", "c", 0.5 + 1j, max_kva=600),
            opf.Line("bd", "b", "d", 5 + 4j),
        ],
        loads=[opf.Load("c", "c", 900, 200), opf.Load("d", "d", 1000, 200)],
        devices=[dear("gc", "c", 0.08), dear("gd", "d", 0.1)],
    ).add(*more)


def held(net, result):
    kw = dict(zip(result.devices.device, result.devices.kw, strict=True))
    return net.replace(devices=[replace(d, kw=kw[d.name]) for d in net.devices])


def slope(measure, net, bus):
    more, less = (measure(net.add(opf.Load("probe", bus, kw))) for kw in (0.5, -0.5))
    return more - less


def test_each_part_is_a_finite_difference_with_a_rating_and_a_voltage_binding():
    net = strained()
    result = opf.solve(net, vmin=0.95)
    worth = dict(zip(result.limits.limit, result.limits.multiplier, strict=True))
    assert set(worth) == {"voltage_pu", "power_kva"} and min(worth.values()) > 0
    marginal = 0.03 + 2e-6 * result.source_kw

    def parts(net):
        flow = opf.power_flow(net)
        line = flow.branches.set_index("branch").loc["bc"]
        return np.array(
            [
                marginal * sum(load.kw for load in net.loads),
                marginal * flow.loss_kw,
                worth["power_kva"] * np.hypot(line.kw_from, line.kvar_from),
                -worth["voltage_pu"] * flow.buses.set_index("bus").vm_pu["d"],
            ]
        )

    table = result.price_parts.set_index("bus")[PARTS]
    for bus in "abcd":
        expected = slope(parts, held(net, result), bus)
        assert table.loc[bus].to_numpy() == pytest.approx(expected, rel=1e-4, abs=1e-9)
    whole = slope(lambda net: opf.solve(net, vmin=0.95).objective, net, "b")
    assert table.loc["b"].sum() == pytest.approx(whole, rel=1e-4)


def test_two_sources_price_energy_by_their_shares():
    other = opf.Source("other", "e", cost=opf.PolynomialCost((0, 0.05)))
    net = strained(opf.Bus("e", 10), opf.Line("de", "d", "e", 3 + 3j), other)
    result = opf.solve(net)
    shares = slope(lambda net: opf.power_flow(net).sources.kw, held(net, result), "d")
    costs = 0.03 + 2e-6 * result.sources.kw[0], 0.05
    energy = result.price_parts.set_index("bus").energy
    assert energy["d"] == pytest.approx(np.average(costs, weights=shares), rel=1e-5)
    assert energy["e"] == pytest.approx(0.05)


@pytest.mark.parametrize(("objective", "energy"), [("loss", 0), ("supply", 1)])
def test_the_parts_sum_to_the_price_and_are_saved(objective, energy, tmp_path):
    result = opf.solve(random_multiphase(2), objective=objective)
    opf.write_result(result, tmp_path)
    parts = opf.read_result(tmp_path).price_parts
    assert parts[PARTS].sum(axis=1).to_numpy() == pytest.approx(result.buses.price_kw.to_numpy())
    assert parts.energy.to_numpy() == pytest.approx(energy)
    assert not parts[["congestion", "voltage"]].any(axis=None)


def test_a_price_or_a_part_colours_the_map():
    result = opf.solve(strained(), vmin=0.95)
    parts = result.price_parts
    for color, shown in (("price", result.buses.price_kw), ("price_congestion", parts.congestion)):
        dots = opf.plot.feeder(result, color).collections[1]
        assert dots.get_array().tolist() == shown.tolist()
    with pytest.raises(opf.InputError, match="no prices"):
        opf.plot.feeder(opf.power_flow(strained()), "price")
