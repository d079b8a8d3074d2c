import independent
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf

seeds = st.integers(0, 10**6)


def phasors(result):
    return (result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))).to_numpy()


def test_two_buses_against_the_closed_form():
    r, x, p, q = 0.02, 0.04, 1.0, 0.5
    half = 0.5 - r * p - x * q
    v = half + np.sqrt(half**2 - (r**2 + x**2) * (p**2 + q**2))
    result = opf.power_flow(two_bus())
    assert result.vmin_pu == pytest.approx(np.sqrt(v), abs=1e-12)
    assert result.loss_kw == pytest.approx(1e3 * r * (p**2 + q**2) / v, rel=1e-11)
    assert result.source_kw == pytest.approx(1e3 + result.loss_kw, rel=1e-11)
    assert result.branches.amps[0] == pytest.approx(np.hypot(1000, 500) / np.sqrt(3 * v) / 10)


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_random_networks_against_the_admittance_matrix(seed, meshed):
    net = random_radial(seed).replace(devices=[opf.Capacitor("cap", "3", 200)])
    net = net.add(opf.Line("tie", "2", "7", 1 + 2j)) if meshed else net
    voltage, loss = independent.flow(net, susceptances=[("3", 200)])
    result = opf.power_flow(net)
    assert phasors(result) == pytest.approx(voltage, abs=1e-9)
    assert result.loss_kw == pytest.approx(loss, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "factor"),
    [
        (opf.LoadModel.exponential(2), lambda m: m**2),
        (opf.LoadModel.exponential(0.8), lambda m: m**0.8),
        (opf.LoadModel.zip((0.2, 0.3, 0.5)), lambda m: 0.2 * m**2 + 0.3 * m + 0.5),
    ],
)
def test_a_load_follows_its_model(model, factor):
    result = opf.power_flow(two_bus().replace(loads=[opf.Load("d", "b", 1000, 500, model=model)]))
    assert -result.branches.kw_to[0] == pytest.approx(1000 * factor(result.vmin_pu), rel=1e-11)


@settings(max_examples=10)
@given(seeds)
def test_lpf_is_equation_4_12(seed):
    net = random_multiphase(seed).replace(devices=[])
    lines = [opf.Line(b.name, b.from_bus, b.to_bus, b.z_ohm) for b in net.branches]
    net = net.replace(branches=lines)
    drawn = {bus.name: np.zeros(3, dtype=complex) for bus in net.buses}
    for load in net.loads:
        drawn[load.bus][load.phases[0] - 1] += complex(load.kw, load.kvar) * 1e3
    for line in reversed(lines):
        drawn[line.from_bus] += drawn[line.to_bus]
    beta = np.exp(-2j * np.pi / 3 * np.arange(3))
    v, expected = {"0": np.full(3, 1.03**2)}, [1.03] * 3
    for line, bus in zip(lines, net.buses[1:], strict=True):
        own = np.array(bus.phases) - 1
        s = np.outer(beta[own], beta[own].conj()) @ np.diag(drawn[bus.name][own])
        v[bus.name] = v[line.from_bus].copy()
        v[bus.name][own] -= 2 * (s @ np.conj(line.z_ohm).T).diagonal().real / (4160**2 / 3)
        expected += list(np.sqrt(v[bus.name][own]))
    result = opf.power_flow(net, "linear")
    assert result.buses.vm_pu.tolist() == pytest.approx(expected, abs=1e-12)
    assert result.source_kw == pytest.approx(sum(load.kw for load in net.loads))


@pytest.mark.parametrize("method", ["exact", "linear"])
def test_a_generator_holds_its_voltage(method):
    result = opf.power_flow(two_bus(devices=[opf.Generator("g", "b", vm_pu=1.01)]), method)
    assert result.buses.vm_pu[1] == pytest.approx(1.01, abs=1e-10)
    assert result.devices.kvar[0] > 500


def test_a_heavy_load_converges_and_an_impossible_one_is_reported():
    # With x = 0 the line can deliver V²/4r, which is 12,500 kW, at half voltage.
    near = opf.power_flow(two_bus(z=2, kw=12_400, kvar=0))
    assert near.vmin_pu == pytest.approx(0.5 + np.sqrt(0.25 - 0.248), abs=1e-9)
    with pytest.raises(opf.ConvergenceError, match="more than the network can carry"):
        opf.power_flow(two_bus(z=2, kw=12_600, kvar=0))


def test_an_island_is_refused_only_if_it_has_load():
    net = two_bus().add(opf.Bus("c", 10), opf.Switch("s", "b", "c", closed=False))
    assert opf.power_flow(net).loss_kw == opf.power_flow(two_bus()).loss_kw
    with pytest.raises(opf.InputError, match="no source reaches 'far' at bus 'c'"):
        opf.power_flow(net.add(opf.Load("far", "c", 1)))


def test_a_loop_without_impedance_is_named():
    net = two_bus().add(opf.Bus("c", 10), opf.Switch("s1", "b", "c"), opf.Switch("s2", "b", "c"))
    with pytest.raises(opf.InputError, match="'s2' closes a loop without impedance"):
        opf.power_flow(net)


def test_a_star_point_with_no_path_is_refused():
    net = random_multiphase(0)
    buses = [net.buses[0], opf.Bus("1", 4.16, phases=(1, 2, 3), neutrals=(4,)), *net.buses[2:]]
    with pytest.raises(opf.InputError, match="'star': nothing but loads and devices"):
        opf.power_flow(net.replace(buses=buses).add(opf.Capacitor("star", "1", 60, neutral=4)))


def test_constant_power_splits_a_delta_at_balanced_voltages():
    net = random_multiphase(0, buses=2).replace(devices=[])
    delta = opf.Load("d", "1", 90, 30, phases=(1, 2), connection="delta")
    share = complex(90, 30) / np.sqrt(3) * np.exp([-1j * np.pi / 6, 1j * np.pi / 6])
    wye = [opf.Load(f"w{k}", "1", s.real, s.imag, phases=(k,)) for k, s in enumerate(share, 1)]
    split = opf.power_flow(net.replace(loads=[delta]), loads="constant-power")
    assert phasors(split) == pytest.approx(phasors(opf.power_flow(net.replace(loads=wye))))
