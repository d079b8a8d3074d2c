"""Settings for local controls, replayed in OpenDSS with its controls on.

    python -m benchmarks.settings DATA [ieee13] [direct] [ieee123] [curves] [8500] [random]

DATA has the folders opendss/ and controls/. Budgets count CPU seconds here. `random` is a random
search of the 8500-node feeder's set-points, with as many days as OpenDSS runs in an hour. Those
days run on our own power flow, and its best is then replayed too.
"""

import random
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from opendssdirect import dss

import opfrelax as opf
from benchmarks.controls import day_of, engine_at_midnight, their_state
from opfrelax.io.opendss.edited_controls import script
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.settling import settle
from opfrelax.powerflow.run import prepare
from opfrelax.problem.opf import Opf
from opfrelax.search import clock
from opfrelax.studies.scenarios import Scenarios
from opfrelax.studies.settings.direct_study import direct_study
from opfrelax.studies.settings.period import Period, PeriodRows

VMIN, VMAX = 0.95, 1.05
LIMITS = {"objective": "supply", "vmin": VMIN, "vmax": VMAX}
DAYS = {"ieee13": {"max_tap_steps": 18}, "ieee123": {"max_tap_steps": 66}, "8500": {"budget": 300}}


def replay(master, edits, **how):
    """Prints OpenDSS's figures for the day, and returns the seconds that it took."""
    controls = LocalControls(prepare(opf.read(master), "as-given"))
    engine_at_midnight(master, *edits.splitlines(), **how)
    kwh, seconds, states, voltages = 0.0, 0.0, [], []
    for _ in range(24):
        started = process_time()
        dss.Solution.Solve()
        voltages.append(dss.Circuit.AllBusMagPu())
        seconds += process_time() - started
        kwh -= dss.Circuit.TotalPower()[0]
        states.append(their_state(controls)[: len(controls.regulators)])
    steps = (abs(np.diff(states, axis=0)) / [r.step for r in controls.regulators]).sum()
    live = (every := np.array(voltages))[every > 0.3]
    broken = ((live < VMIN) | (live > VMAX)).sum()
    print(
        f"  OpenDSS {how or ''}: {kwh:,.0f} kWh, {steps:.0f} steps, "
        f"{live.min():.4f} to {live.max():.4f} pu, {broken} limits broken"
    )
    return seconds


def chosen(name, master, *arguments, **options):
    started = process_time()
    result = opf.settings(master, *arguments, **options)
    print(f"{name}: {result.status} in {process_time() - started:.0f} s")
    print(result.comparison().to_string(index=False))
    return result.to_dss()


def day(name, master):
    edits = chosen(name, master, opf.profiles(master), **LIMITS, **DAYS[name])
    replay(master, edits)
    replay(master, edits, tolerance=1e-4, snapshot=False)


def direct(master):
    rows = Scenarios.of(opf.profiles(master), {})
    table = direct_study(opf.read(master), rows, (18, None), LIMITS)
    engine_at_midnight(master, "batchedit regcontrol..* enabled=no")
    kwh, voltages = 0.0, []
    for row in table.filter(like="tap:").to_dict("records"):
        for column, tap in row.items():
            dss(f"edit {column.removeprefix('tap:')} wdg=2 tap={tap}")
        dss.Solution.Solve()
        kwh -= dss.Circuit.TotalPower()[0]
        voltages += dss.Circuit.AllBusMagPu()
    print(
        f"direct: {table.objective.sum():,.1f} kWh in {table.tap_steps.sum()} steps, bound "
        f"{table.lower_bound.sum():,.0f}\n  OpenDSS: {kwh:,.1f} kWh, "
        f"{min(voltages):.4f} to {max(voltages):.4f} pu"
    )


def curves(master):
    edits = chosen("curves", master, objective="curtailment", vmax=1.1)
    for label, commands in (("as found", ""), ("with them", edits)):
        engine_at_midnight(master, *commands.splitlines(), "set mode=snap", snapshot=False)
        dss("set mode=snap")
        dss("solve")
        lost = sum(dss.PVsystems.Pmpp() - dss.PVsystems.kW() for _ in dss.PVsystems)
        print(f"  OpenDSS {label}: {lost:.2f} kW, at most {max(dss.Circuit.AllBusMagPu()):.4f} pu")


def random_search(master):
    count = round(3600 / replay(master, "", tolerance=1e-4))
    net = opf.read(master)
    rows = PeriodRows.of(net, Scenarios.of(opf.profiles(master), {}))
    period = Period(rows, Opf.of(prepare(net, "as-given"), *LIMITS.values()))
    controls, rng = LocalControls(period.opf.ports), random.Random(0)
    best, found, taps = (np.inf, np.inf), controls.controls, len(controls.regulators)
    for _ in range(count):
        drawn = [replace(c, volts=rng.randrange(240, 253) / 2) for c in found[:taps]]
        tuned = controls.retuned([*drawn, *found[taps:]])
        if (score := _day_score(period, tuned, best[0])) < best:
            best, winner = score, tuned.controls
    print(f"random: the best of {count:,} days, with set-points from 120 to 126 V")
    replay(master, script(found, winner, (0, 0)))


def _day_score(period, controls, most_broken):
    """Limits broken, and kWh. It gives up once too many are broken."""
    broken, kwh, flow = 0, 0.0, None
    phases = period.opf.circuit.nodes.phase
    for row, scenario in enumerate(period.scenarios):
        try:
            flow = settle(controls, scenario, near=flow, tolerance=1e-5)
        except opf.ConvergenceError:
            return np.inf, np.inf
        voltage = abs(flow.voltage[phases])
        if (broken := broken + ((voltage < VMIN) | (voltage > VMAX)).sum()) > most_broken:
            return np.inf, np.inf
        kwh += period.readings(row, flow)[0]
    return broken, kwh


if __name__ == "__main__":
    clock.perf_counter = process_time
    with TemporaryDirectory() as scratch:
        for part in sys.argv[2:] or ["ieee13", "direct", "ieee123", "curves"]:
            if part == "curves":
                curves(Path(sys.argv[1], "controls/lv_curves.dss").resolve())
            elif part in DAYS:
                day(part, day_of(sys.argv[1], part, scratch))
            else:
                run, feeder = (direct, "ieee13") if part == "direct" else (random_search, "8500")
                run(day_of(sys.argv[1], feeder, scratch))
