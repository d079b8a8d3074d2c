"""Least loss on an OpenDSS feeder. OpenDSS writes the problem, and judges the answers."""

import cmath
import math
from functools import cache

import numpy as np
import opendssdirect

from benchmarks.feeders import master
from benchmarks.peers.judging import Verdict
from benchmarks.peers.running import Task

VMIN, VMAX = 0.9, 1.1
AT_ANY_VOLTAGE = "model=1 vminpu=0 vmaxpu=10"


class Feeder:
    def __init__(self, name, folder, constant_power=True):
        dss = _solved(master(name))
        self.buses = dss.Circuit.NumBuses()
        self.most_kvar = dict(_capacitor_phases(dss))
        script = [
            f'redirect "{master(name).resolve()}"',
            "set controlmode=off maxiterations=200",
            *_taps(dss),
            "batchedit capacitor..* enabled=no",
            *(_generator(dss, *place, kvar) for place, kvar in self.most_kvar.items()),
            *(_constant_power_wye(dss) if constant_power else ()),
            "solve",
        ]
        self.task = Task(folder / "feeder.dss", VMIN, VMAX)
        self.task.path.write_text("\n".join(script) + "\n")

    def judge(self, setpoints):
        kvar = {place: setpoints[place].imag for place in self.most_kvar}
        edits = [f"edit generator.q_{bus}_{node} kvar={q:.17g}" for (bus, node), q in kvar.items()]
        dss = _solved(self.task.path, *edits)
        volts = np.array(dss.Circuit.AllBusMagPu())
        excess = {
            "voltage": max(VMIN - volts.min(), volts.max() - VMAX),
            "kvar": max(max(-kvar[k], kvar[k] - most) / most for k, most in self.most_kvar.items()),
        }
        return Verdict(dss.Circuit.Losses()[0] / 1e3 + _source_loss_kw(dss), excess)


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


def _terminal(dss):
    """The active element's bus, and its nodes other than ground."""
    bus = dss.CktElement.BusNames()[0].split(".")[0]
    return bus, [node for node in dss.CktElement.NodeOrder() if node]


def _phase_kv(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    return dss.Bus.kVBase()


def _capacitor_phases(dss):
    for capacitor in dss.Capacitors:
        bus, nodes = _terminal(dss)
        yield from (((bus, node), capacitor.kvar() / len(nodes)) for node in nodes)


def _generator(dss, bus, node, kvar):
    return (
        f"new generator.q_{bus}_{node} bus1={bus}.{node} phases=1 kv={_phase_kv(dss, bus)} kw=0 "
        f"kvar={kvar} kva={kvar} minkvar=0 maxkvar={kvar} {AT_ANY_VOLTAGE}"
    )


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
