"""The textbook CVXPY model, on the network that opfrelax reads."""

import opfrelax as opf
from benchmarks import textbook
from benchmarks.peers.running import Answer


def solve(task):
    if (solved := textbook.solve(opf.read(task.path), task.vmin, task.vmax)) is None:
        raise RuntimeError("Clarabel found no solution")
    _, kvar = solved
    return Answer({place: 1j * q for place, q in kvar.items()})
