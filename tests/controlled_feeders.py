"""Seeded feeders with random controls, and OpenDSS's own answer for them.

python tests/controlled_feeders.py FIRST LAST compares those seeds, and prints any that differ.
"""

import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import dss_engine
import opendssdirect

import opfrelax as opf
from opfrelax.powerflow.controls.circuit import LocalControls, Scenario
from opfrelax.powerflow.controls.settling import Hunting, settle
from opfrelax.powerflow.run import prepare

TIGHT = "voltagechangetolerance=1e-8 varchangetolerance=1e-7 activepchangetolerance=1e-7"


def regulators(rng, k, start, end):
    """One ganged unit, or a bank of three."""
    ganged = rng.random() < 0.5
    for name, nodes in [(f"r{k}", "")] if ganged else [(f"r{k}{p}", f".{p}") for p in (1, 2, 3)]:
        size = "phases=3 kvs=[12.47 12.47]" if ganged else "phases=1 kvs=[7.2 7.2]"
        yield (
            f"new transformer.{name} {size} buses=[{start}{nodes} {end}{nodes}] kvas=[5000 5000] "
            f"xhl={rng.choice([0.01, 1])} %noloadloss={rng.choice([0, 0.3])} "
            f"%imag={rng.choice([0, 1])} wdg=2 numtaps={rng.choice([32, 32, 16])}"
        )
        options = {
            f"r={rng.uniform(0, 4):.1f} x={rng.uniform(0, 4):.1f}": 0.5,
            f"ldc_z={rng.uniform(0, 3):.1f}": 0.1,
            f"bus=b{k + 1}{nodes or '.2'}": 0.15,
            f"vlimit={rng.uniform(122, 126):.1f}": 0.15,
            f"maxtapchange={rng.randint(1, 3)}": 0.3,
            f"delay={rng.choice([15, 30, 45, 120])}": 0.6,
            "inversetime=yes": 0.15,
            "tapwinding=1": 0.15,
            f"ptphase={rng.choice([2, 3, 'max', 'min'])}": 0.5 * ganged,
            f"{rng.choice(['reversible=yes revneutral=yes', 'cogen=yes', 'reversible=yes'])} "
            f"revvreg={rng.uniform(119, 124):.1f} revr=1 revx=2 revthreshold=30": 0.25,
        }
        chosen = [option for option, chance in options.items() if rng.random() < chance]
        if any(option.startswith("bus") for option in chosen):
            chosen = [option for option in chosen if not option.startswith("ptphase")]
        yield (
            f"new regcontrol.{name} transformer={name} winding=2 ptratio=60 ctprim=200 "
            f"vreg={rng.uniform(118, 125):.1f} band={rng.choice([1, 2, 3])} {' '.join(chosen)}"
        )


def bank(rng, k):
    kvar, steps = rng.choice([150, 300, 600]), rng.choice([1, 1, 3])
    # OpenDSS counts the earlier steps of a delta bank again with each later one.
    connection = rng.choice(["wye", "delta"]) if steps == 1 else "wye"
    yield f"new capacitor.c{k} bus1=b{k} kv=12.47 kvar={kvar} numsteps={steps} conn={connection}"
    phase = rng.choice([1, 2, "avg", "max", "min"])
    ratio = 103.9 if connection == "delta" and phase in (1, 2) else 60
    volts, amps, hour = rng.uniform(117, 123), rng.uniform(0.5, 2), rng.randrange(1, 23)
    kind, on, off = rng.choice(
        [
            ("voltage", volts, volts + rng.uniform(2, 5)),
            ("current", amps, amps * 0.6),
            ("kvar", 0.6 * kvar, -0.6 * kvar),
            ("pf", rng.uniform(0.9, 0.98), -rng.uniform(0.9, 0.99)),
            ("time", hour + 0.5, (hour + rng.randrange(2, 12)) % 24 + 0.5),
        ]
    )
    yield (
        f"new capcontrol.c{k} capacitor=c{k} element=line.l{k} terminal={rng.choice([1, 1, 1, 2])} "
        f"type={kind} on={on:.3f} off={off:.3f} ptratio={ratio} ptphase={phase} "
        f"ctphase={rng.choice([1, 'avg', 'max', 'min'])} delay={rng.choice([10, 30, 60])} "
        f"delayoff={rng.choice([10, 30, 60])} voltoverride={rng.random() < 0.3} vmin=113 vmax=128"
    )


