"""The thesis's test networks, under its own simplifications."""

from dataclasses import replace
from functools import cache

import numpy as np

import opfrelax as opf
from opfrelax import transforms

# The bundled IEEE feeders start above the substation transformer; the thesis's start here.
HEADS = {"ieee13": "650", "ieee34": "800", "ieee37": "799", "ieee123": "150"}
STAND_IN = "standin2065"
SOURCE_PU = 1.05  # §4.5 gives none. At 1.0 the 13-bus feeder is infeasible, against Table 4.1

_OHMS_PER_KM = 0.19 + 0.39j, 0.10 + 0.30j  # positive-sequence and mutual, of an overhead trunk
_LATERAL_OHMS_PER_KM = 0.85 + 0.35j


def from_head(name, vm_pu=None):
    return transforms.ideal_source(opf.read(name), HEADS.get(name), vm_pu)


@cache
def multiphase(name):
    """As in §4.5."""
    return stand_in() if name == STAND_IN else transforms.simplify(from_head(name, SOURCE_PU))


def single_phase(name, **options):
    """As in §6.5.1."""
    return transforms.to_single_phase(from_head(name), **options)


def impedances_times(net, factor, chosen=lambda line: True):
    lines = [
        replace(b, z_ohm=np.multiply(b.z_ohm, factor))
        if isinstance(b, opf.Line) and chosen(b)
        else b
        for b in net.branches
    ]
    return net.replace(branches=lines)


def stand_in(buses=2065, seed=0):
    """A synthetic 12 kV feeder of 3 MW, in place of the private one. It shares only its size.

    A tenth of the buses are a three-phase trunk with capacitors and solar plants. The rest are
    single-phase laterals, with a load on every bus.
    """
    random, trunk = np.random.default_rng(seed), buses // 10
    phases, lines, loads, lateral = [(1, 2, 3)] * trunk, [], [], []
    for k in range(1, buses):
        if k < trunk:
            parent, z = random.integers(max(k - 4, 0), k), _OHMS_PER_KM[0] * np.eye(3)
            z = z + _OHMS_PER_KM[1]
        else:
            if not lateral or random.random() < 0.08:
                lateral, phase = [random.integers(1, trunk)], int(random.integers(1, 4))
            parent, z = random.choice(lateral[-3:]), _LATERAL_OHMS_PER_KM
            lateral.append(k)
            phases.append((phase,))
            kw = random.uniform(0.3, 1.7) * 3000 / (buses - trunk)
            loads.append(opf.Load(f"load{k}", k, kw, 0.4 * kw))
        lines.append(opf.Line(f"line{k}", parent, k, z * random.uniform(0.03, 0.09)))
    sites = random.integers(trunk // 2, trunk, 5)
    return opf.Network(
        name=f"standin{buses}",
        buses=[opf.Bus(k, 12.0, phases=own) for k, own in enumerate(phases)],
        sources=[opf.Source("substation", "0")],
        branches=lines,
        loads=loads,
        devices=[
            *(opf.Capacitor(f"cap{k}", sites[k], 300, constant_kvar=True) for k in range(2)),
            *(opf.Inverter(f"pv{k}", sites[k], 180, 150) for k in range(2, 5)),
        ],
        notes=["A synthetic stand-in for the thesis's private 2065-bus feeder."],
    )
