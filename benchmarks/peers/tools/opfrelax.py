"""opfrelax, with its defaults."""

import opfrelax as opf
from benchmarks.peers.running import Answer


def solve(task):
    result = opf.solve(opf.read(task.path), vmin=task.vmin, vmax=task.vmax)
    if not result.feasible:
        raise RuntimeError(f"{result.status}: {result.message}")
    rows = result.devices.itertuples()
    setpoints = {(row.bus, int(row.phase)): complex(row.kw, row.kvar) for row in rows}
    return Answer(setpoints, result.status, result.lower_bound)
