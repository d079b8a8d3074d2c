"""Days with local controls acting, against OpenDSS: the taps, the voltages and the time.

    python -m benchmarks.controls DATA [NAME...]

DATA has the folders opendss/ and controls/. Times are CPU seconds of the 24 solves, from a circuit
that is compiled and has solved its snapshot. Both tools work to a tolerance of 1e-7.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from opendssdirect import dss

import opfrelax as opf
from benchmarks.measure import print_table
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.settling import settle
from opfrelax.powerflow.run import prepare
from opfrelax.problem.opf import Opf
from opfrelax.studies.scenarios import Scenarios
from opfrelax.studies.settings.period import Period, PeriodRows

TOLERANCE, REPEATS = 1e-7, 3
SHAPE = np.round(0.66 - 0.2 * np.sin(np.arange(24) / 3.82) - 0.1 * np.sin(np.arange(24) / 1.91), 2)
DAYS = {
    "ieee13": "controls/ieee13_day.dss",
    "ieee123": "controls/ieee123_day.dss",
    "ieee34": "opendss/34Bus/ieee34Mod1.dss",
    "ckt5": "opendss/ckt5/Master_ckt5.dss",
    "8500": "opendss/8500-Node/Master.dss",
}


def day_of(data, name, folder):
    """A master with a day's load shape. A feeder that has none is given a made-up one."""
    if (master := Path(data, DAYS[name]).resolve()).parent.name == "controls":
        return master
    (own := Path(folder, f"{name}.dss")).write_text(
        f'redirect "{master}"\nset maxcontroliter=200 maxiterations=200\n'
        f"new loadshape.own npts=24 interval=1 mult=[{' '.join(map(str, SHAPE))}]\n"
        "batchedit load..* daily=own status=variable\n"
    )
    return own


def engine_at_midnight(master, *commands, tolerance=TOLERANCE, snapshot=True):
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss("clear")
    dss("set defaultbasefrequency=60")
    dss(f'compile "{master}"')
    for command in (f"set tolerance={tolerance} maxiterations=200", *commands):
        dss(command)
    if snapshot:
        dss("solve")
    dss("set mode=daily stepsize=1h number=1")
    return dss


def their_state(controls):
    taps, shares = [], []
    for regulator in controls.regulators:
        dss.Transformers.Name(regulator.control.branch.partition(".")[2])
        dss.Transformers.Wdg(regulator.control.tap_winding)
        taps.append(dss.Transformers.Tap())
    for bank in controls.banks:
        dss.Capacitors.Name(bank.control.capacitor.partition(".")[2])
        shares.append(np.mean(dss.Capacitors.States()))
    return [*taps, *shares]


def our_day(period):
    started, controls, flows = process_time(), LocalControls(period.opf.ports), [None]
    for scenario in period.scenarios:
        flows.append(settle(controls, scenario, near=flows[-1], tolerance=TOLERANCE))
        flows[-1].voltage  # noqa: B018  # which OpenDSS has after each solve too
    return process_time() - started, flows[1:]


def their_day(master, controls):
    engine_at_midnight(master)
    seconds, states, voltages = 0.0, [], []
    for _ in range(24):
        started = process_time()
        dss.Solution.Solve()
        seconds += process_time() - started
        states.append(their_state(controls))
        voltages.append(dss.Circuit.AllBusMagPu())
    place = {name.lower(): k for k, name in enumerate(dss.Circuit.AllNodeNames())}
    nodes = controls.ports.circuit.nodes
    order = [
        place[f"{bus}.{node}"]
        for (bus, node), on in zip(nodes.names, nodes.phase, strict=True)
        if on
    ]
    return seconds, np.array(states), np.array(voltages)[:, order]


def compared(name, master):
    net = opf.read(master)
    rows = PeriodRows.of(net, Scenarios.of(opf.profiles(master), {}))
    period = Period(rows, Opf.of(prepare(net, "as-given"), "loss", None, None))
    period.scenarios  # noqa: B018
    ours, flows = min((our_day(period) for _ in range(REPEATS)), key=lambda run: run[0])
    controls, phases = flows[0].controls, period.opf.circuit.nodes.phase
    runs = (their_day(master, controls) for _ in range(REPEATS if len(net.buses) < 1000 else 1))
    theirs, states, voltages = min(runs, key=lambda run: run[0])
    own = np.array([[*flow.state.taps, *flow.state.settings] for flow in flows])
    table = period.table(flows)
    return [
        name,
        f"{table.tap_steps.sum()} and {table.bank_steps.sum()}",
        (abs(own - states).max(axis=1) < 1e-9).sum(),
        f"{abs(np.array([abs(flow.voltage[phases]) for flow in flows]) - voltages).max():.0e}",
        f"{1e3 * ours:.1f}",
        f"{ours / theirs:.2f}",
    ]


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        print_table(
            "A day with local controls",
            ["Feeder", "Tap and bank steps", "Hours alike", "Voltage error", "ms", "÷ OpenDSS"],
            (compared(name, day_of(sys.argv[1], name, scratch)) for name in sys.argv[2:] or DAYS),
        )
