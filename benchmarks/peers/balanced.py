"""Least cost on a balanced radial case with generators added. PYPOWER's power flow judges."""

import numpy as np
from pypower.idx_brch import PF, PT, QF, QT, RATE_A
from pypower.idx_bus import PD, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, PG, PMAX, PMIN, QG, QMAX, QMIN
from pypower.ppoption import ppoption
from pypower.runpf import runpf
from scipy.io import savemat

from benchmarks.feeders import DATA, synthetic
from benchmarks.peers.judging import Verdict
from benchmarks.peers.running import Task
from opfrelax.io.matpower.case import extract_case
from opfrelax.io.matpower.interpreter import run
from opfrelax.io.matpower.parser import parse

GENERATORS = 6
PRICE = 50  # a MWh from the source


class Case:
    def __init__(self, name, folder, vmin=None):
        tables = _synthetic(1000) if name == "synthetic1000" else _published(name)
        if vmin:
            tables["bus"][1:, VMIN] = vmin
        self.tables = _with_generators(tables)
        self.buses = len(tables["bus"])
        self.task = Task(folder / "case.m")
        _write(self.tables, self.task.path)

    def judge(self, setpoints):
        gen = self.tables["gen"].copy()
        mva = np.array([setpoints[f"{bus:.0f}", 1] for bus in gen[1:, GEN_BUS]]) / 1e3
        gen[1:, PG], gen[1:, QG] = mva.real, mva.imag
        options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9)
        flow, converged = runpf(self.tables | {"gen": gen}, options)
        if not converged:
            raise ArithmeticError("PYPOWER's power flow does not converge")
        cost = sum(map(np.polyval, self.tables["gencost"][:, 4:], flow["gen"][:, PG]))
        return Verdict(cost, _excess(flow["bus"], flow["gen"], flow["branch"]))


def _excess(bus, gen, branch):
    def outside(table, value, low, high):
        value, low, high = table[:, [value, low, high]].T
        return (np.maximum(low - value, value - high) / high).max()

    rated = branch[branch[:, RATE_A] > 0]
    mva = np.hypot(rated[:, [PF, PT]], rated[:, [QF, QT]]).max(axis=1)
    return {
        "voltage": outside(bus, VM, VMIN, VMAX),
        "MW": outside(gen, PG, PMIN, PMAX),
        "Mvar": outside(gen, QG, QMIN, QMAX),
        "rating": (mva / rated[:, RATE_A] - 1).max(initial=-1),
    }


def _published(name):
    """These files convert their units in MATLAB code, which neither peer can run."""
    path = DATA / "matpower" / f"{name}.m"
    if not path.exists():
        raise SystemExit(f"{path} is absent; point OPFRELAX_TEST_DATA at the public test networks")
    program = parse(path.read_text())
    case = extract_case(run(program), program.outputs)
    tables = {
        "bus": case.bus.cells.copy(),
        "gen": case.gen.cells,
        "branch": case.branch.cells[:, :13],
    }
    return {"baseMVA": case.base_mva, **tables}


def _synthetic(buses, base_mva=10.0):
    net = synthetic(buses, inverters=0)
    kv = net.buses[0].kv
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, kv, 1, 1, 1]] + [
        [int(load.bus) + 1, 1, load.kw / 1e3, load.kvar / 1e3, 0, 0, 1, 1, 0, kv, 1, 1.1, 0.9]
        for load in net.loads
    ]
    branch = [
        [int(line.from_bus) + 1, int(line.to_bus) + 1, z.real, z.imag, *[0] * 6, 1, -360, 360]
        for line in net.branches
        for z in [line.z_ohm * base_mva / kv**2]
    ]
    tables = {"bus": bus, "gen": [_generator(1, 2 * base_mva)], "branch": branch}
    return {"baseMVA": base_mva} | {key: np.array(rows, float) for key, rows in tables.items()}


def _generator(bus, mw):
    return [bus, 0, 0, mw / 2, -mw / 2, 1, 100, 1, mw, 0, *[0] * 11]


def _with_generators(tables):
    """Together they can meet half the load. Each one's marginal cost runs from 40 to 60."""
    bus = tables["bus"]
    sites = bus[np.linspace(0, len(bus) - 1, GENERATORS + 1).astype(int)[1:], 0]
    mw = bus[:, PD].sum() / 2 / GENERATORS
    gen = np.zeros((1 + GENERATORS, 21))
    gen[0, :10], gen[1:] = tables["gen"][0, :10], [_generator(site, mw) for site in sites]
    cost = [[2, 0, 0, 3, 0, PRICE, 0]] + [[2, 0, 0, 3, 10 / mw, 40, 0]] * GENERATORS
    return tables | {"version": "2", "gen": gen, "gencost": np.array(cost)}


def _write(tables, path):
    """The same numbers twice: as text, and in the binary form that the peers read."""
    savemat(path.with_suffix(".mat"), {"mpc": tables})
    lines = ["function mpc = peers", "mpc.version = '2';", f"mpc.baseMVA = {tables['baseMVA']};"]
    for name in ("bus", "gen", "branch", "gencost"):
        rows = (" ".join(map(repr, row)) + ";" for row in tables[name].tolist())
        lines += [f"mpc.{name} = [", *rows, "];"]
    path.write_text("\n".join(lines) + "\n")
