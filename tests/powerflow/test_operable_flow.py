"""Of the power flow's many solutions, the one that a simulator reaches."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase, two_bus

import opfrelax as opf
from benchmarks import matpower_flows as peer
from opfrelax.powerflow.continuation import Ramp
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.jacobian import Jacobian
from opfrelax.powerflow.run import prepare


def case(buses, generators, lines):
    """(MW, Mvar, shunt MW) a bus; (bus, MW, pu) a generator, the slack first; (from, to, z)."""
    bus = [[k, 1, *row, 0, 1, 1, 0, 132, 1, 1.2, 0.8] for k, row in enumerate(buses, 1)]
    for k, (at, _, pu) in enumerate(generators):
        bus[at - 1][1] = 2 if k else 3
        for row in bus if k == 0 else ():
            row[7] = pu
    gen = [[at, mw, 0, 999, -999, pu, 100, 1, 999, *[0] * 12] for at, mw, pu in generators]
    branch = [[a, b, z.real, z.imag, 0, 0, 0, 0, 0, 0, 1, -360, 360] for a, b, z in lines]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return {"version": "2", "baseMVA": 100.0} | {k: np.array(v, float) for k, v in tables.items()}


def with_short_branches(pu, z):
    lines = [(1, 2, z), (2, 3, 4e-5 + 1e-4j), (2, 4, z), (4, 5, 1e-4j), (5, 1, z + 1.4 * z.real)]
    return case([(0, 0, 0)] * 3 + [(42, 6, 0), (0, 0, 0)], [(1, 0, pu), (3, 18, pu)], lines)


def random_grid(seed):
    """Near what it can carry, with large shunts, short branches and high set voltages."""
    random, count = np.random.default_rng(seed), 7
    ends = [(int(random.integers(1, k)), k) for k in range(2, count + 1)] + [(1, count), (2, 5)]
    lines = [
        (a, b, complex(random.uniform(0.05, 0.5), 1) * random.choice([1e-4, 0.05, 0.2, 0.4]))
        for a, b in ends
    ]
    buses = random.uniform(0, [70, 20, 0], (count, 3))
    buses[2, 2], pu = random.choice([0, 500]), random.uniform(1, 1.12)
    return case(buses, [(1, 0, pu), (3, buses[2, 2] + 30, pu), (6, 60, pu)], lines)


def assert_matches_pypower(tables, net):
    expected = peer.pypower_voltages(tables)
    for own in (net, peer.without_voltages(net)):
        assert peer.difference(opf.power_flow(own), expected) < 1e-7


@pytest.mark.parametrize(
    "tables",
    [
        case(
            [(0, 0, 0), (0, 0, 620), (35, 12, 0)],
            [(1, 0, 1), (2, 620, 1)],
            [(1, 2, 0.022 + 0.19j), (1, 3, 0.03 + 0.25j)],
        ),
        with_short_branches(1.05, 0.098 + 0.49j),
        with_short_branches(1.13, 0.011 + 0.048j),
        *map(random_grid, range(6)),
    ],
)
def test_large_shunts_and_short_branches_match_pypower(tables):
    assert_matches_pypower(tables, opf.read(tables))


@pytest.mark.parametrize("name", ["case14", "case33bw", "case145", "case300", "case_RTS_GMLC"])
def test_matpower_cases_match_pypower(name):
    path = peer.CASES / f"{name}.m"
    assert_matches_pypower(peer.pypower_case(path), peer.network(path))


@pytest.mark.parametrize("name", ["case145", "case300"])
def test_continuation_alone_reaches_pypowers_solution(name):
    path = peer.CASES / f"{name}.m"
    ports = prepare(opf.read(path), "as-given")
    flow = Ramp(ports, ports.as_found, HeldBuses.of(ports)).follow()
    expected = peer.pypower_voltages(peer.pypower_case(path))
    assert flow.voltage[:-1] == pytest.approx(np.array(list(expected.values())), abs=1e-7)


@pytest.mark.parametrize("angle", [-150, -84, 0, 100])
@pytest.mark.parametrize("share", [0.5, 0.99, 0.99999])
def test_two_buses_stay_on_the_upper_branch_up_to_the_nose(angle, share):
    z, unit = 0.02 + 0.04j, np.exp(1j * np.radians(angle))
    s = share * unit / (2 * abs(z) + 2 * (z * np.conj(unit)).real)
    half = 0.5 - (z * np.conj(s)).real
    upper = np.sqrt(half + np.sqrt(half**2 - abs(z * s) ** 2))
    result = opf.power_flow(two_bus(kw=1e3 * s.real, kvar=1e3 * s.imag))
    assert result.buses.vm_pu[1] == pytest.approx(upper, abs=1e-7)
    with pytest.raises(opf.ConvergenceError):
        opf.power_flow(two_bus(kw=1001 * s.real / share, kvar=1001 * s.imag / share))


def test_a_file_saved_on_a_collapsed_solution_does_not_stay_there():
    net = two_bus(z=4, kw=2000, kvar=0).add(opf.Line("twin", "a", "b", 4))
    low = [replace(net.buses[0], start_vm_pu=1), replace(net.buses[1], start_vm_pu=0.04)]
    low[1] = replace(low[1], start_va_deg=-1.0)
    assert opf.power_flow(net.replace(buses=low)).vmin_pu == pytest.approx(0.5 + np.sqrt(0.21))


def test_a_load_too_heavy_for_the_sweep_is_a_voltage_divider():
    heavy = opf.Load("d", "b", 90_000, 0, model=opf.LoadModel.exponential(2))
    result = opf.power_flow(two_bus().replace(loads=[heavy]))
    assert result.vmin_pu == pytest.approx(1 / abs(1 + 90 * (0.02 + 0.04j)), abs=1e-9)


def test_continuation_agrees_with_the_sweep_on_an_unbalanced_feeder():
    net = random_multiphase(3, delta=True, models=(opf.LoadModel.zip((0.2, 0.3, 0.5)),))
    ports = prepare(net, "as-given")
    voltage = Ramp(ports, ports.as_found, None).follow().voltage[ports.circuit.nodes.phase]
    assert abs(voltage) == pytest.approx(opf.power_flow(net).buses.vm_pu.to_numpy(), abs=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_the_sign_is_that_of_the_dense_determinant(seed):
    ports, random = prepare(opf.read(random_grid(seed)), "as-given"), np.random.default_rng(seed)
    held = HeldBuses.of(ports)
    flow = Ramp(ports, ports.as_found, held).follow()
    turned = flow.state * np.exp(2j * np.pi * random.random(len(flow.state)))
    jacobian = Jacobian.at(replace(flow, state=turned), held)
    assert jacobian.sign == np.linalg.slogdet(jacobian.matrix.toarray()).sign
