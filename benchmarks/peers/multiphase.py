"""Jobs on an OpenDSS feeder. OpenDSS writes each problem, and judges the answers."""

import cmath
import math
from functools import cache

import numpy as np
import opendssdirect

from benchmarks.feeders import master
from benchmarks.peers.judging import Verdict
from benchmarks.peers.running import Task

AT_ANY_VOLTAGE = "model=1 vminpu=0 vmaxpu=10"
NO_CAPACITORS = "batchedit capacitor..* enabled=no"
TAP_STEP, TAP_STEPS = 0.00625, 16  # to each side of 1


class LeastLoss:
    """Each capacitor phase becomes a generator of 0 to its nameplate kvar."""

    def __init__(self, name, folder, constant_power=True):
        dss = _solved(master(name))
        self.most_kvar = dict(_capacitor_phases(dss))
        self.task = Task(folder / "feeder.dss", 0.9, 1.1)
        edits = [
            *_taps(dss),
            NO_CAPACITORS,
            *(_generator(dss, *place, kvar) for place, kvar in self.most_kvar.items()),
            *(_constant_power_wye(dss) if constant_power else ()),
        ]
        _write(self.task.path, name, edits)

    def judge(self, answer):
        kvar = {place: answer.setpoints[place].imag for place in self.most_kvar}
        edits = [f"edit generator.at_{bus}_{node} kvar={q:.17g}" for (bus, node), q in kvar.items()]
        dss = _solved(self.task.path, *edits)
        excess = {"voltage": _outside(dss, self.task), "kvar": _beyond(kvar, self.most_kvar)}
        return Verdict(dss.Circuit.Losses()[0] / 1e3 + _source_loss_kw(dss), excess)


class LeastCurtailment:
    """A sunny noon: 30% of the load, no capacitors, and plants at unity power factor."""

    PLANTS, SOLAR_KW = 10, 6000

    def __init__(self, name, folder):
        dss = _solved(master(name), "set loadmult=0.3", NO_CAPACITORS)
        sites = sorted({place for load in dss.Loads for place in _wye_places(dss, load)})
        sites = [sites[k] for k in np.linspace(0, len(sites) - 1, self.PLANTS).astype(int)]
        self.most_kw = dict.fromkeys(sites, self.SOLAR_KW / len(set(sites)))
        self.task = Task(folder / "feeder.dss", 0.95, 1.05, "curtailment")
        plants = [_plant(dss, *place, kw) for place, kw in self.most_kw.items()]
        _write(self.task.path, name, ["set loadmult=0.3", NO_CAPACITORS, *_taps(dss), *plants])

    def judge(self, answer):
        kw = {place: answer.setpoints[place].real for place in self.most_kw}
        edits = [f"edit pvsystem.at_{bus}_{node} pmpp={p:.17g}" for (bus, node), p in kw.items()]
        dss = _solved(self.task.path, *edits)
        given = sum(-sum(dss.CktElement.Powers()[::2]) for _ in dss.PVsystems)
        excess = {"voltage": _outside(dss, self.task), "kW": _beyond(kw, self.most_kw)}
        return Verdict(sum(self.most_kw.values()) - given, excess)


class VoltageReduction:
    """Least supply by taps and capacitors, with loads as given. Each phase moves on its own."""

    def __init__(self, name, folder):
        dss = _solved(master(name))
        self.capacitors = dict(_capacitor_phases(dss))
        self.regulators = {}
        edits = [*_taps(dss), NO_CAPACITORS]
        edits += [_capacitor(dss, *place, kvar) for place, kvar in self.capacitors.items()]
        for control, regulator in [(c.Name(), c.Transformer()) for c in dss.RegControls]:
            dss.Transformers.Name(regulator)
            bus, nodes = _terminal(dss, 1)
            if len(nodes) == 1:
                self.regulators[bus, nodes[0]] = regulator
                continue
            self.regulators |= {(bus, node): f"{regulator}_{node}" for node in nodes}
            edits += _one_a_phase(dss, control, regulator)
        self.task = Task(folder / "feeder.dss", 0.95, 1.05, "supply", in_steps=True)
        _write(self.task.path, name, edits)

    def judge(self, answer):
        """Each setting is taken to the nearest position that the equipment has."""
        edits = []
        for place, name in self.regulators.items():
            step = np.clip(round((answer.taps[place] - 1) / TAP_STEP), -TAP_STEPS, TAP_STEPS)
            edits.append(f"edit transformer.{name} wdg=2 tap={1 + step * TAP_STEP}")
        for bus, node in self.capacitors:
            state = round(answer.capacitors[bus, node])
            edits.append(f"edit capacitor.at_{bus}_{node} states=[{state}]")
        dss = _solved(self.task.path, *edits)
        supply = _source_loss_kw(dss) - dss.Circuit.TotalPower()[0]
        return Verdict(supply, {"voltage": _outside(dss, self.task)})


