"""Networks for the benchmarks: public ones from outside, and seeded synthetic ones."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

import opfrelax as opf

DATA = Path(os.environ.get("OPFRELAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
MASTERS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "LV": "LVTestCase/Master.dss",
    "ckt5": "ckt5/Master_ckt5.dss",
    "8500": "8500-Node/Master.dss",
}


def master(name):
    path = DATA / "opendss" / MASTERS[name]
    if not path.exists():
        raise SystemExit(f"{path} is absent; point OPFRELAX_TEST_DATA at the public test networks")
    return path


def synthetic(buses, *, inverters=20, chain=False, seed=0):
    """A single-phase 12 kV feeder of 5 MW, its impedances scaled to drop about 5% at the far end.

    Each bus hangs from one of the 30 before it, or now and then from any; with `chain`, from the
    last. Inverters give 1 MW between them, and control their reactive power.
    """
    random = np.random.default_rng(seed)
    child = np.arange(1, buses)
    near = np.maximum(child - random.integers(1, 31, buses - 1), 0)
    anywhere = (child * random.random(buses - 1)).astype(int)
    parent = child - 1 if chain else np.where(random.random(buses - 1) < 0.03, anywhere, near)
    kw = random.uniform(0.2, 1.8, buses - 1) * 5000 / buses
    ohms = random.uniform(0.5, 1.5, buses - 1) * (1 + 1j * random.uniform(0.5, 2, buses - 1))
    ohms *= 0.05 * 12**2 * 1e3 / _largest_drop(parent, ohms * (1 - 0.4j), kw)
    sites = random.choice(child, min(inverters, buses - 1), replace=False)
    rating = 1000 / max(len(sites), 1)
    return opf.Network(
        name=f"synthetic-{buses}",
        buses=[opf.Bus(str(k), 12.0) for k in range(buses)],
        sources=[opf.Source("grid", "0")],
        branches=[
            opf.Line(f"line{k}", str(p), str(k), z)
            for k, p, z in zip(child.tolist(), parent.tolist(), ohms.tolist(), strict=True)
        ],
        loads=[opf.Load(f"load{k}", str(k), p, 0.4 * p) for k, p in enumerate(kw.tolist(), 1)],
        devices=[opf.Inverter(f"pv{k}", str(k), math.sqrt(5) * rating, rating) for k in sites],
    )


def synthetic_multiphase(buses):
    """The same tree on three coupled phases. Each bus has a ZIP load; every tenth is delta."""
    net, model = synthetic(buses), opf.LoadModel.zip((0.3, 0.3, 0.4))
    coupling = np.eye(3) + 1 / 3  # which leaves the positive sequence as it was

    def wiring(k):
        ends = (k % 3 + 1, (k + 1) % 3 + 1)
        return {"phases": ends[:1]} if k % 10 else {"phases": ends, "connection": "delta"}

    return net.replace(
        kind="multiphase",
        buses=[replace(bus, phases=(1, 2, 3)) for bus in net.buses],
        branches=[replace(line, z_ohm=line.z_ohm * coupling) for line in net.branches],
        loads=[replace(load, model=model, **wiring(k)) for k, load in enumerate(net.loads)],
    )


def _largest_drop(parent, ohms, kw):
    flow, drop = [0.0, *kw], [0.0] * (len(kw) + 1)
    for k in range(len(kw), 0, -1):
        flow[parent[k - 1]] += flow[k]
    for k in range(1, len(kw) + 1):
        drop[k] = drop[parent[k - 1]] + ohms[k - 1].real * flow[k]
    return max(drop)
