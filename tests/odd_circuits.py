"""Seeded OpenDSS circuits that are odd but legal, and their comparison with the engine.

`python tests/odd_circuits.py 0 2000` compares that range of seeds and prints a tally.
"""

import random
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import dss_engine

import opfrelax as opf

LEVELS = (12.47, 4.16, 0.48)
# The refusals that docs/opendss.md lists, by words that are in both the message and the manual.
LISTED = (
    "joins 3 buses",
    "only some conductors are open",
    "is not modelled as OpenDSS solves it",
    "bus2 must be ground",
    "bus1 must have a node",
    "Rneut is not read",
    "partly cut off",
    "no voltage source reaches",
    "disabled or open",
)


class Script:
    """A small feeder. Each choice is the usual one, or with some chance an odd one."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.oddness = self.rng.choice([0.05, 0.15, 0.3])
        self.lines, self.after, self.kv, self.count = [], [], {}, 0
        self.four_wire = self.rng.random() < 0.35
        self.source()
        for _ in range(self.rng.randint(2, 5)):
            start = self.rng.choice(list(self.kv))
            steps_down = self.kv[start] != LEVELS[-1] and self.rng.random() < 0.35
            (self.transformer if steps_down else self.line)(start)
        extras = [self.capacitor, self.inverter, self.reactor, self.generator, self.tie]
        extras += [self.isource, self.second_source, self.storage, self.fuse]
        for bus in list(self.kv)[1:]:
            for _ in range(self.rng.randint(0, 2)):
                self.load(bus)
            if self.rng.random() < 0.6:
                self.rng.choices(extras, [6, 6, 3, 2, 2, 1, 1, 2, 1])[0](bus)

    def text(self):
        bases = [f"setkvbase bus={bus} kvll={kv}" for bus, kv in self.kv.items()]
        return "\n".join([*self.lines, "makebuslist", *bases, *self.after]) + "\n"

    def odd(self):
        return self.rng.random() < self.oddness

    def maybe(self, *choices):
        return self.rng.choice(choices) if self.odd() else ""

    def new(self, kind, text):
        self.count += 1
        self.lines.append(f"new {kind}.e{self.count} {' '.join(text.split())}")
        return f"{kind}.e{self.count}"

    def bus(self, kv):
        self.kv[name := f"b{len(self.kv)}"] = kv
        return name

    def at(self, bus, nodes):
        """The bus with those nodes, or with one grounded, repeated, moved or swapped."""
        nodes = list(nodes)
        if self.odd():
            k, other = (self.rng.randrange(len(nodes)) for _ in range(2))
            if self.rng.random() < 0.4:
                nodes[k], nodes[other] = nodes[other], nodes[k]
            else:
                nodes[k] = self.rng.choice([0, 0, nodes[other], 4, 5])
        return ".".join(map(str, [bus, *nodes]))

    def phases(self):
        return self.rng.sample([1, 2, 3], self.rng.choice([1, 2])) if self.odd() else [1, 2, 3]

    def neutral(self):
        return 4 if self.rng.random() < (0.6 if self.four_wire else self.oddness / 3) else 0

    def size(self, bus):
        return self.rng.uniform(0.2, 1) * {12.47: 400, 4.16: 150, 0.48: 20}[self.kv[bus]]

    def may_open(self, name, conductors, terminals=2):
        if self.odd():
            conductor = self.rng.randint(0, conductors)  # 0 is all of the phases
            self.after.append(f"open {name} {self.rng.randint(1, terminals)} {conductor}")

    def source(self):
        bus = self.bus(kv := self.rng.choice([12.47, 12.47, 4.16, 0.48]))
        z = kv**2 / 300
        wiring = self.maybe(f"bus2={bus}.4.4.4", "r0=1e12 x0=1e12", "sequence=negative", "phases=1")
        self.lines.append(
            f"new circuit.odd bus1={bus} basekv={kv / 3**0.5 if 'phases' in wiring else kv} "
            f"pu={self.rng.uniform(0.98, 1.04):.3f} angle={self.rng.choice([0, 30, -47])} "
            f"r1={z / 4} x1={z} r0={z / 2} x0={2 * z} {wiring}"
        )
        if "bus2" in wiring:
            self.new("reactor", f"phases=1 bus1={bus}.4 r={z} x={z}")
        if self.rng.random() < self.oddness / 5:
            self.after.append(f"open vsource.source 1 {self.rng.randint(1, 3)}")

    def line(self, start, end=None):
        end, nodes = end or self.bus(self.kv[start]), self.phases()
        far = near = nodes
        if self.four_wire:
            near, far = ([*nodes, self.rng.choice([0, 4, 4])] for _ in range(2))
        ohms, size = self.kv[start] ** 2 / 400 * self.rng.uniform(0.3, 2), len(near)

        def matrix(own, mutual):
            rows = ([mutual * self.rng.uniform(0.8, 1)] * k + [own] for k in range(size))
            return "[" + "|".join(" ".join(f"{v:.6g}" for v in row) for row in rows) + "]"

        charging = self.rng.choice([0, 12, 12, 200])
        impedance = f"""rmatrix={matrix(ohms, ohms / 4)} xmatrix={matrix(2 * ohms, ohms)}
            cmatrix={matrix(charging, -charging / 5)}"""
        ends = f"bus1={self.at(start, near)} bus2={self.at(end, far)}"
        name = self.new("line", f"phases={size} {ends} {self.maybe('switch=yes') or impedance}")
        self.may_open(name, size)

    def tie(self, bus):
        if others := [b for b, kv in self.kv.items() if kv == self.kv[bus] and b != bus]:
            self.line(self.rng.choice(others), bus)

    def transformer(self, start):
        low = LEVELS[LEVELS.index(self.kv[start]) + 1]
        phases = 1 if self.odd() else 3
        buses = [start, *(self.bus(low) for _ in range(2 if self.odd() else 1))]
        kva, windings = 3 * self.size(start) + 300, []
        for number, bus in enumerate(buses, 1):
            delta = self.rng.random() < (0.5 if number == 1 else 0.2)
            nodes = [1, 2, 3][: max(phases, 1 + delta)] + [self.neutral()] * (not delta)
            kv = self.kv[bus] / (3**0.5 if phases == 1 and not delta else 1)
            earth = f"rneut={self.rng.choice([0, 0.5])} xneut={self.rng.choice([0, 2])}"
            windings.append(
                f"""wdg={number} bus={self.at(bus, nodes)} conn={"delta" if delta else "wye"}
                kv={kv:.6g} kva={kva:.0f} {self.maybe("tap=1.025", "tap=0.95")}
                {earth if nodes[-1] == 4 and self.rng.random() < 0.6 else ""}"""
            )
        core = self.maybe("%imag=1 %noloadloss=0.3", "leadlag=lead", "ppm_antifloat=5")
        head = f"phases={phases} windings={len(buses)} xhl=5 xht=6 xlt=4"
        name = self.new("transformer", f"{head} {' '.join(windings)} {core}")
        if self.rng.random() < 0.3:
            self.may_open(name, phases + 1, len(buses))

    def connection(self, bus):
        nodes = (
            self.rng.sample([1, 2, 3], self.rng.choice([1, 1, 2]))
            if self.rng.random() < 0.5
            else [1, 2, 3]
        )
        if len(nodes) > 1 and self.rng.random() < 0.4:
            phases = 3 if len(nodes) == 3 else 1
            return f"phases={phases} bus1={self.at(bus, nodes)} conn=delta kv={self.kv[bus]}"
        kv = self.kv[bus] / (3**0.5 if len(nodes) == 1 else 1)
        return f"phases={len(nodes)} bus1={self.at(bus, [*nodes, self.neutral()])} kv={kv:.6g}"

    def load(self, bus):
        model = self.rng.choice([1, 1, 1, 2, 3, 4, 5, 6, 7, "8 zipv=[.3 .3 .4 .5 .3 .2 0]"])
        law = self.maybe("vminpu=0.7", "vminpu=0.8 vmaxpu=1.2", "vlowpu=0.3", "status=fixed")
        power = f"kw={self.size(bus):.1f} pf={self.rng.choice([0.9, 0.95, 1, -0.95])}"
        name = self.new("load", f"{self.connection(bus)} {power} model={model} {law}")
        if self.rng.random() < self.oddness / 5:
            self.after.append(f"disable {name}")

    def capacitor(self, bus):
        kvar, wiring = self.size(bus), f"bus1={self.at(bus, [1, 2, 3])} kv={self.kv[bus]}"
        farads = 1e3 * kvar / self.kv[bus] ** 2 / 377
        wiring += " " + self.maybe("conn=delta", f"bus2={bus}.4.4.4", f"bus2={bus}.6.6.6")
        steps = self.maybe(
            "numsteps=3 states=[1 0 1]",
            f"numsteps=2 cuf=[{farads / 3:.5g} {farads:.5g}] states=[0 1]",
            f"r={self.kv[bus] ** 2 / 50:.4g} xl={self.kv[bus] ** 2 / 10:.4g}",
        )
        self.may_open(self.new("capacitor", f"{wiring} kvar={kvar:.1f} {steps}"), 3, 1)

    def reactor(self, bus):
        if self.four_wire:
            self.new("reactor", f"phases=1 bus1={bus}.4 r={self.rng.choice([0.01, 5])} x=0.1")
        else:
            where = f"bus1={self.at(bus, [1, 2, 3])} {self.maybe('conn=delta')}"
            self.new("reactor", f"{where} kv={self.kv[bus]} kvar={self.size(bus):.1f}")

    def inverter(self, bus):
        kva = self.size(bus)
        limits = [
            self.maybe(f"kvarmax={kva / 4:.1f}", f"kvarmaxabs={kva / 5:.1f}", "%pmpp=60"),
            self.maybe("varfollowinverter=yes", "%pminnovars=40", "%pminkvarmax=80"),
            self.maybe("balanced=yes", "limitcurrent=yes", "model=2", "wattpriority=yes"),
        ]
        self.new(
            "pvsystem",
            f"""{self.connection(bus)} kva={kva:.1f} pmpp={kva * self.rng.uniform(0.7, 1.3):.1f}
            irradiance={self.rng.choice([1, 1, 0.6, 0.1])} pf={self.rng.choice([1, 0.9, -0.9])}
            {" ".join(limits)}""",
        )

    def generator(self, bus):
        model = self.maybe("model=2", "model=4", "model=5", "model=7")
        self.new("generator", f"{self.connection(bus)} kw={self.size(bus):.1f} pf=0.95 {model}")

    def storage(self, bus):
        state, kw = self.rng.choice(["idling", "charging", "discharging"]), self.size(bus)
        rating = f"kwrated={kw:.1f} kva={1.1 * kw:.1f} kwhrated={4 * kw:.0f} %stored=50"
        self.new("storage", f"{self.connection(bus)} {rating} state={state}")

    def isource(self, bus):
        amps = self.size(bus) / self.kv[bus] / 5
        self.new("isource", f"bus1={bus} amps={amps:.3g} angle={self.rng.randint(-180, 180)}")

    def second_source(self, bus):
        z, zero = self.kv[bus] ** 2 / 2, self.maybe("r0=1e12 x0=1e12")
        impedance = f"r1={z / 4} x1={z} r0={z / 2} x0={2 * z} {zero}"
        self.new("vsource", f"bus1={self.at(bus, [1, 2, 3])} basekv={self.kv[bus]} {impedance}")

    def fuse(self, bus):
        if lines := [line.split()[1] for line in self.lines if line.startswith("new line")]:
            self.new("fuse", f"monitoredobj={self.rng.choice(lines)} ratedcurrent=1e5")


def compare(seed, folder):
    """What came of one circuit, and the largest difference at a live node."""
    path = Path(folder) / f"odd{seed}.dss"
    path.write_text(Script(seed).text())
    try:
        expected = dss_engine.solve(path).voltages
        assert dss_engine.currents_add_up()
    except Exception:  # whatever the engine makes of it, reading must end in a network or an error
        expected = None
    try:
        flow = opf.power_flow(opf.read(path))
    except (opf.InputError, opf.ConvergenceError) as error:
        if expected is None:
            return "no solution in OpenDSS", 0.0
        return next((f"refused: {w}" for w in LISTED if w in str(error)), f"FAILED: {error}"), 0.0
    if expected is None:
        return "no solution in OpenDSS", 0.0
    ours = dss_engine.phasors(flow)
    live = {node for voltages in (ours, expected) for node, v in voltages.items() if abs(v) > 0.3}
    error = max((abs(ours.get(node, 0) - expected[node]) for node in live), default=0.0)
    if error <= 1e-6:
        return "agrees", error
    noted = re.search(r"is undefined: .* differs by up to (\S+) pu", " ".join(flow.notes))
    if noted and error <= 2 * float(noted[1]):
        return "noted as undefined", error
    return "FAILED: differs", error


if __name__ == "__main__":
    tally = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(*map(int, sys.argv[1:])):
            outcome, error = compare(seed, scratch)
            tally[outcome.partition("FAILED")[0] or "FAILED"] += 1
            if outcome not in ("agrees", "no solution in OpenDSS"):
                print(seed, outcome, f"{error:.1e}", flush=True)
    print(*(f"{count:5} {outcome}" for outcome, count in tally.most_common()), sep="\n")