def plant(rng, k):
    wiring = rng.choice([" kv=12.47", " kv=12.47 conn=delta", ".2 phases=1 kv=7.2"])
    kw = rng.uniform(200, 1500) / (2 if "phases" in wiring else 1)
    yield (
        f"new pvsystem.p{k} bus1=b{k}{wiring} pmpp={kw:.0f} kva={kw * rng.uniform(0.9, 1.2):.0f} "
        f"kvarmax={0.44 * kw:.0f} kvarmaxabs={0.35 * kw:.0f} vminpu=0.5 vmaxpu=1.5 %cutin=0 "
        f"%cutout=0 wattpriority={rng.random() < 0.4} pf={rng.choice([1, 1, -0.97])}"
    )
    yield (
        f"new invcontrol.i{k} derlist=[pvsystem.p{k}] vvc_curve1=vv voltwatt_curve=vw {TIGHT} "
        f"{rng.choice(['mode=voltvar', 'mode=voltwatt', 'combimode=vv_vw'])} "
        f"refreactivepower={rng.choice(['varmax', 'varaval'])} deltaq_factor=0.2 deltap_factor=0.2 "
        f"voltwattyaxis={rng.choice(['pmpppu', 'pavailablepu', 'kvaratingpu'])} "
        f"monvoltagecalc={rng.choice(['avg', 'max', 'min'])}"
        + f" monbus=[b{k}.1.2 b{k}.2.3] monbusesvbase=[12470 12470]"
        * (rng.random() < 0.2)
    )


def script(seed):
    rng = random.Random(seed)
    lines = [
        f"new circuit.random basekv=12.47 bus1=b0 pu={rng.uniform(0.98, 1.04):.3f}",
        "new xycurve.vv npts=4 xarray=[0.95 0.99 1.01 1.04] yarray=[0.8 0 0 -0.9]",
        "new xycurve.vw npts=4 xarray=[0.5 1.02 1.08 1.5] yarray=[1 1 0.2 0.2]",
    ]
    controls, curved = [], rng.random() < 0.5
    for k in range(1, 6):
        start = f"b{k - 1}"
        if k < 5 and rng.random() < 0.4:
            controls += regulators(rng, k, start, start := f"t{k}")
        lines.append(f"new line.l{k} bus1={start} bus2=b{k} length={rng.uniform(2, 9):.1f}")
        for phase in (1, 2, 3):
            kw = rng.uniform(30, 300)
            lines.append(
                f"new load.d{k}{phase} bus1=b{k}.{phase} phases=1 kv=7.2 kw={kw:.0f} "
                f"pf={rng.uniform(0.85, 0.98):.2f} model={rng.choice([1, 2, 5])} "
                "vminpu=0.6 vmaxpu=1.4"
            )
        controls += bank(rng, k) if rng.random() < 0.35 else ()
        controls += plant(rng, k) if curved and rng.random() < 0.5 else ()
    ending = ["set voltagebases=[12.47]", "calcvoltagebases", "set maxcontroliter=3000"]
    return "\n".join([*lines, *controls, *ending, "set tolerance=1e-10 maxiterations=200"])


def their_steps(master, steps):
    """Node voltages after a snapshot, at each (hour, load factor); None once they do not settle."""
    dss = dss_engine._context()
    dss("clear")
    dss("set defaultbasefrequency=60")
    dss(f'compile "{master}"')
    try:
        for hour, factor in [(0, 1), *steps]:
            dss(f"set loadmult={factor} hour={hour}")
            dss("solve")
            yield dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    except opendssdirect.DSSException:
        yield None


def compare(seed, folder):
    """The verdict on a feeder at several loads in turn, and how often its controls moved."""
    (master := Path(folder, f"{seed}.dss")).write_text(script(seed))
    rng = random.Random(seed)
    steps = [(hour, round(rng.uniform(0.1, 1.3), 2)) for hour in (3, 9, 13, 18, 22)]
    theirs = list(their_steps(master, steps))
    if theirs[0] is None:
        return "hunts as found", 0
    ports = prepare(opf.read(master), "as-given")
    controls, flow, moves = LocalControls(ports), None, 0
    for (hour, factor), voltages in zip([(0, 1), *steps], theirs, strict=False):
        loaded = ports.varied(ports.laws.scaled(factor), ports.ranges)
        try:
            flow = settle(controls, Scenario(loaded, ports.as_found, hour), near=flow)
        except Hunting:
            return "both hunt" if voltages is None else f"only ours hunts at {hour}", moves
        if voltages is None:
            return f"only OpenDSS fails to settle at {hour}", moves
        ours = zip(ports.circuit.nodes.names, abs(flow.voltage), strict=True)
        error = max(abs(v - voltages[f"{bus}.{node}"]) for (bus, node), v in ours if node > 0)
        if error > 1e-6:
            return f"differs by {error:.1e} at {hour}", moves
        moves += len(flow.moves)
    return "same", moves


if __name__ == "__main__":
    verdicts = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(int(sys.argv[1]), int(sys.argv[2])):
            verdict, _ = compare(number, scratch)
            verdicts[verdict.split(" by ")[0].split(" at ")[0]] += 1
            if " at " in verdict:
                print(number, verdict)
    print(dict(verdicts))
