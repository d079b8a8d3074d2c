"""Small random feeders with more solar than their voltage limit takes, and searches by hand."""

from dataclasses import replace

import numpy as np
from networks import random_multiphase, random_radial
from searches import MODELS, root_of

import opfrelax as opf
from opfrelax.circuit.ports import Setpoints

LIMITS = {"vmin": 0.95, "vmax": 1.04}


def sunny(seed, plants=2, kvar=0.0, multiphase=True):
    """Each plant is on one phase, and the network has no other device."""
    random = np.random.default_rng(seed)
    net = random_multiphase(seed, 6, MODELS, delta=True) if multiphase else random_radial(seed, 6)
    devices = []
    for k, bus in enumerate(net.buses[-plants:]):
        kw = random.uniform(600, 1200) * (1 if multiphase else 6)
        wiring = {"phases": [int(random.choice(bus.phases))]} if multiphase else {}
        limits = {"kvar_min": -kvar * kw, "kvar_max": kvar * kw, "curtailable": True}
        devices.append(opf.Inverter(f"pv{k}", bus.name, 1.02 * kw, kw, **limits, **wiring))
    return net.replace(devices=devices)


def street(seed, homes):
    """A plant at each home, and three homes to a transformer. Each load has a kink and a step."""
    random = np.random.default_rng(seed)
    buses, loads, plants = [opf.Bus("grid", 0.4), opf.Bus("pole0", 0.4)], [], []
    lines = [opf.Line("trunk", "grid", "pole0", (0.1 + 0.2j) / homes)]
    for k in range(1, homes + 1):
        home, kw = f"home{k}", random.uniform(15, 40)
        if k % 3 == 1:
            buses.append(opf.Bus(pole := f"pole{k}", 0.4))
            lines.append(opf.Line(pole, "pole0", pole, 0.06 + 0.15j))
        buses.append(opf.Bus(home, 0.4))
        lines.append(opf.Line(home, pole, home, random.uniform(0.1, 0.2) * (1 + 0.5j)))
        top = random.uniform(1.025, 1.039)
        pieces = [opf.LoadPiece(top, None, [(0.96 / top**2, 2)], [(0.85 / top**2, 2)])]
        loads.append(opf.Load(home, home, 3, 1, model=opf.LoadModel(pieces=pieces)))
        plants.append(
            opf.Inverter(f"pv{k}", home, kw, kw, kvar_min=0, kvar_max=0, curtailable=True)
        )
    source = opf.Source("grid", "grid", vm_pu=1.01)
    return opf.Network(buses=buses, sources=[source], branches=lines, loads=loads, devices=plants)


def curtailment_root(net, **limits):
    vmin, vmax = (LIMITS | limits).values()
    return root_of(net, "auto", "curtailment", vmin, vmax)


def feasible_flows(node, shares):
    """At set-points that are those shares of the way across their ranges, p first and then q."""
    r, found = node.opf.ports.ranges, node.opf.ports.as_found
    for p, q in shares.reshape(len(shares), 2, -1):
        device = r.p_min + p * (r.p_max - r.p_min) + 1j * (r.q_min + q * (r.q_max - r.q_min))
        flow = node.problem.flow_at(Setpoints(device, found.source))
        if flow is not None and node.opf.excess(flow).max() <= 0:
            yield flow


def priced(net, price):
    """With every plant paid that much for each kW."""
    cost = opf.PolynomialCost([0, -price])
    return net.replace(devices=[replace(device, cost=cost) for device in net.devices])
