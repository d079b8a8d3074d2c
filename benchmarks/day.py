"""A day on the European LV feeder against OpenDSS, and a SimBench day against pandapower.

    python -m benchmarks.day LVTestCase/Master.dss [minutes] [envelopes] [simbench]

Times are CPU seconds of this process. The last part needs `pip install simbench`.
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np
from opendssdirect import dss

import opfrelax as opf

CORNERS, VMIN, VMAX = 200, 0.9, 1.1


def engine_with(master):
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Command(f'compile "{master}"')
    engine.Text.Command("set tolerance=1e-8 maxiterations=100")
    return engine


def minutes(master):
    start = process_time()
    engine, expected = engine_with(master), []
    engine.Text.Command("set mode=yearly stepsize=1m number=1")
    for _ in range(1440):
        engine.Solution.Solve()
        expected.append(-engine.Circuit.TotalPower()[0])
    theirs = process_time() - start
    study, start = opf.study, process_time()
    net, shapes = opf.read(master), opf.profiles(master, "yearly")
    read = process_time() - start
    table = study(net, shapes, workers=1)
    ours = process_time() - start
    print(
        f"1,440 minutes: {table.status.value_counts().to_dict()}; source kW within "
        f"{abs(table.source_kw / expected - 1).max():.1e}; {ours:.1f} s ({read:.1f} s of it "
        f"reading), {ours / theirs:.1f} times OpenDSS's {theirs:.1f} s"
    )


def envelopes(master):
    net, shapes = opf.read(master), opf.profiles(master, "yearly", step_minutes=30)
    start = process_time()
    found = opf.envelopes(net, shapes, vmin=VMIN, vmax=VMAX, workers=1)
    seconds, summary = process_time() - start, found.summary
    engine, random, low, high = engine_with(master), np.random.default_rng(0), np.inf, 0
    for k, load in enumerate(net.loads):
        bus = f"{load.bus}.{load.phases[0]}"
        engine.Text.Command(f"new generator.g{k} bus1={bus} phases=1 kv=0.24 pf=1 vmaxpu=2")
    phase = np.array([load.phases[0] for load in net.loads])
    for (_, factors), total in zip(shapes.iterrows(), summary.total_kw, strict=True):
        for load in net.loads:
            engine.Text.Command(f"edit {load.name} kw={load.kw * factors[f'load:{load.name}']}")
        # Corners drawn evenly are far from the worst, so each draws its own odds for each phase.
        odds = random.beta(0.3, 0.3, (CORNERS, 4))[:, phase]
        for corner in random.random(odds.shape) < odds:
            for k, exporting in enumerate(corner, 1):
                engine.Generators.Idx(k)
                engine.Generators.kW(total / len(corner) * exporting)
            engine.Solution.Solve()
            volts = np.array(engine.Circuit.AllBusMagPu())
            low, high = min(low, volts.min()), max(high, volts.max())
    print(
        f"48 half-hours: {summary.status.value_counts().to_dict()}; largest gap "
        f"{summary.gap.max():.1e}; {seconds:.0f} s. OpenDSS at {CORNERS} random corners of each: "
        f"{low:.5f} to {high:.5f} pu, against {VMIN} to {VMAX}"
    )


def simbench(_, code="1-MV-rural--2-sw", day=86):
    """The day on which the clocks go forward."""
    import pandapower as pp
    import simbench as sb

    grid, steps = sb.get_simbench_net(code), range(96 * day, 96 * (day + 1))
    table = opf.study(opf.read(grid), opf.profiles(grid, "yearly").iloc[steps], vmax=1.2, workers=1)
    powers, expected = sb.get_absolute_values(grid, profiles_instead_of_study_cases=True), []
    for step in steps:
        for (element, column), values in powers.items():
            if values.size:
                grid[element][column] = values.iloc[step]
        pp.runpp(grid, numba=False)
        expected.append(1e3 * grid.res_ext_grid.p_mw.sum())
    print(
        f"SimBench {code}: {table.status.value_counts().to_dict()}; source within "
        f"{abs(table.source_kw - expected).max():.1e} kW of up to {np.abs(expected).max():.0f}"
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (minutes, envelopes, simbench)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]).resolve())
