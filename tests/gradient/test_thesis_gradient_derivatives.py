"""The derivatives of §5.2.1 against finite differences, the adjoint and the printed formulas."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase, random_radial
from scipy.optimize import minimize

import opfrelax as opf
from opfrelax.gradient import derivatives
from opfrelax.gradient.barrier import Barrier
from opfrelax.gradient.feeder import BusTree
from opfrelax.gradient.gradients import Gradients
from opfrelax.gradient.projection import project
from opfrelax.gradient.variables import Injections
from opfrelax.powerflow.exact import solve_flow
from opfrelax.solving.methods import set_up

SOURCE_COST = opf.PolynomialCost([0, 0.08, 1e-5])
STEPPED_COST = opf.PiecewiseCost([(0, 0), (30, 1), (60, 4), (100, 12)])


def barrier_of(net, vmin=None, vmax=None):
    problem = set_up(net, "gradient", None, "as-given", vmin, vmax)
    ports = problem.ports
    return Barrier.of(problem, solve_flow(ports, problem.clipped(ports.as_found)))


def with_source(net, **changes):
    return net.replace(sources=[replace(net.sources[0], **changes)])


def with_line(net, index, **changes):
    lines = list(net.branches)
    lines[index] = replace(lines[index], **changes)
    return net.replace(branches=lines)


def costed(net, generator=opf.PolynomialCost([1, 0.05, 4e-4])):  # noqa: B008
    devices = [replace(d, cost=generator) if d.name == "gen" else d for d in net.devices]
    return with_source(net, cost=SOURCE_COST).replace(devices=devices)


def elaborate(seed):
    """All that a single-phase tree can have beyond (5.1), and one limit of each kind."""
    net = costed(random_radial(seed), STEPPED_COST)
    net = with_source(net, z_ohm=0.1 + 0.4j, adjustable=True, kw_max=3000, kvar_min=-900)
    net = with_line(net, 0, max_kva=2500, ratio=0.98, shift_deg=10, y_siemens=2e-4j)
    net = with_line(net, 1, max_amps=150, angle_min_deg=-20, angle_max_deg=20)
    last = net.branches[-1]
    net = with_line(net, -1, from_bus=last.to_bus, to_bus=last.from_bus, ratio=1.01, max_amps=90)
    windings = [opf.Winding("low", 0.4, r_percent=1), opf.Winding("2", 10, tap=1.02)]
    return net.add(
        opf.Bus("low", 0.4),
        opf.Transformer("t", windings, 400, 4, no_load_loss_percent=0.3),
        opf.Load("zip", "low", 90, 30, model=opf.LoadModel.zip([0.5, 0.3, 0.2])),
        opf.Capacitor("bank", "low", 60, setting=0.5),
        opf.Shunt("reactor", "3", 1e-4 - 3e-4j),
    )


def differences(barrier, function):
    """Central differences of function(flow), by the real and imaginary part of each variable."""
    variables = Injections(barrier.opf)
    x, h = variables.of(barrier.start), 1e-5

    def along(step):
        up, down = (function(variables.flow_at(x + s, barrier.start)) for s in (step, -step))
        return (up - down) / (2 * h)

    return np.array([along(step) + 1j * along(1j * step) for step in h * np.eye(len(x))])


@pytest.mark.parametrize("seed", range(3))
def test_algorithm_5_gives_the_derivative_of_every_flow_and_voltage(seed):
    barrier = barrier_of(elaborate(seed))
    feeder, ports = BusTree.of(barrier.opf), barrier.opf.ports
    expected = differences(barrier, lambda flow: np.concatenate(feeder.measure(flow)))
    at_bus = 1.0 * (np.arange(len(feeder))[:, None] == ports.plus[ports.devices][:4])
    for unit, part in ((1, expected.real), (1j, expected.imag)):
        found = derivatives.exact(feeder, barrier.start, unit * at_bus, 0 * at_bus)
        assert pytest.approx(part[:4], abs=1e-7) == np.vstack(found).T


@pytest.mark.parametrize("seed", range(4))
def test_algorithm_5_the_adjoint_and_differences_agree_on_the_barrier_function(seed):
    barrier, mu = barrier_of(elaborate(seed)), 0.3
    gradients, flow = Gradients(Injections(barrier.opf)), barrier.start
    multipliers = barrier.at(flow, mu)[1]
    adjoint = gradients.adjoint(flow, multipliers)
    assert gradients.swept(flow, multipliers) == pytest.approx(adjoint, abs=1e-9)
    expected = differences(barrier, lambda flow: barrier.at(flow, mu)[0])
    assert adjoint == pytest.approx(expected, abs=1e-6)
    assert gradients.linearised(flow, multipliers) == pytest.approx(adjoint, rel=0.05, abs=0.3)


def test_the_multiphase_gradient_agrees_with_differences():
    barrier = barrier_of(random_multiphase(1, delta=True))
    found = Gradients(Injections(barrier.opf)).adjoint(
        barrier.start, barrier.at(barrier.start, 1)[1]
    )
    expected = differences(barrier, lambda flow: barrier.at(flow, 1)[0])
    assert found[:-1] == pytest.approx(expected[:-1], abs=1e-4)


def printed_gradient(net, mu, on_ell):
    """(5.5) and (5.6) term by term, from the power flow's tables, at 10 kV and 1 MVA."""
    flow = opf.power_flow(net)
    v = dict(zip(flow.buses.bus, flow.buses.vm_pu**2, strict=True))
    s = dict(
        zip(
            flow.branches.to_bus,
            (flow.branches.kw_from + 1j * flow.branches.kvar_from) / 1e3,
            strict=True,
        )
    )
    above = {line.to_bus: line.from_bus for line in net.branches}
    z = {line.to_bus: line.z_ohm / 100 for line in net.branches}

    def path(bus):
        return {bus} | path(above[bus]) if bus in above else set()

    price = 1e3 * (0.08 + 2e-5 * flow.source_kw)
    for device in net.devices:
        lost = pulled = 0
        for bus, k in above.items():
            joint, own = (sum(z[b] for b in path(device.bus) & path(end)) for end in (k, bus))
            ell = abs(s[bus]) ** 2 / v[k]
            lost += (
                z[bus].real * (2 * s[bus] * (bus in path(device.bus)) + on_ell * ell * joint) / v[k]
            )
            pulled += (mu / (v[bus] - 0.81) + mu / (v[bus] - 1.21)) * 2 * own
        yield -price * (1 + lost) - pulled


