"""From file to proof with the loads as given, against OpenDSS, and its growth with the feeder.

    python -m benchmarks.proof [speed] [start] [gaps] [growth]

Times are of the processor, the least of several runs, and leave out imports; but `start` times
whole processes by the clock.
"""

import compileall
import subprocess
import sys
from functools import partial
from time import process_time

import numpy as np
import opendssdirect
import pandas as pd

import opfrelax as opf
from benchmarks.feeders import DATA, master, synthetic_multiphase
from benchmarks.measure import in_new_process, peak_megabytes, print_table, timed

WIDE = {"vmin": 0.75, "vmax": 1.2}
MESH = DATA / "opendss" / "mesh110" / "real_system_anonymized.dss"


def in_turns(functions, repeats):
    """The least time of each, and its last result. They take turns, to share the machine's mood."""
    times, results = np.full(len(functions), np.inf), [None] * len(functions)
    for _ in range(repeats):
        for k, function in enumerate(functions):
            started = process_time()
            results[k] = function()
            times[k] = min(times[k], process_time() - started)
    return times, results


def verdict(result):
    return result.status if result.gap is None else f"{result.status}, {result.gap:.0e}"


def against_opendss(name, repeats):
    engine, path = opendssdirect.NewContext(), master(name)
    engine.Basic.AllowChangeDir(False)

    def clear():
        engine.Text.Command("clear")

    def simulate():
        engine.Text.Commands([f'redirect "{path}"', "set maxiterations=100", "solve"])
        assert engine.Solution.Converged()

    simulate()  # or the first `clear` would have nothing to do, and be the least time
    runs = clear, simulate, lambda: opf.read(path), lambda: opf.solve(opf.read(path))
    (clearing, bare, reading, ours), (*_, result) = in_turns(runs, repeats)
    return (
        name,
        *(f"{t:.3f}" for t in (clearing + bare, reading, ours)),
        *(f"{ours / t:.1f}" for t in (clearing + bare, bare)),
        verdict(result),
    )


def speed():
    rows = [against_opendss(*run) for run in (("IEEE 123", 60), ("ckt5", 12), ("8500", 12))]
    header = ["feeder", "OpenDSS, s", "read, s", "read and solve, s", "× OpenDSS"]
    header += ["× without its clear", "status, gap"]
    print_table("From the file, at the default limits", header, rows)
    runs = lambda: opf.power_flow(opf.read(MESH)), lambda: opf.solve(opf.read(MESH), **WIDE)
    (flow, ours), (_, result) = in_turns(runs, 5)
    print(f"\nmesh110, with nothing to set: {verdict(result)}, in {ours / flow:.1f}× a power flow.")


def start():
    compileall.compile_dir(opf.__path__[0], quiet=1)  # as pip does on installing
    commands = {
        "import pandas and SciPy": ["-c", "import pandas, scipy.sparse.linalg"],
        "solve case33bw.m": ["-m", "opfrelax", "solve", DATA / "matpower" / "case33bw.m"],
        "solve sce56": ["-m", "opfrelax", "solve", "sce56"],
        "solve IEEE 123": ["-m", "opfrelax", "solve", master("IEEE 123")],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    runs = [partial(run, [sys.executable, *command]) for command in commands.values()]
    times = np.min([[timed(each)[0] for each in runs] for _ in range(15)], axis=0)
    rows = zip(commands, times.round(3), (times / times[0]).round(2), strict=True)
    print_table("From a new process", ["command", "s", "× the import"], rows)


def with_solar(net, plants=100):
    """At loads drawn at random. They give 30% of the load between them, and have 10% spare kVA."""
    sites = np.random.default_rng(0).integers(len(net.loads), size=plants)
    each, added = 0.3 * sum(load.kw for load in net.loads) / plants, []
    for k, load in enumerate(net.loads[site] for site in sites):
        kw = min(each, 3 * load.kw + 1)
        wiring = {"phases": load.phases, "connection": load.connection, "neutral": load.neutral}
        added.append(opf.Inverter(f"pv{k}", load.bus, 1.1 * kw, kw, **wiring))
    return net.add(*added)


def gaps():
    masters, rows = pd.read_csv(DATA / "opendss" / "reference.csv").master, []
    for path in (*(DATA / "opendss" / name for name in masters), MESH):
        net = opf.read(path)
        runs = [lambda n=n: opf.solve(n, **WIDE) for n in (net, with_solar(net))]
        cells = [(verdict(r), f"{t:.2f}") for t, r in zip(*in_turns(runs, 1), strict=True)]
        rows.append((path.parent.name, *cells[0], *cells[1]))
    print_table("At 0.75 to 1.2 pu", ["feeder", "as given", "s", "with 100 plants", "s"], rows)


def at_size(buses):
    opf.solve(synthetic_multiphase(100))
    before, net = peak_megabytes(), synthetic_multiphase(buses)
    (seconds,), (result,) = in_turns([lambda: opf.solve(net)], 1)
    return seconds, peak_megabytes() - before, verdict(result)


def growth():
    turns = [
        {buses: in_new_process(at_size, buses) for buses in (10_000, 100_000)} for _ in range(3)
    ]
    runs = {buses: min(turn[buses] for turn in turns) for buses in turns[0]}
    rows = [(f"{buses:,}", f"{r[0]:.2f}", f"{r[1]:.0f}", r[2]) for buses, r in runs.items()]
    print_table("Multiphase, with ZIP loads", ["buses", "s", "MB above idle", "status, gap"], rows)
    time, memory = np.divide(runs[100_000][:2], runs[10_000][:2])
    print(f"\nTen times the buses: {time:.1f}× the time, {memory:.1f}× the memory.")


if __name__ == "__main__":
    for part in (speed, start, gaps, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
