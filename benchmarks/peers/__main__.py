"""Prints the comparison as Markdown."""

import argparse
import compileall
import platform
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

import opfrelax
from benchmarks.measure import print_table
from benchmarks.peers import notes, report
from benchmarks.peers.running import run

PACKAGES = (
    "opfrelax", "distopf", "pandapower", "PYPOWER", "cvxpy", "clarabel", "OpenDSSDirect.py",
    "numpy", "scipy", "pandas",
)  # fmt: skip


def sections():
    """Each has a title, an objective, notes, and for each name a problem and its peers."""
    from benchmarks.peers.balanced import Case  # once PYPOWER is known to be installed
    from benchmarks.peers.multiphase import Feeder

    feeders = {}
    for name in ("IEEE 13", "IEEE 123"):
        feeders[name] = partial(Feeder, name), ["distopf", "textbook"]
        feeders[f"{name}, as given"] = partial(Feeder, name, constant_power=False), ["distopf"]
    feeders["8500"] = partial(Feeder, "8500"), ["distopf"]

    cases, peers = {}, ["pandapower", "pypower"]
    binding = {"case141": 0.955, "synthetic1000": 0.975}
    for name in ("case33bw", "case69", "case141", "case533mt_hi", "synthetic1000"):
        cases[name] = partial(Case, name), peers
        if name in binding:
            cases[f"{name}, vmin {binding[name]}"] = partial(Case, name, vmin=binding[name]), peers
    return [
        ("Multiphase feeders: least loss", "loss, kW", notes.MULTIPHASE, feeders),
        ("Balanced radial cases: least cost", "cost an hour", notes.BALANCED, cases),
    ]


def compare(name, make, peers, time_limit):
    with TemporaryDirectory() as folder:
        problem = make(Path(folder))
        entries = [_entry(problem, tool, time_limit) for tool in ("opfrelax", *peers)]
    return report.rows(name, problem.buses, entries)


def _entry(problem, tool, time_limit):
    done = run(tool, problem.task, time_limit)
    try:
        return report.Entry(tool, done, done.answer and problem.judge(done.answer.setpoints))
    except ArithmeticError as error:
        return report.Entry(tool, replace(done, failure=f"{error} at its set-points"), None)


def _versions():
    try:
        return ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    except metadata.PackageNotFoundError as error:
        raise SystemExit(f"{error.name} is not installed; run pip install -e '.[bench]'") from None


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--only", metavar="NAME", default="", help="a network or peer, or a part")
    parser.add_argument("--time-limit", metavar="SECONDS", type=int, default=150, help="a call's")
    options = parser.parse_args()
    if options.time_limit < 1:
        parser.error("the time limit must be at least 1 second")
    versions, every = _versions(), sections()
    chosen = [(*words, _select(problems, options.only)) for *words, problems in every]
    if not any(problems for *_, problems in chosen):
        names = "; ".join(name for *_, problems in every for name in problems)
        parser.error(f"no network or peer matches {options.only!r}. The networks are: {names}")

    # pip compiled the peers' sources, but it does not do so for an editable install.
    compileall.compile_dir(opfrelax.__path__[0], quiet=2)
    print(f"Python {platform.python_version()}, {versions}.")
    lost = []
    for title, objective, remarks, problems in chosen:
        if problems:
            rows = [row for each in problems for row in compare(*each, options.time_limit)]
            print_table(title, report.header(objective), rows)
            print(remarks, end="")
            lost += [f"- {name}, to {tool}: {what}" for name, _, tool, *_, what in rows if what]
    print("\n### Where opfrelax loses\n", *lost or ["Nowhere in this run."], sep="\n")
    print(notes.METHOD, end="")


def _select(problems, only):
    wanted = [
        (name, make, [peer for peer in peers if only.lower() in f"{name}\n{peer}".lower()])
        for name, (make, peers) in problems.items()
    ]
    return [(name, make, peers) for name, make, peers in wanted if peers]


if __name__ == "__main__":
    main()
