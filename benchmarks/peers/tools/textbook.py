"""The textbook CVXPY model, on the network that opfrelax reads."""

from unittest.mock import patch

import cvxpy as cp
import numpy as np

import opfrelax as opf
from benchmarks import textbook
from benchmarks.peers.running import Answer
from opfrelax.network.circuit import compile_circuit


def solve(task):
    net = opf.read(task.path)
    # The model returns its loss alone. It has one nonnegative kvar variable for each bus that it
    # chains, in the same order.
    with (
        patch.object(textbook, "_chain", wraps=textbook._chain) as chain,
        patch.object(cp, "Problem", wraps=cp.Problem) as problem,
    ):
        loss = textbook.solve(net, task.vmin, task.vmax)
    if loss is None or not np.isfinite(loss):
        raise RuntimeError("Clarabel found no solution")
    variables = {x.id: x for rule in problem.call_args.args[1] for x in rule.variables()}
    given = [x.value for _, x in sorted(variables.items()) if x.attributes["nonneg"]]
    circuit, setpoints = compile_circuit(net), {}
    nodes = circuit.nodes
    for call, values in zip(chain.call_args_list, given, strict=True):
        for node, q in zip(np.flatnonzero(nodes.bus == call.args[2]), values, strict=True):
            setpoints[str(nodes.bus_name[node]), int(nodes.number[node])] = 1j * q * circuit.kva
    return Answer(setpoints, f"its own value is {loss:.5f}")
