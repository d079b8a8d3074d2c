"""Jobs on a balanced radial case with generators added. PYPOWER's power flow judges."""

import numpy as np
from pypower.idx_brch import PF, PT, QF, QT, RATE_A
from pypower.idx_bus import BS, GS, PD, QD, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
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


class _Case:
    """The peers minimise the file's costs, so those are written to stand for the objective."""

    objective = None

    def _pose(self, tables, folder):
        self.tables = tables
        self.task = Task(folder / "case.m", objective=self.objective)
        _write(tables, self.task.path, solar=self.objective == "curtailment")

    def judge(self, answer):
        gen = self.tables["gen"].copy()
        mva = np.array([answer.setpoints[f"{bus:.0f}", 1] for bus in gen[1:, GEN_BUS]]) / 1e3
        gen[1:, PG], gen[1:, QG], gen[0, VG] = mva.real, mva.imag, answer.source_pu
        options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9)
        flow, converged = runpf(self.tables | {"gen": gen}, options)
        if not converged:
            raise ArithmeticError("PYPOWER's power flow does not converge")
        cost = sum(map(np.polyval, self.tables["gencost"][:, 4:], flow["gen"][:, PG]))
        return Verdict(cost, _excess(flow["bus"], flow["gen"], flow["branch"]))


class LeastCost(_Case):
    """The generators can meet half the load. Each one's marginal cost runs from 40 to 60."""

    def __init__(self, name, folder, vmin=None):
        tables = _tables(name)
        if vmin:
            tables["bus"][1:, VMIN] = vmin
        mw = tables["bus"][:, PD].sum() / 2 / GENERATORS
        self._pose(_with_generators(tables, mw, mw / 2, (10 / mw, 40, 0), PRICE), folder)


class LeastCurtailment(_Case):
    """A sunny noon: 30% of the load, and plants at unity power factor of twice the full load."""

    objective = "curtailment"

    def __init__(self, name, folder):
        tables = _tables(name)
        bus = tables["bus"]
        mw = 2 * bus[:, PD].sum() / GENERATORS
        bus[:, [PD, QD]] *= 0.3
        bus[1:, VMIN], bus[1:, VMAX] = 0.95, 1.05
        tables = _with_generators(tables, mw, 0, (0, -1e3, 1e3 * mw), 0)
        tables["gen"][0, PMIN] = -tables["gen"][0, PMAX]
        self._pose(tables, folder)


class VoltageReduction(_Case):
    """Least supply, by the source's voltage and by vars. Half the load is an impedance."""

    objective = "supply"

    def __init__(self, name, folder):
        tables = _tables(name)
        bus = tables["bus"]
        mvar = bus[:, QD].sum() / GENERATORS
        bus[:, [PD, QD]] /= 2
        bus[:, GS], bus[:, BS] = bus[:, GS] + bus[:, PD], bus[:, BS] - bus[:, QD]
        bus[:, VMIN], bus[:, VMAX] = 0.95, 1.05
        self._pose(_with_generators(tables, 0, mvar, (0, 0, 0), 1e3), folder)


def _excess(bus, gen, branch):
    def outside(table, value, low, high):
        value, low, high = table[:, [value, low, high]].T
        return (np.maximum(low - value, value - high) / np.where(high, high, 1)).max()

    rated = branch[branch[:, RATE_A] > 0]
    mva = np.hypot(rated[:, [PF, PT]], rated[:, [QF, QT]]).max(axis=1)
    return {
        "voltage": outside(bus, VM, VMIN, VMAX),
        "MW": outside(gen, PG, PMIN, PMAX),
        "Mvar": outside(gen, QG, QMIN, QMAX),
        "rating": (mva / rated[:, RATE_A] - 1).max(initial=-1),
    }


def _tables(name):
    return _synthetic(1000) if name == "synthetic1000" else _published(name)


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
    tables = {"bus": bus, "gen": [_generator(1, 2 * base_mva, base_mva)], "branch": branch}
    return {"baseMVA": base_mva} | {key: np.array(rows, float) for key, rows in tables.items()}


def _generator(bus, mw, mvar):
    return [bus, 0, 0, mvar, -mvar, 1, 100, 1, mw, 0, *[0] * 11]


def _with_generators(tables, mw, mvar, cost, price):
    """Evenly spaced by bus number. `cost` is each one's quadratic, and `price` the source's."""
    bus = tables["bus"]
    sites = bus[np.linspace(0, len(bus) - 1, GENERATORS + 1).astype(int)[1:], 0]
    gen = np.zeros((1 + GENERATORS, 21))
    gen[0, :10], gen[1:] = tables["gen"][0, :10], [_generator(site, mw, mvar) for site in sites]
    costs = [[2, 0, 0, 3, 0, price, 0]] + [[2, 0, 0, 3, *cost]] * GENERATORS
    return tables | {"version": "2", "gen": gen, "gencost": np.array(costs, float)}


def _write(tables, path, solar):
    """The same numbers twice: as text, and in the binary form that the peers read."""
    savemat(path.with_suffix(".mat"), {"mpc": tables})
    lines = ["function mpc = peers", "mpc.version = '2';", f"mpc.baseMVA = {tables['baseMVA']};"]
    for name in ("bus", "gen", "branch", "gencost"):
        rows = (" ".join(map(repr, row)) + ";" for row in tables[name].tolist())
        lines += [f"mpc.{name} = [", *rows, "];"]
    if solar:
        lines.append("mpc.genfuel = {'other';" + " 'solar';" * GENERATORS + "};")
    path.write_text("\n".join(lines) + "\n")
