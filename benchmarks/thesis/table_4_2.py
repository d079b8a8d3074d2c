"""Table 4.2: BIM-SDP against BFM-SDP, with voltages within 10%, and why the losses differ."""

from dataclasses import replace

import numpy as np

import opfrelax as opf
from benchmarks.thesis import chapter_4, networks
from benchmarks.thesis.reporting import markdown, printed, shown
from opfrelax import transforms


def _uncoupled(net):
    def diagonal(line):
        full = isinstance(getattr(line, "z_ohm", None), tuple)
        return replace(line, z_ohm=np.diag(np.diag(line.z_ohm))) if full else line

    return transforms.simplify(net.replace(branches=[diagonal(b) for b in net.branches]))


_READINGS = {
    "Ours": networks.multiphase,
    "Source at 1.0": lambda name: transforms.simplify(networks.from_head(name, 1.0)),
    "With the substation transformer": lambda name: transforms.simplify(
        transforms.ideal_source(opf.read(name), vm_pu=networks.SOURCE_PU)
    ),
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

**Losses: unexplained**, but for ieee34, which is within about 1%. The least loss in kW under other
readings of §4.5, with the voltage limits out of the way, does not reach the printed values by any
one reading:

{_readings(quick)}

**Times and rank ratios** depend on the machine and the solver (there SeDuMi, here Clarabel).
"""
