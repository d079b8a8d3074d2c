"""Hosting capacity as operated, against a ramp in OpenDSS; and a day with controls, from its file.

    python -m benchmarks.hosting [ieee123] [ckt5] [day]

Times are CPU seconds of one process, reading the file included. OpenDSS ramps in steps of 5 kW, and
again in steps of 2% or 10 kW, whichever is more. It is timed on a sample of the buses.
"""

import sys
from time import process_time

import numpy as np
from opendssdirect import dss

import opfrelax as opf
from benchmarks.feeders import DATA, master
from benchmarks.measure import print_table

LOAD, SAMPLE = 0.3, 10
FEEDERS = {"ieee123": ("IEEE 123", None, 1.05), "ckt5": ("ckt5", 200, 1.06)}
STEPS = (lambda kw: 5.0, lambda kw: max(10.0, 0.02 * kw))


def compile_in_opendss(path, *commands):
    dss.Basic.AllowChangeDir(False)
    for command in ("clear", f'compile "{path}"', "set maxcontroliter=200", "solve", *commands):
        dss(command)


def their_ramp(path, bus, vmax, top, step):
    """The last output within the limits, and the seconds of the ramp alone."""
    phases = len(bus.phases)
    wiring = f"bus1={bus.name}.{'.'.join(map(str, bus.phases))} phases={phases}"
    rating = f"kv={bus.kv / (np.sqrt(3) if phases == 1 else 1)} vminpu=0.5 vmaxpu=1.5"
    compile_in_opendss(
        path, f"set loadmult={LOAD}", f"new generator.new {wiring} {rating} kw=0 pf=1"
    )
    dss.Generators.Name("new")
    kw, last, started = 0.0, 0.0, process_time()
    while last < top:
        dss.Generators.kW(kw)
        dss.Solution.Solve()
        volts = np.asarray(dss.Circuit.AllBusMagPu())
        if not (dss.Solution.Converged() and volts.min() >= 0.95 and volts.max() <= vmax):
            break
        last, kw = kw, min(kw + step(kw), top)
    return last, process_time() - started


def hosting(name, count, vmax):
    started, net = process_time(), opf.read(path := master(name))
    buses, random = net.buses[1:], np.random.default_rng(0)
    buses = [buses[k] for k in random.permutation(len(buses))[:count]]
    options = {"load_scale": LOAD, "vmin": 0.95, "vmax": vmax, "workers": 1}
    table = opf.hosting(net, [bus.name for bus in buses], **options)
    seconds, top = process_time() - started, 10 * sum(load.kw for load in net.loads)
    row = [name, f"{len(buses)}, {(table.status == 'optimal').sum()} optimal", f"{seconds:.1f}"]
    ours = table.hosting_kw[:SAMPLE].to_numpy()
    for step in STEPS:
        kw, times = np.transpose([their_ramp(path, b, vmax, top, step) for b in buses[:SAMPLE]])
        near = abs(ours - kw) <= np.maximum(0.02 * kw, 10)
        row += [f"{seconds / (times.mean() * len(buses)):.2f}", f"{near.sum()} of {SAMPLE}"]
    return row


def day(name):
    path, started = DATA / "controls" / f"{name}.dss", process_time()
    compile_in_opendss(path, "set mode=daily stepsize=1h number=1")
    for _ in range(24):
        dss.Solution.Solve()
        dss.Circuit.AllBusMagPu()
    theirs, started = process_time() - started, process_time()
    net, shapes = opf.read(path), opf.profiles(path)
    read = process_time() - started
    table = opf.study(net, shapes, controls="local", dispatch="none", workers=1)
    ours = process_time() - started
    return [
        name,
        f"{table.tap_steps.sum():.0f}",
        f"{read:.2f}",
        f"{ours:.2f}",
        f"{ours / theirs:.1f}",
    ]


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*FEEDERS, "day"]
    opf.study("sce56", workers=1), opf.hosting, opf.profiles  # imports are not timed
    header = ["Feeder", "Buses", "Seconds", "÷ 5 kW", "Agree", "÷ 2% or 10 kW", "Agree"]
    print_table("Hosting", header, (hosting(*FEEDERS[name]) for name in chosen if name in FEEDERS))
    days = ("ieee13_day", "ieee13_day", "ieee123_day") * ("day" in chosen)
    header = ["File", "Tap steps", "Reading", "Seconds", "÷ OpenDSS"]
    print_table("A day with local controls", header, list(map(day, days))[1:])
