"""Table 4.2: BIM-SDP against BFM-SDP, with voltages within 10%, and why the losses differ."""

from dataclasses import replace

import numpy as np

import opfrelax as opf
from benchmarks.thesis import chapter_4, networks
from benchmarks.thesis.reporting import markdown, printed, shown
from opfrelax import transforms

_SUBSTATION_PU = 0.01 + 0.08j
_SUBSTATION_MVA = {"ieee13": 5.0, "ieee34": 2.5, "ieee37": 2.5, "ieee123": 5.0}


def _uncoupled(net):
    def diagonal(line):
        full = isinstance(getattr(line, "z_ohm", None), tuple)
        return replace(line, z_ohm=np.diag(np.diag(line.z_ohm))) if full else line

    return transforms.simplify(net.replace(branches=[diagonal(b) for b in net.branches]))


def _behind_substation(name, vm_pu):
    """EPRI's models give the substation transformer next to no impedance, or leave it out."""
    net = networks.from_head(name, vm_pu)
    head = next(bus for bus in net.buses if bus.name == networks.HEADS[name])
    ohms = _SUBSTATION_PU * head.kv**2 / _SUBSTATION_MVA[name]
    fed = net.add(replace(head, name="grid"), opf.Line("substation", "grid", head.name, ohms))
    return transforms.simplify(fed.replace(sources=[replace(net.sources[0], bus="grid")]))


_READINGS = {
    "Ours": networks.multiphase,
    "Source at 1.0": lambda name: transforms.simplify(networks.from_head(name, 1.0)),
    "Substation of 1% + j8%": lambda name: _behind_substation(name, networks.SOURCE_PU),
    "The same, at 1.0": lambda name: _behind_substation(name, 1.0),
    "No capacitors": lambda name: transforms.fix_regulators(
        networks.multiphase(name).replace(devices=())
    ),
    "No mutual impedance": lambda name: _uncoupled(networks.from_head(name, networks.SOURCE_PU)),
}


def _readings(quick):
    rows = []
    for name in networks.HEADS:
        if name in chapter_4.names(quick):
            results = (opf.solve(make(name), vmin=0.7, vmax=1.2) for make in _READINGS.values())
            losses = [shown(result.objective, ".1f") for result in results]
            rows.append([name, printed("table_4_2")[name]["bfm_kw"], *losses])
    return markdown(["Network", "Printed", *_READINGS], rows)


def run(quick, out):
    return f"""### Table 4.2: BIM-SDP and BFM-SDP, 0.9 to 1.1 pu

{chapter_4.comparison("table_4_2", 0.10, quick)}

**Conditioning: explained.** The printed negative losses are a solver's failures, since the two
relaxations are equivalent. In v and W our solver's value strays too, as the last column shows. The
scaled rows are the same relaxation in other variables. A status of optimal beside a stray value
comes from the local polish and the dual bound that follow every solve.

**Losses.** ieee34 is within about 1%. With a substation transformer of 1% + j8%, ieee13's printed
loss lies between those at the two source voltages, but ieee34 then differs. ieee37 and ieee123 are
unexplained. These are the least losses in kW under other readings of §4.5, with the voltage limits
out of the way:

{_readings(quick)}

**Times and rank ratios** depend on the machine and the solver (there SeDuMi, here Clarabel).
"""
