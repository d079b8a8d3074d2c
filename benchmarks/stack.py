"""Stacks of growing size, a battery's day, and an update and solve.

For a ratio to another version of opfrelax, give the folder that holds its package.
"""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from time import process_time

import cvxpy as cp
import numpy as np

import opfrelax as opf
from benchmarks.measure import in_new_process, peak_megabytes, print_table

UPDATED = [
    ("sce56", "socp", "as-given"),
    ("ieee13", "auto", "as-given"),
    ("ieee13", "bfm-sdp", "constant-power"),
    ("ieee123", "auto", "as-given"),
    ("ieee123", "bfm-sdp", "constant-power"),
]


def scaled(net, factor):
    return net.replace(
        loads=[replace(d, kw=d.kw * factor, kvar=d.kvar * factor) for d in net.loads]
    )


def compensator(levels):
    plant = opf.Generator("svc", "53", kw_min=0, kw_max=0, kvar_min=-3000, kvar_max=3000)
    net = opf.read("sce56").replace(devices=[plant])
    model, size = opf.stack(scaled(net, f) for f in np.linspace(0.4, 1.1, levels)), cp.Variable()
    model.add_constraint(*(cp.abs(own.device_kvar("svc")) <= size for own in model.scenarios))
    model.set_objective(0.01 * size + model.loss_kw() / levels)
    return model


def battery(hours):
    plant = opf.Generator("battery", "675", kw_min=-500, kw_max=500, kvar_min=0, kvar_max=0)
    net, shape = opf.read("ieee13").add(plant), np.sin(2 * np.pi * np.arange(hours) / 24 - 2)
    model = opf.stack(scaled(net, f) for f in 0.65 + 0.3 * shape)
    kw = cp.hstack([own.device_kw("battery") for own in model.scenarios])
    kwh = 1000 - cp.cumsum(kw)
    model.add_constraint(kwh >= 0, kwh <= 2000, cp.sum(kw) == 0, cp.abs(cp.diff(kw)) <= 60)
    return model


def stacked(make, count):
    started = process_time()
    result = make(count).solve()
    cost = f"{process_time() - started:.1f}", f"{peak_megabytes():.0f}"
    return make.__name__, count, result.status, f"{result.objective:.4f}", *cost


def update_milliseconds(name, method, loads):
    """The median over ten load levels, after a first solve."""
    model, seconds = opf.build(opf.read(name), method, loads=loads), []
    model.solve()
    for factor in np.linspace(0.5, 0.95, 10).tolist():
        started = process_time()
        model.update(loads=factor)
        assert model.solve().feasible
        seconds.append(process_time() - started)
    return 1e3 * float(np.median(seconds))


def updates_in(folder):
    code = "import benchmarks.stack as b; print([b.update_milliseconds(*c) for c in b.UPDATED])"
    root = Path(__file__).parents[1]
    code = f"import sys, opfrelax; sys.path.insert(0, {str(root)!r}); {code}"
    where = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(Path(folder).resolve())}}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], **where))


if __name__ == "__main__":
    times = [[update_milliseconds(*case) for case in UPDATED], *map(updates_in, sys.argv[1:])]
    print_table(
        "An update of the loads and a solve",
        ["feeder", "method", "loads", "CPU ms", *(f"times as fast as {a}" for a in sys.argv[1:])],
        [
            (*case, f"{own:.0f}", *(f"{other / own:.1f}" for other in others))
            for case, own, *others in zip(UPDATED, *times, strict=True)
        ],
    )
    sizes = [(compensator, 10), (compensator, 50), (compensator, 500), (battery, 24)]
    print_table(
        "Stacks",
        ["model", "scenarios", "status", "objective", "CPU s", "peak MB"],
        [in_new_process(stacked, *size) for size in sizes],
    )