@pytest.mark.parametrize("seed", range(4))
def test_the_linearised_gradient_is_the_printed_one_with_2r(seed):
    net = with_source(random_radial(seed), cost=SOURCE_COST)
    barrier, mu = barrier_of(net), 0.2
    multipliers = barrier.at(barrier.start, mu)[1]
    found = Gradients(Injections(barrier.opf)).linearised(barrier.start, multipliers)[:-1]
    assert found == pytest.approx(list(printed_gradient(net, mu, on_ell=2)), abs=1e-9)
    assert found != pytest.approx(list(printed_gradient(net, mu, on_ell=1)), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_projection_is_the_nearest_point_of_each_set(seed):
    random = np.random.default_rng(seed)
    devices = [
        opf.Inverter("pv", "1", 900, 800, curtailable=True),
        opf.Inverter("q", "1", 900, 500),
    ]
    devices += [opf.FlexibleLoad("flex", "1", 100, 700, power_factor=-0.8)]
    for k in range(5):
        kw_min, kw_max, kvar_min, kvar_max = random.uniform(100, 1200, 4) * [-1, 1, -1, 1]
        limits = {"kw_min": kw_min, "kw_max": kw_max, "kvar_min": kvar_min, "kvar_max": kvar_max}
        devices.append(opf.Generator(f"g{k}", "1", kva=800, **limits))
    r = set_up(
        random_radial(0).replace(devices=devices), "gradient", None, "as-given", None, None
    ).ports.ranges
    for wanted in random.normal(size=(4, len(devices), 2)):
        for k, found in enumerate(project(r, wanted @ [1, 1j])):
            rules = [{"type": "ineq", "fun": lambda x, k=k: min(r.s_max[k], 9) ** 2 - x @ x}]
            if np.isfinite(r.q_per_p[k]):
                rules.append({"type": "eq", "fun": lambda x, k=k: x[1] - r.q_per_p[k] * x[0]})
            nearest = minimize(
                lambda x, target: ((x - target) ** 2).sum(),
                [0, 0],
                args=(wanted[k],),
                bounds=[(r.p_min[k], r.p_max[k]), (r.q_min[k], r.q_max[k])],
                constraints=rules,
                tol=1e-13,
            )
            assert found == pytest.approx(nearest.x @ [1, 1j], abs=1e-6)