def _write(path, name, edits):
    start = [f'redirect "{master(name).resolve()}"', "set controlmode=off maxiterations=200"]
    path.write_text("\n".join([*start, *edits, "solve"]) + "\n")


def _outside(dss, task):
    volts = np.array(dss.Circuit.AllBusMagPu())
    return max(task.vmin - volts.min(), volts.max() - task.vmax)


def _beyond(values, most):
    """How far outside 0 to its most any value is, as a share of that."""
    return max(max(-value, value - most[place]) / most[place] for place, value in values.items())


@cache
def _engine():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def _solved(path, *commands):
    dss = _engine()
    settings = "set tolerance=1e-10 maxiterations=200 maxcontroliter=200"
    for command in ("clear", f'compile "{path.resolve()}"', *commands, settings, "solve"):
        dss(command)
    if not dss.Solution.Converged():
        raise ArithmeticError("OpenDSS does not converge")
    return dss


def _source_loss_kw(dss):
    """In the source's own impedance, which OpenDSS's total leaves out."""
    dss.Circuit.SetActiveElement("vsource.source")
    amps = np.array(dss.CktElement.Currents()).view(complex)[:3]
    siemens = np.array(dss.CktElement.YPrim()).view(complex).reshape(6, 6)[:3, :3]
    return np.vdot(amps, np.linalg.solve(siemens, amps)).real / 1e3


def _taps(dss):
    for name in [control.Transformer() for control in dss.RegControls]:
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(2)
        yield f"edit transformer.{name} wdg=2 tap={dss.Transformers.Tap()!r}"


def _terminal(dss, end=0):
    """The bus at one end of the active element, and its nodes other than ground."""
    bus, count = dss.CktElement.BusNames()[end].split(".")[0], dss.CktElement.NumConductors()
    return bus, [node for node in dss.CktElement.NodeOrder()[end * count :][:count] if node]


def _wye_places(dss, load):
    bus, nodes = _terminal(dss)
    return [] if load.IsDelta() else [(bus, node) for node in nodes]


def _phase_kv(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    return dss.Bus.kVBase()


def _capacitor_phases(dss):
    for capacitor in dss.Capacitors:
        bus, nodes = _terminal(dss)
        yield from (((bus, node), capacitor.kvar() / len(nodes)) for node in nodes)


def _at(dss, bus, node):
    return f"at_{bus}_{node} bus1={bus}.{node} phases=1 kv={_phase_kv(dss, bus)}"


def _generator(dss, bus, node, kvar):
    return (
        f"new generator.{_at(dss, bus, node)} kw=0 kvar={kvar} kva={kvar} minkvar=0 "
        f"maxkvar={kvar} {AT_ANY_VOLTAGE}"
    )


def _plant(dss, bus, node, kw):
    return (
        f"new pvsystem.{_at(dss, bus, node)} pmpp={kw} kva={kw} pf=1 kvarmax=0 kvarmaxabs=0 "
        f"%cutin=0 %cutout=0 {AT_ANY_VOLTAGE}"
    )


def _capacitor(dss, bus, node, kvar):
    return f"new capacitor.{_at(dss, bus, node)} kvar={kvar}"


def _one_a_phase(dss, control, regulator):
    """Single-phase regulators in place of the active three-phase one: distopf cannot gang taps."""
    (feeding, nodes), (fed, _) = _terminal(dss), _terminal(dss, 1)
    kva, x_percent = dss.Transformers.kVA() / len(nodes), dss.Transformers.Xhl()
    r_percent, kv = dss.Transformers.R(), _phase_kv(dss, fed)
    edits = [f"edit regcontrol.{control} enabled=no", f"edit transformer.{regulator} enabled=no"]
    for node in nodes:
        name = f"{regulator}_{node}"
        edits += [
            f"new transformer.{name} phases=1 buses=[{feeding}.{node} {fed}.{node}] "
            f"kvs=[{kv} {kv}] kvas=[{kva} {kva}] xhl={x_percent} %loadloss={2 * r_percent} ppm=0",
            f"new regcontrol.{name} transformer={name} winding=2",
        ]
    return edits


def _constant_power_wye(dss):
    """Each delta load becomes the wye that draws the same at balanced voltages."""
    deltas = [
        (load.Name(), complex(load.kW(), load.kvar()), *_terminal(dss))
        for load in dss.Loads
        if load.IsDelta()
    ]
    for name, kva, bus, nodes in deltas:
        yield f"edit load.{name} enabled=no"
        for node, share in zip(nodes, _shares(nodes), strict=True):
            yield (
                f"new load.{name}_{node} bus1={bus}.{node} phases=1 kv={_phase_kv(dss, bus)} "
                f"kw={(kva * share).real} kvar={(kva * share).imag}"
            )
    yield f"batchedit load..* {AT_ANY_VOLTAGE} vlowpu=0"


def _shares(nodes):
    if len(nodes) == 3:
        return [1 / 3] * 3
    first, second = (cmath.rect(1, -2 * math.pi * node / 3) for node in nodes)
    return first / (first - second), second / (second - first)
