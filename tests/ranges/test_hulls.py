"""No sector, range or bound from the ports' hulls leaves out a feasible power flow."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from networks import random_multiphase
from searches import MODELS, root_of, used

import opfrelax as opf
from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.hulls import narrowing
from opfrelax.ranges.hulls.hull import site_prices
from opfrelax.ranges.hulls.sectors import SIDES, Sectors
from opfrelax.ranges.region import Region
from opfrelax.search.node import Node
from opfrelax.studies.feeder import request_of
from opfrelax.tools import contraction, hulls


def weak(seed):
    """Plants that can turn their voltages through tens of degrees: wye, delta, and with vars."""
    random, net = np.random.default_rng(seed), random_multiphase(seed, 5, MODELS, delta=True)
    lines = [replace(line, z_ohm=2.5 * np.array(line.z_ohm)) for line in net.branches]
    kw, far = random.uniform(800, 2200, 3), net.buses[-1]
    unity = {"kvar_min": 0, "kvar_max": 0, "curtailable": True}
    devices = [
        opf.Inverter("wye", far.name, kw[0], kw[0], phases=far.phases[:1], **unity),
        opf.Inverter("delta", "1", kw[1], kw[1], phases=(1, 2), connection="delta", **unity),
        opf.Capacitor("bank", "1", 200, phases=(2,)),
        opf.FlexibleLoad("pump", "2", 0, 80, power_factor=0.9, phases=(1,)),
        opf.Inverter("vars", "2", 5 * kw[2], 3 * kw[2], phases=(3,), curtailable=True),
    ]
    source = replace(net.sources[0], adjustable=bool(seed % 2))
    return net.replace(branches=lines, devices=devices, sources=[source])


def with_neutral(seed):
    """Homes on three phases of a weak four-wire line, whose neutral is earthed through 3 Ω."""
    random, wires = np.random.default_rng(seed), {"phases": (1, 2, 3), "neutrals": (4,)}
    z = (0.25 + 0.12j) * np.eye(4) + 0.05j
    parts = [opf.Bus("end", 0.4, **wires), opf.Shunt("earth", "end", 1 / 3, nodes=(4,))]
    parts.append(opf.Line("main", "top", "end", z, from_nodes=(1, 2, 3, 0), to_nodes=(1, 2, 3, 4)))
    for phase, kw in enumerate(random.uniform(10, 20, 3) * [1, 1, 5], 1):
        wiring = {"phases": (phase,), "neutral": 4}
        parts.append(opf.Load(f"home{phase}", "end", 3, 1, model=MODELS[phase], **wiring))
        parts.append(opf.Inverter(f"pv{phase}", "end", kw, kw, curtailable=True, **wiring))
    top = opf.Bus("top", 0.4, phases=(1, 2, 3))
    return opf.Network(buses=[top], sources=[opf.Source("grid", "top")]).add(*parts)


def held_at(ports, setpoints, turn):
    """The flow in which the last device does what it must to hold its voltage at that turn from
    no load. Past the nose it is a far solution, which no power flow from cold would reach.
    """
    circuit, current = ports.circuit, np.zeros(ports.count, dtype=complex)
    unloaded = circuit.factors.solve(circuit.excitation(setpoints.source))
    response = circuit.factors.solve(ports.drawn_from.toarray() + 0j)
    u0, z = ports.across @ unloaded, ports.across @ response
    for _ in range(60):
        current[-1] += (u0[-1] * (1 - turn) - z[-1] @ current) / z[-1, -1]
        last, u = current.copy(), u0 - z @ current
        current[:-1] = ports.current(u, setpoints)[:-1]
        if abs(current - last).max() < 1e-14:
            device = np.append(setpoints.device[:-1], -u[-1] * current[-1].conj())
            return Flow(ports, replace(setpoints, device=device), unloaded - response @ current)
    return None


@cache
def sampled(feeder, seed, objective):
    """A network; its feasible flows, best first; and those of them that are far solutions."""
    net, random, flows, far = feeder(seed), np.random.default_rng(seed), [], []
    node = root_of(net, "auto", objective, 0.45, 1.5)
    ports, covers = node.opf.ports, node.problem.from_limits_alone.covers
    for _ in range(40):
        r, (p, q) = ports.ranges, random.beta(0.4, 0.9, (2, len(ports.ranges.p_min)))
        device = r.p_min + p * (r.p_max - r.p_min) + 1j * (r.q_min + q * (r.q_max - r.q_min))
        setpoints = node.opf.clipped(Setpoints(device, random.uniform(0.9, 1.1, 1)))
        turn = random.choice([0.3 + 0.3j, 0.9]) + complex(*random.uniform(0, [0.1, 0.6]))
        if (flow := held_at(ports, setpoints, turn)) and covers(flow):
            beyond = abs(node.opf.clipped(flow.setpoints).device - flow.setpoints.device).max()
            if beyond < 1e-15 and node.opf.excess(flow).max() <= 0:
                flows.append(flow)
                far += [flow] * int(abs(1 - turn) > 1.1 * abs(turn))  # the drop passes the voltage
    return net, sorted(flows, key=node.opf.value), far


def assert_holds(node, flow):
    program, region = node.problem.tree_program, node.ranges[Region]
    t, x = program.equations.at(flow), program.x_at(flow)
    if relief := node.opf.term(Relief):
        x[hulls.sites_of(node).shed.indices] = relief.shares(flow)[relief.load]
    assert node.ranges[Sectors].holds(hulls.sites_of(node).phasors @ t)
    assert region.ranges.holds(FlowRanges.at(program.equations, flow))
    assert ((region.box[0] <= x + 1e-9) & (x <= region.box[1] + 1e-9)).all()
    assert node.bound.value <= node.opf.value(flow)


def narrowed(node, flows, rounds):
    """Run every tool under the cut-off of the worst of the flows, and check each step."""
    node.cut_off(max(map(node.opf.value, flows)) + 1e-6)
    used(node, contraction.first_ranges)
    for tool in [hulls.sweep] * 2 + [hulls.narrow] * rounds + [hulls.narrow_flows]:
        used(node, tool)
        for flow in flows:
            assert_holds(node, flow)
    return node.ranges[Sectors]


CASES = [(weak, seed, "curtailment") for seed in range(3)]
CASES += [(weak, 4, "loss"), (weak, 5, "supply"), (with_neutral, 0, "curtailment")]


@pytest.mark.parametrize("case", CASES)
def test_every_flow_under_the_cut_off_stays_within_the_ranges(case, monkeypatch):
    if case[1] % 3 == 0:  # as on a large feeder
        monkeypatch.setattr(narrowing, "_MOST_GROUPS", 6)
    net, flows, _ = sampled(*case)
    assert len(flows) >= 6
    narrowed(root_of(net, "auto", case[2], 0.45, 1.5), flows[: 2 * len(flows) // 3], 2)


def shedding(node, shares):
    """The flow in which each load is cut back by its share."""
    relief, setpoints = node.opf.term(Relief), node.opf.ports.as_found
    for _ in range(40):
        flow, device = node.problem.flow_at(setpoints), setpoints.device.copy()
        drawn = relief.laws.power(abs(flow.across[relief.port]) ** 2)
        device[relief.members] = shares[relief.load] * drawn
        if abs(device - setpoints.device).max() < 1e-13:
            return flow
        setpoints = replace(setpoints, device=device)
    return None  # a load hunts across its step


@pytest.mark.parametrize("seed", range(2))
def test_no_range_or_half_of_an_arc_leaves_out_a_way_to_shed(seed):
    random, net = np.random.default_rng(seed), weak(2 * seed).replace(devices=[])
    vmin = (1 + opf.power_flow(net).vmin_pu) / 2
    node = Node.root_of(request_of({"objective": "shed", "vmin": vmin}).search(net))
    flows = [shedding(node, shares) for shares in random.beta(0.5, 0.5, (16, len(net.loads)))]
    flows = sorted((f for f in flows if f and node.opf.excess(f).max() <= 0), key=node.opf.value)
    assert len(flows) >= 4
    narrowed(node, flows[:4], 2)
    assert node.bound.value > 0
    for which in range(len(node.ranges[Sectors].half)):
        halves, e = node.ranges[Sectors].half_arcs(which), node.problem.tree_program.equations
        for flow in flows[:4]:
            assert any(half.holds(hulls.sites_of(node).phasors @ e.at(flow)) for half in halves)


def test_the_samples_take_in_far_solutions_and_wide_angles():
    flows = [flow for case in CASES for flow in sampled(*case)[1]]
    turns = [np.angle(f.voltage * f.circuit.open_circuit.conj(), deg=True) for f in flows]
    assert sum(len(sampled(*case)[2]) for case in CASES) >= 5
    assert sum(np.ptp(turn) > 60 for turn in turns) >= 5


@pytest.mark.parametrize("case", CASES)
def test_limits_that_only_just_allow_a_flow_narrow_the_ranges_onto_it(case):
    """The flow is a far solution wherever one was found."""
    net, flows, far = sampled(*case)
    flow = (far or flows)[0]
    nodes = flow.circuit.nodes
    own = [abs(flow.voltage[nodes.phase & (nodes.bus == k)]) for k in range(len(net.buses))]
    buses = [
        replace(bus, vmin=v.min() - 1e-6, vmax=v.max() + 1e-6)
        for bus, v in zip(net.buses, own, strict=True)
    ]
    sectors = narrowed(root_of(net.replace(buses=buses), "auto", case[2]), [flow], 3)
    assert sectors.half.mean() < np.pi / 2


def test_no_point_of_a_port_passes_the_most_of_its_hull_and_some_come_near():
    random, node = np.random.default_rng(0), root_of(weak(0), "auto", "curtailment", 0.9, 1.1)
    used(node, contraction.first_ranges, hulls.sweep)
    relaxation, ports = hulls.relaxation_of(node), node.opf.ports
    sectors, r = relaxation.sectors[relaxation.sites.phasor[: ports.count]], ports.ranges
    a, nu, sigma = random.normal(size=(3, len(relaxation.sites), 20, 2)) @ [1, 1j]
    nu *= np.resize(ports.size, len(nu))[:, None]
    most, own, found = relaxation.hull.most(site_prices(a, nu, sigma)), slice(ports.count), -np.inf
    for shares in random.beta(0.4, 0.4, (800, 4, ports.count)):
        angle = sectors.middle + sectors.half * (2 * shares[1] - 1)
        u = (sectors.low + shares[0] * (sectors.high - sectors.low)) * np.exp(1j * angle)
        p, q = shares[2:, ports.devices]
        device = r.p_min + p * (r.p_max - r.p_min) + 1j * (r.q_min + q * (r.q_max - r.q_min))
        setpoints = node.opf.clipped(Setpoints(device, np.ones(1)))
        s, j = np.pad(setpoints.device, (len(ports.laws), 0)), ports.current(u, setpoints)
        value = a[own] * j[:, None] + nu[own] * u[:, None] + sigma[own] * s[:, None]
        found = np.maximum(found, value.real)
    short = (most[own] - found) / ports.size[:, None]
    assert short.min() > -1e-12 and np.median(short) < 0.03


def test_a_sector_within_a_box_keeps_every_phasor_that_is_in_both():
    random, count = np.random.default_rng(0), 4000
    low, half = random.uniform(0, 1, count), random.uniform(0, 3.6, count).clip(0, np.pi)
    sectors = Sectors(low, low + random.uniform(0, 1, count), random.normal(size=count), half)
    turned = random.uniform(low, sectors.high) * np.exp(1j * random.uniform(-half, half))
    box = np.outer(SIDES, turned).real + random.exponential(0.2, (4, count))
    narrower = sectors.within(box)
    assert narrower.holds(turned / sectors.turn) and narrower.width < 0.5 * sectors.width
