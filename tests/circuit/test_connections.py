"""Connections and layouts where a verdict is easy to get wrong."""

from dataclasses import replace

import dss_engine
import numpy as np
import pytest
from networks import random_multiphase, two_bus

import opfrelax as opf

HIGH_LEG = """
new circuit.c basekv=12.47 pu=1.02 bus1=s
new line.feed bus1=s bus2=a length=3
new transformer.lighter phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50]
new transformer.power phases=1 buses=[a.2 b.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
new line.drop phases=2 bus1=b.1.2 bus2=house.1.2 r1=.01 x1=.005 r0=.01 x0=.005
new load.motor bus1=b conn=delta kv=.24 kw=20 kvar=10
new load.lights bus1=house.1 phases=1 kv=.12 kw=5 kvar=1
set voltagebases=[12.47 .24]
calcvoltagebases
"""
GROUNDED_BY_A_LOAD = """
new circuit.c basekv=12.47 bus1=s
new transformer.t buses=[s b] conns=[wye delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
new load.motor bus1=b conn=delta kv=.48 kw=200 kvar=120
new load.leak bus1=b.1 phases=1 kv=.277 kw=1 kvar=0 model=2
set voltagebases=[12.47 .48]
calcvoltagebases
"""


@pytest.mark.parametrize("script", [HIGH_LEG, GROUNDED_BY_A_LOAD], ids=["high leg", "leak"])
def test_unevenly_grounded_deltas_against_opendss(tmp_path, script):
    (master := tmp_path / "master.dss").write_text(script)
    net, theirs = opf.read(master), dss_engine.solve(master)
    assert opf.power_flow(net).loss_kw == pytest.approx(theirs.loss_kw, rel=1e-5)
    result = opf.solve(net)
    assert result.feasible and result.vmax_pu > 1.4
    assert result.loss_kw == pytest.approx(theirs.loss_kw, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "bim-sdp"])
@pytest.mark.parametrize("phases", [(1,), (1, 2, 3)])
def test_two_sources_keep_the_angle_between_them(method, phases):
    net = opf.Network(
        buses=[opf.Bus(name, 10, phases=phases) for name in "sab"],
        sources=[opf.Source("left", "s"), opf.Source("right", "b", va_deg=2, vm_pu=1.01)],
        branches=[opf.Line("sa", "s", "a", 1 + 2j), opf.Line("ab", "a", "b", 1 + 2j)],
        loads=[opf.Load("load", "a", 1000, 500)],
        devices=[opf.Capacitor("cap", "a", 900)],
    )
    flows = (
        net.replace(devices=[replace(net.devices[0], setting=s)]) for s in np.linspace(0, 1, 21)
    )
    least, result = min(opf.power_flow(n).loss_kw for n in flows), opf.solve(net, method)
    assert result.status == "optimal"
    assert 0.999 * least < result.lower_bound <= least
    assert opf.verify(net, {"cap": (0, 1e4)}).lower_bound <= least


def test_a_regulators_rating_follows_its_tap():
    def network(tap):
        regulator = opf.Regulator("reg", "b", "c", tap, tap_range=(0.9, 1.1, 4), max_amps=56)
        net = two_bus(kw=-3000, kvar=0, z=0.5 + 0.5j).add(opf.Bus("c", 10, vmin=0.8), regulator)
        return net.add(opf.Load("heater", "c", 850, model=opf.LoadModel.exponential(2)))

    fixed = [opf.solve(network(tap)) for tap in np.linspace(0.9, 1.1, 5)]
    least = min(result.objective for result in fixed if result.feasible)
    result = opf.solve(network(0.9), discrete="taps")
    assert result.objective == pytest.approx(least)
    assert result.status == "optimal" and result.lower_bound <= least * (1 + 1e-7)


def test_a_generator_without_limits_far_larger_than_the_load():
    cost = opf.PolynomialCost((0, 1, 1e-4))
    net = two_bus(
        kw=1, kvar=0, devices=[opf.Generator("g", "a", kvar_min=0, kvar_max=0, cost=cost)]
    )
    net = net.replace(sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, 2)))])
    result = opf.solve(net)
    assert result.objective == pytest.approx(2 - 2500, abs=1e-2)  # at 5000 kW
    assert result.status == "optimal"


def test_a_switch_has_no_current_in_a_bus_injection_model():
    net = two_bus().add(opf.Bus("c", 10), opf.Switch("w", "b", "c"), opf.Load("far", "c", 100))
    with pytest.raises(opf.InputError, match="its power but not its current"):
        opf.build(net, "bim-sdp").branch_amps_squared("w")


def test_delta_loads_can_grow_eightfold_in_a_model():
    net = random_multiphase(3, delta=True)
    light = [replace(load, kw=load.kw / 8, kvar=load.kvar / 8) for load in net.loads]
    model = opf.build(net.replace(loads=light))
    model.update(loads=8)
    result = model.solve(gap=1e-3)
    assert result.status == "optimal"
    assert result.relaxed_objective == pytest.approx(opf.solve(net, gap=1e-3).objective, rel=1e-2)


def test_a_bound_above_a_confirmed_point_is_dropped(monkeypatch):
    monkeypatch.setattr("opfrelax.bounds.from_prices.bound_from_prices", lambda *args: 1e9)
    result = opf.solve(two_bus(devices=[opf.Inverter("pv", "b", 100)]), "gradient")
    assert (result.status, result.lower_bound) == ("feasible", None)
