"""OpenDSS's own answer for a master file, by its ordinary interface and not through the reader."""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import opendssdirect


@dataclass(frozen=True)
class Solution:
    voltages: dict  # (bus, node) -> complex, in per unit
    loss_kw: float
    source_kw: float


@cache
def _context():
    # Contexts are never freed, so one serves every test.
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    return opendssdirect.NewContext()


def solve(master, redirect=None):
    """A snapshot solve at tolerance 1e-10. The script must set voltage bases and write nothing.

    With a second script to `redirect` to, the settings are left to that one.
    """
    dss = _context()
    dss("clear")
    dss("set defaultbasefrequency=60")
    dss(f'compile "{Path(master).resolve()}"')
    if redirect:
        dss(f'redirect "{redirect}"')
    else:
        dss("set tolerance=1e-10 maxiterations=200 maxcontroliter=200")
    dss("solve")
    assert dss.Solution.Converged()
    voltages = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        if dss.Bus.NumNodes():
            phasors = np.array(dss.Bus.PuVoltage()).view(complex)
            voltages |= {(bus, n): v for n, v in zip(dss.Bus.Nodes(), phasors, strict=True)}
    return Solution(voltages, dss.Circuit.Losses()[0] / 1e3, -dss.Circuit.TotalPower()[0])


def phasors(flow):
    """The voltages of an opfrelax result, in the form of `Solution.voltages`."""
    table = flow.buses
    values = table.vm_pu * np.exp(1j * np.radians(table.va_deg))
    return dict(zip(zip(table.bus, table.phase, strict=True), values, strict=True))


def voltage_error(ours, theirs, line_to_line=()):
    """The largest difference over our nodes. Buses in `line_to_line` lose their common mode."""
    errors = {}
    for (bus, node), value in ours.items():
        errors.setdefault(bus, []).append(value - theirs[bus, node])
    return max(
        abs(np.array(error) - (np.mean(error) if bus in line_to_line else 0)).max()
        for bus, error in errors.items()
    )


@np.errstate(all="ignore")
def currents_add_up():
    """Whether the last solution is one. With a singular matrix the engine reports garbage."""
    dss, total, gross = _context(), Counter(), 0.0
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled() and not name.startswith("Fuse"):
            amps = np.array(dss.CktElement.Currents()).view(complex)
            gross += abs(amps).sum()
            for node, own in zip(dss.CktElement.NodeRef(), amps, strict=True):
                total[node] += own * (node > 0)
    return all(abs(amps) <= 1e-4 * gross + 1e-3 < np.inf for amps in total.values())


def source_kva_over_time(master, mode, step_hours, count):
    """The source's kW + j·kvar in each step of a daily or yearly run."""
    dss = _context()
    dss("clear")
    dss("set defaultbasefrequency=60")
    dss(f'compile "{Path(master).resolve()}"')
    dss("set tolerance=1e-10 maxiterations=200 maxcontroliter=200")
    dss(f"set mode={mode} stepsize={step_hours}h number=1")
    powers = []
    for _ in range(count):
        dss.Solution.Solve()
        powers.append(-complex(*dss.Circuit.TotalPower()))
    return np.array(powers)
